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
from dask_score.sources.held import TableSamples
from dask_score.sources.memory.features import partitions

_EAGER_ROWS = 2**22  # a lazy column up to this long is computed once, rather than once for each pass


def columns_of(data: Any, role: str, prefix: str) -> dict[str, Any]:
    """The one-dimensional columns of `y` or `covariates`, by name."""
    if data is None:
        return {}
    if isinstance(data, str):
        raise InputError(f"{role} must be the values, not a column's name. Pass frame[{data!r}].")
    if isinstance(data, pa.Table):
        data = data.to_pandas()
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "iloc")):
        keys = list(data.keys() if isinstance(data, Mapping) else data.columns)
        if len({*map(str, keys)}) < len(keys):
            raise InputError(f"{role} has two columns of one name, among {listing(keys)}. Rename them.")
        numbered = isinstance(getattr(data, "columns", None), pd.RangeIndex)
        return {prefix * numbered + str(key): data[key] for key in keys}
    if not hasattr(data, "ndim") or isinstance(data, np.matrix) or type(data).__module__.startswith("zarr."):
        # As objects, so that a list of words keeps its None and NaN as gaps.
        data = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    if data.ndim == 1:
        name = getattr(data, "name", None) if hasattr(data, "index") else None
        return {prefix if name is None else str(name): data}
    if data.ndim != 2:
        raise InputError(f"{role} must be one column of values or several, but has shape {data.shape}.")
    return {prefix + str(j) * (data.shape[1] > 1): data[:, j] for j in range(data.shape[1])}


def check_indexes(features: Any, columns: Mapping[str, Any]) -> None:
    """Rows pair by position, so labels that say otherwise are refused rather than ignored."""
    labelled = [
        (name, data.index)
        for name, data in [("X", features), *columns.items()]
        if isinstance(data, pd.Series | pd.DataFrame)
    ]
    for name, index in labelled[1:]:
        first_name, first = labelled[0]
        if len(index) != len(first) or index.equals(first):
            continue
        renumbered = any(side.equals(pd.RangeIndex(len(side))) for side in (index, first))
        if not renumbered or index.isin(first).all():
            raise InputError(
                f"The index of {name!r} differs from that of {first_name!r}, and rows pair by position. "
                "Put them in one order with .reindex or .loc, or pass .to_numpy() to pair them as they stand."
            )


def _as_arrow(values: Any, name: str) -> pa.Array:
    try:
        if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
            values = np.asarray(values)
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
            values = values if values.dtype.isnative and values.dtype.itemsize in (4, 8) else values.astype(float)
            return pa.array(values)
        column = pa.array(values if hasattr(values, "dtype") else np.array(values, dtype=object), from_pandas=True)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"Column {name!r} must hold only numbers or only text: {str(error).rstrip('.')}.") from None
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_binary(kind):
        return column.cast(pa.string())
    if pa.types.is_dictionary(column.type) and not pa.types.is_primitive(kind) and not pa.types.is_string(kind):
        return pa.array(pd.Series(values).astype("string"), pa.string())  # such as the intervals of pandas.cut
    if pa.types.is_temporal(kind) or pa.types.is_nested(kind):
        raise InputError(f"Column {name!r} holds {kind}. Convert it to numbers or text.")
    return column


@dataclass(frozen=True)
class _LazyColumn:
    parts: Sequence[Any]
    edges: np.ndarray

    @classmethod
    def of(cls, column: Any) -> _LazyColumn:
        parts, lengths = (
            (list(column.to_delayed()), column.chunks[0]) if hasattr(column, "chunks") else partitions(column)
        )
        if np.isnan(lengths).any():
            lengths = dask.compute(*map(dask.delayed(len), parts))
        return cls(parts, np.cumsum([0, *lengths]))

    def __len__(self) -> int:
        return int(self.edges[-1])

    def cover(self, rows: range) -> tuple[list[Any], int]:
        """The parts that hold these rows, and how many of their rows come before."""
        first = int(np.searchsorted(self.edges, rows.start, side="right")) - 1
        return list(self.parts[first : int(np.searchsorted(self.edges, rows.stop))]), rows.start - int(
            self.edges[first]
        )


def _joined(parts: Sequence[Any], name: str) -> pa.Array:
    if isinstance(parts[0], pd.Series):
        categorical = isinstance(parts[0].dtype, pd.CategoricalDtype)
        whole = pd.concat(parts)
        return _as_arrow(whole.astype("category") if categorical else whole, name)
    return _as_arrow(
        np.ma.concatenate(parts) if isinstance(parts[0], np.ma.MaskedArray) else np.concatenate(parts), name
    )


def _read_parts(eager: SampleReader, covers: dict[str, tuple[list[Any], int]], count: int) -> SampleReader:
    table = next(eager())
    columns = {name: _joined(parts, name)[skip : skip + count] for name, (parts, skip) in covers.items()}
    columns |= dict(zip(table.column_names, table.columns, strict=True))
    return TableSamples(pa.table(columns), "").reader(range(count), list(columns))


class _LazySamples(SampleSource):
    def __init__(self, eager: dict[str, pa.Array], lazy: dict[str, _LazyColumn]) -> None:
        self.eager, self.lazy, self.description = TableSamples(pa.table(eager), ""), lazy, "Dask collections"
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
