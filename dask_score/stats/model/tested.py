"""The q columns T that a feature adds to a model: none, one for a number, or the indicators of its levels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_score.levels import Levels
from dask_score.stats.kernels.group_sums import add_vectors, sum_within

Matrix = Any  # a NumPy array, or a SciPy sparse one
ByName = dict[str, Matrix]


class BandColumns(ABC):
    """T at a band's samples."""

    used: np.ndarray  # the model's samples at which the feature is observed

    @abstractmethod
    def effect(self, slopes: np.ndarray) -> np.ndarray | None:
        """Tβ as predictors × samples, for slopes that are columns × predictors."""

    @abstractmethod
    def sums(self, vectors: np.ndarray, power: int = 1) -> np.ndarray:
        """Σ tᵖv for each column t and each vector v over the samples: columns × vectors."""

    @abstractmethod
    def add_within_groups(self, totals: ByName, name: str, groups: np.ndarray, count: int, vector: np.ndarray) -> None:
        """Add Σtv within each group of samples to the total of this name, which is groups × columns."""


@dataclass(frozen=True)
class NumberColumns(BandColumns):
    values: np.ndarray  # columns × samples; 0 where not used
    used: np.ndarray

    def effect(self, slopes: np.ndarray) -> np.ndarray | None:
        return slopes.T * self.values if len(self.values) else None

    def sums(self, vectors: np.ndarray, power: int = 1) -> np.ndarray:
        values = self.values if power == 1 else np.square(self.values) ** (power // 2)
        return values @ vectors.T

    def add_within_groups(self, totals: ByName, name: str, groups: np.ndarray, count: int, vector: np.ndarray) -> None:
        if name not in totals:
            totals[name] = np.zeros((count, len(self.values)))
        add_vectors(groups, self.values * vector, totals[name])


@dataclass(frozen=True)
class IndicatorColumns(BandColumns):
    column_of: np.ndarray  # for each sample; `count` for the reference level
    count: int
    used: np.ndarray

    def effect(self, slopes: np.ndarray) -> np.ndarray:
        return np.vstack([slopes, np.zeros(slopes.shape[1])]).T[:, self.column_of]

    def sums(self, vectors: np.ndarray, power: int = 1) -> np.ndarray:
        return sum_within(self.column_of, self.count + 1, vectors)[:-1]

    def add_within_groups(self, totals: ByName, name: str, groups: np.ndarray, count: int, vector: np.ndarray) -> None:
        from scipy import sparse

        sums = sparse.csc_array((vector, (groups, self.column_of)), shape=(count, self.count + 1))[:, :-1]
        totals[name] = totals[name] + sums if name in totals else sums


class Tested(ABC):
    """How a feature's values become T."""

    count: int

    @abstractmethod
    def at(self, values: Any, used: np.ndarray) -> BandColumns: ...


@dataclass(frozen=True)
class Nothing(Tested):
    count = 0

    def at(self, values: None, used: np.ndarray) -> BandColumns:
        return NumberColumns(np.empty((0, len(used))), used)


@dataclass(frozen=True)
class Number(Tested):
    centre: float
    scale: float
    fill: float  # the value that fills a gap; NaN where gaps are dropped

    count = 1

    def at(self, values: np.ndarray, used: np.ndarray) -> NumberColumns:
        known = np.where(np.isnan(values), self.fill, values)
        used = used & ~np.isnan(known)
        return NumberColumns(np.where(used, (known - self.centre) / self.scale, 0.0)[None], used)


@dataclass(frozen=True)
class Indicators(Tested):
    keys: np.ndarray  # of the levels among the model's samples, ascending
    column_of: np.ndarray  # for each key. Pooled levels share one, and the reference has `count`.
    count: int

    def codes(self, values: Levels) -> np.ndarray:
        """Each sample's column. A level that only samples outside the model have gets that of a neighbour."""
        places = np.searchsorted(self.keys, values.keys).clip(max=len(self.keys) - 1)
        return self.column_of[places][values.codes]

    def at(self, values: Levels, used: np.ndarray) -> BandColumns:
        return IndicatorColumns(self.codes(values), self.count, used)


@dataclass(frozen=True)
class Scaling:
    """How each feature of a strip is standardised."""

    centre: np.ndarray
    scale: np.ndarray
    fill: np.ndarray
    code: float  # the value that means missing, or NaN

    def of(self, column: int) -> Number:
        return Number(float(self.centre[column]), float(self.scale[column]), float(self.fill[column]))
