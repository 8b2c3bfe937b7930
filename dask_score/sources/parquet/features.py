"""Features from Parquet."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_score.errors import counted
from dask_score.levels import Levels
from dask_score.sources.base import TILE_BYTES, FeatureSource, Tile, TileReader, Widened
from dask_score.sources.features.level_tiles import LEVEL_ROW_BYTES, levels_of
from dask_score.sources.parquet.file import ColumnFetcher, ColumnRead, OpenParquet, damaged, open_parquet
from dask_score.sources.parquet.table import BAND_ROWS, MERGED_ROWS, ParquetTable, Run, largest_coded_chunk
from dask_score.sources.reading.fetching import WINDOW_BYTES
from dask_score.sources.reading.files import InputFile
from dask_score.sources.runs import consecutive_runs, marked_runs
from dask_score.sources.tables.tiles import tile_type, tile_values

# Arrow spends several kilobytes on each column of a read, however short it is.
_WIDEST_TILE = 2048
_COLUMN_BYTES = 2**13
_DICTIONARY_TILES = 4  # are read at once, since codes are neither cast nor copied
# Shorter runs, which may be several row groups, cost more in Python than our own decoding of text saves.
_FEWEST_ROWS_TO_DECODE = MERGED_ROWS + 1
_DECODED_AT_ONCE = 10  # columns of coded text, at most
# A parsed footer takes this much for each column of each row group.
_FOOTER_CELL_BYTES = 1000

_Bands = Iterator[tuple[int, pa.Table | list[Levels]]]  # each with its first row


def read_bands(
    opened: OpenParquet, run: Run, leaves: list[int], rows: range, ahead: ColumnFetcher | None = None
) -> Iterator[tuple[int, pa.Table]]:
    """Yield the part of the run that lies in `rows`, band by band, each with its first row."""
    bands = opened.stream(run.groups.start, leaves, BAND_ROWS) if run.is_tall else None
    for start in run.rows[::BAND_ROWS]:
        if start >= rows.stop:
            return
        # Nothing here keeps a band while the caller works, so many of these readers can stand open.
        height = min(BAND_ROWS, run.rows.stop - start)
        band: list[pa.Table] = [opened.read(run.groups, leaves, ahead) if bands is None else next(bands, None)]
        if band[0] is None or band[0].num_rows != height:
            raise damaged(opened.key[0], f"row group {run.groups.start} has fewer rows than its footer says")
        first, last = max(start, rows.start), min(start + height, rows.stop)
        if first < last:
            yield first, band.pop() if last - first == height else band.pop().slice(first - start, last - first)


def _coded_bands(opened: OpenParquet, run: Run, leaves: list[int], rows: range) -> _Bands:
    """The same bands of columns of coded text. Where their pages are of another kind, pyarrow takes over."""
    from dask_score.sources.parquet.coded_text import CodedText, LeftToPyarrow  # it imports Numba

    start, stop = run.rows.start, min(run.rows.stop, rows.stop)
    with suppress(LeftToPyarrow):
        columns = CodedText(opened, run.groups.start, leaves, stop - start)
        for start in range(run.rows.start, stop, BAND_ROWS):
            skipped, height = max(rows.start - start, 0), min(BAND_ROWS, stop - start)
            columns.skip(min(skipped, height))
            if skipped < height:
                yield start + skipped, columns.read(height - skipped)
        return
    yield from read_bands(opened, run, leaves, range(max(start, rows.start), stop))


class _Opening(NamedTuple):
    """Runs of row groups that are read alike, from one opening of their file."""

    file: InputFile
    runs: list[Run]
    streaming: bool
    dictionaries: tuple[int, ...]  # the leaves that are read as such
    leaves_from: dict[int, list[int]]  # for each read's first column in the block, its leaves


def _reads(openings: Sequence[_Opening]) -> Iterator[ColumnRead]:
    """What is read at once rather than streamed, in its order."""
    for opening in openings:
        for run in () if opening.streaming else opening.runs:
            for leaves in opening.leaves_from.values():
                yield ColumnRead(run.groups, leaves)


@dataclass(frozen=True)
class _BlockReader:
    files: list[tuple[InputFile, list[Run], np.ndarray]]  # with the leaf of each of the block's columns
    rows: range
    first_column: int
    cell_bytes: int
    is_categorical: np.ndarray

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        openings = cache(lambda number: list(self._openings(number, wanted)))
        ahead = ColumnFetcher([file for file, _, _ in self.files], lambda number: _reads(openings(number)))
        return (
            tile
            for number in range(len(self.files))
            for own in openings(number)
            for tile in self._all_tiles(own, ahead)
        )

    def _openings(self, number: int, wanted: np.ndarray) -> Iterator[_Opening]:
        file, runs, leaves = self.files[number]
        for streaming, group in groupby(runs, key=lambda run: run.is_tall):
            alike = list(group)
            dictionaries = _dictionary_leaves(file, alike, leaves[wanted & self.is_categorical].tolist())
            slices = self._slices(alike, leaves, wanted, dictionaries)
            yield _Opening(file, alike, streaming, dictionaries, {own.start: leaves[own].tolist() for own in slices})

    def _slices(
        self, runs: list[Run], leaves: np.ndarray, wanted: np.ndarray, dictionaries: tuple[int, ...]
    ) -> list[slice]:
        tallest = max(len(run.rows) for run in runs)
        width = _tile_width(min(tallest, BAND_ROWS), self.cell_bytes)
        numeric = _strips(wanted & ~self.is_categorical, width, ~self.is_categorical)
        if not self.is_categorical.any():
            return list(numeric)
        is_dictionary = np.isin(leaves, dictionaries)
        # Other categorical columns may be long text, so they are decoded one at a time.
        plain = np.flatnonzero(wanted & self.is_categorical & ~is_dictionary).tolist()
        return [
            *(slice(column, column + 1) for column in plain),
            *numeric,
            *_strips(is_dictionary, min(_DICTIONARY_TILES * width, _WIDEST_TILE), is_dictionary),
        ]

    def _all_tiles(self, opening: _Opening, ahead: ColumnFetcher) -> Iterator[Tile]:
        with open_parquet(opening.file, opening.streaming, opening.dictionaries) as opened:
            for run in opening.runs:
                yield from self._tiles(opened, run, opening, ahead)

    def _tiles(self, opened: OpenParquet, run: Run, opening: _Opening, ahead: ColumnFetcher) -> Iterator[Tile]:
        """Band by band, from readers that take turns."""
        is_worth_decoding = opening.file.location.is_local and len(run.rows) >= _FEWEST_ROWS_TO_DECODE
        readers: list[tuple[int, _Bands]] = []
        for start, leaves in opening.leaves_from.items():
            if is_worth_decoding and leaves[0] in opening.dictionaries:
                if not run.is_tall:
                    ahead.take()  # a local file's turn only moves the window of reading ahead
                for own in _neighbours(leaves):
                    readers.append((start + own.start, _coded_bands(opened, run, leaves[own], self.rows)))
            else:
                readers.append((start, read_bands(opened, run, leaves, self.rows, ahead)))
        while readers:
            for start, bands in readers:
                row, band = next(bands, (0, None))
                if band is None:
                    return
                if isinstance(band, list):
                    for column, levels in enumerate(band, self.first_column + start):
                        yield Tile(row, column, levels)
                elif self.is_categorical[start]:
                    for column, values in enumerate(band.columns, self.first_column + start):
                        yield Tile(row, column, _checked_levels(values, opening.file))
                else:
                    band = tile_values(band)
                    yield Tile(row, self.first_column + start, band)


def _neighbours(leaves: list[int]) -> Iterator[slice]:
    """Cut the leaves into those that are decoded together, which stand side by side in the file."""
    for run in consecutive_runs(np.array(leaves)):
        pieces = math.ceil((run.stop - run.start) / _DECODED_AT_ONCE)
        width = math.ceil((run.stop - run.start) / pieces)  # so that they are about even
        yield from (slice(first, min(first + width, run.stop)) for first in range(run.start, run.stop, width))


def _checked_levels(values: pa.ChunkedArray, file: InputFile) -> Levels:
    """pyarrow can pass on a damaged page's codes, and the kernels would follow them out of their arrays."""
    for chunk in values.chunks if pa.types.is_dictionary(values.type) else ():
        ends = pc.min_max(chunk.indices).as_py()
        if ends["min"] is not None and not 0 <= ends["min"] <= ends["max"] < len(chunk.dictionary):
            raise damaged(file, "a column's codes do not fit its labels")
    return levels_of(values)


def _dictionary_leaves(file: InputFile, runs: list[Run], leaves: list[int]) -> tuple[int, ...]:
    """Those of the leaves whose pages hold codes into a dictionary of text, in all these row groups."""
    if not leaves:
        return ()
    with open_parquet(file) as opened:
        groups = [opened.footer.row_group(group) for run in runs for group in run.groups]
    return tuple(leaf for leaf in leaves if all(_is_coded_text(group.column(leaf)) for group in groups))


def _is_coded_text(chunk: pq.ColumnChunkMetaData) -> bool:
    if chunk.physical_type != "BYTE_ARRAY":
        return False
    encodings = " ".join(chunk.encodings)
    # While a tall group is streamed, Arrow adds every new label to the dictionary. Plain text takes over 4 bytes.
    stays_small = chunk.num_values <= BAND_ROWS or chunk.total_uncompressed_size < 3 * chunk.num_values
    return "DICTIONARY" in encodings and "DELTA" not in encodings and stays_small


def _tile_width(height: int, cell_bytes: int) -> int:
    return max(1, min(_WIDEST_TILE, TILE_BYTES // (height * cell_bytes)))


def _strips(wanted: np.ndarray, width: int, is_alike: np.ndarray) -> Iterator[slice]:
    """Cover the wanted columns with slices of at most this width.

    Only short gaps are read along with them, and only gaps of columns that are alike.
    """
    columns = np.flatnonzero(wanted)
    is_apart = (np.diff(columns) > 1 + width // 64) | (np.diff(np.cumsum(~is_alike)[columns]) > 0)
    for near in np.split(columns, np.flatnonzero(is_apart) + 1):
        if len(near):
            start, stop = int(near[0]), int(near[-1]) + 1
            yield from (slice(first, min(first + width, stop)) for first in range(start, stop, width))


class ParquetFeatures(FeatureSource):
    """The columns `names` of the table, which stand at `positions` in the user's file."""

    def __init__(
        self,
        table: ParquetTable,
        names: Sequence[str],
        positions: np.ndarray,
        form: str = "Parquet",
        is_categorical: np.ndarray | None = None,
    ) -> None:
        self._table = table
        self._names = pa.array(names, pa.string())
        self._positions = positions
        self._is_categorical = np.zeros(len(names), bool) if is_categorical is None else is_categorical
        self._leaves = {
            layout: np.array([layout.leaves[name] for name in names], np.int32) for layout in set(table.layouts)
        }
        self.shape = (table.rows, len(names))
        self.row_edges = table.row_edges
        self.column_edges = None
        self.is_remote = table.is_remote
        self.band_rows = table.band_rows

        categorical = list(compress(names, self._is_categorical))
        kinds = {kind for kind, _ in groupby(table.types[name] for name in compress(names, ~self._is_categorical))}
        widths = [16 if pa.types.is_decimal(kind) else tile_type([kind]).byte_width for kind in kinds]
        self._stored_bytes = max(widths, default=4)
        # Any column may hold nulls, and small integers then become floats. The codes of levels are no wider.
        self.cell_bytes = tile_type(kinds, gaps=True).byte_width
        self._open_column_bytes = table.streaming_bytes(names, self._stored_bytes)
        self._label_bytes = sorted(table.value_bytes(categorical), reverse=True)
        self.description = _describe(table, form, kinds, len(categorical))

    def categorical(self, start: int, stop: int) -> np.ndarray:
        return self._is_categorical[start:stop]

    def names(self, start: int, stop: int) -> pa.Array:
        return self._names[start:stop]

    def positions(self, start: int, stop: int) -> np.ndarray:
        return self._positions[start:stop]

    def widened(self) -> Widened:
        names = self._names.to_pylist()
        widened = {}
        for dtype, kind in (("float16", pa.float16()), ("float32", pa.float32())):
            if kind.byte_width < self.cell_bytes:
                marks = np.zeros(len(names), bool)
                for layout in self._leaves:
                    marks |= [layout.types[name] == kind for name in names]
                if marks.any():
                    widened[dtype] = marked_runs(marks)
        return widened

    def reader(self, rows: range, columns: range) -> TileReader:
        table = self._table
        leaves = {layout: own[columns.start : columns.stop] for layout, own in self._leaves.items()}
        files = [(table.files[number], runs, leaves[table.layouts[number]]) for number, runs in table.runs(rows)]
        is_categorical = self.categorical(columns.start, columns.stop)
        return _BlockReader(files, rows, columns.start, int(self.cell_bytes), is_categorical)

    def reading_bytes(self, rows: int, columns: int) -> int:
        # A row group is decoded whole, even for a few of its rows.
        cells = min(self.band_rows * columns, max(TILE_BYTES // int(self.cell_bytes), self.band_rows))
        # The stored bytes, their pages, dictionaries and decoded columns; then a cast, this tile and the last.
        tile = cells * (4 * max(self._stored_bytes, 4) + 3 * int(self.cell_bytes))
        footer = self._table.footer_cells * _FOOTER_CELL_BYTES
        open_columns = min(columns, _WIDEST_TILE) * _COLUMN_BYTES + columns * self._open_column_bytes
        ahead = self._table.fetched_bytes(rows, columns * max(self._stored_bytes, 4), WINDOW_BYTES + 2 * TILE_BYTES)
        return ahead + tile + footer + open_columns + self._coding_bytes(columns)

    def _coding_bytes(self, columns: int) -> int:
        """For categorical columns whose labels may all differ."""
        if not self._label_bytes:
            return 0
        # The one in work as stored, decoded and in a hash table; and a band of each that is streamed.
        row_bytes = LEVEL_ROW_BYTES + 4 * self._label_bytes[0] + sum(self._label_bytes[:columns])
        # Whole chunks of coded text are held, whatever the row group from which streaming was judged.
        held = 2 * largest_coded_chunk(self._table.tallest) if self._table.tallest > BAND_ROWS else 0
        beyond_streaming = min(columns, len(self._label_bytes)) * max(held - self._open_column_bytes, 0)
        return int(self.band_rows * row_bytes) + beyond_streaming


def _describe(table: ParquetTable, form: str, kinds: set[pa.DataType], categorical: int) -> str:
    facts = [form]
    if kinds:
        facts.append(str(np.dtype(tile_type(kinds).to_pandas_dtype())))
    if categorical:
        facts.append(f"{categorical:,} categorical")
    if len(table.files) > 1:
        facts.append(f"{len(table.files):,} files")
    if form == "Parquet":
        facts.append(counted(len(table.row_edges) - 1, "row group"))
    return ", ".join(facts)
