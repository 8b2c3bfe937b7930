"""The joint test of a categorical feature, whose tested columns are the indicators of its levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting import risk_sets
from dask_score.stats.fitting.curvature import ALIASED, LevelCurvature
from dask_score.stats.fitting.newton import Ascent, Ending, maximise
from dask_score.stats.fitting.objectives import LevelLikelihood, curvatures_at
from dask_score.stats.fitting.points import Point, PointAtBand, PointStep, Strip, Totals
from dask_score.stats.kernels.group_sums import add_vectors, sum_within
from dask_score.stats.methods import lrt
from dask_score.stats.methods.robust import f_test
from dask_score.stats.methods.score import has_concave_fallback, regression_on_null
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.tested import Indicators
from dask_score.stats.onepass.column_sums import ColumnSums
from dask_score.stats.onepass.multipliers import Multipliers
from dask_score.stats.onepass.within_levels import LevelStep, LevelSums
from dask_score.stats.outcome import Outcome, Status
from dask_score.stats.steps import Program, summary_of

FEWEST_AT_A_LEVEL = 20  # rarer levels are pooled into one


@dataclass(frozen=True)
class LevelScore:
    """The score test of one categorical feature. Its other tests start from it."""

    model: NullModel
    strip: Strip
    column: int
    tested: Indicators
    sums: ColumnSums
    smallest_level: int  # its count of samples
    statistic: float  # S²
    df: int
    step: np.ndarray  # from the null model to the one-step estimate of all parameters
    aliased: np.ndarray  # marks the null parameters that the levels make redundant

    @property
    def at_null(self) -> Point:
        parameters = self.model.layout.testing(self.tested.count).with_zero_slopes(self.model.parameters)
        return Point(parameters, self.tested, self.column)

    def outcome(self, statistic: float, status: Status = Status.OK) -> Outcome:
        tail = pvalues.chi_square(np.array([statistic]), self.df)[0]
        return Outcome.of_one(self.model.count, status, statistic=statistic, df=self.df, neg_log10_p=tail)


def pooled_levels(counts: np.ndarray) -> np.ndarray:
    """Each level's number once the rare ones are one. Levels without samples get any number."""
    common = counts >= FEWEST_AT_A_LEVEL
    has_pool = ((counts > 0) & ~common).any()
    return np.where(common, np.cumsum(common) - 1, np.count_nonzero(common) if has_pool else 0)


def indicators_of(model: NullModel) -> Program[Indicators]:
    """For a strip of one categorical feature: its pooled levels among the model's samples, against the commonest."""
    multipliers = Multipliers((model,))
    (found,) = (yield from summary_of(LevelStep(multipliers, np.ones(1, dtype=bool)))).features
    counts = found.sums[:, multipliers.mask_row(model)]
    level_of = pooled_levels(counts)
    return _against(found.keys, level_of, reference=int(np.bincount(level_of, counts).argmax()))


def _against(keys: np.ndarray, level_of: np.ndarray, reference: int) -> Indicators:
    count = int(level_of.max())
    return Indicators(keys, np.where(level_of == reference, count, level_of - (level_of > reference)), count)


def level_score(
    model: NullModel, multipliers: Multipliers, found: LevelSums, strip: Strip, column: int
) -> Program[LevelScore | Status]:
    """S² = U′V⁻¹U, where V is block diagonal less a matrix of low rank. `df` is the rank that the covariates leave."""
    if found.too_many:
        return Status.TOO_MANY_LEVELS
    level_of = pooled_levels(found.sums[:, multipliers.mask_row(model)])
    count = int(level_of.max())
    if not count:
        return Status.CONSTANT
    if model.family.has_risk_sets and count >= risk_sets.MOST_COX_LEVELS:
        return Status.TOO_MANY_LEVELS
    by_level = sum_within(level_of, count + 1, found.sums.T)
    every = ColumnSums(multipliers, by_level.T, by_level.T)
    # The most ordinary level is the reference: if it had no events, every other slope would have to be infinite.
    unusual = np.abs(every.score(model)).sum(axis=1) / every.own_information(model)
    reference = int(np.nan_to_num(unusual, nan=np.inf).argmin())
    tested, others = _against(found.keys, level_of, reference), np.delete(by_level, reference, axis=0).T
    sums = ColumnSums(multipliers, others, others)

    layout = model.layout.testing(count)
    if model.family.has_risk_sets:
        point = Point(layout.with_zero_slopes(model.parameters), tested, column)
        (curvature,) = yield from curvatures_at(model, strip, [point], expected=True)
    else:
        information = sums.information(model)
        gradient = np.concatenate([np.zeros(layout.null_size), sums.score(model).ravel()])
        no_gain, reach = np.zeros(1), np.zeros((1, count * model.predictors))
        matrix = model.information[None]
        curvature = LevelCurvature(no_gain, gradient[None], matrix, reach, information.own, information.cross)
        if has_concave_fallback(model) and (curvature.newton(least=ALIASED).pivots < 0).any():
            cross = information.cross.copy()
            cross[:, 0, layout.shapes] += sums.score(model)
            curvature = replace(curvature, cross=cross)
    newton = curvature.newton(least=ALIASED)
    aliased = newton.pivots[0, layout.null] == 0
    if aliased.any():
        newton = curvature.newton(np.append(aliased, np.zeros(count * model.predictors, dtype=bool))[None])
    df = int(np.count_nonzero(newton.pivots[0, layout.slopes]) - aliased.sum()) + model.parameters_at_a_limit
    if df <= 0:
        return Status.COLLINEAR
    if model.count < model.design.width + df / model.predictors + 2:
        return Status.TOO_FEW
    smallest = int(by_level[:, multipliers.mask_row(model)].min())
    return LevelScore(model, strip, column, tested, sums, smallest, newton.gains.sum(), df, newton.step[0], aliased)


def score_test(score: LevelScore) -> Program[Outcome]:
    model = score.model
    if not model.samples.robust:
        return score.outcome(score.statistic)
    if model.group_count <= score.df:
        return Outcome.of_one(model.count, Status.TOO_FEW)
    sandwich = yield from _sandwich_statistic(score)
    columns = f_test(sandwich, score.statistic / model.dispersion, float(score.df), float(model.group_count))
    return Outcome.of_one(model.count, Status.OK, **{name: value[0] for name, value in columns.items()})


@dataclass(frozen=True)
class _GroupScoreStep(PointStep):
    kind = "scores of levels"

    def add(self, totals: Totals, at: PointAtBand) -> None:
        found, samples = at.derivatives(expected=False), at.model.samples
        groups, count = samples.groups(at.band), samples.group_codes
        add_vectors(groups, found.null_scores(), totals.zeros("null", count, at.model.layout.null_size))
        for a, residual in enumerate(found.residuals):
            at.columns.add_within_groups(totals, f"tested {a}", groups, count, residual)


def _sandwich_statistic(score: LevelScore) -> Program[float]:
    """U′B⁻¹U by conjugate gradients, since a product with B is cheap where B itself would be large."""
    from scipy.sparse.linalg import LinearOperator, cg

    model, shape = score.model, (score.tested.count, score.model.predictors)
    regression = regression_on_null(model, score.sums.information(model)).reshape(-1, model.layout.null_size)
    own_times: Callable[[np.ndarray], np.ndarray]
    if model.samples.group is None:
        products = score.sums.score_products(model)
        cross, diagonal = products.cross, np.einsum("kaa->ka", products.own)

        def own_times(vector: np.ndarray) -> np.ndarray:
            return np.einsum("kab,kb->ka", products.own, vector)
    else:
        (sums,) = yield from _GroupScoreStep(model, score.strip, [score.at_null]).sums()
        tested = [sums[f"tested {a}"] for a in range(model.predictors)]
        cross = np.stack([own.T @ sums["null"] for own in tested], axis=1)
        diagonal = np.column_stack([own.power(2).sum(axis=0) for own in tested])

        def own_times(vector: np.ndarray) -> np.ndarray:
            by_group = sum(own @ part for own, part in zip(tested, vector.T, strict=True))
            return np.column_stack([own.T @ by_group for own in tested])

    cross, scale = cross.reshape(regression.shape), np.where(diagonal > 0, diagonal**-0.5, 0.0).ravel()

    def sandwich_times(scaled: np.ndarray) -> np.ndarray:
        vector = scale * scaled
        null = regression.T @ vector
        mixed = regression @ (model.score_products @ null - cross.T @ vector) - cross @ null
        return scale * (own_times(vector.reshape(shape)).ravel() + mixed)

    target = scale * score.sums.score(model).ravel()
    operator = LinearOperator((len(target), len(target)), sandwich_times, dtype=float)
    solution, _ = cg(operator, target, rtol=1e-8)
    # The error of this form is the square of the solution's.
    return float(2 * target @ solution - solution @ sandwich_times(solution))


def likelihood_ratio_test(score: LevelScore) -> Program[Outcome]:
    """Λ = 2(ℓ₁ − ℓ₀). A level that decides the response makes the feature `separated`, and Λ is then the limit."""
    model = score.model
    if model.family.least_squares:
        statistic, exact = lrt.of_least_squares(np.array([score.statistic]), np.array([model.count]))
        return score.outcome(statistic[0], Status.SEPARATED if exact[0] else Status.OK)
    strip = Strip("lrt", score.strip.width, score.strip.code)
    objective = LevelLikelihood(model, strip, score.column, score.tested, score.aliased)
    ascent = Ascent(score.at_null.parameters[None], np.zeros(1), score.step[None].copy(), np.array([score.statistic]))
    fit = yield from maximise(objective, ascent, lrt.TOLERANCE, lrt.ceiling(model, np.array([model.count])))
    if fit.ending[0] == Ending.FAILED:
        return Outcome.of_one(model.count, Status.NOT_CONVERGED)
    status = Status.OK if fit.ending[0] == Ending.CONVERGED else Status.SEPARATED
    return score.outcome(max(2 * fit.gain[0], 0.0), status)
