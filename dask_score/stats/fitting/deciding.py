"""Levels of a covariate that decide the response, such as a site without cases.

Such a level's coefficient goes to infinity, where its samples say nothing about any slope. Leaving them out gives
that limit exactly.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats.kernels.group_sums import sum_within
from dask_score.stats.model.design import Design
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Band, Program, SampleStep, Sums, summary_of


@dataclass(frozen=True)
class Decided:
    levels: tuple[tuple[str, int], ...]  # each as its covariate and its code
    samples: int  # at those levels
    remaining: int


@dataclass(frozen=True)
class _CountsAtLimits(SampleStep[Sums]):
    """For each covariate, levels × counts: of samples, then of those at each limit of the response."""

    model: Model
    level_counts: Mapping[str, int]

    @property
    def identity(self) -> Sequence[object]:
        return "limits", self.model.identity

    def summarise(self, band: Band) -> Sums:
        model, samples = self.model, self.model.samples
        y = samples.events(band) if model.family.observed_information else model.observed(band)
        used = samples.used(band)
        marks = np.array([used, *(used & (y == limit) for limit in model.family.limits(model.response.levels))], float)
        codes = {name: samples.read(band, name, 0.0).astype(np.int64) for name in self.level_counts}
        return Sums({name: sum_within(codes[name], count, marks) for name, count in self.level_counts.items()})


def deciding_levels(model: Model, level_counts: Mapping[str, int]) -> Program[Decided]:
    """`level_counts` names the categorical covariates. Leaving one level out can make another decide, so it repeats."""
    left_out: list[tuple[str, int]] = []
    at_first = None
    while True:
        design = Design.empty(replace(model.mask, left_out=tuple(left_out)))
        current = replace(model, samples=replace(model.samples, design=design))
        sums = yield from summary_of(_CountsAtLimits(current, level_counts))
        totals = next(iter(sums.arrays.values())).sum(axis=0)
        count, never_varies = int(totals[0]), (totals[1:] == totals[0]).any()
        if at_first is None:
            at_first = count
            if never_varies:  # no fault of a covariate: the null fit says what is wrong
                return Decided((), 0, count)
        decided = [
            (name, level)
            for name, counts in sums.arrays.items()
            for level in np.flatnonzero((counts[:, 0] > 0) & (counts[:, 1:] == counts[:, :1]).any(axis=1)).tolist()
        ]
        if not decided:
            return Decided(tuple(left_out), at_first - count, count)
        left_out += decided
