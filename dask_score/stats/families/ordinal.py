"""Proportional odds, for a response whose K levels are coded 0, 1, ... in their order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dask_score.stats.families.base import Description, Family
from dask_score.stats.kernels.batches import STRIDE, batch_slots
from dask_score.stats.kernels.compiled import ahead, inline, use_widest_vectors
from dask_score.stats.kernels.vector_math import exp_and_expm1, log, logistic

_FAR = 1e3  # beyond the first and last threshold: no level lies there


@inline
def _threshold(k: int, shapes: int, values: Any) -> float:
    if k < 0:
        return -_FAR
    if k > shapes:
        return values[shapes - 1] + _FAR if shapes else _FAR
    return values[k - 1] if k else 0.0


@inline
def _between(lower: float, upper: float) -> tuple[float, float]:
    """For a level between these thresholds: c = 1 − exp(lower − upper), and the derivative of log c by `upper`."""
    rest, excess = exp_and_expm1(lower - upper)
    return -excess, -rest / excess


def without_empty_levels(shapes: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The first threshold between the levels that have samples, and the shapes that count from it.

    Each empty level k frees a shape. Those go last and hold −(k + 1), which no threshold can be, and stay there.
    """
    thresholds = np.append(0.0, shapes)[np.flatnonzero(counts)[:-1]]
    return thresholds[0], np.append(thresholds[1:] - thresholds[0], -1.0 - np.flatnonzero(counts == 0))


@inline
def _free_shapes(shapes: int, values: Any) -> int:
    free = shapes
    for k in range(shapes - 1, -1, -1):
        if free == k + 1 and values[k] < 0.0 and values[k] == np.floor(values[k]):
            free = k
    return free


@inline
def _level(place: int, free: int, shapes: int, values: Any) -> int:
    """The level at this place among those that are not marked as empty."""
    level = place
    for k in range(free, shapes):
        if -1.0 - values[k] <= level:
            level += 1
    return level


class Ordinal(Family):
    """P(y ≤ k) = F(θₖ − η), where F is the logistic function. θ₀ is 0, and the other K − 2 are the shapes.

    P(y = k) = F(θₖ − η) (1 − F(θₖ₋₁ − η)) (1 − exp(θₖ₋₁ − θₖ)), so each threshold adds a logistic term to the
    log-likelihood of the two levels beside it.
    """

    categorical = True
    has_sufficient_means = False
    ratio = "odds ratio"

    def shapes(self, levels: int) -> int:
        return levels - 2

    def limits(self, levels: int) -> Sequence[float]:
        return [0, levels - 1]

    def start(self, response: Description) -> Sequence[float]:
        below = np.cumsum(response.level_counts)[:-1]
        logits = np.log(below / (response.level_counts.sum() - below))
        return [-logits[0], *(logits[1:] - logits[0])]

    def named_shapes(self, shapes: np.ndarray, level_names: Sequence[str]) -> dict[str, float]:
        names = [f"threshold {low} | {high}" for low, high in itertools.pairwise(level_names)]
        return dict(zip(names, [0.0, *shapes.tolist()], strict=True))

    @classmethod
    def batch_loop(cls) -> Callable[..., None]:
        def loop(work: Any, count: int, predictors: int, shapes: int, shape_values: Any, expected: int) -> None:
            use_widest_vectors()
            slots = batch_slots(1, shapes)
            y, eta = work, ahead(work, slots.eta * STRIDE)
            value = ahead(work, slots.value * STRIDE)
            residual = ahead(work, slots.residual * STRIDE)
            weight = ahead(work, slots.weight * STRIDE)
            spare = ahead(work, slots.end * STRIDE)
            for i in range(count):
                value[i] = residual[i] = weight[i] = 0.0
            free = _free_shapes(shapes, shape_values)
            # A shape that marks an empty level has no score and some curvature, so that no step moves it.
            for k in range(free + 1, shapes + 1):
                for i in range(count):
                    residual[k * STRIDE + i] = weight[k * STRIDE + i] = 0.0
                    weight[(shapes + k) * STRIDE + i] = 1.0
                    if k > 1:
                        weight[(2 * shapes + k - 1) * STRIDE + i] = 0.0
            for k in range(free + 1):
                previous, own = _threshold(k - 1, free, shape_values), _threshold(k, free, shape_values)
                following = _threshold(k + 1, free, shape_values)
                level_below = _level(k, free, shapes, shape_values)
                level_above = _level(k + 1, free, shapes, shape_values)
                room_below, slope_below = _between(previous, own)
                room_above, slope_above = _between(own, following)
                log_room = log(room_below) if room_below > 0.0 else np.nan
                bend_below, bend_above = slope_below * (1.0 + slope_below), slope_above * (1.0 + slope_above)
                shape_score = ahead(residual, k * STRIDE) if k else spare
                shape_cross = ahead(weight, k * STRIDE) if k else spare
                shape_weight = ahead(weight, (shapes + k) * STRIDE) if k else spare
                with_next = ahead(weight, (2 * shapes + k) * STRIDE) if 0 < k < free else spare
                for i in range(count):
                    distance = own - eta[i]
                    p, q, tail = logistic(distance)
                    below, above = np.float64(y[i] == level_below), np.float64(y[i] == level_above)
                    value[i] += below * (min(distance, 0.0) - tail + log_room) - above * (max(distance, 0.0) + tail)
                    residual[i] += above * p - below * q
                    shape_score[i] = below * (q + slope_below) - above * (p + slope_above)
                    if expected:
                        below = p * logistic(previous - eta[i])[1] * room_below
                        above = logistic(following - eta[i])[0] * q * room_above
                    logistic_weight = (below + above) * p * q
                    weight[i] += logistic_weight
                    shape_cross[i] = -logistic_weight
                    shape_weight[i] = logistic_weight + below * bend_below + above * bend_above
                    with_next[i] = -above * bend_above

        return loop
