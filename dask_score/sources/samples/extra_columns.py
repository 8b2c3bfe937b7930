"""Samples with columns that no file holds: the numbers of groups, and features that have entered a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dask_score.sources.base import SampleReader, SampleSource
from dask_score.sources.lazy import built

ColumnReader = Callable[[], np.ndarray]


class ExtraColumn(Protocol):
    @property
    def held_bytes(self) -> int: ...

    def reader(self, rows: range) -> ColumnReader:
        """It may be `Delayed`."""


@dataclass(frozen=True)
class HeldColumn:
    values: np.ndarray

    @property
    def held_bytes(self) -> int:
        return self.values.nbytes

    def reader(self, rows: range) -> ColumnReader:
        return HeldColumn(self.values[rows.start : rows.stop])

    def __call__(self) -> np.ndarray:
        return self.values


class _Reader:
    def __init__(self, stored: SampleReader | None, names: Sequence[str], *columns: ColumnReader) -> None:
        self._stored, self._columns = stored, dict(zip(names, columns, strict=True))

    def __call__(self) -> Iterator[pa.Table]:
        extra, start = pa.table({name: read() for name, read in self._columns.items()}), 0
        if self._stored is None:
            yield extra
            return
        for piece in self._stored():
            columns = [*piece.columns, *extra.slice(start, piece.num_rows).columns]
            yield pa.table(columns, names=[*piece.column_names, *extra.column_names])
            start += piece.num_rows


class WithExtraColumns(SampleSource):
    """`columns` may change between passes."""

    def __init__(self, stored: SampleSource) -> None:
        self.stored = stored
        self.columns: dict[str, ExtraColumn] = {}
        self.description, self.rows, self.schema = stored.description, stored.rows, stored.schema
        self.row_edges, self.kept = stored.row_edges, stored.kept

    @property
    def held_bytes(self) -> int:  # type: ignore[override]
        return self.stored.held_bytes + sum(column.held_bytes for column in self.columns.values())

    def level_order(self, column: str) -> list[Any] | None:
        return self.stored.level_order(column)

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        own, extra = self._split(columns)
        if not extra:
            return self.stored.reader(rows, own)
        stored = self.stored.reader(rows, own) if own else None
        return built(_Reader, stored, extra, *(self.columns[name].reader(rows) for name in extra))

    def reading_bytes(self, rows: int, columns: Sequence[str]) -> int:
        own, extra = self._split(columns)
        return self.stored.reading_bytes(rows, own) + 8 * rows * len(extra)

    def _split(self, columns: Sequence[str]) -> tuple[list[str], list[str]]:
        return [name for name in columns if name not in self.columns], [
            name for name in columns if name in self.columns
        ]
