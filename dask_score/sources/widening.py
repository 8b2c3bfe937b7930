"""Keeps `missing_value` working on floats that are read in a wider type than they were stored in.

-999.9 stored as float32 reads as -999.9000244140625 in a float64 tile, where the kernel would take it for data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pyarrow as pa

from dask_score.sources.base import TILE_BYTES, FeatureSource, Tile, TileReader

# For "float16" and "float32": the runs of features, as start and stop, that were stored in that type.
Widened = dict[str, list[list[int]]]


class StoredFeatures(FeatureSource):
    """Features whose tiles may have a wider type than they are stored in."""

    def widened(self) -> Widened:
        return {}


def all_float16(stored: np.dtype, columns: int) -> Widened:
    """For an array of one type. The kernels do not read float16, so it is always widened."""
    return {"float16": [[0, columns]]} if stored.kind == "f" and stored.itemsize == 2 else {}


def runs_of(marks: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist()


def with_stored_codes(source: FeatureSource, code: float | None) -> FeatureSource:
    """The source itself, unless some of its features hold the code rounded."""
    if code is None or not isinstance(source, StoredFeatures):
        return source
    rounded = []
    for dtype, runs in source.widened().items():
        with np.errstate(over="ignore"):
            stored = float(np.dtype(dtype).type(code))
        # A code beyond the type's range cannot have been stored, and zeros and infinities must stay what they are.
        if runs and stored != code and 0 < abs(stored) < np.inf:
            marks = np.zeros(source.shape[1], bool)
            for start, stop in runs:
                marks[start:stop] = True
            rounded.append((stored, marks))
    return _Blanked(source, rounded) if rounded else source


class _Blanked(FeatureSource):
    def __init__(self, source: FeatureSource, codes: list[tuple[float, np.ndarray]]) -> None:
        self._source, self._codes = source, codes
        self.description, self.shape = source.description, source.shape
        self.row_edges, self.column_edges = source.row_edges, source.column_edges
        self.cell_bytes, self.band_rows, self.in_memory = source.cell_bytes, source.band_rows, source.in_memory

    def names(self, start: int, stop: int) -> pa.Array:
        return self._source.names(start, stop)

    def positions(self, start: int, stop: int) -> np.ndarray:
        return self._source.positions(start, stop)

    def reader(self, rows: range, columns: range) -> TileReader:
        codes = [(code, np.packbits(marks[columns.start : columns.stop])) for code, marks in self._codes]
        read = self._source.reader(rows, columns)
        wrap: Any = dask.delayed(_BlankingReader) if dask.is_dask_collection(read) else _BlankingReader
        return wrap(read, columns.start, codes)

    def reading_bytes(self, rows: int, columns: int) -> int:
        return self._source.reading_bytes(rows, columns) + 2 * TILE_BYTES


@dataclass(frozen=True)
class _BlankingReader:
    read: TileReader
    first_column: int
    codes: list[tuple[float, np.ndarray]]  # each with a bit for each of the block's columns

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        codes = [(code, np.unpackbits(bits).astype(bool)) for code, bits in self.codes]
        for tile in self.read(wanted):
            values = tile.values
            for code, marks in codes:
                own = marks[tile.column - self.first_column :][: values.shape[1]]
                if not own.any():
                    continue
                if not isinstance(values, np.ndarray):  # a sparse matrix has one type for all its features
                    values.data = np.where(values.data == code, np.nan, values.data)
                elif (gaps := (values == code) & own).any():
                    values = np.where(gaps, np.nan, values)  # a copy, since the tile may be the caller's own array
            yield Tile(tile.row, tile.column, values)
