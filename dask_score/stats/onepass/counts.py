"""Sums within the values of features that are counts of 0, 1 or 2. Every sum of the one pass follows from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.kernels.count_sums import WIDTH, sum_by_value
from dask_score.stats.kernels.products import aligned_zeros
from dask_score.stats.tiles import is_by_rows

FEATURES_AT_ONCE = 256
_FEWEST_ROWS = 1024  # with fewer, the lists cost more than they save
_SAMPLED_ROWS = 128


def _bytes(code: float, dtype: np.dtype) -> tuple[np.ndarray, bool]:
    """Those of the counts, and then that of a gap, if there is one."""
    meanings = np.arange(256, dtype=np.uint8).view(dtype)
    gap = np.flatnonzero(meanings == code)
    return np.array([*(count for count in (0, 1, 2) if count != code), *gap], dtype=np.uint8), bool(len(gap))


def may_be_counts(values: np.ndarray, code: float) -> bool:
    """Judged by a corner of a `numeric` tile."""
    if values.itemsize > 1 or len(values) < _FEWEST_ROWS or is_by_rows(values):
        return False
    corner = values[:_SAMPLED_ROWS, :8]
    return bool((((corner >= 0) & (corner <= 2)) | (corner == code)).all())


def tables_of(multipliers: np.ndarray) -> np.ndarray:
    """As the kernel takes them: pieces × samples × WIDTH, with each sample's on two cache lines."""
    tables = aligned_zeros(-(-len(multipliers) // WIDTH), multipliers.shape[1], WIDTH)
    for table, start in zip(tables, range(0, len(multipliers), WIDTH), strict=True):
        own = multipliers[start : start + WIDTH]
        table[:, : len(own)] = own.T
    return tables


@dataclass(frozen=True)
class CountSums:
    counts: np.ndarray  # features × counts, with each one's commonest first
    sums: np.ndarray  # features × counts × multipliers; 0 for the commonest
    over_gaps: np.ndarray  # features × multipliers

    @classmethod
    def of(cls, values: np.ndarray, code: float, tables: np.ndarray) -> CountSums | None:
        """None if the tile holds any other value."""
        stored, (known, has_code) = values.T.view(np.uint8), _bytes(code, values.dtype)
        size = len(known) - has_code
        seen = (stored[:, :_SAMPLED_ROWS] == known[:size, None, None]).sum(axis=2, dtype=np.uint8)
        ordered = np.tile(known, (len(stored), 1))
        ordered[:, :size] = known[(seen.argmax(axis=0)[:, None] + np.arange(size)) % size]
        out = np.zeros((len(tables), len(stored), (size + 1) * WIDTH))
        if not all(sum_by_value(stored, ordered, table, own) for table, own in zip(tables, out, strict=True)):
            return None
        sums = np.concatenate(out.reshape(len(tables), len(stored), size + 1, WIDTH), axis=2)
        return cls(ordered[:, :size].astype(float), sums[:, :size], sums[:, size])

    @property
    def shift(self) -> np.ndarray:
        return self.counts[:, 0]

    def power(self, order: int, multipliers: int) -> np.ndarray:
        """Σb(x − shift)ᵒʳᵈᵉʳ for the first so many multipliers b, as multipliers × features."""
        deviations = self.counts - self.shift[:, None]
        return np.einsum("jv,jvk->kj", deviations**order, self.sums[:, :, :multipliers])
