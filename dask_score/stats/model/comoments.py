"""The means and covariances of a few variables, merged over blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_CACHED_CELLS = 2**15


@dataclass(frozen=True)
class CoMoments:
    count: float  # or the total weight
    mean: np.ndarray  # (variables,)
    scatter: np.ndarray  # (variables, variables): Σ(v − mean)(v − mean)′

    @classmethod
    def of(cls, variables: np.ndarray, used: np.ndarray) -> CoMoments:
        """`variables` is variables × samples."""
        variables = variables if used.all() else variables[:, used]
        mean = variables.sum(axis=1) / max(variables.shape[1], 1)
        scatter, step = np.zeros((len(mean), len(mean))), max(_CACHED_CELLS // max(len(mean), 1), 1024)
        for start in range(0, variables.shape[1], step):
            centred = variables[:, start : start + step] - mean[:, None]
            scatter += centred @ centred.T
        return cls(variables.shape[1], mean, scatter)

    @classmethod
    def weighted(cls, variables: np.ndarray, weights: np.ndarray) -> CoMoments:
        counted = weights > 0
        variables, weights = variables[:, counted], weights[counted]
        total = float(weights.sum())
        mean = variables @ weights / (total or 1.0)
        centred = variables - mean[:, None]
        return cls(total, mean, (centred * weights) @ centred.T)

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / (self.count or 1)

    def merge(self, later: CoMoments) -> CoMoments:
        count = self.count + later.count
        gap = later.mean - self.mean
        share = later.count / (count or 1)
        scatter = self.scatter + later.scatter + self.count * share * np.outer(gap, gap)
        return CoMoments(count, self.mean + share * gap, scatter)
