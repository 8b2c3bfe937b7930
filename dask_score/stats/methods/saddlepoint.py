"""The saddlepoint p-value of the binomial score statistic.

Let x̃ be the feature less its weighted regression on the covariates, and K the cumulant generating function of the
score U = Σ x̃ (y − p). Moving the null model t units along x̃ gains tU − K(t) in log-likelihood. So the saddlepoint
of any value q, the peak of tq − K(t), is found by the same passes and the same solver as an IRLS fit.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from dask_score.stats import pvalues
from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.fitting.newton import Ascent, Ending, maximise
from dask_score.stats.fitting.objectives import FeatureLikelihood
from dask_score.stats.methods.score import Score
from dask_score.stats.outcome import Outcome, Status, marked
from dask_score.stats.steps import Program

TAIL = 4.0  # up to this S², two standard deviations, the normal approximation stands
_NEGLIGIBLE = 40.0  # a tail this many log units below the other adds nothing to it


class _Tilted(FeatureLikelihood):
    """tq − K(t), with q the observed score times `side`."""

    def __init__(self, score: Score, columns: np.ndarray, side: int) -> None:
        super().__init__("saddlepoint", score.model, score.view.scaling, columns)
        self.origin = score.layout.with_zero_slopes(score.null[columns])
        self.direction = score.step[columns] / score.slope[columns, None]
        self.null_gain = score.null_gain[columns]
        self.tilt = (side - 1) * score.slope[columns] * score.information[columns]

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        direction, tilt = self.direction[rows], self.tilt[rows]
        found = yield from self.curvature(rows, self.origin[rows] + parameters * direction)
        return Curvature(
            found.gain - self.null_gain[rows] + parameters[:, 0] * tilt,
            (np.einsum("jp,jp->j", found.gradient, direction) + tilt)[:, None],
            np.abs(np.einsum("jp,jpq,jq->j", direction, found.matrix, direction))[:, None, None],
            found.quartic,
        )


def _log_tail(score: Score, columns: np.ndarray, side: int, ceiling: np.ndarray | None) -> Program[np.ndarray]:
    """The log probability of a score beyond `side` times the observed one, by Barndorff-Nielsen's formula."""
    start = side * score.slope[columns, None]
    ascent = Ascent(np.zeros(start.shape), np.zeros(len(columns)), start, score.statistic[columns])
    fit = yield from maximise(_Tilted(score, columns, side), ascent, 1e-5, ceiling)
    w, v = np.sqrt(2 * fit.gain), np.abs(fit.parameters[:, 0]) * np.sqrt(fit.information)
    # Chernoff's bound is the exact probability at the edge of the score's range, near which the formula fails.
    formula = np.minimum(special.log_ndtr(-(w + np.log(v / w) / w)), -fit.gain)
    endings = [fit.ending == ending for ending in (Ending.CONVERGED, Ending.DIVERGED, Ending.UNBOUNDED)]
    return np.select(endings, [formula, -fit.gain, -np.inf], np.nan)


def saddlepoint_test(score: Score) -> Program[Outcome]:
    """The two tails beyond ±U, each Φ(−w − log(v/w)/w) with w = √(2(tq − K(t))) and v = |t|√K″(t)."""
    tail = pvalues.chi_square(score.statistic, 1.0)
    columns = np.flatnonzero((score.status == Status.OK) & (score.statistic > TAIL))
    near = yield from _log_tail(score, columns, 1, None)
    far = yield from _log_tail(score, columns, -1, _NEGLIGIBLE - np.nan_to_num(near))
    tail[columns] = np.maximum(-np.logaddexp(near, far) / pvalues.LN10, 0.0)
    status = marked(score.status, np.isnan(tail), Status.NOT_CONVERGED)
    slope = score.slope_columns(score.slope, score.information)
    return Outcome.of(score.view.observed, status, statistic=score.statistic, df=1.0, neg_log10_p=tail, **slope)
