"""A band's log-likelihood as a cubic in the null model's parameters, which spares an IRLS pass a sparse tile's zeros.

Where a feature is zero at every sample, its model is the null model moved by a small step a. For ℓ = yη − A(η), and
δ = a·(1, z) at each sample, that gains

    Σrδ − ΣA″δ²/2 − ΣA‴δ³/6.

While |δ| ≤ m everywhere, the remainder is at most about m²/12 of the second term, and m²/2 of the curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Band

_REACH = 3e-3  # m
_MOST_COVARIATES = 30  # the cubic has a term for every three of them
_PIECE_ROWS = 2048


def applies(model: Model) -> bool:
    return model.family.is_canonical and model.design.width <= _MOST_COVARIATES


@dataclass(frozen=True)
class NullSeries:
    """Over the regressors (1, z)."""

    gradient: np.ndarray  # Σr z
    second: np.ndarray  # ΣA″ zz
    third: np.ndarray  # ΣA‴ zzz
    largest: float  # |z|, without the intercept

    @classmethod
    def of(cls, model: Model, band: Band) -> NullSeries:
        found, samples, size = model.derivatives(band, expected=False), model.samples, model.layout.regressors
        cumulants = model.family.cumulants(model.linear_predictor(band))
        assert cumulants is not None
        skew = np.where(samples.used(band), cumulants[1] * samples.weights(band), 0.0)
        third = np.zeros((size, size, size))
        for start in range(0, band.count, _PIECE_ROWS):
            piece = slice(start, start + _PIECE_ROWS)
            regressors = np.vstack([np.ones_like(skew[piece]), found.covariates[:, piece]])
            for index, weighted in enumerate(regressors * skew[piece]):
                third[index] += (regressors * weighted) @ regressors.T
        largest = np.sqrt(np.einsum("ci,ci->i", found.covariates, found.covariates).max())
        return cls(found.null_gradient(), found.null_information(), third, float(largest))

    def reaches(self, steps: np.ndarray) -> np.ndarray:
        return np.abs(steps[:, 0]) + np.linalg.norm(steps[:, 1:], axis=1) * self.largest <= _REACH

    def curvature(self, steps: np.ndarray, x: np.ndarray) -> Curvature:
        """Of features whose standardised value is x at every sample. `steps` take in the slope times x."""
        bend = np.tensordot(steps, self.third, axes=1)
        first, second = steps @ self.second, np.einsum("jab,jb->ja", bend, steps)
        gain = np.einsum("ja,ja->j", steps, self.gradient - first / 2 - second / 6)
        # The feature is x times the intercept.
        size = len(self.gradient)
        regressor, factor = np.append(np.arange(size), 0), np.column_stack([np.ones((len(x), size)), x])
        gradient = (self.gradient - first - second / 2)[:, regressor] * factor
        matrix = (self.second + bend)[:, regressor][:, :, regressor] * factor[:, :, None] * factor[:, None, :]
        return Curvature(gain, gradient, matrix, (matrix[:, 0, 0] * x**4)[:, None])
