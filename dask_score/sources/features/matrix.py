"""The kept columns of a stored matrix, dense or sparse, as its readers need them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dask_score.sources.base import FeatureSource, Widened
from dask_score.sources.features.choice import KeptColumns


@dataclass(frozen=True)
class Positions:
    """Ascending positions of columns, at a bit each so that a task stays small."""

    start: int
    stop: int
    bits: bytes | None  # None: all from start to stop

    @classmethod
    def pack(cls, positions: np.ndarray) -> Positions:
        start, stop = (int(positions[0]), int(positions[-1]) + 1) if len(positions) else (0, 0)
        if stop - start == len(positions):
            return cls(start, stop, None)
        marks = np.zeros(stop - start, bool)
        marks[positions - start] = True
        return cls(start, stop, np.packbits(marks).tobytes())

    def unpack(self) -> np.ndarray:
        if self.bits is None:
            return np.arange(self.start, self.stop)
        return self.start + np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))


def all_float16(stored: np.dtype, columns: int) -> Widened:
    """For an array of one type. The kernels do not read float16, so it is always widened."""
    return {"float16": [[0, columns]]} if stored.kind == "f" and stored.itemsize == 2 else {}


class MatrixFeatures(FeatureSource):
    def __init__(self, rows: int, columns: KeptColumns, widened: Widened) -> None:
        """`widened` counts the stored columns."""
        self._columns = columns
        self._widened = widened
        self.shape = rows, len(columns)

    def names(self, start: int, stop: int) -> pa.Array:
        return self._columns.names(start, stop)

    def positions(self, start: int, stop: int) -> np.ndarray:
        return self._columns.positions(start, stop)

    def widened(self) -> Widened:
        kept = self._columns.kept
        return {
            dtype: runs if kept is None else np.searchsorted(kept, runs).tolist()
            for dtype, runs in self._widened.items()
        }

    def _packed(self, columns: range) -> Positions:
        return Positions.pack(self.positions(columns.start, columns.stop))
