"""What sources that change another's tiles have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import pyarrow as pa

from dask_score.sources.base import FeatureSource, TileReader
from dask_score.sources.features.widening import StoredFeatures, Widened


def wrap_reader(wrapper: Callable[..., Any], read: Any, *arguments: Any) -> Any:
    """`wrapper(read, *arguments)`, which is delayed if the reader is."""
    if not dask.is_dask_collection(read):
        return wrapper(read, *arguments)
    return dask.delayed(wrapper)(read, *(dask.delayed(argument, traverse=False) for argument in arguments))


class WrappedFeatures(StoredFeatures):
    """Answers as the source does, but for what a subclass overrides."""

    def __init__(self, source: FeatureSource) -> None:
        self.source = source
        self.description = source.description
        self.shape = source.shape
        self.row_edges = source.row_edges
        self.column_edges = source.column_edges
        self.cell_bytes = source.cell_bytes
        self.band_rows = source.band_rows
        self.in_memory = source.in_memory
        self.is_remote = source.is_remote
        self.missing_code = source.missing_code

    def names(self, start: int, stop: int) -> pa.Array:
        return self.source.names(start, stop)

    def positions(self, start: int, stop: int) -> np.ndarray:
        return self.source.positions(start, stop)

    def categorical(self, start: int, stop: int) -> np.ndarray:
        return self.source.categorical(start, stop)

    def annotations(self, start: int, stop: int) -> pa.Table | None:
        return self.source.annotations(start, stop)

    def widened(self) -> Widened:
        return self.source.widened() if isinstance(self.source, StoredFeatures) else {}

    def reader(self, rows: range, columns: range) -> TileReader:
        return self.source.reader(rows, columns)

    def reading_bytes(self, rows: int, columns: int) -> int:
        return self.source.reading_bytes(rows, columns)
