"""What one task does: read its own block, band by band, and summarise it."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.engine.executor import stop_if_cancelled
from dask_score.sources.base import SampleReader, Tile, TileReader
from dask_score.sources.fetching import Begun
from dask_score.stats.onepass.gaps import MissingValueError
from dask_score.stats.steps import Band, Program, Step


@dataclass(frozen=True)
class Timed:
    """A summary or a program's result, with the seconds that tasks spent on each kind of step."""

    value: Any
    seconds: dict[str, float]

    def merge(self, later: Timed) -> Timed:
        return Timed(self.value.merge(later.value), add_seconds(self.seconds, later.seconds))


def add_seconds(first: dict[str, float], later: dict[str, float]) -> dict[str, float]:
    return {label: first.get(label, 0.0) + later.get(label, 0.0) for label in first | later}


class _Cursor:
    """Hands out the samples of ascending bands from a reader's pieces."""

    def __init__(self, pieces: Iterator[pa.Table], first_row: int) -> None:
        self._pieces, self._start = pieces, first_row
        self._table = next(pieces)

    def take(self, start: int, count: int) -> pa.Table:
        while True:
            passed = min(start - self._start, self._table.num_rows)
            self._table, self._start = self._table.slice(passed), self._start + passed
            if self._start + self._table.num_rows >= start + count:
                return self._table.slice(0, count)
            piece = next(self._pieces)
            self._table = pa.concat_tables([self._table, piece]) if self._table.num_rows else piece


@dataclass
class Block:
    rows: range
    first_column: int
    decode: Callable[[pa.Table, str], Any]
    hold: bool  # keep what is read, for later passes in this process
    samples: SampleReader
    tiles: TileReader | None
    band_rows: int = 0  # where no tiles set a band's height
    _held: list[tuple[Band, list[Tile]]] | None = None

    def summarise(self, step: Step) -> Timed:
        started, summary = time.perf_counter(), None
        for band, tiles in self._bands(step.wanted):
            collector = step.start(band)
            for tile in tiles:
                stop_if_cancelled()
                try:
                    collector.add(tile.values, tile.column - self.first_column)
                except MissingValueError as gap:
                    raise MissingValueError(gap.args[0], self.first_column + gap.args[1]) from None
            summary = collector.summary() if summary is None else summary.merge(collector.summary())
        return Timed(summary, {step.label: time.perf_counter() - started})

    def read_ahead(self, wanted: np.ndarray) -> None:
        if self.tiles is not None and self._held is None:
            self.tiles = Begun(self.tiles, np.ones_like(wanted) if self.hold else wanted)

    def release(self) -> None:
        self._held = None

    def _bands(self, wanted: np.ndarray) -> Iterable[tuple[Band, Iterable[Tile]]]:
        if not self.hold:
            return self._read(wanted)
        if self._held is None:
            self._held = [(band, list(tiles)) for band, tiles in self._read(np.ones_like(wanted))]
        return self._held

    def _read(self, wanted: np.ndarray) -> Iterator[tuple[Band, Iterable[Tile]]]:
        bands: Iterable[tuple[tuple[int, int], Iterable[Tile]]]
        if self.tiles is None:
            bands = [((row, min(self.band_rows, self.rows.stop - row)), ()) for row in self.rows[:: self.band_rows]]
        else:
            bands = itertools.groupby(self.tiles(wanted), lambda tile: (tile.row, tile.values.shape[0]))
        cursor, expected = _Cursor(self.samples(), self.rows.start), self.rows.start
        for (row, count), tiles in bands:
            if row != expected:
                break
            expected += count
            if count:
                yield Band(row, count, partial(self.decode, cursor.take(row, count))), tiles
        if expected != self.rows.stop:
            raise RuntimeError(
                f"The reader of rows {self.rows.start} to {self.rows.stop} lost its place at row {expected}."
            )


def run_whole(start: Callable[[], Program[Any]], *blocks: Block) -> Timed:
    """Run a program to its end inside one task. It merges in the same order as the client would."""
    program, summary, seconds = start(), None, dict[str, float]()
    while True:
        try:
            step = program.send(summary)
        except StopIteration as finished:
            # Dask keeps a task's arguments for as long as its graph, which may have a hundred tasks to go.
            for block in blocks:
                block.release()
            return Timed(finished.value, seconds)
        merged = reduce(Timed.merge, (block.summarise(step) for block in blocks))
        summary, seconds = merged.value, add_seconds(seconds, merged.seconds)
