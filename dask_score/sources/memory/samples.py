"""Responses and covariates from Python objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_score.errors import InputError, listing
from dask_score.sources.base import SampleReader, SampleSource
from dask_score.sources.memory.chunks import arrow_labels
from dask_score.sources.memory.features import partitions
from dask_score.sources.memory.objects import is_frame, is_sparse, known, library_of
from dask_score.sources.runs import covering_parts
from dask_score.sources.samples.held import TableSamples
from dask_score.sources.text import as_text, is_uuid, value_type

_CACHED_CELLS = 2**15
_EAGER_ROWS = 2**22  # a lazy column up to this long is computed once, rather than once for each pass


def columns_of(given: Any, role: str, prefix: str) -> dict[str, Any]:
    """The one-dimensional columns of `y` or `covariates`, by name. Those without one are named after `prefix`."""
    data = known(given, role)
    if isinstance(data, pa.Table | Mapping) or is_frame(data):
        return _named_columns(data, role, prefix)
    if isinstance(data, pa.ChunkedArray):
        return {getattr(given, "name", None) or prefix: data}
    if is_sparse(data):
        data = data.toarray()
    elif not hasattr(data, "ndim") or isinstance(data, np.matrix) or library_of(data) == "zarr":
        # As objects, so that a list of words keeps its None and NaN as gaps.
        data = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    if data.ndim == 1:
        name = getattr(data, "name", None) if hasattr(data, "index") else None
        return {prefix if name is None else str(name): data}
    if data.ndim != 2:
        raise InputError(f"{role} must be one column of values or several, but has shape {data.shape}.")
    if data.shape[1] == 1:
        return {prefix: data[:, 0]}
    if type(data) is np.ndarray and not data.flags.f_contiguous:
        data = _in_column_order(data)
    return {f"{prefix}{column}": data[:, column] for column in range(data.shape[1])}


def _in_column_order(matrix: np.ndarray) -> np.ndarray:
    """A few rows at a time, since a copy of each whole column would read all of the matrix."""
    copy, step = np.empty(matrix.shape, matrix.dtype, order="F"), _CACHED_CELLS // matrix.shape[1] + 8
    for top in range(0, len(matrix), step):
        copy[top : top + step] = matrix[top : top + step]
    return copy


def _named_columns(data: Any, role: str, prefix: str) -> dict[str, Any]:
    if isinstance(data, pa.Table):
        keys = data.column_names
    else:
        keys = list(data if isinstance(data, Mapping) else data.columns)
    if len({*map(str, keys)}) < len(keys):
        raise InputError(f"{role} has two columns of one name, among {listing(keys)}. Rename them.")
    is_numbered = is_frame(data) and isinstance(data.columns, pd.RangeIndex)
    return {f"{prefix}{key}" if is_numbered else str(key): known(data[key], f"{role}[{key!r}]") for key in keys}


def _as_arrow(values: Any, name: str) -> pa.Array | pa.ChunkedArray:
    try:
        column = _converted(values)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"Column {name!r} must hold only numbers or only text: {str(error).rstrip('.')}.") from None
    kind = value_type(column.type)
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or is_uuid(kind):
        return as_text(column)
    if pa.types.is_temporal(kind) or pa.types.is_nested(kind):
        raise InputError(f"Column {name!r} holds {kind}. Convert it to numbers or text.")
    return column.cast(pa.float64()) if kind == pa.float16() else column


def _converted(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(values).codes
        labels = arrow_labels(dtype.categories)
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels, ordered=bool(dtype.ordered))
    if isinstance(dtype, pd.SparseDtype):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        return pa.array(values if values.dtype.isnative and values.dtype.itemsize in (4, 8) else values.astype(float))
    return pa.array(np.array(values, dtype=object) if dtype is None else values, from_pandas=True)


@dataclass(frozen=True)
class _LazyColumn:
    parts: Sequence[Any]
    edges: np.ndarray

    @classmethod
    def of(cls, column: Any) -> _LazyColumn:
        if hasattr(column, "chunks"):
            parts, lengths = list(column.to_delayed()), column.chunks[0]
        else:
            parts, lengths = partitions(column)
        if np.isnan(lengths).any():
            lengths = dask.compute(*map(dask.delayed(len), parts))
        return cls(parts, np.cumsum([0, *lengths]))

    def __len__(self) -> int:
        return int(self.edges[-1])

    def cover(self, rows: range) -> tuple[list[Any], int]:
        """The parts that hold these rows, and how many of their rows come before."""
        own = covering_parts(self.edges, rows)
        return list(self.parts[own]), rows.start - int(self.edges[own.start])


def _joined(parts: Sequence[Any], name: str) -> pa.Array:
    if isinstance(parts[0], pd.Series):
        categorical = isinstance(parts[0].dtype, pd.CategoricalDtype)
        whole = pd.concat(parts)
        return _as_arrow(whole.astype("category") if categorical else whole, name)
    concatenate = np.ma.concatenate if isinstance(parts[0], np.ma.MaskedArray) else np.concatenate
    return _as_arrow(concatenate(parts), name)


def _read_parts(eager: SampleReader, covers: dict[str, tuple[list[Any], int]], count: int) -> SampleReader:
    table = next(eager())
    columns = {name: _joined(parts, name)[skip : skip + count] for name, (parts, skip) in covers.items()}
    columns |= dict(zip(table.column_names, table.columns, strict=True))
    return TableSamples(pa.table(columns), "").reader(range(count), list(columns))


class _LazySamples(SampleSource):
    def __init__(self, eager: dict[str, pa.Array], lazy: dict[str, _LazyColumn]) -> None:
        self.eager = TableSamples(pa.table(eager), "")
        self.lazy = lazy
        self.description = "Dask collections"
        self.row_edges = np.unique(next(iter(lazy.values())).edges)
        self.rows = int(self.row_edges[-1])
        firsts = dask.compute({name: column.cover(range(1))[0] for name, column in lazy.items()})[0]
        self.schema = pa.schema(
            [*self.eager.schema, *((name, _joined(parts, name).type) for name, parts in firsts.items())]
        )

    def reader(self, rows: range, columns: Sequence[str]) -> Any:
        eager = self.eager.reader(rows, [name for name in columns if name not in self.lazy])
        covers = {name: self.lazy[name].cover(rows) for name in columns if name in self.lazy}
        return dask.delayed(_read_parts)(dask.delayed(eager, traverse=False), covers, len(rows))


def open_samples(columns: Mapping[str, Any], rows: int) -> SampleSource:
    eager = {name: _as_arrow(data, name) for name, data in columns.items() if not dask.is_dask_collection(data)}
    lazy = {name: _LazyColumn.of(data) for name, data in columns.items() if name not in eager}
    for name, column in {**eager, **lazy}.items():
        if len(column) != rows:
            raise InputError(
                f"X has {rows:,} samples but {name!r} has {len(column):,}. Give its values, one for each row of X."
            )
    if lazy and rows > _EAGER_ROWS:
        return _LazySamples(eager, lazy)
    if lazy:
        computed = dask.compute({name: list(column.parts) for name, column in lazy.items()})[0]
        eager |= {name: _joined(parts, name) for name, parts in computed.items()}
    return TableSamples(pa.table(eager), "in memory")
