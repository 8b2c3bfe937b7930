"""Features from Parquet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pyarrow as pa

from dask_score.sources.base import TILE_BYTES, Tile, TileReader
from dask_score.sources.files import InputFile
from dask_score.sources.parquet.file import OpenParquet, damaged, open_parquet
from dask_score.sources.parquet.table import BAND_ROWS, ParquetTable, Run
from dask_score.sources.tables.tiles import tile_type, tile_values
from dask_score.sources.widening import StoredFeatures, Widened, runs_of

# Arrow spends several kilobytes on each column of a read, however short it is.
_WIDEST_TILE = 2048
_COLUMN_BYTES = 2**13
# A parsed footer takes this much for each column of each row group.
_FOOTER_CELL_BYTES = 1000


def read_bands(opened: OpenParquet, run: Run, leaves: list[int], rows: range) -> Iterator[tuple[int, pa.Table]]:
    """Yield the part of the run that lies in `rows`, band by band, each with its first row."""
    bands = opened.stream(run.groups.start, leaves, BAND_ROWS) if run.is_tall else None
    for start in run.rows[::BAND_ROWS]:
        if start >= rows.stop:
            return
        # Nothing here keeps a band while the caller works, so many of these readers can stand open.
        height = min(BAND_ROWS, run.rows.stop - start)
        band: list[pa.Table] = [opened.read(run.groups, leaves) if bands is None else next(bands, None)]
        if band[0] is None or band[0].num_rows != height:
            raise damaged(opened.key[0], f"row group {run.groups.start} has fewer rows than its footer says")
        first, last = max(start, rows.start), min(start + height, rows.stop)
        if first < last:
            yield first, band.pop() if last - first == height else band.pop().slice(first - start, last - first)


@dataclass(frozen=True)
class _BlockReader:
    files: list[tuple[InputFile, list[Run], np.ndarray]]  # with the leaf of each of the block's columns
    rows: range
    first_column: int
    cell_bytes: int

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        for file, runs, leaves in self.files:
            for streaming, alike in groupby(runs, key=lambda run: run.is_tall):
                with open_parquet(file, streaming) as opened:
                    for run in alike:
                        yield from self._tiles(opened, run, leaves, wanted)

    def _tiles(self, opened: OpenParquet, run: Run, leaves: np.ndarray, wanted: np.ndarray) -> Iterator[Tile]:
        width = _tile_width(min(len(run.rows), BAND_ROWS), self.cell_bytes)
        strips = [
            (self.first_column + strip.start, read_bands(opened, run, leaves[strip].tolist(), self.rows))
            for strip in _strips(wanted, width)
        ]
        while strips:
            for column, bands in strips:
                row, band = next(bands, (0, None))
                if band is None:
                    return
                values = tile_values(band)
                del band
                yield Tile(row, column, values)


def _tile_width(height: int, cell_bytes: int) -> int:
    return max(1, min(_WIDEST_TILE, TILE_BYTES // (height * cell_bytes)))


def _strips(wanted: np.ndarray, width: int) -> Iterator[slice]:
    """Cover the wanted columns with slices of at most this width. Only short gaps are read along with them."""
    columns = np.flatnonzero(wanted)
    for near in np.split(columns, np.flatnonzero(np.diff(columns) > 1 + width // 64) + 1):
        if len(near):
            start, stop = int(near[0]), int(near[-1]) + 1
            yield from (slice(first, min(first + width, stop)) for first in range(start, stop, width))


class ParquetFeatures(StoredFeatures):
    """The numeric columns `names` of the table, which stand at `positions` in the user's file."""

    def __init__(self, table: ParquetTable, names: Sequence[str], positions: np.ndarray, form: str = "Parquet") -> None:
        self._table = table
        self._names = pa.array(names, pa.string())
        self._positions = positions
        self._leaves = {
            layout: np.array([layout.leaves[name] for name in names], np.int32) for layout in set(table.layouts)
        }
        kinds = {kind for kind, _ in groupby(table.types[name] for name in names)}
        self.shape = (table.rows, len(names))
        self.row_edges = table.row_edges
        self.column_edges = None
        self.band_rows = table.band_rows
        self._stored_bytes = max(16 if pa.types.is_decimal(kind) else tile_type([kind]).byte_width for kind in kinds)
        # Any column may hold nulls, and small integers then become floats.
        self.cell_bytes = tile_type(kinds, gaps=True).byte_width
        self._open_column_bytes = table.streaming_bytes(names, self._stored_bytes)
        files, groups = len(table.files), len(table.row_edges) - 1
        self.description = f"{form}, {np.dtype(tile_type(kinds).to_pandas_dtype())}"
        self.description += f", {files:,} files" * (files > 1)
        self.description += f", {groups:,} row group{'s' * (groups > 1)}" * (form == "Parquet")

    def names(self, start: int, stop: int) -> pa.Array:
        return self._names[start:stop]

    def positions(self, start: int, stop: int) -> np.ndarray:
        return self._positions[start:stop]

    def widened(self) -> Widened:
        names, widened = self._names.to_pylist(), {}
        for dtype, kind in (("float16", pa.float16()), ("float32", pa.float32())):
            if kind.byte_width < self.cell_bytes:
                marks = np.zeros(len(names), bool)
                for layout in self._leaves:
                    marks |= [layout.types[name] == kind for name in names]
                if marks.any():
                    widened[dtype] = runs_of(marks)
        return widened

    def reader(self, rows: range, columns: range) -> TileReader:
        table = self._table
        leaves = {layout: own[columns.start : columns.stop] for layout, own in self._leaves.items()}
        files = [(table.files[number], runs, leaves[table.layouts[number]]) for number, runs in table.runs(rows)]
        return _BlockReader(files, rows, columns.start, int(self.cell_bytes))

    def reading_bytes(self, rows: int, columns: int) -> int:
        # A row group is decoded whole, even for a few of its rows.
        cells = min(self.band_rows * columns, max(TILE_BYTES // int(self.cell_bytes), self.band_rows))
        # The stored bytes, their pages, dictionaries and decoded columns; then a cast, this tile and the last.
        tile = cells * (4 * max(self._stored_bytes, 4) + 3 * int(self.cell_bytes))
        footer = self._table.footer_cells * _FOOTER_CELL_BYTES
        return tile + footer + min(columns, _WIDEST_TILE) * _COLUMN_BYTES + columns * self._open_column_bytes
