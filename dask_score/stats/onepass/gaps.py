"""Sums over the samples at which each feature is missing, from which its own null model follows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dask_score.stats.kernels.compiled import has_contiguous_rows
from dask_score.stats.kernels.moment_sums import add_products
from dask_score.stats.onepass.multipliers import Multipliers
from dask_score.stats.steps import Band
from dask_score.stats.tiles import PANEL_CELLS, is_gap


class MissingValueError(Exception):
    """A gap where none is allowed. Its arguments are the sample and the column of the strip."""


class GapSums:
    """For one band. `absent` and `infinite` are features × sums, and have no sums until the first gap."""

    def __init__(self, multipliers: Multipliers, band: Band, width: int, refuse: bool) -> None:
        self.multipliers, self.band, self.refuse = multipliers, band, refuse
        self.absent, self.infinite = np.zeros((width, 0)), np.zeros((width, 0))

    @property
    def any(self) -> bool:
        return self.absent.shape[1] > 0

    @cached_property
    def _factors(self) -> np.ndarray:
        return self.multipliers.gap_factors(self.band)

    def _open(self) -> np.ndarray:
        """Make room for the sums, and return the pairs of factors that they are of."""
        pairs, width = self.multipliers.gap_pairs, len(self.absent)
        if not self.any:
            self.absent, self.infinite = np.zeros((width, len(pairs))), np.zeros((width, self.multipliers.sets))
        return pairs

    def record(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Take in gaps one by one."""
        pairs, sets, infinite = self._open(), self.multipliers.sets, np.isinf(values)
        if self.refuse:
            refused = np.flatnonzero(~infinite & self._factors[:sets, rows].any(axis=0))
            if len(refused):
                raise MissingValueError(self.band.start + int(rows[refused[0]]), int(columns[refused[0]]))
        add_products(self._factors, pairs, np.ascontiguousarray(rows), columns, self.absent)
        add_products(self._factors, pairs[:sets], rows[infinite], columns[infinite], self.infinite)

    def search(self, values: np.ndarray, columns: np.ndarray, offset: int, code: float) -> None:
        """Take in the gaps of these columns of a dense tile, whose first column is `offset` into the strip."""
        if 4 * len(columns) > values.shape[1]:  # looking at them all is then cheaper than copying those
            columns = np.arange(values.shape[1])
        pairs = self._open()
        height = max(1, 2 * PANEL_CELLS // max(len(columns), len(pairs)))
        for first in range(0, len(values), height):
            piece = values[first : first + height]
            piece = piece if len(columns) == piece.shape[1] else piece[:, columns]
            gaps = is_gap(piece, code)
            # Rough nanoseconds: where gaps are many, a matrix product over all cells beats visiting each.
            many = np.count_nonzero(gaps) * (20 + len(pairs)) > gaps.size * (1 + len(pairs) / 20)
            if many and not self.refuse and not (piece.dtype.kind == "f" and np.isinf(piece).any()):
                factors = self._factors[:, first : first + height]
                products = factors[pairs[:, 0]] * np.where(pairs[:, 1:] < 0, 1.0, factors[pairs[:, 1]])
                self.absent[offset + columns] += (products @ gaps.astype(float)).T
                continue
            by_rows = has_contiguous_rows(gaps)
            cells = np.divmod(np.flatnonzero(gaps if by_rows else gaps.T), gaps.shape[by_rows])
            rows, found = cells if by_rows else cells[::-1]
            self.record(first + rows, offset + columns[found], piece[rows, found])
