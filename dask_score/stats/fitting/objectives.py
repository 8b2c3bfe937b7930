"""The log-likelihoods that the solver maximises."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats.fitting.likelihood import Curvature, LikelihoodStep, NullStep, pooled_curvature
from dask_score.stats.fitting.newton import Objective
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Program

NULL_TOLERANCE = 1e-7  # the last Newton step squares it


@dataclass(frozen=True)
class Scaling:
    """How each feature of a strip is standardised."""

    centre: np.ndarray
    scale: np.ndarray
    fill: np.ndarray  # the value that fills a gap; NaN where gaps are dropped
    code: float


class _OfModel(Objective):
    def __init__(self, model: Model) -> None:
        self.model = model
        if np.isfinite(model.family.shape_floor):
            self.floor = model.predictors * (model.design.width + 1), model.family.shape_floor


class NullLikelihood(_OfModel):
    """One null model, by passes over the samples."""

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        return (yield NullStep(replace(self.model, parameters=parameters[0])))


class PooledLikelihood(_OfModel):
    """Null models for sets of samples of which only the count and the mean terms (terms × sets) are known."""

    def __init__(self, model: Model, term_means: np.ndarray, counts: np.ndarray) -> None:
        super().__init__(model)
        self.term_means, self.counts = term_means, counts

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        yield from ()
        return pooled_curvature(self.model, parameters, self.term_means[:, rows], self.counts[rows])


class FeatureLikelihood(_OfModel):
    """The model with one feature added, for some columns of a strip."""

    def __init__(self, label: str, model: Model, scaling: Scaling, columns: np.ndarray) -> None:
        super().__init__(model)
        self.label, self.columns, self.strip_width, self.code = label, columns, len(scaling.centre), scaling.code
        self.scaling = np.column_stack([scaling.centre[columns], 1 / scaling.scale[columns], scaling.fill[columns]])

    def step(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> LikelihoodStep:
        return LikelihoodStep(
            self.label,
            self.model,
            self.strip_width,
            self.columns[rows],
            parameters,
            self.scaling[rows],
            self.code,
            expected,
        )

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        return (yield self.step(rows, parameters))


class SlopeLikelihood(FeatureLikelihood):
    """The alternative model of the likelihood-ratio test."""

    def rebase(self, rows: np.ndarray, curvature: Curvature, *vectors: np.ndarray) -> None:
        """Centre each feature where its curvature now lies: with an outlier or a sharp boundary, far from its mean."""
        predictors = self.model.predictors
        intercepts = np.arange(predictors) * (self.model.design.width + 1)
        slopes = np.arange(-predictors, 0)
        mean = curvature.matrix[:, slopes, intercepts].sum(axis=1) / curvature.matrix[:, intercepts, intercepts].sum(
            axis=1
        )
        # Where ℓ is not concave, weights of both signs give no mean worth having.
        spread = curvature.matrix[:, slopes, slopes].sum(axis=1) / curvature.matrix[:, intercepts, intercepts].sum(
            axis=1
        )
        mean = np.where(np.isfinite(mean) & (mean * mean <= 1.001 * spread), mean, 0.0)
        old, inverse_scale = self.scaling[rows, 0], self.scaling[rows, 1]
        self.scaling[rows, 0] = new = old + mean / inverse_scale
        for vector in vectors:
            vector[:, intercepts] += vector[:, slopes] * ((new - old) * inverse_scale)[:, None]


class RefitLikelihood(FeatureLikelihood):
    """The null model on the samples at which a feature is observed."""

    def step(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> LikelihoodStep:
        return super().step(rows, np.hstack([parameters, np.zeros((len(rows), self.model.predictors))]), expected)

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        return (yield self.step(rows, parameters)).without_slopes()
