"""Tables that may be too long for memory: put aside in a scratch file, and sorted through it."""

from __future__ import annotations

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Literal, NamedTuple

import numpy as np
import pyarrow as pa

_RUN_ROWS = 2**18  # are sorted at once
_SLICE_ROWS = 2**12  # of each sorted run are in memory while the runs are merged


@dataclass(frozen=True)
class Scratch:
    """Where a scratch file goes, and how much stays in memory before one is begun."""

    folder: str | None = None
    held_bytes: float = 2**23


class _Stored(NamedTuple):
    start: int
    size: int
    schema: pa.Schema


class Shelves:
    """Tables that are put aside under keys, and taken back in the order in which they came."""

    def __init__(self, scratch: Scratch) -> None:
        self._folder = scratch.folder
        self._room = scratch.held_bytes
        self._end = 0
        self._shelves: dict[Hashable, list[pa.Table | _Stored]] = defaultdict(list)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def put(self, key: Hashable, table: pa.Table) -> None:
        self._room -= table.nbytes
        if self._room >= 0 or not table.num_rows:
            self._shelves[key].append(table)
            return
        batch = pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)
        self._file.seek(self._end)
        size = self._file.write(batch.serialize())
        self._shelves[key].append(_Stored(self._end, size, batch.schema))
        self._end += size

    def deal(self, numbers: np.ndarray, table: pa.Table) -> None:
        """Put each row under its own number."""
        counts = np.bincount(numbers)
        if np.count_nonzero(counts) > 1:
            table = table.take(np.argsort(numbers.astype(np.min_scalar_type(len(counts))), kind="stable"))
        starts = np.cumsum(counts) - counts
        for number in np.flatnonzero(counts).tolist():
            self.put(number, table.slice(starts[number], counts[number]))

    def tables(self, key: Hashable) -> Iterator[pa.Table]:
        for entry in self._shelves.get(key, ()):
            if isinstance(entry, _Stored):
                self._file.seek(entry.start)
                entry = pa.table(pa.ipc.read_record_batch(self._file.read(entry.size), entry.schema))
            yield entry


def regrouped(pieces: Iterable[pa.Table], height: int) -> Iterator[pa.Table]:
    """The same rows in tables of this height, but for the last."""
    held: list[pa.Table] = []
    rows = 0
    for piece in pieces:
        while rows + piece.num_rows >= height:
            yield pa.concat_tables([*held, piece.slice(0, height - rows)])
            piece, held, rows = piece.slice(height - rows), [], 0
        held.append(piece)
        rows += piece.num_rows
    if rows:
        yield pa.concat_tables(held)


class Sorter:
    """Sorts rows by a column of numbers without NaN. If `stable`, equal rows stay in the order of adding."""

    def __init__(self, column: str, scratch: Scratch, *, descending: bool, stable: bool = False) -> None:
        self.rows = 0
        self._column, self._descending = column, descending
        self._kind: Literal["stable"] | None = "stable" if stable else None
        self._runs, self._run_count = Shelves(scratch), 0
        self._waiting: list[pa.Table] = []
        self._waiting_rows = 0

    def add(self, table: pa.Table) -> None:
        if not table.num_rows:
            return
        if self._waiting and self._waiting_rows + table.num_rows > _RUN_ROWS:
            self._store_run()
        self._waiting.append(table)
        self._waiting_rows += table.num_rows
        self.rows += table.num_rows

    def sorted(self) -> Iterator[pa.Table]:
        """All the rows, in consecutive tables."""
        if self._run_count:
            self._store_run()
            yield from self._merged()
        elif self._waiting:
            yield self._in_order(self._waiting)

    def _keys(self, table: pa.Table) -> np.ndarray:
        values = table[self._column].to_numpy()
        return -values if self._descending else values

    def _in_order(self, tables: list[pa.Table]) -> pa.Table:
        table = pa.concat_tables(tables)
        return table.take(np.argsort(self._keys(table), kind=self._kind))

    def _store_run(self) -> None:
        run = self._in_order(self._waiting)
        for start in range(0, run.num_rows, _SLICE_ROWS):
            self._runs.put(self._run_count, run.slice(start, _SLICE_ROWS))
        self._run_count += 1
        self._waiting, self._waiting_rows = [], 0

    def _merged(self) -> Iterator[pa.Table]:
        """Each round gives the rows up to the lowest key at which the head of a run ends: no later row can be lower."""
        unread = [self._runs.tables(run) for run in range(self._run_count)]
        heads = {run: next(slices) for run, slices in enumerate(unread)}
        while heads:
            keys = {run: self._keys(head) for run, head in heads.items()}
            limit, limiting_run = min((own[-1], run) for run, own in keys.items())
            ready = []
            for run, own in keys.items():
                # The limiting run may have more rows at the limit, and those go before any of a later run.
                count = int(np.searchsorted(own, limit, "right" if run <= limiting_run else "left"))
                ready.append(heads[run].slice(0, count))
                heads[run] = heads[run].slice(count)
                if heads[run].num_rows < _SLICE_ROWS and (more := next(unread[run], None)) is not None:
                    heads[run] = pa.concat_tables([heads[run], more])
                if not heads[run].num_rows:
                    del heads[run]
            yield self._in_order(ready)
