"""Reads results.parquet a column of a row group at a time, so that more features take no more memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError
from dask_score.report.genome import Genome, Located, Loci, lay_out
from dask_score.report.series import Features
from dask_score.storage import Location

_HELD_COLUMNS = 24  # of row groups: a series of a million features is then read only once


class _Group(NamedTuple):
    number: int
    rows: range  # within its series


class ResultsFile:
    """The rows come in series of one response and test, in run.json's order, and no row group spans two."""

    def __init__(self, location: Location, file: IO[bytes], run: Mapping[str, Any]) -> None:
        self._file = pq.ParquetFile(file)
        self._schema = self._file.schema_arrow
        self._raw = file
        self._features = run["input"]["features"]
        series = [(name, test) for name, response in run["responses"].items() for test in response["tests"]]
        metadata = self._file.metadata
        if metadata.num_rows != len(series) * self._features:
            raise InputError(
                f"{location} has {metadata.num_rows:,} rows, but run.json describes "
                f"{len(series) * self._features:,}. Run the job again with --overwrite."
            )
        self._groups: dict[tuple[str, str], list[_Group]] = defaultdict(list)
        first_row = 0
        for group in range(metadata.num_row_groups):
            if rows := metadata.row_group(group).num_rows:
                position, start = divmod(first_row, self._features)
                self._groups[series[position]].append(_Group(group, range(start, start + rows)))
                first_row += rows
        self.column = lru_cache(_HELD_COLUMNS)(self._read_column)
        self._located = lru_cache(1)(self._locate)

    def pieces(self, response: str, test: str) -> list[Features]:
        """The features of one series, a row group at a time."""
        return [_Piece(self, group) for group in self._groups[response, test]]

    def _read_column(self, group: _Group, name: str) -> np.ndarray:
        if name in ("along", "chromosome") and self.genome is not None:
            return getattr(self._located(group), name)
        if name == "chromosome":
            return np.zeros(len(group.rows), np.int32)
        if name == "along":
            return self.column(group, "feature_index")
        values: np.ndarray = np.empty(len(group.rows), bool if name == "selected" else float)
        start = 0
        for chunk in self._file.read_row_group(group.number, [name], use_threads=False).column(0).chunks:
            _copy_numbers(chunk, values[start : start + len(chunk)])
            start += len(chunk)
        return values

    @property
    def _first_series(self) -> tuple[str, str]:
        return next(iter(self._groups))

    @property
    def annotations(self) -> dict[str, bool]:
        """The columns after our own, and whether each holds numbers."""
        names = self._schema.names
        last = max((names.index(name) for name in ("status", "feature_mean") if name in names), default=len(names))
        fields = list(self._schema)[last + 1 :]
        return {field.name: pa.types.is_integer(field.type) or pa.types.is_floating(field.type) for field in fields}

    def names(self, rows: Sequence[int]) -> list[str]:
        found: dict[int, str] = {}
        for group in self._groups[self._first_series]:
            if own := [row for row in rows if row in group.rows]:
                names = self._file.read_row_group(group.number, ["feature"], use_threads=False).column(0)
                found |= {row: names[row - group.rows.start].as_py() for row in own}
        return [found[row] for row in rows]

    @cached_property
    def genome(self) -> Genome | None:
        """Where the features lie, if they have a chromosome and a position."""
        if "chromosome" not in self.annotations or not self.annotations.get("position"):
            return None
        return lay_out(map(self._loci, self._groups[self._first_series]))

    def _locate(self, group: _Group) -> Located:
        assert self.genome is not None
        return self.genome.locate(self._loci(group))

    def _loci(self, group: _Group) -> Loci:
        names: list[str] = []
        codes = []
        for chunk in self._with_codes.read_row_group(group.number, ["chromosome"], use_threads=False).column(0).chunks:
            indices = np.empty(len(chunk))
            _copy_numbers(chunk.indices, indices)
            codes.append(np.nan_to_num(indices + len(names), nan=-1).astype(np.intp))
            names += chunk.dictionary.to_pylist()
        return Loci(group.rows.start, names, np.concatenate(codes), self._read_column(group, "position"))

    @cached_property
    def _with_codes(self) -> pq.ParquetFile:
        return pq.ParquetFile(self._raw, metadata=self._file.metadata, read_dictionary=["chromosome"])


@dataclass(frozen=True)
class _Piece:
    results: ResultsFile
    group: _Group

    def __getitem__(self, name: str) -> np.ndarray:
        rows = self.group.rows
        return np.arange(rows.start, rows.stop) if name == "row" else self.results.column(self.group, name)


def _copy_numbers(array: pa.Array, target: np.ndarray) -> None:
    # Arrow's own to_numpy imports pandas, which takes longer than the whole report.
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    if pa.types.is_boolean(array.type):
        target[:] = _bits(data)[rows]
    else:
        kind = "f" if pa.types.is_floating(array.type) else "i"
        kind = "u" if pa.types.is_unsigned_integer(array.type) else kind
        target[:] = np.frombuffer(data, f"{kind}{array.type.byte_width}", count=rows.stop)[rows]
    if array.null_count:
        target[_bits(validity)[rows] == 0] = np.nan


def _bits(buffer: pa.Buffer) -> np.ndarray:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
