"""What one task does: read its own block, band by band, and summarise it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from dask_score.engine.executor import stop_if_cancelled
from dask_score.sources.base import SampleCursor, SampleReader, Tile, TileReader, by_bands
from dask_score.sources.reading.fetching import Begun
from dask_score.stats.onepass.gaps import MissingValueError
from dask_score.stats.steps import Band, Program, S, Step

T = TypeVar("T")
Decoder = Callable[[pa.Table, str], Any]


@dataclass(frozen=True)
class Timed(Generic[T]):
    """A summary or a program's result, with the seconds that tasks spent on each kind of step."""

    value: T
    seconds: dict[str, float]


def merge_timed(earlier: Timed[S], later: Timed[S]) -> Timed[S]:
    return Timed(earlier.value.merge(later.value), add_by_name(earlier.seconds, later.seconds))


def add_by_name(first: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return {name: first.get(name, 0) + later.get(name, 0) for name in first | later}


class RowSpan(NamedTuple):
    """Consecutive rows of a block, and the reader of their features, if the block has any."""

    rows: range
    tiles: TileReader | None


class SharedBands:
    """What strips work out from the samples alone, kept for the other strips of this process."""

    def __init__(self, rows: int) -> None:
        self._room = rows  # strips may cut their bands differently, and then the first cut stays
        self._bands: dict[range, dict[Hashable, Any]] = {}
        self._lock = threading.Lock()

    def of_band(self, rows: range) -> dict[Hashable, Any] | None:
        with self._lock:
            if rows not in self._bands and len(rows) <= self._room:
                self._bands[rows] = {}
                self._room -= len(rows)
            return self._bands.get(rows)

    def clear(self) -> None:
        self._bands.clear()


@dataclass
class Block:
    rows: range
    first_column: int
    decode: Decoder
    hold: bool  # keep what is read, for later passes in this process
    samples: SampleReader
    spans: Sequence[RowSpan]  # all its rows, but for chunks in which no sample is kept
    band_rows: int = 0  # where no tiles set a band's height
    shared: SharedBands | None = None
    _held: list[tuple[Band, list[Tile]]] | None = None

    @property
    def has_features(self) -> bool:
        return self.spans[0].tiles is not None

    def summarise(self, step: Step[S]) -> Timed[S]:
        started, collector = time.perf_counter(), step.collector()
        for band, tiles in self._bands(step.wanted):
            collector.begin(band)
            for tile in tiles:
                stop_if_cancelled()
                try:
                    collector.add(tile.values, tile.column - self.first_column)
                except MissingValueError as gap:
                    raise MissingValueError(gap.args[0], self.first_column + gap.args[1]) from None
            band.end_pass()
        return Timed(collector.summary(), {step.label: time.perf_counter() - started})

    def read_ahead(self, wanted: np.ndarray) -> None:
        if self._held is None:
            wanted = np.ones_like(wanted) if self.hold else wanted
            self.spans = [RowSpan(rows, tiles and Begun(tiles, wanted)) for rows, tiles in self.spans]

    def release(self) -> None:
        self._held = None

    def _bands(self, wanted: np.ndarray) -> Iterable[tuple[Band, Iterable[Tile]]]:
        if not self.hold:
            return self._read(wanted)
        if self._held is None:
            self._held = [(band, list(tiles)) for band, tiles in self._read(np.ones_like(wanted))]
        return self._held

    def _read(self, wanted: np.ndarray) -> Iterator[tuple[Band, Iterable[Tile]]]:
        cursor = SampleCursor(self.samples, self.rows.start)
        for span in self.spans:
            expected = span.rows.start
            for rows, tiles in by_bands(span.tiles and span.tiles(wanted), span.rows, self.band_rows):
                if not rows:
                    continue
                if rows.start != expected:
                    break
                expected = rows.stop
                decode = partial(self.decode, cursor.take(rows.start, len(rows)))
                of_all_strips = None if self.shared is None else self.shared.of_band(rows)
                yield Band(rows.start, len(rows), decode, of_all_strips), tiles
            if expected != span.rows.stop:
                raise RuntimeError(
                    f"The reader of rows {span.rows.start} to {span.rows.stop} lost its place at row {expected}."
                )


def run_whole(start: Callable[[], Program[T]], *blocks: Block) -> Timed[T]:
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
        merged = reduce(merge_timed, (block.summarise(step) for block in blocks))
        summary, seconds = merged.value, add_by_name(seconds, merged.seconds)
