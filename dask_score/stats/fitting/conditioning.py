"""A second try at a null model behind a far outlier.

One value 10⁷ deviations away takes all of a covariate's variance. Where the fit then gives that sample no weight, the
rest of the covariate looks like the intercept. Making the covariates orthonormal under the fit's weights cures that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats.fitting.newton import DIVERGING_REACH, Ascent, Ending, maximise
from dask_score.stats.fitting.objectives import NULL_TOLERANCE, NullLikelihood
from dask_score.stats.fitting.points import Point, Strip
from dask_score.stats.fitting.risk_sets import partial_likelihoods
from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Band, Program, SampleStep, Sums, summary_of

_TRIES = 3


def may_be_poor(model: Model) -> bool:
    """With orthonormal covariates, so large a coefficient means that most samples hardly differ in one of them."""
    coefficients = model.layout.by_predictor(model.parameters)[:, 1:]
    return not model.family.least_squares and bool(np.abs(coefficients).max() > 10)


def _weights(model: Model, band: Band) -> np.ndarray:
    return np.abs(model.derivatives(band, expected=True).own_weights).sum(axis=0)


@dataclass(frozen=True)
class _WeightedCovariates(SampleStep[CoMoments]):
    model: Model

    @property
    def identity(self) -> Sequence[object]:
        return "weighted covariates", self.model.identity

    def summarise(self, band: Band) -> CoMoments:
        return CoMoments.weighted(self.model.design.raw(band), _weights(self.model, band))


@dataclass(frozen=True)
class _Reach(SampleStep[Sums]):
    """Σwδ² and Σwδ⁴, where δ is the change in η along a direction."""

    model: Model
    direction: np.ndarray

    @property
    def identity(self) -> Sequence[object]:
        return "reach", self.model.identity, self.direction

    def summarise(self, band: Band) -> Sums:
        change = self.model.layout.by_predictor(self.direction)
        squares = np.square(change[:, :1] + change[:, 1:] @ self.model.design.matrix(band)).sum(axis=0)
        weighted = _weights(self.model, band) * squares
        return Sums({"powers": np.array([weighted.sum(), weighted @ squares])})


def _with_hazard(model: Model) -> Program[Model]:
    if not model.family.has_risk_sets:
        return model
    (found,) = yield from partial_likelihoods(model, Strip(), [Point(model.parameters)])
    return replace(model, baseline_hazard=found.baseline_hazard)


def refitted(model: Model) -> Program[Model | None]:
    """The model at a finite fit, with a design of its own; or None if there is no such fit."""
    for attempt in range(_TRIES):
        weighted = yield from _with_hazard(model)
        found = yield from summary_of(_WeightedCovariates(weighted))
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(found.covariance))
            owner = f"{model.key} {model.design.owner} {attempt}"
            design = replace(model.design, mean=found.mean, whitening=whitening, owner=owner)
            rows = [design.carried_over(model.design, row) for row in model.layout.by_predictor(model.parameters)]
        except np.linalg.LinAlgError:
            return None
        start = np.concatenate([*rows, model.parameters[model.layout.shapes]])
        if weighted.baseline_hazard is not None:
            # Cox's intercept cancels against the hazard. This one makes the hazard end at 1, far from any overflow.
            start[model.layout.intercepts] += np.log(weighted.baseline_hazard.max())
        model = replace(model, samples=replace(model.samples, design=design), parameters=start)
        fit = yield from maximise(NullLikelihood(model), Ascent.at(start[None]), NULL_TOLERANCE)
        model = replace(model, parameters=fit.parameters[0])
        if fit.ending[0] == Ending.CONVERGED:
            # The new coordinates shrink a step at samples of no weight, so separation too can look converged.
            reach = yield from summary_of(_Reach((yield from _with_hazard(model)), fit.direction[0]))
            squares, fourth_powers = reach["powers"]
            return model if fourth_powers <= DIVERGING_REACH**2 * squares else None
    return None
