"""A design's columns Z at a band's samples, and the three things that models do with them.

A covariate of many levels is a *factor*. Its indicators need not be written out, since a sum against one of them is a
sum within its level. That makes the cost of a sample independent of the number of levels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_score.stats.kernels.group_sums import sum_within

_FEWEST_LEVELS = 12  # with fewer, a matrix product is as fast


@dataclass(frozen=True)
class Factor:
    column: str
    places: np.ndarray  # of its indicators among the covariates
    levels: np.ndarray  # the code that each of them marks
    others: np.ndarray  # the places of the other covariates

    @classmethod
    def among(cls, columns: Sequence[str], levels: Sequence[int | None]) -> Factor | None:
        """The one with the most levels, given each covariate's column and level."""
        sizes = Counter(column for column, level in zip(columns, levels, strict=True) if level is not None)
        for column, size in sizes.most_common(1):
            if size >= _FEWEST_LEVELS:
                own = np.array([name == column for name in columns])
                places = np.flatnonzero(own)
                return cls(column, places, np.array([levels[place] for place in places.tolist()]), np.flatnonzero(~own))
        return None

    def indicator_of(self, codes: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each sample, which indicator is 1; their count where none is."""
        count, beyond = len(self.levels), self.levels.max() + 1
        lookup = np.full(beyond + 1, count)
        lookup[self.levels] = np.arange(count)
        return lookup[np.where(used, np.minimum(codes, beyond), beyond).astype(np.int64)]


@dataclass(frozen=True)
class FactoredColumns:
    """Covariates before whitening: the factor's indicators, and the others, which are centred."""

    factor: Factor
    indicator_of: np.ndarray
    others: np.ndarray  # covariates × samples; 0 for those left out

    def joined(self, totals: np.ndarray, by_level: np.ndarray, of_others: np.ndarray) -> np.ndarray:
        """Sums against the intercept and each covariate in turn, from their parts, as regressors × vectors."""
        sums = np.empty((1 + len(self.factor.places) + len(self.others), len(totals)))
        sums[0], sums[1 + self.factor.places], sums[1 + self.factor.others] = totals, by_level[:-1], of_others
        return sums

    def sums(self, vectors: np.ndarray) -> np.ndarray:
        by_level = sum_within(self.indicator_of, len(self.factor.places) + 1, vectors)
        return self.joined(by_level.sum(axis=0), by_level, self.others @ vectors.T)

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        places, rest = 1 + self.factor.places, np.append(0, 1 + self.factor.others)
        with_rest = self.sums(np.vstack([weights, self.others * weights]))
        products = np.zeros((len(with_rest), len(with_rest)))
        products[:, rest], products[rest] = with_rest, with_rest.T
        products[places, places] = with_rest[places, 0]
        return products


class Regressors:
    """The intercept and Z. Vectors and weights must be 0 at the samples that are left out."""

    def __init__(self, matrix: Callable[[], np.ndarray]) -> None:
        self.matrix = matrix  # gives Z, as covariates × samples

    def sums(self, vectors: np.ndarray) -> np.ndarray:
        """Σv(1, z), as regressors × vectors."""
        return np.vstack([vectors.sum(axis=1), self.matrix() @ vectors.T])

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        """Σw(1, z)(1, z)′."""
        return self.sums(np.vstack([weights, self.matrix() * weights]))


class FactoredRegressors(Regressors):
    def __init__(self, matrix: Callable[[], np.ndarray], columns: FactoredColumns, whitening: np.ndarray) -> None:
        super().__init__(matrix)
        self.columns = columns
        self.whitening = whitening  # from the intercept and those columns to the intercept and Z

    def sums(self, vectors: np.ndarray) -> np.ndarray:
        return self.whitening @ self.columns.sums(vectors)

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        return self.whitening @ self.columns.cross_products(weights) @ self.whitening.T

    def combinations(self, coefficients: np.ndarray) -> np.ndarray:
        """γ·(1, z) for each row γ, as rows × samples."""
        columns, raw = self.columns, coefficients @ self.whitening
        by_level = raw[:, :1] + np.pad(raw[:, 1 + columns.factor.places], ((0, 0), (0, 1)))
        found = by_level.take(columns.indicator_of, axis=1)
        return found + raw[:, 1 + columns.factor.others] @ columns.others if len(columns.others) else found
