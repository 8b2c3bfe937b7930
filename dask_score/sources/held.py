"""Samples held in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.sources.base import SampleReader, SampleSource


@dataclass(frozen=True)
class _TableReader:
    table: pa.Table

    def __call__(self) -> Iterator[pa.Table]:
        yield self.table

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry the whole table's buffers.
        return _TableReader, (self.table.take(np.arange(self.table.num_rows)),)


class TableSamples(SampleSource):
    def __init__(self, table: pa.Table, description: str) -> None:
        self.table = table
        self.description = description
        self.rows = table.num_rows
        self.schema = table.schema
        self.row_edges = None
        self.held_bytes = table.nbytes

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        return _TableReader(self.table.select(list(columns)).slice(rows.start, len(rows)))
