"""`features.missing_value`: the kernels know one code beside NaN, so any others are turned into one of those two."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_score.levels import Levels
from dask_score.sources.base import TILE_BYTES, FeatureSource, Tile, TileReader
from dask_score.sources.features.level_tiles import MISSING_KEY, keys_of_codes
from dask_score.sources.features.wrapped import WrappedFeatures
from dask_score.sources.lazy import built


@dataclass(frozen=True)
class _Code:
    value: float
    marks: np.ndarray | None = None  # the features in which it means missing; None for all

    def within(self, start: int, stop: int) -> _Code:
        return self if self.marks is None else _Code(self.value, self.marks[start:stop].copy())


def with_missing_codes(source: FeatureSource, codes: Sequence[float]) -> FeatureSource:
    """The source with its `missing_code` set. It is wrapped only where that alone does not cover the codes."""
    if not codes:
        return source
    if math.isnan(source.missing_code):
        # The zeros of a sparse matrix are not stored, so only the kernels can take them for gaps.
        source.missing_code = 0.0 if 0 in codes else codes[0]
    others = [_Code(code) for code in codes if code != source.missing_code]
    others += [rounded for code in codes for rounded in _rounded(source, code)]
    if others or source.categorical(0, source.shape[1]).any():
        return _Blanked(source, others, keys_of_codes(codes))
    return source


def _rounded(source: FeatureSource, code: float) -> Iterator[_Code]:
    """The code as it reads in features that were stored in a narrower type than their tiles have."""
    for dtype, runs in source.widened().items():
        with np.errstate(over="ignore"):
            stored = float(np.dtype(dtype).type(code))
        # A code beyond the type's range cannot have been stored, and zeros and infinities must stay what they are.
        if runs and stored != code and 0 < abs(stored) < np.inf:
            marks = np.zeros(source.shape[1], bool)
            for start, stop in runs:
                marks[start:stop] = True
            yield _Code(stored, marks)


class _Blanked(WrappedFeatures):
    def __init__(self, source: FeatureSource, codes: list[_Code], missing_keys: np.ndarray) -> None:
        super().__init__(source)
        self._codes = codes
        self._missing_keys = missing_keys
        if codes:
            self.in_memory = False  # tiles are copied

    def reader(self, rows: range, columns: range) -> TileReader:
        codes = [code.within(columns.start, columns.stop) for code in self._codes]
        read = self.source.reader(rows, columns)
        return built(_BlankingReader, read, columns.start, codes, self.missing_code, self._missing_keys)

    def reading_bytes(self, rows: int, columns: int) -> int:
        return self.source.reading_bytes(rows, columns) + 4 * TILE_BYTES


@dataclass(frozen=True)
class _BlankingReader:
    read: TileReader
    first_column: int
    codes: list[_Code]
    missing_code: float
    missing_keys: np.ndarray

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        return self._tiles(self.read(wanted))  # called at once, so that it can fetch ahead

    def _tiles(self, tiles: Iterator[Tile]) -> Iterator[Tile]:
        for tile in tiles:
            values = tile.values
            if isinstance(values, Levels):
                keys = np.where(np.isin(values.keys, self.missing_keys), MISSING_KEY, values.keys)
                yield Tile(tile.row, tile.column, Levels(values.codes, keys))
            elif not self.codes:
                yield tile
            elif isinstance(values, np.ndarray):
                # A tile in memory may be the whole block, which is too large to copy.
                width = max(1, TILE_BYTES // (values.itemsize * max(len(values), 1)))
                for left in range(0, values.shape[1], width):
                    column = tile.column + left
                    yield Tile(tile.row, column, self._dense(values[:, left : left + width], column))
            else:
                yield Tile(tile.row, tile.column, self._sparse(values, tile.column))

    def _codes_at(self, column: int, width: int) -> list[_Code]:
        start = column - self.first_column
        codes = [code.within(start, start + width) for code in self.codes]
        return [code for code in codes if code.marks is None or code.marks.any()]

    def _dense(self, values: np.ndarray, column: int) -> np.ndarray:
        return self._blanked(values, self._codes_at(column, values.shape[1]))

    def _sparse(self, matrix: Any, column: int) -> Any:
        # It has one type for all its features, so a code holds for all of them or for none.
        codes = [_Code(code.value) for code in self._codes_at(column, matrix.shape[1])]
        return type(matrix)((self._blanked(matrix.data, codes), matrix.indices, matrix.indptr), shape=matrix.shape)

    def _blanked(self, values: np.ndarray, codes: list[_Code]) -> np.ndarray:
        """A copy, since the values may be the caller's own array. Integers stay narrow if they can."""
        gaps = np.zeros_like(values, bool)
        for code in codes:
            if _can_hold(values.dtype, code.value):
                found = values == values.dtype.type(code.value)
                gaps |= found if code.marks is None else found & code.marks
        if not gaps.any():
            return values
        if values.dtype.kind != "f" and _can_hold(values.dtype, self.missing_code):
            return np.where(gaps, values.dtype.type(self.missing_code), values)
        return np.where(gaps, np.float32(np.nan), values)


def _can_hold(dtype: np.dtype, code: float) -> bool:
    if dtype.kind == "f":
        return math.isinf(code) or abs(code) <= float(np.finfo(dtype).max)
    if dtype.kind == "b":
        return code in (0, 1)
    return float(code).is_integer() and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max
