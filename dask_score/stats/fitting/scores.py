"""The sandwich's filling: the products of scores, summed within groups of samples first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_score.stats.fitting.points import Point, PointAtBand, PointStep, Strip, Totals, in_turns
from dask_score.stats.kernels.group_sums import add_vectors
from dask_score.stats.model.model import Model
from dask_score.stats.model.tested import NumberColumns
from dask_score.stats.steps import Program


@dataclass(frozen=True)
class ScoreProducts:
    """For e = Ks, where s is a sample's score for all parameters and K is the point's `contrast`."""

    matrix: np.ndarray  # B = Σ (Σe)(Σe)′, the inner sums within groups and the outer over them
    groups: int  # G: those in which the feature is observed
    dispersion: float  # φ = Σr²/Σw


@dataclass(frozen=True)
class _ScoreStep(PointStep):
    kind = "scores"

    def add(self, totals: Totals, at: PointAtBand) -> None:
        found, samples, contrast = at.derivatives(expected=True), at.model.samples, at.point.contrast
        assert isinstance(at.columns, NumberColumns) and contrast is not None
        null, tested = np.split(contrast, [at.model.layout.null_size], axis=1)
        scores = null @ found.null_scores()
        if len(at.columns.values):
            scores += tested @ (found.residuals * at.columns.values)
        totals.add(dispersion=np.array([np.square(found.residuals).sum(), found.own_weights.sum()]))
        if samples.group is None:
            totals.add(products=scores @ scores.T, counts=np.array([np.count_nonzero(at.columns.used)]))
        else:
            groups = samples.groups(at.band)
            add_vectors(groups, scores, totals.zeros("within", samples.group_codes, len(scores)))
            add_vectors(groups, at.columns.used[None].astype(float), totals.zeros("counts", samples.group_codes, 1))


def score_products(model: Model, strip: Strip, points: Sequence[Point]) -> Program[list[ScoreProducts]]:
    results = []
    rows = max(len(point.contrast) for point in points if point.contrast is not None)
    for some in in_turns(points, model.samples.group_codes * (rows + 1)):
        for sums in (yield from _ScoreStep(model, strip, some).sums()):
            squares, weights = sums["dispersion"]
            if model.samples.group is None:
                matrix, groups = sums["products"], sums["counts"][0]
            else:
                matrix, groups = sums["within"].T @ sums["within"], np.count_nonzero(sums["counts"])
            results.append(ScoreProducts(matrix, int(groups), float(squares / weights)))
    return results
