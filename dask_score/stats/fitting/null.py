"""The maximum-likelihood fit of a null model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_score.errors import InputError, listing
from dask_score.stats.families.base import Description
from dask_score.stats.fitting import conditioning
from dask_score.stats.fitting.newton import Ascent, Ending, Fit, Objective, maximise
from dask_score.stats.fitting.objectives import NULL_TOLERANCE, NullLikelihood, PooledLikelihood
from dask_score.stats.fitting.points import Point, Strip
from dask_score.stats.fitting.risk_sets import partial_likelihoods, without_regressors
from dask_score.stats.fitting.scores import score_products
from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.model.design import Covariate
from dask_score.stats.model.model import CodedResponse, Model, NullModel, counts_of_levels
from dask_score.stats.model.samples import Samples
from dask_score.stats.steps import Band, Program, SampleStep, Summaries, Sums, summary_of, together, without_a_pass


@dataclass(frozen=True)
class _DescribeResponse(SampleStep[Summaries]):
    model: Model

    @property
    def identity(self) -> Sequence[object]:
        return "response", self.model.identity

    def summarise(self, band: Band) -> Summaries:
        model, used = self.model, self.model.samples.used(band)
        levels: np.ndarray = np.zeros(0)
        if model.family.categorical and not model.has_indicators:
            levels = np.bincount(model.observed(band)[used].astype(int), minlength=model.response.levels)
        offsets = model.kernel_offsets(band)
        sums = Sums({"levels": levels, "offsets": offsets.sum(axis=1)})
        return Summaries((CoMoments.of(model.statistics(band), used), sums))


@dataclass(frozen=True)
class _DescribeResiduals(SampleStep[CoMoments]):
    model: Model

    @property
    def identity(self) -> Sequence[object]:
        return "residuals", self.model.identity

    def summarise(self, band: Band) -> CoMoments:
        squares = np.square(self.model.residuals(band)).sum(axis=0, keepdims=True)
        return CoMoments.of(squares, self.model.samples.used(band))


def fit_null(response: CodedResponse, samples: Samples, earlier: NullModel | None = None) -> Program[NullModel]:
    """Newton's method, if any is needed, from the response's moments or an `earlier` model with other covariates."""
    model = Model(response, samples, np.zeros(0))
    statistics, sums = (yield from summary_of(_DescribeResponse(model))).members
    count = int(statistics.count)
    level_counts = sums["levels"].astype(float)
    if model.has_indicators:
        level_counts = counts_of_levels(statistics.mean, count)
    description = Description(statistics.mean, np.diag(statistics.covariance), level_counts)
    _check_testable(model, count, description)

    start = _start(model, description, sums["offsets"].sum() / count) if earlier is None else _from(earlier, model)
    model = replace(model, parameters=start)
    # Least squares on an intercept alone: the mean and the variance, from which it would start, are the fit.
    is_fitted = earlier is None and model.family.least_squares and model.samples_are_alike and np.isfinite(start).all()
    model, unbounded = (model, ()) if is_fitted else (yield from _at_its_peak(model, statistics))
    null = NullModel(
        response,
        model.samples,
        model.parameters,
        count=count,
        statistic_means=statistics.mean,
        level_counts=level_counts,
        information=np.zeros((0, 0)),
        dispersion=1.0,
        dispersion_error=0.0,
        unbounded=unbounded,
    )
    return (yield from (_with_risk_sets if model.family.has_risk_sets else _with_information)(null))


def _at_its_peak(model: Model, statistics: CoMoments) -> Program[tuple[Model, tuple[str, ...]]]:
    """The model at its fit, and the levels of covariates whose coefficients stand at a limit."""
    if model.family.has_risk_sets and not model.design.width:  # Cox's model then has nothing to fit
        return model, ()
    objective: Objective = NullLikelihood(model)
    if model.has_sufficient_means:
        objective = PooledLikelihood(model, statistics.mean[:, None], np.array([int(statistics.count)]))
    fit = yield from maximise(objective, Ascent.at(model.parameters[None]), NULL_TOLERANCE)
    if model.design.width:
        return (yield from _settled(model, fit))
    if fit.ending[0] != Ending.CONVERGED:
        raise InputError(
            f"Response {model.response.name!r}: the {model.response.family_name} null model does not converge. "
            "Check the response for extreme values, or choose another family."
        )
    return replace(model, parameters=fit.parameters[0]), ()


def _start(model: Model, description: Description, mean_offset: float) -> np.ndarray:
    layout, guess = model.layout, np.array(model.family.start(description))
    start = np.zeros(layout.null_size)
    start[layout.intercepts] = guess[: layout.predictors] - mean_offset
    start[layout.shapes] = guess[layout.predictors :]
    return start


def _from(earlier: Model, model: Model) -> np.ndarray:
    rows = earlier.layout.by_predictor(earlier.parameters)
    coefficients = [model.design.carried_over(earlier.design, row) for row in rows]
    return np.concatenate([*coefficients, earlier.parameters[earlier.layout.shapes]])


def _with_information(model: NullModel) -> Program[NullModel]:
    parameters, only = model.parameters[None], np.arange(1)
    if model.has_sufficient_means:
        objective = PooledLikelihood(model, model.statistic_means[:, None], np.array([model.count]))
        expected = objective.evaluate(only, parameters, expected=True)
    else:
        expected = NullLikelihood(model).evaluate(only, parameters, expected=True)
    # The mean of a categorical response fixes its variance.
    known = model.has_sufficient_means and model.family.categorical
    residuals = without_a_pass(None) if known else summary_of(_DescribeResiduals(model))
    point = Point(model.parameters, contrast=np.eye(len(model.parameters)))
    scores = score_products(model, Strip(), [point]) if model.samples.robust else without_a_pass([])
    programs: list[Program] = [expected, residuals, scores]  # type: ignore[type-arg]
    curvature, squares, products = yield from together(programs)

    model = replace(model, information=curvature.matrix[0])
    if squares is not None:
        weights = model.information[model.layout.intercepts, model.layout.intercepts].sum()
        dispersion, error = squares.mean[0] * model.count / weights, np.sqrt(squares.scatter[0, 0]) / weights
        model = replace(model, dispersion=float(dispersion), dispersion_error=float(error))
    for found in products:
        if found.groups < 2:
            raise InputError(
                f"Response {model.response.name!r} has all its samples in a single group, and the robust test "
                "compares groups. Check its missing values and any weights, or remove `groups`."
            )
        model = replace(model, score_products=found.matrix, group_count=found.groups)
    if model.unbounded and model.information[0, 0] < 1e-6:
        raise _separation(model, model.unbounded, "separates")
    return model


def _with_risk_sets(model: NullModel) -> Program[NullModel]:
    if not model.design.width:
        hazard, log_likelihood = yield from without_regressors(model)
        return replace(model, baseline_hazard=hazard, information=np.eye(1), log_likelihood=log_likelihood)
    (found,) = yield from partial_likelihoods(model, Strip(), [Point(model.parameters)])
    information, log_likelihood = found.curvature.matrix[0], float(found.curvature.gain[0])
    return replace(model, baseline_hazard=found.baseline_hazard, information=information, log_likelihood=log_likelihood)


def _check_testable(model: Model, count: int, response: Description) -> None:
    name, needed, family = model.response.name, model.design.width + 3, model.family
    where = " with every covariate observed" if model.design.width else ""
    if count < needed:
        raise InputError(
            f"Response {name!r} has {count:,} samples{where}, and a test needs at least {needed}. "
            "Add samples or use fewer covariates."
        )
    if family.observed_information and not response.mean[-1]:
        raise InputError(f"Response {name!r} has no event among the samples{where}. Check `status` and `event`.")
    mean, variance = response.mean[: model.predictors], response.variance[: model.predictors]
    constant = (variance <= (1e-15 * mean) ** 2).any() and np.isfinite(variance[0])
    # One event in each of several exposures is worth testing.
    informative = model.samples.has_offset and family.counts and mean[0] > family.lowest
    if constant and not informative:
        raise InputError(
            f"Response {name!r} has only one value among the samples{where}. Choose a response that varies."
        )
    if not response.level_counts.all():
        raise InputError(f"Response {name!r} has a level that no sample{where} has. Merge it with its neighbour.")
    # Such a family's shape comes from a difference of the mean statistics, which would be all rounding.
    if family.has_sufficient_means and model.layout.shape_count and variance[0] < 1e-10 * mean[0] ** 2:
        raise InputError(
            f"Response {name!r} varies by less than 0.001%, too little for {model.response.family_name}. Use gaussian."
        )


def _settled(model: Model, fit: Fit) -> Program[tuple[Model, tuple[str, ...]]]:
    """`_at_its_peak` with covariates, which may separate the response or be poorly conditioned."""
    fitted = replace(model, parameters=fit.parameters[0])
    shapes = model.layout.shapes
    explained = model.family.least_squares and fitted.parameters[shapes] < model.parameters[shapes] + np.log(1e-20)
    converged, diverged = fit.ending[0] == Ending.CONVERGED, fit.ending[0] == Ending.DIVERGED
    if converged and not explained and not conditioning.may_be_poor(fitted):
        return fitted, ()
    culprits = _largest_parts(model, fit.direction[0] if diverged else fitted.parameters)
    labels = tuple(covariate.label for covariate in culprits)
    if diverged and all(covariate.level is not None for covariate in culprits):
        return fitted, labels  # as R does: the samples that they decide then weigh nothing
    if not explained and (again := (yield from conditioning.refitted(fitted))):
        return again, ()
    if converged and not explained:
        return fitted, ()
    separates = diverged or model.family.categorical
    raise _separation(model, labels, "separates" if separates else "leaves no variation in, or cannot be fitted to,")


def _largest_parts(model: Model, direction: np.ndarray) -> list[Covariate]:
    """The covariates that take most part in this direction, each in its own standard deviations."""
    design = model.design
    parts = np.abs(model.layout.by_predictor(direction)[:, 1:] @ design.whitening).max(axis=0) * design.deviations
    return [design.covariates[i] for i in np.argsort(-parts) if parts[i] >= 0.2 * parts.max()]


def _separation(model: Model, labels: Sequence[str], fault: str) -> InputError:
    return InputError(
        f"Covariate {listing(labels)} {fault} the response {model.response.name!r}, so the null model has no finite "
        "fit. Remove the covariate, merge its rare levels, or correct any value that lies far from the rest."
    )
