"""A weak feature's log-likelihood as a polynomial in its moments, which spares it an IRLS pass.

For ℓ = yη − A(η) without covariates, moving η by δ = a + bx from the null model gains

    bU − Σₖ A⁽ᵏ⁾ Σδᵏ / k!    for k = 2 to 7,

with a remainder of at most max|A⁽⁸⁾| Σδ⁸ / 8!. The first pass collects the eight moments of x that this needs.
"""

from __future__ import annotations

import math

import numpy as np

from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.fitting.near_null import FEWEST_SAMPLES
from dask_score.stats.fitting.newton import Objective
from dask_score.stats.methods.score import Score
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.moments import shift_powers
from dask_score.stats.steps import Program

ORDER = 8
_REMAINDER = 1e-10  # of Λ: less than the solver itself leaves
_MARGIN = 1.1  # so weak a feature's fit lies far closer than this to its one-step estimate


def applies(model: NullModel) -> bool:
    return model.family.is_canonical and model.samples_are_alike and model.count >= FEWEST_SAMPLES


def is_exact(score: Score) -> np.ndarray:
    """Which features have a negligible remainder all around their fits."""
    slope, used = _MARGIN * np.abs(score.slope), score.view.used
    # The intercept moves by about half the square of the slope. Minkowski's inequality then bounds (Σδ⁸)^⅛.
    norm = slope**2 * used ** (1 / ORDER) + slope * score.view.higher[-1] ** (1 / ORDER)
    remainder = 4.25 * np.exp(norm) * score.information / used * norm**ORDER / math.factorial(ORDER)
    return (2 * remainder <= _REMAINDER * score.statistic) & (norm < 0.5)


class Expansion(Objective):
    def __init__(self, score: Score, columns: np.ndarray) -> None:
        used = score.view.used[columns]
        self.moments = np.vstack([used, np.zeros(len(used)), used, score.view.higher[:, columns]])
        self.intercept, self.null_gain = score.null[columns, 0], score.null_gain[columns]
        self.cumulants = np.array(score.model.family.cumulants(self.intercept))
        self.score = score.slope[columns] * score.information[columns]

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        yield from ()
        slope, moments, score = parameters[:, 1], self.moments[:, rows], self.score[rows]
        scaled = np.cumprod([np.ones(len(rows)), *[slope] * (ORDER - 1)], axis=0)
        # sums[m][k] = Σ xᵐ δᵏ
        sums = [
            shift_powers(scaled[: ORDER - m] * moments[m:ORDER], parameters[:, 0] - self.intercept[rows])
            for m in range(3)
        ]

        def series(derivative: int, m: int) -> np.ndarray:
            """Σ xᵐ times this derivative of the polynomial in δ."""
            orders = range(2 - derivative, ORDER - derivative)
            return np.einsum(
                "kj,kj,k->j", self.cumulants[:, rows], sums[m][orders], [1 / math.factorial(k) for k in orders]
            )

        gradient = np.column_stack([-series(1, 0), score - series(1, 1)])
        matrix = np.column_stack([series(2, m) for m in (0, 1, 1, 2)]).reshape(-1, 2, 2)
        quartic = (self.cumulants[0, rows] * moments[4])[:, None]
        return Curvature(self.null_gain[rows] + slope * score - series(0, 0), gradient, matrix, quartic)
