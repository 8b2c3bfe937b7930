"""Cox's partial likelihood with Efron's rule for ties, from sums within groups of samples.

Groups are numbered from the latest time to the earliest, so a group's risk set is itself and all before it. Tied
events have a group to themselves. With s the group's sum of e^η and R the running sum, its d events add

    Σ η − Σ log D,    with D = R − fs for f = 0, 1/d, ..., (d − 1)/d.

The information of two regressors is Σ Λe^η uv over the samples, less Q(u, v): the sum over events of the product of
their means in the risk set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats.fitting.curvature import LevelCurvature
from dask_score.stats.fitting.points import (
    POINT_FLOATS,
    CurvatureStep,
    Point,
    PointAtBand,
    PointStep,
    Strip,
    Totals,
    in_turns,
    level_curvature,
)
from dask_score.stats.kernels import risk_sums
from dask_score.stats.kernels.group_sums import add_vectors
from dask_score.stats.model.model import Model
from dask_score.stats.model.tested import Matrix, Number
from dask_score.stats.onepass.column_sums import Products
from dask_score.stats.onepass.within_groups import GroupSums, StandardisedGroupSums
from dask_score.stats.steps import Program, Sums

MOST_COX_LEVELS = 2000  # Q joins every level of a categorical feature to every other, so its cost is cubic


def risk_groups(times: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each sample's group; −1 where its time or status is missing.

    Going back in time, a group ends with each time that has an event. Tied events get the next to themselves.
    """
    is_known = ~np.isnan(times + events)
    is_event = is_known & (events == 1)
    event_times, ties = np.unique(times.compress(is_event), return_counts=True)
    reached = np.empty(len(times), dtype=np.intp)  # how many of those times a sample is at risk for
    risk_sums.count_up_to(event_times, np.ascontiguousarray(times), reached)
    later_groups = np.append(_from_the_end(np.minimum(ties, 2)), 0).astype(np.int32)
    is_tied = np.append(False, ties > 1)
    groups = later_groups[reached] + (is_event & is_tied[reached])
    groups[~is_known] = -1
    return groups


def _from_the_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], axis=0)[::-1]


class RiskSets:
    def __init__(self, risk: np.ndarray, events: np.ndarray) -> None:
        """From each group's sum of e^η and its count of events."""
        self._efron = np.empty((5, len(risk)))
        self.log_sum = risk_sums.efron_sums(np.ascontiguousarray(risk), np.ascontiguousarray(events), self._efron)

    @property
    def baseline_hazard(self) -> np.ndarray:
        """Λ for each group. One of tied events is at risk for only a part of its own time."""
        return _from_the_end(self._efron[risk_sums.HAZARD]) - self._efron[risk_sums.OWN_HAZARD]

    def applied(self, sums: np.ndarray) -> np.ndarray:
        """For the sums of e^η v (groups × regressors): the L with Q(u, v) = (the sums of e^η u)′L."""
        square, share, spread = (
            self._efron[row][:, None] for row in (risk_sums.SQUARE, risk_sums.MEAN_SHARE, risk_sums.SPREAD)
        )
        at_risk = square * (np.cumsum(sums, axis=0) - share * sums)
        return _from_the_end(at_risk) - share * at_risk + spread * sums

    def squares_and_cross(self, sums: np.ndarray, applied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Q(v, v) for each regressor v of the sums, and Q(v, u) with those u that are `applied`, as v × u."""
        squares, cross = np.zeros(sums.shape[1]), np.zeros((applied.shape[1], sums.shape[1]))
        risk_sums.add_mean_products(sums, self._efron, np.ascontiguousarray(applied), squares, cross)
        return squares, cross.T

    def products(self, sums: Matrix) -> np.ndarray:
        """Q for all pairs of regressors. Sparse sums are made dense a few columns at a time."""
        if isinstance(sums, np.ndarray):
            return sums.T @ self.applied(sums)
        step = max(1, POINT_FLOATS // 8 // sums.shape[0])
        pieces = (sums[:, first : first + step].toarray() for first in range(0, sums.shape[1], step))
        return np.hstack([sums.T @ self.applied(piece) for piece in pieces])


def less_risk_set_means(information: Products, found: GroupSums, features: StandardisedGroupSums) -> Products:
    """The features' information in Cox's model, from that in the Poisson model which knows Λ."""
    sets = RiskSets(found.null[:, 0], found.counts)
    applied, (sums,) = sets.applied(found.null), features.sums
    of_one = found.null[:, 0] @ applied  # Q(1, z)
    raw_squares, raw_cross = sets.squares_and_cross(sums, applied)
    uncentred = raw_cross * features.factor[:, None]
    with_null = uncentred - features.centre[:, None] * of_one
    squares = raw_squares * features.factor**2 - features.centre * (uncentred[:, 0] + with_null[:, 0])
    cross = information.cross - with_null[:, None, :]
    cross[:, :, 0] = 0.0
    return Products(information.own - squares[:, None, None], cross)


@dataclass(frozen=True)
class _RiskStep(PointStep):
    kind = "risk sets"

    def add(self, totals: Totals, at: PointAtBand) -> None:
        model, band, used = at.model, at.band, at.columns.used
        groups, count = model.samples.groups(band), model.samples.group_codes
        effect = at.effect
        eta = model.linear_predictor(band) + (0.0 if effect is None else effect[0])
        risk = risk_sums.relative_risks(eta, used)
        events = np.where(used, model.samples.events(band), 0.0)
        vectors = np.vstack([risk, model.design.matrix(band) * risk])
        add_vectors(groups, vectors, totals.zeros("null", count, len(vectors)))
        add_vectors(groups, events[None], totals.zeros("events", count, 1))
        totals.add(at_events=np.array([eta @ events]))
        at.columns.add_within_groups(totals, "tested", groups, count, risk)


@dataclass(frozen=True)
class PartialLikelihood:
    curvature: LevelCurvature  # its gain is ℓ itself
    baseline_hazard: np.ndarray | None  # kept for a model without a feature


def partial_likelihoods(model: Model, strip: Strip, points: Sequence[Point]) -> Program[list[PartialLikelihood]]:
    """Two passes: the first gives the risk sets and so Λ, and the second the sums that need Λ."""
    results = []
    for some in in_turns(points, model.samples.group_codes * (model.layout.null_size + 9)):
        within = yield from _RiskStep(model, strip, some).sums()
        sets = [RiskSets(sums["null"][:, 0], sums["events"][:, 0]) for sums in within]
        known = [replace(point, baseline_hazard=own.baseline_hazard) for point, own in zip(some, sets, strict=True)]
        poisson = yield from CurvatureStep(model, strip, known).sums()
        for point, own, sums, rest in zip(known, sets, within, poisson, strict=True):
            given_hazard = level_curvature(rest, model.layout)
            curvature = _less_means(given_hazard, own, sums)
            if isinstance(point.tested, Number):
                curvature = _with_moving_intercept(curvature, given_hazard)
            results.append(PartialLikelihood(curvature, point.baseline_hazard if point.column is None else None))
    return results


def without_regressors(model: Model) -> Program[tuple[np.ndarray, float]]:
    """Λ and ℓ, for which the first of those passes is enough."""
    (sums,) = yield from _RiskStep(model, Strip(), [Point(model.parameters)]).sums()
    sets = RiskSets(sums["null"][:, 0], sums["events"][:, 0])
    return sets.baseline_hazard, float(sums["at_events"][0] - sets.log_sum)


def _less_means(poisson: LevelCurvature, sets: RiskSets, sums: Sums) -> LevelCurvature:
    applied = sets.applied(sums["null"])
    matrix = poisson.matrix[0] - sums["null"].T @ applied
    cross = poisson.cross[:, 0] - sums["tested"].T @ applied
    block = np.diag(poisson.blocks[:, 0, 0]) - sets.products(sums["tested"])
    # The model has no intercept. It stays in the layout, where this holds it at 0.
    gradient = poisson.gradient.copy()
    matrix[0, :] = matrix[:, 0] = cross[:, 0] = gradient[0, 0] = 0.0
    matrix[0, 0] = 1.0
    gain = sums["at_events"] - sets.log_sum
    return LevelCurvature(gain, gradient, matrix[None], poisson.quartic, block[None], cross[None])


def _with_moving_intercept(partial: LevelCurvature, poisson: LevelCurvature) -> LevelCurvature:
    """Adds mm′ for the regressors' weighted means m, which leaves every other parameter's step and error as they are.

    The intercept's step then keeps η centred where the weight lies, and the solver can centre the feature there too.
    Behind an outlier, e^η would overflow otherwise.
    """
    total = poisson.matrix[0, 0, 0]
    if not total > 0:
        return partial
    means, feature_mean = poisson.matrix[0, 0] / total, poisson.cross[0, 0, 0] / total
    matrix = partial.matrix + np.outer(means, means)
    matrix[0, 0, 0] = 1.0
    cross = partial.cross + feature_mean * means
    return replace(partial, matrix=matrix, blocks=partial.blocks + feature_mean**2, cross=cross)
