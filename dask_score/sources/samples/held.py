"""Samples held in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.sources.base import SampleReader, SampleSource, few_at_a_time
from dask_score.sources.lazy import computed

# A lazy reader brings all its rows at once, so a pass asks for this many at a time.
_ROWS_AT_ONCE = 2**21


@dataclass(frozen=True)
class _TableReader:
    table: pa.Table

    def __call__(self) -> Iterator[pa.Table]:
        yield self.table

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry the whole table's buffers.
        return _TableReader, (self.table.take(np.arange(self.table.num_rows)),)


class TableSamples(SampleSource):
    def __init__(self, table: pa.Table, description: str, orders: Mapping[str, list[Any]] | None = None) -> None:
        """`orders` has the levels of the ordered categoricals whose type does not hold them."""
        self.table = table
        self.description = description
        self.rows = table.num_rows
        self.schema = table.schema
        self.row_edges = None
        self.held_bytes = table.nbytes
        self._orders = orders or {}

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        return _TableReader(self.table.select(list(columns)).slice(rows.start, len(rows)))

    def level_order(self, column: str) -> list[Any] | None:
        return self._orders.get(column) or super().level_order(column)


def read_here(samples: SampleSource, rows: range, columns: Sequence[str]) -> Iterator[pa.Table]:
    """The pieces of these rows, read in this process."""
    return computed(samples.reader(rows, columns))()


def pieces(samples: SampleSource, column: str) -> Iterator[tuple[slice, pa.ChunkedArray]]:
    """A pass over one column in bounded memory. Each piece comes with its rows."""
    start = 0
    for first in range(0, samples.rows, _ROWS_AT_ONCE):
        for piece in read_here(samples, range(first, min(first + _ROWS_AT_ONCE, samples.rows)), [column]):
            yield slice(start, start + piece.num_rows), piece[column]
            start += piece.num_rows


def load(samples: SampleSource, columns: Sequence[str], rows: int | None = None) -> pa.Table:
    """The first rows of these columns, or all of them."""
    span = range(samples.rows if rows is None else rows)
    loaded: dict[str, pa.ChunkedArray] = {}
    for names in few_at_a_time(list(dict.fromkeys(columns))):
        table = pa.concat_tables(read_here(samples, span, names)).combine_chunks()
        loaded.update(zip(table.column_names, table.columns, strict=True))
    return pa.table(loaded)
