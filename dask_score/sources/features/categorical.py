"""`features.categorical` for matrices: their numbers as levels, and the text columns that are stored beside them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dask_score.job import config
from dask_score.sources.base import (
    FeatureSource,
    SampleCursor,
    SampleReader,
    SampleSource,
    Tile,
    TileReader,
    Widened,
    by_bands,
)
from dask_score.sources.features.choice import KeptColumns, choose_features, every_column, named_features
from dask_score.sources.features.level_tiles import LEVEL_ROW_BYTES, levels_of
from dask_score.sources.features.wrapped import WrappedFeatures
from dask_score.sources.lazy import built
from dask_score.sources.protocol import Input
from dask_score.sources.runs import equal_runs
from dask_score.sources.text import is_text


def features_with_levels(
    opened: Input, spec: config.Features, reserved: Sequence[str], model: Sequence[str], ids: Sequence[str]
) -> FeatureSource:
    """`opened.features(...)`, with the categorical features of an input that reads only numbers."""
    if not spec.categorical or opened.reads_levels:
        return opened.features(spec, reserved, model, ids)
    if opened.label_columns():
        return _converted_table(opened, spec, reserved, model, ids)
    return with_numbers_as_levels(opened.features(spec, reserved, model, ids), spec.categorical, opened.where)


def with_numbers_as_levels(source: FeatureSource, categorical: bool | Sequence[str], where: str) -> FeatureSource:
    if isinstance(categorical, bool):  # a matrix has no text
        return source
    return _NumbersAsLevels(source, named_features(every_column(source), categorical, where))


def _converted_table(
    opened: Input, spec: config.Features, reserved: Sequence[str], model: Sequence[str], ids: Sequence[str]
) -> FeatureSource:
    """The matrix's features, and then the text columns."""
    labels = opened.label_columns()
    own_id = opened.kept_id_name()
    names = pa.array([name for name in opened.columns.names if name not in opened.labels], pa.string())
    reserved = [*reserved, *spec.id_columns, *([] if own_id is None else [own_id])]
    every = KeptColumns(len(names), names)
    chosen = choose_features(every, spec.include, spec.exclude, reserved, opened.where, opened.warnings)
    chosen_names = chosen.names(0, len(chosen)).to_pylist()
    if isinstance(spec.categorical, bool):
        categorical = set(labels).intersection(chosen_names)
    else:
        categorical = set(itertools.compress(chosen_names, named_features(chosen, spec.categorical, opened.where)))

    beside = opened.samples([name for name in labels if name in categorical], [], 0)
    all_text = {name for name in labels if is_text(beside.schema.field(name).type)}
    text = [name for name in labels if name in all_text and name in categorical]
    numbers = [name for name in chosen_names if name not in all_text]
    if numbers or not text:
        matrix = opened.features(spec.model_copy(update={"include": numbers, "exclude": []}), reserved, model, ids)
    else:  # it still has to tell its rows
        matrix = opened.features(spec.model_copy(update={"include": None, "exclude": []}), (), model, ids)
    if coded := [name for name in numbers if name in categorical]:
        matrix = with_numbers_as_levels(matrix, coded, opened.where)
    if not text:
        return matrix
    stored_width = len(names) - len(all_text)
    positions = stored_width + np.flatnonzero([name in categorical for name in labels if name in all_text])
    return _WithText(matrix, matrix.shape[1] if numbers else 0, beside, text, positions)


class _NumbersAsLevels(WrappedFeatures):
    def __init__(self, source: FeatureSource, marks: np.ndarray) -> None:
        super().__init__(source)
        self._marks = marks
        self.in_memory = False  # coding is work
        self.cell_bytes = source.cell_bytes + 4 * float(marks.mean())

    def categorical(self, start: int, stop: int) -> np.ndarray:
        return self._marks[start:stop]

    def reader(self, rows: range, columns: range) -> TileReader:
        read, marks = self.source.reader(rows, columns), self._marks[columns.start : columns.stop]
        if not marks.any():
            return read
        return built(_CodingReader, read, columns.start, np.packbits(marks), self.source.missing_code)

    def reading_bytes(self, rows: int, columns: int) -> int:
        # A sparse tile is copied, to be cut by columns.
        return 2 * self.source.reading_bytes(rows, columns) + min(rows, self.band_rows) * LEVEL_ROW_BYTES


@dataclass(frozen=True)
class _CodingReader:
    read: TileReader
    first_column: int
    categorical_bits: np.ndarray
    missing_code: float

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        return self._tiles(self.read(wanted), wanted)  # called at once, so that it can fetch ahead

    def _tiles(self, tiles: Iterator[Tile], wanted: np.ndarray) -> Iterator[Tile]:
        marks = np.unpackbits(self.categorical_bits).view(bool)
        for tile in tiles:
            first = tile.column - self.first_column
            own = slice(first, first + tile.values.shape[1])
            if marks[own].any():
                yield from self._split(tile, marks[own], wanted[own])
            else:
                yield tile

    def _split(self, tile: Tile, marks: np.ndarray, wanted: np.ndarray) -> Iterator[Tile]:
        is_dense = isinstance(tile.values, np.ndarray)
        values = tile.values if is_dense else tile.values.tocsc()
        for run in equal_runs(marks):
            if not marks[run.start]:
                yield Tile(tile.row, tile.column + run.start, values[:, run])
                continue
            for column in itertools.compress(range(run.start, run.stop), wanted[run]):
                numbers = values[:, column] if is_dense else values[:, column : column + 1].toarray().ravel()
                numbers = np.ascontiguousarray(numbers)
                gaps = None if np.isnan(self.missing_code) else numbers == self.missing_code
                yield Tile(tile.row, tile.column + column, levels_of(pa.array(numbers, mask=gaps)))


class _WithText(WrappedFeatures):
    """The first `width` features of a matrix, which are all or none, and then text columns of its samples."""

    def __init__(
        self, matrix: FeatureSource, width: int, beside: SampleSource, text: list[str], positions: np.ndarray
    ) -> None:
        super().__init__(matrix)
        self._width = width
        self._beside = beside
        self._text = text
        self._positions = positions
        self.shape = (matrix.shape[0], width + len(text))
        self.cell_bytes = max(matrix.cell_bytes, 4)
        if matrix.column_edges is not None:
            own_edges = matrix.column_edges[matrix.column_edges < width]
            self.column_edges = np.concatenate([own_edges, np.arange(width, self.shape[1] + 1)])

    def _in_matrix(self, start: int, stop: int) -> tuple[int, int]:
        return min(start, self._width), min(stop, self._width)

    def _in_text(self, start: int, stop: int) -> slice:
        return slice(max(start - self._width, 0), max(stop - self._width, 0))

    def names(self, start: int, stop: int) -> pa.Array:
        text = pa.array(self._text[self._in_text(start, stop)], pa.string())
        return pa.concat_arrays([self.source.names(*self._in_matrix(start, stop)), text])

    def positions(self, start: int, stop: int) -> np.ndarray:
        own = self._positions[self._in_text(start, stop)]
        return np.concatenate([self.source.positions(*self._in_matrix(start, stop)), own])

    def categorical(self, start: int, stop: int) -> np.ndarray:
        text = np.ones(len(self._text[self._in_text(start, stop)]), bool)
        return np.concatenate([self.source.categorical(*self._in_matrix(start, stop)), text])

    def annotations(self, start: int, stop: int) -> pa.Table | None:
        return None

    def widened(self) -> Widened:
        return super().widened() if self._width else {}

    def reader(self, rows: range, columns: range) -> TileReader:
        numeric = range(*self._in_matrix(columns.start, columns.stop))
        read_matrix = self.source.reader(rows, numeric) if numeric else None
        text = [self._beside.reader(rows, [name]) for name in self._text[self._in_text(columns.start, columns.stop)]]
        return _TextReader(read_matrix, text, rows, columns.start, len(numeric), self.band_rows)

    def reading_bytes(self, rows: int, columns: int) -> int:
        one_column = self._beside.reading_bytes(rows, self._text[:1])
        text = min(columns, len(self._text)) * one_column + min(rows, self.band_rows) * LEVEL_ROW_BYTES
        return self.source.reading_bytes(rows, columns) + text


@dataclass(frozen=True)
class _TextReader:
    read_matrix: TileReader | None
    read_text: list[SampleReader]
    rows: range
    first_column: int
    matrix_columns: int
    band_rows: int

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        first_text = self.first_column + self.matrix_columns
        wanted_text = np.flatnonzero(wanted[self.matrix_columns :]).tolist()
        cursors = {first_text + at: SampleCursor(self.read_text[at], self.rows.start) for at in wanted_text}
        of_matrix = wanted[: self.matrix_columns]
        matrix = self.read_matrix(of_matrix) if self.read_matrix is not None and of_matrix.any() else None
        for rows, tiles in by_bands(matrix, self.rows, self.band_rows):
            yield from tiles
            for column, cursor in cursors.items():
                yield Tile(rows.start, column, levels_of(cursor.take(rows.start, len(rows)).column(0)))
