"""Axes: each maps values to the interval from 0 to 1, and has ticks that fit a phone."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_score.report.labels import LAYOUTS
from dask_score.report.wording import number, tick_label

KNEE = 10.0  # of −log₁₀ p; above it, the axis of a run with very small p-values is logarithmic
_LINEAR_UP_TO = 60.0
_SHARE_BELOW_KNEE = 0.45
_LETTER_ON_PHONE = 0.032  # as a share of a plot's width
_LETTER_PIXELS = 6.4
_MOST_SECTION_NAMES = 200
_RATIO_FACTORS = [(1.1, (1, 1.5, 2, 3, 5, 7)), (2, (1, 2, 5)), (math.inf, (1,))]  # up to so many decades
_LARGEST_SLOPE = 100.0  # that gets a tick as a ratio


@dataclass(frozen=True)
class Scale:
    title: str
    place: Callable[[Any], Any]
    tick_values: list[float]
    tick_names: list[str] | None = None  # by default, the values themselves
    # In place of ticks: for each layout, the places and names of the sections that it has room to name.
    section_names: dict[str, list[tuple[float, str]]] = field(default_factory=dict)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        names = self.tick_names or map(tick_label, self.tick_values)
        return [(float(self.place(value)), name) for value, name in zip(self.tick_values, names, strict=True)]


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that reaches `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))


def linear(title: str, low: float, high: float, *, steps: float = 5, least_step: float = 0) -> Scale:
    step = max(round_step((high - low) / steps), least_step)
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    stretch = 1 / (high - low)
    return Scale(title, lambda value: (value - low) * stretch, [multiple * step for multiple in multiples])


def sections(title: str, names: Sequence[str], edges: np.ndarray) -> Scale:
    """Stretches side by side, such as chromosomes. The longest get their names first."""
    middles = (edges[:-1] + edges[1:]) / (2 * edges[-1])
    longest = np.argsort(-np.diff(edges), kind="stable")[:_MOST_SECTION_NAMES].tolist()
    named = {}
    for layout in LAYOUTS:
        shown: list[tuple[float, str]] = []
        for section in longest:
            place, name = float(middles[section]), names[section]
            needed = [(len(name) + len(other)) * _LETTER_PIXELS / 2 + 3 for _, other in shown]
            apart = [abs(place - other) * layout.widths[0] for other, _ in shown]
            if all(map(operator.ge, apart, needed)):
                shown.append((place, name))
        named[layout.name] = sorted(shown)
    return Scale(title, lambda value: value * (1 / edges[-1]), [], section_names=named)


def ratios(low: float, high: float) -> Scale:
    """An axis of slopes, whose ticks are round values of their exponential."""
    scale = linear("", low, high)
    first, last = max(low, -_LARGEST_SLOPE), min(high, _LARGEST_SLOPE)
    decades = (last - first) / math.log(10)
    if decades < 0.7:
        steps = 6.5 if decades > 0.02 else 4  # values such as 1.002 take more room
        values = linear("", math.exp(first), math.exp(last), steps=steps).tick_values
    else:
        step = math.ceil((high - low) / math.log(10) / 5)
        factors = next(factors for most, factors in _RATIO_FACTORS if decades < most)
        values = [factor * 10.0**power for power in range(-50, 50) if power % step == 0 for factor in factors]
    values = [value for value in values if value > 0 and first <= math.log(value) <= last]
    return replace(scale, tick_values=list(map(math.log, values)), tick_names=[number(value, 12) for value in values])


def significance(largest: float) -> Scale:
    """−log₁₀ p. On a linear axis, one value in the thousands would flatten the threshold and the null features."""
    if largest <= _LINEAR_UP_TO:
        return linear("−log₁₀ p", 0, largest * 1.08, steps=7)
    decades = math.log10(largest / KNEE) * 1.08
    stretch = (1 - _SHARE_BELOW_KNEE) / decades

    def place(value: Any) -> Any:
        above = np.log10(np.maximum(value, KNEE) * (1 / KNEE))
        return np.minimum(value, KNEE) * (_SHARE_BELOW_KNEE / KNEE) + above * stretch

    factors = (1, 2, 5) if decades < 2.2 else (1,)
    exponents = range(0, math.floor(decades) + 1, math.ceil(decades / 6))
    above_knee = [KNEE * factor * 10.0**exponent for exponent in exponents for factor in factors]
    ticks = [0, 2, 4, 6, 8, *(tick for tick in above_knee if place(tick) <= 1)]
    return Scale(f"−log₁₀ p (log scale above {KNEE:.0f})", place, ticks)


def effect(title: str, largest: float, small: float) -> Scale:
    """Symmetric about zero, and logarithmic where sizes that are `small` but common would vanish beside the largest.

    Slopes depend on each feature's unit, so they can span many orders of magnitude.
    """
    if small == 0 or largest < 200 * small:
        reach = largest * 1.1 or 1.0
        return linear(title, -reach, reach, steps=5.9)
    top = math.floor(math.log10(largest))
    # Single precision, in which the features are placed, bounds the range.
    unit = max(small, largest * 1e-12) / 2
    stretch = 0.5 / (math.asinh(largest / unit) * 1.08)

    def place(value: Any) -> Any:
        return 0.5 + np.arcsinh(np.float32(value * (1 / unit))) * stretch

    def fits(inner: float, outer: float) -> bool:
        letters = (len(tick_label(-inner)) + len(tick_label(-outer))) / 2 + 1
        return place(outer) - place(inner) > letters * _LETTER_ON_PHONE

    ticks = [10.0**top]
    for exponent in range(top - 1, top - 13, -1):
        if fits(10.0**exponent, ticks[-1]) and fits(0, 10.0**exponent):
            ticks.append(10.0**exponent)
    return Scale(f"{title} (log scale)", place, [*(-tick for tick in ticks), 0, *reversed(ticks)])
