"""Levels of an ordinal response that a feature's gaps leave without samples.

The two thresholds of such a level would have to meet, which no Newton step can settle on. So the feature's fits go
without the level, as a fit to its complete rows would.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.families.ordinal import without_empty_levels
from dask_score.stats.fitting.objectives import RefitLikelihood
from dask_score.stats.fitting.points import PointAtBand, PointStep, Totals
from dask_score.stats.steps import Program


@dataclass(frozen=True)
class _LevelCountStep(PointStep):
    kind = "levels of the response"

    def add(self, totals: Totals, at: PointAtBand) -> None:
        levels = at.model.observed(at.band)[at.columns.used].astype(int)
        totals.add(counts=np.bincount(levels, minlength=at.model.response.levels))


def starts_without_emptied_levels(objective: RefitLikelihood, null: np.ndarray) -> Program[np.ndarray]:
    """Each feature's null parameters for the levels that it has left, or NaN where that is only one."""
    model, layout, starts = objective.model, objective.model.layout, null.copy()
    points = objective.points(np.arange(len(null)), layout.testing(1).with_zero_slopes(null))
    for start, sums in zip(starts, (yield from _LevelCountStep(model, objective.strip, points).sums()), strict=True):
        if np.count_nonzero(sums["counts"]) < 2:
            start[:] = np.nan
        else:
            first_threshold, start[layout.shapes] = without_empty_levels(start[layout.shapes], sums["counts"])
            start[layout.intercepts] -= first_threshold
    return starts
