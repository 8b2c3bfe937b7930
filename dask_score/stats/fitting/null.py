"""The maximum-likelihood fit of a null model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_score.errors import InputError, listing
from dask_score.stats.fitting.likelihood import NullStep, pooled_curvature
from dask_score.stats.fitting.newton import Ending, Fit, Search, maximise
from dask_score.stats.fitting.objectives import NULL_TOLERANCE, NullLikelihood, PooledLikelihood
from dask_score.stats.model.design import Design, Spread
from dask_score.stats.model.model import Model, NullModel, Response
from dask_score.stats.steps import Band, Program, SampleStep, Steps


@dataclass(frozen=True)
class _DescribeTerms(SampleStep):
    model: Model

    def summarise(self, band: Band) -> Spread:
        return Spread.of(self.model.terms(band), self.model.design.used(band))


@dataclass(frozen=True)
class _DescribeResiduals(SampleStep):
    model: Model

    def summarise(self, band: Band) -> Spread:
        return Spread.of(self.model.residuals(band)[:1] ** 2, self.model.design.used(band))


def fit_null(response: Response, design: Design) -> Program[NullModel]:
    model = Model(response, design, np.zeros(0))
    terms: Spread = yield _DescribeTerms(model)
    variance = np.diag(terms.scatter) / max(terms.count, 1)
    _check_testable(model, terms, variance)
    guess, width = model.family.start(terms.mean, variance), design.width + 1
    start = np.zeros(model.predictors * width + model.family.shapes)
    start[::width] = guess
    model, counts = replace(model, parameters=start), np.array([terms.count])

    objective = PooledLikelihood(model, terms.mean[:, None], counts) if model.poolable else NullLikelihood(model)
    fit = yield from maximise(objective, Search.at(start[None]), NULL_TOLERANCE)
    _check_converged(model, fit)
    model = replace(model, parameters=fit.parameters[0])

    if model.poolable:
        curvature = pooled_curvature(model, fit.parameters, terms.mean[:, None], counts, expected=True)
        # The mean of a categorical response fixes its variance.
        squares = None if model.family.categorical else (yield _DescribeResiduals(model))
    else:
        curvature, squares = (yield Steps((NullStep(model, expected=True), _DescribeResiduals(model)))).members
    information = curvature.matrix[0]
    dispersion, error = 1.0, 0.0
    if squares is not None:
        dispersion = float(squares.mean[0] * terms.count / information[0, 0])
        error = float(np.sqrt(squares.scatter[0, 0]) / information[0, 0])
    return NullModel(response, design, model.parameters, terms.count, terms.mean, information, dispersion, error)


def _check_testable(model: Model, terms: Spread, variance: np.ndarray) -> None:
    name, needed = model.response.name, model.design.width + 3
    where = " with every covariate observed" if model.design.width else ""
    if terms.count < needed:
        raise InputError(
            f"Response {name!r} has {terms.count:,} samples{where}, and a test needs at least {needed}. "
            "Add samples or use fewer covariates."
        )
    if (variance[: model.predictors] <= (1e-15 * terms.mean[: model.predictors]) ** 2).any() and np.isfinite(
        variance[0]
    ):
        raise InputError(
            f"Response {name!r} has only one value among the samples{where}. Choose a response that varies."
        )
    # Such a family's shape comes from a difference of the mean terms, which would be all rounding.
    if model.family.poolable and model.family.shapes and variance[0] < 1e-10 * terms.mean[0] ** 2:
        raise InputError(
            f"Response {name!r} varies by less than 0.001%, too little for {model.response.family_name}. Use gaussian."
        )


def _check_converged(model: Model, fit: Fit) -> None:
    response, design = model.response, model.design
    explained = model.family.least_squares and fit.parameters[0, -1] < model.parameters[-1] + np.log(1e-20)
    if fit.ending[0] == Ending.CONVERGED and not explained:
        return
    if not design.width:
        raise InputError(
            f"Response {response.name!r}: the {response.family_name} null model does not converge. "
            "Check the response for extreme values, or choose another family."
        )
    diverged = fit.ending[0] == Ending.DIVERGED
    course = (fit.course if diverged else fit.parameters)[0, : model.predictors * (design.width + 1)]
    # Each covariate's part in that course, in its own standard deviations.
    deviations = np.linalg.norm(np.linalg.inv(design.whitening), axis=1)
    parts = np.abs(course.reshape(model.predictors, -1)[:, 1:] @ design.whitening).max(axis=0) * deviations
    culprits = listing(design.covariates[i].label for i in np.argsort(-parts) if parts[i] >= 0.2 * parts.max())
    fault = "separates" if diverged or model.family.categorical else "leaves no variation in, or cannot be fitted to,"
    raise InputError(
        f"Covariate {culprits} {fault} the response {response.name!r}, so the null model has no finite fit. "
        "Remove the covariate, or merge its rare levels."
    )
