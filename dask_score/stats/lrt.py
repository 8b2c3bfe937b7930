"""The likelihood-ratio test, Λ = 2(ℓ₁ − ℓ₀)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dask_score.stats import expansion, pvalues
from dask_score.stats.classical import unexplained_share
from dask_score.stats.newton import Ending, Objective, Search, maximise
from dask_score.stats.objectives import SlopeLikelihood
from dask_score.stats.outcome import Outcome, Status, marked
from dask_score.stats.score import Score
from dask_score.stats.steps import Program

# The last step, which costs no pass, leaves about the square of this in η, and about this in the standard error.
_TOLERANCE = 1e-4


def _objectives(score: Score) -> Iterator[tuple[np.ndarray, Objective]]:
    """The testable features, each with the cheapest exact way to its log-likelihood."""
    rest = np.flatnonzero(score.status == Status.OK)
    if expansion.applies(score.model):
        weak = expansion.is_exact(score)[rest]
        yield rest[weak], expansion.Expansion(score, rest[weak])
        rest = rest[~weak]
    yield rest, SlopeLikelihood("lrt", score.model, score.view.scaling, rest)


def likelihood_ratio_test(score: Score) -> Program[Outcome]:
    status, slope, information = score.status.copy(), score.step[:, -1].copy(), score.information.copy()
    if score.model.family.least_squares:  # the one-step estimate is the fit itself
        left = unexplained_share(score)
        statistic, information = -score.view.used * np.log(left), information / left
        status = marked(status, left < 1e-14, Status.SEPARATED)
    else:
        statistic = np.full(len(status), np.nan)
        for columns, objective in _objectives(score):
            null = np.hstack([score.null[columns], np.zeros((len(columns), score.model.predictors))])
            search = Search(null, score.null_gain[columns], score.step[columns], score.statistic[columns])
            fit = yield from maximise(objective, search, _TOLERANCE)
            statistic[columns] = np.maximum(2 * (fit.gain - score.null_gain[columns]), 0.0)
            slope[columns], information[columns] = fit.parameters[:, -1], fit.information
            # A level that a feature's gaps have removed has no slope to estimate.
            lost_levels = score.model.predictors - score.df[columns]
            status[columns[(fit.ending == Ending.DIVERGED) & (fit.runaways > lost_levels)]] = Status.SEPARATED
            status[columns[fit.ending == Ending.FAILED]] = Status.NOT_CONVERGED
        slope[status == Status.SEPARATED] = information[status == Status.SEPARATED] = np.nan
    tail, estimates = pvalues.chi_square(statistic, score.df), score.slope_columns(slope, information)
    return Outcome.of(score.view.observed, status, statistic=statistic, df=score.df, neg_log10_p=tail, **estimates)
