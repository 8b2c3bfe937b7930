"""The likelihood-ratio test, Λ = 2(ℓ₁ − ℓ₀)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting import expansion
from dask_score.stats.fitting.newton import Ending, Objective, Search, maximise
from dask_score.stats.fitting.objectives import SlopeLikelihood
from dask_score.stats.methods.classical import unexplained_share
from dask_score.stats.methods.score import Score
from dask_score.stats.outcome import Outcome, Status, marked
from dask_score.stats.steps import Program

# The last step, which costs no pass, leaves about the square of this in η, and about this in the standard error.
_TOLERANCE = 1e-4


# Gaining this much for each sample shrinks the residuals by a factor of 10⁵: the fit is exact, and ℓ has no limit.
_EXACT_FIT = 12.0
_FURTHER_SLOPES = (-3.0, -1.0, 1.0, 3.0)


def _searches(score: Score) -> Iterator[tuple[np.ndarray, Objective, Search]]:
    """The testable features, each with the cheapest exact way to its log-likelihood, and where to start."""
    model, rest = score.model, np.flatnonzero(score.status == Status.OK)

    def from_null(columns: np.ndarray) -> Search:
        null = np.hstack([score.null[columns], np.zeros((len(columns), model.predictors))])
        return Search(null, score.null_gain[columns], score.step[columns], score.statistic[columns])

    if expansion.applies(model):
        weak = expansion.is_exact(score)[rest]
        yield rest[weak], expansion.Expansion(score, rest[weak]), from_null(rest[weak])
        rest = rest[~weak]
    yield rest, SlopeLikelihood("lrt", model, score.view.scaling, rest), from_null(rest)
    for slope in _FURTHER_SLOPES if model.may_have_local_maxima else ():
        start = np.column_stack([score.null[rest], np.full(len(rest), slope)])
        yield rest, SlopeLikelihood("lrt", model, score.view.scaling, rest), Search.at(start)


def likelihood_ratio_test(score: Score) -> Program[Outcome]:
    family, used = score.model.family, score.view.used
    status, slope, information = score.status.copy(), score.step[:, -1].copy(), score.information.copy()
    if family.least_squares:  # the one-step estimate is the fit itself
        left = unexplained_share(score)
        statistic, information = -used * np.log(left), information / left
        status = marked(status, left < 1e-14, Status.SEPARATED)
    else:
        statistic, status = np.full(len(status), -np.inf), marked(status, status == Status.OK, Status.NOT_CONVERGED)
        ceiling = score.null_gain + (_EXACT_FIT if family.shapes and not family.counts else np.inf) * used
        for columns, objective, search in _searches(score):
            fit = yield from maximise(objective, search, _TOLERANCE, ceiling[columns])
            found = np.maximum(2 * (fit.gain - score.null_gain[columns]), 0.0)
            # A level that a feature's gaps have removed has no slope to estimate.
            diverged = (fit.ending == Ending.DIVERGED) & (fit.runaways > score.model.predictors - score.df[columns])
            ended = np.where(diverged | (fit.ending == Ending.UNBOUNDED), Status.SEPARATED, Status.OK)
            best = (fit.ending != Ending.FAILED) & (found > statistic[columns] + 1e-6)
            kept = columns[best]
            statistic[kept], status[kept] = found[best], ended[best]
            slope[kept], information[kept] = fit.parameters[best, -1], fit.information[best]
        slope[status == Status.SEPARATED] = information[status == Status.SEPARATED] = np.nan
    tail, estimates = pvalues.chi_square(statistic, score.df), score.slope_columns(slope, information)
    return Outcome.of(score.view.observed, status, statistic=statistic, df=score.df, neg_log10_p=tail, **estimates)
