"""The one solver: safeguarded Newton steps for many small problems at once."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dask_score.stats.fitting.likelihood import Curvature
from dask_score.stats.kernels.compiled import kernel
from dask_score.stats.steps import Program

MAX_PASSES = 200
# Below this Newton decrement, ℓ has nothing left to gain, even behind an outlier 10¹² deviations away.
_PLATEAU = 1e-13
# Below this one, rounding in ℓ may hide a step's gain, so the gradient judges the step.
_NEARLY_THERE = 1e-2


class Ending(IntEnum):
    CONVERGED = 0
    DIVERGED = 1  # ℓ has reached its limit, while the parameters would go on for ever
    UNBOUNDED = 2  # the gain passed the ceiling
    FAILED = 3


@dataclass(frozen=True)
class Direction:
    step: np.ndarray
    pivots: np.ndarray  # each parameter's curvature given those before it; 0 where they explain it
    gains: np.ndarray  # each parameter's share of the decrement g′H⁻¹g


@kernel("step", "pivots", "gains")
def _eliminate(
    matrix: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
    least: float,
    step: np.ndarray,
    pivots: np.ndarray,
    gains: np.ndarray,
) -> None:
    size = gradient.shape[1]
    lower, divisors = np.zeros((size, size)), np.zeros(size)
    for j in range(len(gradient)):
        for a in range(size):
            pivot, rest = matrix[j, a, a], gradient[j, a]
            for b in range(a):
                entry = matrix[j, a, b]
                for c in range(b):
                    entry -= lower[a, c] * lower[b, c] * divisors[c]
                lower[a, b] = entry / divisors[b] if pivots[j, b] != 0.0 else 0.0
                pivot -= lower[a, b] * entry
                rest -= lower[a, b] * step[j, b]
            floor = max(tolerance * abs(matrix[j, a, a]), least)
            # Where ℓ is not concave, the pivot's size still gives a step uphill. Where it is flat, only a real
            # gradient gives a step, which is then long and is cut back by the line search.
            divisors[a] = max(abs(pivot), floor)
            pivots[j, a] = pivot if abs(pivot) > floor else 0.0
            is_real = rest * rest / floor > 1e-15 + 100 * tolerance * abs(matrix[j, 0, 0])
            step[j, a] = rest if abs(pivot) > floor or is_real else 0.0
            gains[j, a] = step[j, a] * step[j, a] / divisors[a]
        for a in range(size - 1, -1, -1):
            step[j, a] /= divisors[a]
            for b in range(a + 1, size):
                step[j, a] -= lower[b, a] * step[j, b]


def direction(matrix: np.ndarray, gradient: np.ndarray, tolerance: float = 1e-12, least: float = 1e-200) -> Direction:
    """Solve each H s = g by LDL′. A pivot counts as zero below `tolerance` of its diagonal entry, or below `least`."""
    out = [np.empty(gradient.shape) for _ in range(3)]
    _eliminate(np.ascontiguousarray(matrix), np.ascontiguousarray(gradient), tolerance, float(least), *out)
    return Direction(*out)


class Objective:
    """Functions to maximise, one for each row of the parameters. Slopes, if any, are the last parameters."""

    floor: tuple[int, float] | None = None  # a parameter that is bounded below, and its bound

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        raise NotImplementedError

    def rebase(self, rows: np.ndarray, curvature: Curvature, *vectors: np.ndarray) -> None:
        """Move to better-conditioned coordinates, and restate the vectors in them."""


@dataclass(frozen=True)
class Fit:
    ending: np.ndarray
    parameters: np.ndarray
    gain: np.ndarray
    information: np.ndarray  # observed, about the last parameter
    course: np.ndarray  # the last step before ℓ went flat: where a diverging fit was heading
    runaways: np.ndarray  # how many of its slopes have no finite estimate


class Search:
    """Where each problem stands: its best point so far, and how far along which step to try next."""

    def __init__(self, point: np.ndarray, gain: np.ndarray, step: np.ndarray, decrement: np.ndarray) -> None:
        count = len(point)
        self.point, self.gain, self.step = point, gain, step
        self.decrement = decrement  # the slope of ℓ along the step
        self.length = np.ones(count)
        self.radius = np.full(count, np.inf)  # limits a change of slope, once a longer one has failed
        self.was_flat = np.zeros(count, dtype=bool)
        self.ending = np.full(count, Ending.FAILED, dtype=np.int8)
        self.information, self.course = np.full(count, np.nan), np.zeros(point.shape)
        self.runaways = np.zeros(count, dtype=int)

    @classmethod
    def at(cls, point: np.ndarray) -> Search:
        return cls(point.copy(), np.full(len(point), -np.inf), np.zeros(point.shape), np.zeros(len(point)))

    def back_off(self, rows: np.ndarray, gain: np.ndarray, slopes: int) -> np.ndarray:
        """After failed steps, aim at the peak of a parabola through what is known. Returns the rows that go on."""
        promised = self.length[rows] * self.decrement[rows]
        self.length[rows] *= np.clip(np.nan_to_num(promised / (2 * (promised - (gain - self.gain[rows])))), 0.1, 0.5)
        self.radius[rows] = self.length[rows] * _slope_size(self.step[rows], slopes)
        return rows[np.isfinite(self.gain[rows])]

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
        newton, room = _next_direction(objective, point, found)
        step, decrement, slopes = newton.step, np.einsum("ij->i", newton.gains), found.quartic.shape[1]
        first_slope = point.shape[1] - slopes
        pivots = newton.pivots[:, first_slope:]
        flat = _largest((pivots if slopes else newton.pivots) == 0) > 0
        # How far each slope would move η at the samples that carry its curvature. It stays near 1 under separation.
        reaches = np.abs(step[:, first_slope:]) * np.sqrt(found.quartic / np.where(pivots > 0, pivots, np.inf))
        reach = _largest(reaches)
        movement = np.maximum(reach, _largest(step[:, :first_slope]))

        at_peak = (_largest(newton.pivots < 0) == 0) & (room >= 1)
        small = tolerance * (1 + 1e-3 * np.abs(found.gain)) if slopes else tolerance
        converged = at_peak & ~flat & (movement < tolerance) & (decrement < small)
        # Flatness may be rounding, which new coordinates cure, so it has to show twice.
        plateau = ~converged & at_peak & (decrement < _PLATEAU) & (~flat | self.was_flat[rows])
        runaways = ((pivots == 0) | (reaches > 0.05)).sum(axis=1) if slopes else flat | (movement > 1e-5)
        self.ending[rows[converged | plateau]] = Ending.CONVERGED
        self.ending[rows[plateau & (runaways > 0)]] = Ending.DIVERGED

        objective.rebase(rows, found, point, step)
        self.point[rows], self.gain[rows], self.step[rows], self.decrement[rows] = point, found.gain, step, decrement
        self.information[rows], self.was_flat[rows], self.runaways[rows] = newton.pivots[:, -1], flat, runaways
        self.course[rows[~flat]] = step[~flat]

        # On the way to a limit each Newton step gains the same share of what is left, so longer ones get there sooner.
        length = np.minimum(room, np.where((reach > 0.3) & (decrement < _NEARLY_THERE) & rising, 3.0, 1.0))
        length = np.fmin(length, (10 + 4 * _largest(point)) / _largest(step))
        if slopes:
            self.radius[rows] *= 2
            allowed = np.minimum(self.radius[rows], 10 + 4 * _slope_size(point, slopes))
            length = np.fmin(length, allowed / _slope_size(step, slopes))
        self.length[rows] = length
        return rows[~(converged | plateau)]


def maximise(objective: Objective, search: Search, tolerance: float, ceiling: np.ndarray | None = None) -> Program[Fit]:
    """Iterate until a step would move η and the shape by less than `tolerance`; that last step costs no pass."""
    active = np.arange(len(search.point))
    for _ in range(MAX_PASSES):
        if not len(active):
            break
        trial = _bounded(objective, search.point[active] + search.length[active, None] * search.step[active])
        found = yield from objective.evaluate(active, trial)
        rise = np.einsum("ij,ij->i", found.gradient, search.step[active])
        better = _is_better(found, rise, search.gain[active], search.decrement[active])
        worse = active[:0]
        if not better.all():
            worse = search.back_off(active[~better], found.gain[~better], found.quartic.shape[1])
            active, trial, found, rise = active[better], trial[better], found.take(better), rise[better]
        active = search.move_on(objective, active, trial, found, rise > 0, tolerance)
        if ceiling is not None:
            beyond = search.gain[active] > ceiling[active]
            search.ending[active[beyond]], active = Ending.UNBOUNDED, active[~beyond]
        active = np.sort(np.concatenate([worse, active]))

    settled = search.ending == Ending.CONVERGED
    parameters = _bounded(objective, np.where(settled[:, None], search.point + search.step, search.point))
    gain = search.gain + np.where(settled, search.decrement / 2, 0)
    return Fit(search.ending, parameters, gain, search.information, search.course, search.runaways)


def _largest(values: np.ndarray) -> np.ndarray:
    largest = np.zeros(len(values))
    for column in values.T:
        np.maximum(largest, np.abs(column), out=largest)
    return largest


def _slope_size(vectors: np.ndarray, slopes: int) -> np.ndarray:
    return _largest(vectors[:, vectors.shape[1] - slopes :])


def _bounded(objective: Objective, parameters: np.ndarray) -> np.ndarray:
    if objective.floor is not None:
        index, bound = objective.floor
        parameters[parameters[:, index] < bound + 1e-15, index] = bound
    return parameters


def _is_better(found: Curvature, rise: np.ndarray, gain: np.ndarray, decrement: np.ndarray) -> np.ndarray:
    finite = np.isfinite(found.gain + rise + np.einsum("ijk->i", found.matrix))
    not_overshot = (
        (decrement < _NEARLY_THERE) & (rise >= -0.5 * decrement - 1e-18) & (found.gain > gain - _NEARLY_THERE)
    )
    return finite & ((found.gain > gain) | not_overshot)


def _next_direction(objective: Objective, point: np.ndarray, found: Curvature) -> tuple[Direction, np.ndarray]:
    """The Newton direction, and how much of it can be taken before the bounded parameter meets its bound."""
    if objective.floor is None:
        return direction(found.matrix, found.gradient), np.full(len(point), np.inf)
    index, bound = objective.floor
    height = point[:, index] - bound
    held = (height == 0) & (
        (found.gradient[:, index] <= 0) | (direction(found.matrix, found.gradient).step[:, index] < 0)
    )
    matrix, gradient = found.matrix.copy(), found.gradient.copy()
    matrix[held, index, :] = matrix[held, :, index] = gradient[held, index] = 0.0
    matrix[held, index, index] = 1.0
    newton = direction(matrix, gradient)
    fall = -newton.step[:, index]
    return newton, np.where(fall > 0, height / fall, np.inf)
