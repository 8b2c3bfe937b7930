"""The one solver: safeguarded Newton steps for many small problems at once."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.kernels.elimination import Direction
from dask_score.stats.steps import Program

MAX_PASSES = 200
# Below this Newton decrement, ℓ has nothing left to gain, even behind an outlier 10¹² deviations away.
_PLATEAU = 1e-13
# Below this one, rounding in ℓ may hide a step's gain, so the gradient judges the step.
_NEARLY_THERE = 1e-2
# A fit that gains less than this in so many passes is lost in rounding. Getting behind an outlier takes fewer.
_LEAST_GAIN, _PATIENCE = 1e-8, 30
# A step that still moves η this far, at the samples that carry its curvature, is on its way to infinity.
DIVERGING_REACH = 0.05


class Ending(IntEnum):
    CONVERGED = 0
    DIVERGED = 1  # ℓ has reached its limit, while the parameters would go on for ever
    UNBOUNDED = 2  # the gain passed the ceiling
    FAILED = 3


class Floor(NamedTuple):
    parameter: int
    bound: float


class Objective:
    """Functions to maximise, one for each row of the parameters. Slopes, if any, are the last parameters."""

    floor: Floor | None = None

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        raise NotImplementedError

    def recentre(self, rows: np.ndarray, curvature: Curvature, *vectors: np.ndarray) -> None:
        """Move to better-conditioned coordinates, and restate the vectors in them."""


@dataclass(frozen=True)
class Fit:
    ending: np.ndarray
    parameters: np.ndarray
    gain: np.ndarray
    information: np.ndarray  # observed, about the last parameter given the others
    direction: np.ndarray  # the last step before ℓ went flat: where a diverging fit was heading
    infinite_slopes: np.ndarray  # how many of its slopes have no finite estimate


class Ascent:
    """Where each problem stands: its best point so far, and how far along which step to try next."""

    def __init__(self, point: np.ndarray, gain: np.ndarray, step: np.ndarray, decrement: np.ndarray) -> None:
        count = len(point)
        self.point, self.gain, self.step = point, gain, step
        self.decrement = decrement  # the slope of ℓ along the step
        self.length = np.ones(count)
        self.radius = np.full(count, np.inf)  # limits a change of slope, once a longer one has failed
        self.was_flat = np.zeros(count, dtype=bool)
        self.levelled_gain = np.full(count, -np.inf)  # where a step last promised less than _LEAST_GAIN
        self.ending = np.full(count, Ending.FAILED, dtype=np.int8)
        self.information = np.full(count, np.nan)
        self.direction = np.zeros(point.shape)
        self.infinite_slopes = np.zeros(count, dtype=int)

    @classmethod
    def at(cls, point: np.ndarray) -> Ascent:
        return cls(point.copy(), np.full(len(point), -np.inf), np.zeros(point.shape), np.zeros(len(point)))

    def back_off(self, rows: np.ndarray, gain: np.ndarray, slopes: int) -> np.ndarray:
        """After failed steps, aim at the peak of a parabola through what is known. Returns the rows that go on."""
        promised = self.length[rows] * self.decrement[rows]
        self.length[rows] *= np.clip(np.nan_to_num(promised / (2 * (promised - (gain - self.gain[rows])))), 0.1, 0.5)
        self.radius[rows] = self.length[rows] * _slope_size(self.step[rows], slopes)
        return rows[np.isfinite(self.gain[rows])]

    def end_stalled(self, rows: np.ndarray, earlier_gain: np.ndarray) -> np.ndarray:
        """Near a limit, rounding in the curvature can keep the decrement above the plateau. Returns the other rows."""
        rise = self.gain[rows] - np.minimum(earlier_gain[rows], self.levelled_gain[rows])
        is_stalled = rise < last_decrement(_LEAST_GAIN, self.gain[rows])
        self.ending[rows[is_stalled]] = Ending.DIVERGED
        return rows[~is_stalled]

    def move_on(
        self,
        objective: Objective,
        rows: np.ndarray,
        point: np.ndarray,
        found: Curvature,
        rising: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """Take the better points, and work out the steps from them. Returns the rows that go on."""
        newton, room = _next_direction(objective.floor, point, found)
        step, decrement, slopes = newton.step, np.einsum("ij->i", newton.gains), found.slope_count
        first_slope = point.shape[1] - slopes
        pivots = newton.pivots[:, first_slope:]
        flat = _largest((pivots if slopes else newton.pivots) == 0) > 0
        # How far each slope would move η at the samples that carry its curvature. It stays near 1 under separation.
        reaches = np.abs(step[:, first_slope:]) * np.sqrt(found.quartic / np.where(pivots > 0, pivots, np.inf))
        reach = _largest(reaches)
        movement = np.maximum(reach, _largest(step[:, :first_slope]))

        at_peak = (_largest(newton.pivots < 0) == 0) & (room >= 1)
        small = last_decrement(tolerance, found.gain) if slopes else tolerance
        converged = at_peak & ~flat & (movement < tolerance) & (decrement < small)
        # Flatness may be rounding, which new coordinates cure, so it has to show twice.
        plateau = ~converged & at_peak & (decrement < _PLATEAU) & (~flat | self.was_flat[rows])
        infinite = ((pivots == 0) | (reaches > DIVERGING_REACH)).sum(axis=1) if slopes else flat | (movement > 1e-5)
        self.ending[rows[converged | plateau]] = Ending.CONVERGED
        self.ending[rows[plateau & (infinite > 0)]] = Ending.DIVERGED

        objective.recentre(rows, found, point, step)
        self.point[rows] = point
        self.gain[rows] = found.gain
        self.step[rows] = step
        self.decrement[rows] = decrement
        self.information[rows] = newton.pivots[:, -1]
        self.was_flat[rows] = flat
        self.levelled_gain[rows] = np.where(decrement < _LEAST_GAIN, found.gain, self.levelled_gain[rows])
        self.infinite_slopes[rows] = infinite
        self.direction[rows[~flat]] = step[~flat]

        # On the way to a limit each Newton step gains the same share of what is left, so longer ones get there sooner.
        length = np.minimum(room, np.where((reach > 0.3) & (decrement < _NEARLY_THERE) & rising, 3.0, 1.0))
        length = np.fmin(length, (10 + 4 * _largest(point)) / _largest(step))
        if slopes:
            self.radius[rows] *= 2
            allowed = np.minimum(self.radius[rows], 10 + 4 * _slope_size(point, slopes))
            length = np.fmin(length, allowed / _slope_size(step, slopes))
        self.length[rows] = length
        return rows[~(converged | plateau)]


def last_decrement(tolerance: float, gain: np.ndarray) -> np.ndarray:
    """A fit with slopes takes a further pass while its Newton decrement is above this."""
    return tolerance * (1 + 1e-3 * np.abs(gain))


def maximise(objective: Objective, ascent: Ascent, tolerance: float, ceiling: np.ndarray | None = None) -> Program[Fit]:
    """Iterate until a step would move η and the shape by less than `tolerance`; that last step costs no pass."""
    active, earlier_gain = np.arange(len(ascent.point)), ascent.gain.copy()
    for passes in range(MAX_PASSES):
        if passes and passes % _PATIENCE == 0:
            active, earlier_gain = ascent.end_stalled(active, earlier_gain), ascent.gain.copy()
        if not len(active):
            break
        trial = _bounded(objective.floor, ascent.point[active] + ascent.length[active, None] * ascent.step[active])
        found = yield from objective.evaluate(active, trial)
        rise = np.einsum("ij,ij->i", found.gradient, ascent.step[active])
        better = _is_better(found, rise, ascent.gain[active], ascent.decrement[active])
        worse = active[:0]
        if not better.all():
            worse = ascent.back_off(active[~better], found.gain[~better], found.slope_count)
            active, trial, found, rise = active[better], trial[better], found.take(better), rise[better]
        if len(active):
            active = ascent.move_on(objective, active, trial, found, rise > 0, tolerance)
        if ceiling is not None:
            beyond = ascent.gain[active] > ceiling[active]
            ascent.ending[active[beyond]] = Ending.UNBOUNDED
            active = active[~beyond]
        active = np.sort(np.concatenate([worse, active]))

    settled = ascent.ending == Ending.CONVERGED
    parameters = _bounded(objective.floor, np.where(settled[:, None], ascent.point + ascent.step, ascent.point))
    gain = ascent.gain + np.where(settled, ascent.decrement / 2, 0)
    return Fit(ascent.ending, parameters, gain, ascent.information, ascent.direction, ascent.infinite_slopes)


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest size in each row. NumPy's own reduction is slow along short rows."""
    if values.shape[1] > len(values):
        return np.abs(values, dtype=float).max(axis=1)
    largest = np.zeros(len(values))
    for column in values.T:
        np.maximum(largest, np.abs(column), out=largest)
    return largest


def _slope_size(vectors: np.ndarray, slopes: int) -> np.ndarray:
    return _largest(vectors[:, vectors.shape[1] - slopes :])


def _bounded(floor: Floor | None, parameters: np.ndarray) -> np.ndarray:
    if floor is not None:
        parameters[parameters[:, floor.parameter] < floor.bound + 1e-15, floor.parameter] = floor.bound
    return parameters


def _is_better(found: Curvature, rise: np.ndarray, gain: np.ndarray, decrement: np.ndarray) -> np.ndarray:
    not_overshot = (
        (decrement < _NEARLY_THERE) & (rise >= -0.5 * decrement - 1e-18) & (found.gain > gain - _NEARLY_THERE)
    )
    return found.is_finite() & np.isfinite(rise) & ((found.gain > gain) | not_overshot)


def _next_direction(floor: Floor | None, point: np.ndarray, found: Curvature) -> tuple[Direction, np.ndarray]:
    """The Newton direction, and how much of it can be taken before the bounded parameter meets its bound."""
    free = found.newton()
    if floor is None:
        return free, np.full(len(point), np.inf)
    index = floor.parameter
    height = point[:, index] - floor.bound
    held = np.zeros(point.shape, dtype=bool)
    held[:, index] = (height == 0) & ((found.gradient[:, index] <= 0) | (free.step[:, index] < 0))
    newton = found.newton(held) if held.any() else free
    fall = -newton.step[:, index]
    return newton, np.where(fall > 0, height / fall, np.inf)
