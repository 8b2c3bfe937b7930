"""The plots, as values that the template turns into SVG."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaincinv

from dask_score.report import marks, scales
from dask_score.report.genome import Genome
from dask_score.report.labels import LAYOUTS, Label, Point, place_labels
from dask_score.report.series import HISTOGRAM_BINS, LEVELS, Series
from dask_score.report.wording import ESTIMATES, TESTS, printable

_UNSELECTED_LABELS = 3  # where nothing is selected
REJECTION_LEVEL = 0.05
_WIDE_COLUMNS = 400
_COLUMNS = 125


@dataclass(frozen=True)
class Plot:
    x: scales.Scale
    y: scales.Scale
    layers: dict[str, str]  # CSS classes and path data, from back to front
    points: list[Point] = field(default_factory=list)  # the features that have a tooltip
    labels: dict[str, list[Label]] = field(default_factory=dict)  # for each layout


@dataclass(frozen=True)
class Best:
    """The features of the report's table, in its order."""

    rows: np.ndarray  # in their series
    names: Sequence[str]


def manhattan(series: Series, best: Best, feature_index: np.ndarray) -> Plot:
    first, last = float(feature_index.min()), float(feature_index.max())
    margin = max((last - first) * 0.012, 0.5)
    x = scales.linear("Position of the feature in the input", first - margin, last + margin, steps=5.9, least_step=1)
    layers = _scatter(series, _WIDE_COLUMNS, lambda rows: x.place(feature_index[rows]))
    points = _points(series, best, x.place(feature_index[best.rows]))
    wanted = [point for point in points if point.selected] or points[:_UNSELECTED_LABELS]
    return Plot(x, series.scale, layers, points, _labels(series, wanted, points))


def genome_manhattan(series: Series, best: Best, genome: Genome, read_names: Callable[[list[int]], list[str]]) -> Plot:
    """Neighbours share their signal, so each peak gets one label. The table may hold nothing but the first peak."""
    x = genome.scale
    layers = _scatter(series, _WIDE_COLUMNS, lambda rows: x.place(genome.along[rows]), genome.chromosome % 2 == 1)
    points = _points(series, best, x.place(genome.along[best.rows]))
    if series.selected.any():
        peaks = genome.peaks(series.height, np.flatnonzero(series.selected), max(layout.labels for layout in LAYOUTS))
    else:
        peaks = genome.peaks(series.height, series.tail, _UNSELECTED_LABELS)
    wanted = [
        Point(
            float(x.place(genome.along[row])), float(series.height[row]), 0, printable(name), bool(series.selected[row])
        )
        for row, name in zip(peaks, read_names(peaks), strict=True)
    ]
    return Plot(x, series.scale, layers, points, _labels(series, wanted, points))


def _labels(series: Series, wanted: list[Point], points: list[Point]) -> dict[str, list[Label]]:
    return {layout.name: place_labels(wanted, points, layout, series.threshold) for layout in LAYOUTS}


def volcano(series: Series, best: Best, estimate: np.ndarray, test: str) -> Plot | None:
    """None where the test gives no single estimate, as for a multinomial response."""
    largest = max(np.fmax.reduce(estimate, initial=0), -np.fmin.reduce(estimate, initial=0))
    if math.isinf(largest):
        return volcano(series, best, np.where(np.isinf(estimate), np.nan, estimate), test)
    if largest == 0 and np.isnan(estimate).all():
        return None
    sample = np.abs(estimate[:: max(len(estimate) // 2000, 1)])
    sample = sample[sample > 0]
    x = scales.effect(ESTIMATES[test], float(largest), float(np.quantile(sample, 0.25)) if len(sample) else 0)
    layers = _scatter(series, _COLUMNS, lambda rows: x.place(estimate[rows]))
    return Plot(x, series.scale, layers, _points(series, best, x.place(estimate[best.rows])))


def qq(series: Series, best: Best) -> Plot:
    """The r-th smallest of m uniform p-values follows Beta(r, m − r + 1), which gives the line and the band."""
    tested = series.tested
    y = series.scale
    x = scales.linear("Expected −log₁₀ p", 0, math.log10(tested + 1) * 1.05, steps=6.5)

    def expected(rank: np.ndarray) -> np.ndarray:
        return x.place(np.log10((tested + 1) / rank))

    ranks = np.unique(np.rint(np.geomspace(1, tested, 50)))
    low, high = (y.place(-np.log10(betaincinv(ranks, tested - ranks + 1, share))) for share in (0.975, 0.025))
    diagonal = np.linspace(0, math.log10(tested + 1), 2)

    # Beyond the tail, a rank's height is the highest level that so many features reach.
    bulk = np.unique(np.rint(np.geomspace(len(series.tail), tested, 400)))[1:]
    bulk_height = (np.searchsorted(-series.at_least, -bulk, side="right") - 1) / LEVELS
    rank = np.concatenate([np.arange(1, len(series.tail) + 1), bulk])
    across = expected(rank)
    height = np.concatenate([series.height[series.tail], bulk_height])
    # A dot of the bulk stands for many features, so it counts as selected only where the selected are the best.
    in_tail = series.selected[series.tail]
    selected = np.concatenate([in_tail, in_tail.all() & (bulk <= np.count_nonzero(series.selected))])
    layers = {
        "band": marks.line(expected(np.concatenate([ranks, ranks[::-1]])), np.concatenate([low, high[::-1]])),
        "dots": marks.dots(across[~selected], height[~selected]),
        "dots selected": marks.dots(across[selected], height[selected]),
        "guide": marks.line(x.place(diagonal), y.place(diagonal)),
    }
    tail_places = dict(zip(series.tail.tolist(), across.tolist(), strict=False))
    best_places = np.array([tail_places.get(row, np.nan) for row in best.rows.tolist()])
    return Plot(x, y, layers, _points(series, best, best_places))


def histogram(series: Series) -> Plot:
    y = scales.linear("Features", 0, float(series.histogram.max()) * 1.08, steps=6, least_step=1)
    width = 1 / HISTOGRAM_BINS
    corners = np.array([0.06, 0.06, 0.94, 0.94]) * width
    bars = (
        marks.line(position * width + corners, y.place(np.array([0, count, count, 0])))
        for position, count in enumerate(series.histogram)
    )
    layers = {"bars": "".join(bars), "guide": _level_line(y.place(series.tested * width))}
    return Plot(scales.linear("p-value", 0, 1), y, layers)


def comparison(p_value: np.ndarray, lrt_p_value: np.ndarray, test: str) -> Plot:
    """One test's p-values against the LRT's, with the lines at which each rejects."""
    differ = np.flatnonzero((p_value < REJECTION_LEVEL) != (lrt_p_value < REJECTION_LEVEL))

    def cloud(x: np.ndarray, y: np.ndarray) -> str:
        return marks.cloud(marks.occupancy(len(x), 2 * _COLUMNS, lambda rows: (x[rows], y[rows])))

    ends = np.array([0.0, 1.0])
    layers = {
        "dots": cloud(lrt_p_value, p_value),
        "dots differing": cloud(lrt_p_value[differ], p_value[differ]),
        "guide": marks.line(ends, ends),
        "rejection": _level_line(REJECTION_LEVEL) + marks.line(np.full(2, REJECTION_LEVEL), ends),
    }
    y = scales.linear(f"p-value of the {TESTS[test]}", 0, 1)
    return Plot(scales.linear(f"p-value of the {TESTS['lrt']}", 0, 1), y, layers)


def _level_line(height: float) -> str:
    return marks.line(np.array([0.0, 1.0]), np.full(2, height))


def _scatter(
    series: Series, columns: int, across: Callable[[Any], np.ndarray], shaded: np.ndarray | None = None
) -> dict[str, str]:
    """The tail dot by dot and the bulk as a cloud, against −log₁₀ p. `shaded` features get a second grey."""

    def draw(marked: np.ndarray) -> str:
        tail = series.tail[marked[series.tail]]
        path = marks.dots(across(tail), series.height[tail])
        if series.tested == len(series.tail) or np.count_nonzero(marked) == len(tail):
            return path
        height = np.where(marked, series.height, np.float32(np.nan))
        height[tail] = np.nan
        return path + marks.cloud(marks.occupancy(len(height), columns, lambda rows: (across(rows), height[rows])))

    others = ~series.selected
    if shaded is None:
        layers = {"dots": draw(others)}
    else:
        layers = {"dots": draw(others & ~shaded), "dots shaded": draw(others & shaded)}
    threshold = "" if series.threshold is None else _level_line(series.threshold)
    return layers | {"dots selected": draw(series.selected), "threshold": threshold}


def _points(series: Series, best: Best, across: np.ndarray) -> list[Point]:
    places = zip(best.rows.tolist(), best.names, across.tolist(), strict=True)
    return [
        Point(x, float(series.height[row]), rank, name, bool(series.selected[row]))
        for rank, (row, name, x) in enumerate(places, start=1)
        if math.isfinite(x)
    ]
