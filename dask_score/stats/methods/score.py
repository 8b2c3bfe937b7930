"""Rao's score test, S² = U′V⁻¹U with V = Σwx² − c′I⁻¹c, and the refit of the null model for features with gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting.likelihood import pooled_curvature
from dask_score.stats.fitting.newton import Ending, Search, direction, maximise
from dask_score.stats.fitting.objectives import NULL_TOLERANCE, PooledLikelihood, RefitLikelihood
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.features import Features, View
from dask_score.stats.outcome import Outcome, Status, marked
from dask_score.stats.steps import Program

# A feature of whose variance the covariates leave less than this share is collinear. That takes in a copy of a
# covariate rounded to float32, and above it V keeps six digits.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Score:
    """One row for each feature of a strip, in standardised units. The other tests of a model start from it."""

    model: NullModel
    view: View
    status: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    rank: np.ndarray  # of the covariates, on the feature's samples
    information: np.ndarray  # V, where there is one predictor
    null: np.ndarray  # the null model's parameters, refitted if the feature has gaps
    null_gain: np.ndarray  # what that refit gained in ℓ
    step: np.ndarray  # from there to the one-step estimate of all parameters, the slopes last

    def slope_columns(self, slope: np.ndarray, information: np.ndarray) -> dict[str, np.ndarray]:
        """`estimate` and `std_error` in the units of the input."""
        if self.model.predictors > 1:
            return {}
        unit = self.model.response.unit / self.view.scaling.scale
        return {"estimate": slope * unit, "std_error": unit / np.sqrt(information)}

    def outcome(self) -> Outcome:
        tail, slope = (
            pvalues.chi_square(self.statistic, self.df),
            self.slope_columns(self.step[:, -1], self.information),
        )
        return Outcome.of(
            self.view.observed, self.status, statistic=self.statistic, df=self.df, neg_log10_p=tail, **slope
        )


def score_test(model: NullModel, features: Features) -> Program[Score]:
    view = features.view(model)
    score = _against_shared_null(model, features, view)
    gapped = np.flatnonzero((view.used < model.count) & (view.status == Status.OK))
    if len(gapped):
        score.status[gapped] = Status.OK  # what held on all samples may not hold on these
        if model.family.categorical:
            others = model.level_counts[1:, None] - features.absent("terms", model, gapped)
            score.df[gapped] = (others > 0).sum(axis=0) - (others.sum(axis=0) == view.used[gapped])
            score.status[gapped] = marked(score.status[gapped], score.df[gapped] == 0, Status.TOO_FEW)
        gapped = gapped[score.status[gapped] == Status.OK]
    if len(gapped) and model.family.least_squares:
        gapped = _refit_least_squares(score, features, gapped)
    if len(gapped):
        yield from (_refit_pooled if model.poolable else _refit_by_passes)(score, features, gapped)
    return score


def _against_shared_null(model: NullModel, features: Features, view: View) -> Score:
    index, sums, predictors = features.lines.index, features.sums, model.predictors
    count, size, width = len(view.used), len(model.parameters), model.design.width + 1
    own, cross = np.empty((count, predictors, predictors)), np.zeros((count, predictors, size))
    for a in range(predictors):
        for b in range(predictors):
            pair = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            if model.has_constant_weight:
                weight, lines = (
                    model.information[a * width, b * width] / model.count,
                    features.lines.regression_lines(model),
                )
            else:
                weight, lines = 1.0, [index["weight", model.key, pair]]
                lines += [index["cross", model.key, pair, c] for c in range(width - 1)]
            own[:, a, b] = weight * sums.squared[lines[0]]
            cross[:, a, b * width : (b + 1) * width] = weight * sums.linear[lines].T
    if model.family.shapes and ("weight", model.key, 1) in index:
        cross[:, 0, -1] = sums.linear[index["weight", model.key, 1]]

    first = index["residual", model.key, 0]
    explained = (cross.reshape(-1, size) @ _inverse(model.information)).reshape(cross.shape)
    newton = direction(own - np.einsum("jap,jbp->jab", cross, explained), sums.linear[first : first + predictors].T)
    step = np.hstack([-np.einsum("jap,ja->jp", explained, newton.step), newton.step])
    status = marked(view.status, newton.pivots[:, 0] <= _COLLINEAR * own[:, 0, 0], Status.COLLINEAR)
    df, rank = np.full(count, float(predictors)), np.full(count, float(model.design.width))
    null = np.tile(model.parameters, (count, 1))
    return Score(
        model, view, status, newton.gains.sum(axis=1), df, rank, newton.pivots[:, -1], null, np.zeros(count), step
    )


def _inverse(information: np.ndarray) -> np.ndarray:
    scale = np.outer(*[np.diag(information) ** -0.5] * 2)
    return np.linalg.inv(information * scale) * scale


def _restate(score: Score, columns: np.ndarray, matrix: np.ndarray, gradient: np.ndarray) -> None:
    """Redo these features' tests from the information and score of all parameters at their own null models."""
    predictors, newton = score.model.predictors, direction(matrix, gradient)
    score.statistic[columns], score.information[columns] = (
        newton.gains[:, -predictors:].sum(axis=1),
        newton.pivots[:, -1],
    )
    score.step[columns] = newton.step
    slopes = np.arange(-predictors, 0)
    collinear = newton.pivots[:, slopes].sum(axis=1) <= _COLLINEAR * matrix[:, slopes, slopes].sum(axis=1)
    score.status[columns] = marked(score.status[columns], collinear, Status.COLLINEAR)


def _mark_too_few(score: Score, columns: np.ndarray) -> None:
    too_few = score.view.used[columns] < score.rank[columns] + 3
    score.status[columns] = marked(score.status[columns], too_few, Status.TOO_FEW)


def _refit_least_squares(score: Score, features: Features, columns: np.ndarray) -> np.ndarray:
    """Take the gaps' cross-products off those of all samples, and regress what is left.

    Returns the features for which too few digits are left, as when their gaps hold an outlier of the response.
    """
    model, width = score.model, score.model.design.width + 1
    used, variance = score.view.used[columns], np.exp(model.parameters[-1])
    # Over the intercept, the covariates and the residual line, which is the residual over its variance.
    whole = np.zeros((width + 1, width + 1))
    whole[:width, :width], whole[width, width] = model.information[:width, :width] * variance, model.count / variance
    products, lower = np.empty((len(columns), width + 1, width + 1)), np.tril_indices(width + 1)
    products[:, lower[0], lower[1]] = whole[lower] - features.absent("products", model, columns).T

    linear = features.sums.linear[:, columns]
    gradient = np.column_stack([products[:, width, :width], linear[features.lines.index["residual", model.key, 0]]])
    total = products[:, width, width].copy()
    products[:, width, :width], products[:, width, width] = linear[features.lines.regression_lines(model)].T, used
    newton = direction(products, gradient, tolerance=1e-10, least=1e-13 * model.count)
    unexplained = total - newton.gains[:, :width].sum(axis=1)

    score.statistic[columns] = used * newton.gains[:, width] / unexplained
    score.step[columns, -1] = newton.step[:, width] * variance
    score.information[columns] = newton.pivots[:, width] * used / (unexplained * variance**2)
    score.rank[columns] = (newton.pivots[:, 1:width] > 0).sum(axis=1)
    _mark_too_few(score, columns)
    score.status[columns] = marked(
        score.status[columns], newton.pivots[:, width] <= _COLLINEAR * used, Status.COLLINEAR
    )
    return columns[(unexplained <= 1e-7 * whole[width, width]) & (score.status[columns] == Status.OK)]


def _refit_pooled(score: Score, features: Features, columns: np.ndarray) -> Program[None]:
    """Refit from the mean terms. The new residuals are the old ones times a factor, plus a constant."""
    model, predictors, used = score.model, score.model.predictors, score.view.used[columns]
    totals = model.level_counts[1:] if model.family.categorical else model.term_means * model.count
    means = (totals[:, None] - features.absent("terms", model, columns)) / used
    if model.family.counts:  # their sum is a whole number, and a zero must be exact
        means[0] = np.rint(means[0] * used) / used
    fit = yield from maximise(PooledLikelihood(model, means, used), Search.at(score.null[columns]), NULL_TOLERANCE)
    score.null[columns], score.null_gain[columns] = fit.parameters, fit.gain
    # Only a multinomial response can lose a level and still vary.
    failed = fit.ending == Ending.FAILED if predictors > 1 else fit.ending != Ending.CONVERGED
    score.status[columns] = marked(score.status[columns], failed, Status.TOO_FEW)

    def residual_slope(parameters: np.ndarray) -> np.ndarray:
        terms, one = np.tile(model.term_means[:, None], len(parameters)), np.ones(len(parameters))
        before = pooled_curvature(model, parameters, terms, one).gradient[:, :1]
        terms[0] *= 2
        return pooled_curvature(model, parameters, terms, one).gradient[:, :1] - before

    size, first = len(model.parameters), features.lines.index["residual", model.key, 0]
    matrix, gradient = (
        np.zeros((len(columns), size + predictors, size + predictors)),
        np.zeros(score.step[columns].shape),
    )
    matrix[:, :size, :size] = pooled_curvature(model, fit.parameters, means, used, expected=True).matrix
    matrix[:, size:, size:] = matrix[:, :predictors, :predictors]
    factor = residual_slope(fit.parameters) / residual_slope(model.parameters[None])
    gradient[:, size:] = features.sums.linear[first : first + predictors, columns].T * factor
    _restate(score, columns, matrix, gradient)


def _with_enough_samples(score: Score, columns: np.ndarray) -> Program[np.ndarray]:
    """A feature with fewer samples than covariates can still be tested, if its gaps take whole levels with them."""
    model, scarce = score.model, columns[score.view.used[columns] < score.rank[columns] + 3]
    if len(scarce):
        objective, width = RefitLikelihood("refit", model, score.view.scaling, scarce), model.design.width + 1
        found = yield objective.step(np.arange(len(scarce)), score.null[scarce], expected=True)
        least = 1e-13 * model.information[0, 0] / model.count
        pivots = direction(found.matrix[:, :width, :width], found.gradient[:, :width], 1e-10, least).pivots
        score.rank[scarce] = (pivots[:, 1:] > 0).sum(axis=1)
        _mark_too_few(score, scarce)
    return columns[score.status[columns] == Status.OK]


def _refit_by_passes(score: Score, features: Features, columns: np.ndarray) -> Program[None]:
    columns = yield from _with_enough_samples(score, columns)
    if not len(columns):
        return
    objective = RefitLikelihood("refit", score.model, score.view.scaling, columns)
    family = score.model.family
    # Beyond this gain the residuals are rounding: the response does not vary on these samples.
    ceiling = (30.0 if family.shapes and not family.counts else np.inf) * score.view.used[columns]
    fit = yield from maximise(objective, Search.at(score.null[columns]), NULL_TOLERANCE, ceiling)
    score.status[columns] = marked(score.status[columns], fit.ending == Ending.UNBOUNDED, Status.TOO_FEW)
    score.null[columns], score.null_gain[columns] = fit.parameters, fit.gain
    score.status[columns] = marked(score.status[columns], fit.ending == Ending.FAILED, Status.NOT_CONVERGED)
    curvature = yield objective.step(np.arange(len(columns)), fit.parameters, expected=True)
    # The covariates may fit every remaining sample exactly, which leaves nothing to test.
    nothing_left = curvature.matrix[:, 0, 0] < 1e-9 * score.model.information[0, 0] / score.model.count
    score.status[columns] = marked(
        score.status[columns], nothing_left & (fit.ending == Ending.DIVERGED), Status.TOO_FEW
    )
    _restate(score, columns, curvature.matrix, curvature.gradient)
