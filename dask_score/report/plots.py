"""The plots, as values that the template turns into SVG."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import betaincinv

from dask_score.report import marks, scales
from dask_score.report.genome import Genome
from dask_score.report.labels import LAYOUTS, Dot, Label, place_labels
from dask_score.report.series import HISTOGRAM_BINS, LEVELS, Features, PValues, single_precision_p, take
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
    points: list[Dot] = field(default_factory=list)  # the features that have a tooltip
    labels: dict[str, list[Label]] = field(default_factory=dict)  # for each layout


@dataclass(frozen=True)
class Best:
    """The features of the report's table, in its order."""

    features: Features
    names: Sequence[str]


def manhattan(series: PValues, best: Best) -> Plot:
    first, last = float(series.pieces[0]["along"][0]), float(series.pieces[-1]["along"][-1])
    margin = max((last - first) * 0.012, 0.5)
    x = scales.linear("Position of the feature in the input", first - margin, last + margin, steps=5.9, least_step=1)
    layers = _scatter(series, _WIDE_COLUMNS, "along", x)
    points = _points(series, best, x.place(best.features["along"]))
    wanted = [point for point in points if point.selected] or points[:_UNSELECTED_LABELS]
    return Plot(x, series.scale, layers, points, _labels(series, wanted, points))


def genome_manhattan(series: PValues, best: Best, genome: Genome, read_names: Callable[[list[int]], list[str]]) -> Plot:
    """Neighbours share their signal, so each peak gets one label. The table may hold nothing but the first peak."""
    x, tail = genome.scale, series.tail
    layers = _scatter(series, _WIDE_COLUMNS, "along", x, shades_chromosomes=True)
    points = _points(series, best, x.place(best.features["along"]))
    if series.selected_count:
        pieces = [tail] if np.count_nonzero(tail["selected"]) == series.selected_count else series.pieces
        selected = (take(piece, np.flatnonzero(piece["selected"])) for piece in pieces)
        peaks = genome.peaks(selected, max(layout.labels for layout in LAYOUTS))
    else:
        peaks = genome.peaks([tail], _UNSELECTED_LABELS)
    names = [printable(name) for name in read_names(peaks["row"].tolist())]
    wanted = [replace(point, rank=0) for point in _points(series, Best(peaks, names), x.place(peaks["along"]))]
    return Plot(x, series.scale, layers, points, _labels(series, wanted, points))


def _labels(series: PValues, wanted: list[Dot], points: list[Dot]) -> dict[str, list[Label]]:
    return {layout.name: place_labels(wanted, points, layout, series.threshold) for layout in LAYOUTS}


@dataclass(frozen=True)
class EstimateSizes:
    """Of those that are finite."""

    count: int
    largest: float
    small: float  # about the lower quartile of those that are not 0


def describe_estimates(series: PValues) -> EstimateSizes:
    count, largest, sample = 0, 0.0, []
    for piece in series.pieces:
        sizes = np.abs(piece["estimate"])
        is_finite = np.isfinite(sizes)
        count += int(np.count_nonzero(is_finite))
        largest = max(largest, float(sizes.max(where=is_finite, initial=0)))
        some = sizes[:: max(len(sizes) * len(series.pieces) // 2000, 1)]
        sample += some[np.isfinite(some) & (some > 0)].tolist()
    return EstimateSizes(count, largest, float(np.quantile(sample, 0.25)) if sample else 0)


def volcano(series: PValues, best: Best, estimates: EstimateSizes, test: str) -> Plot | None:
    """None where the test gives no single estimate, as for a multinomial response."""
    if not estimates.count:
        return None
    x = scales.effect(ESTIMATES[test], estimates.largest, estimates.small)
    layers = _scatter(series, _COLUMNS, "estimate", x)
    return Plot(x, series.scale, layers, _points(series, best, x.place(best.features["estimate"])))


def qq(series: PValues, best: Best) -> Plot:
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
    bulk = np.unique(np.rint(np.geomspace(len(series.tail["row"]), tested, 400)))[1:]
    bulk_height = (np.searchsorted(-series.at_least, -bulk, side="right") - 1) / LEVELS
    rank = np.concatenate([np.arange(1, len(series.tail["row"]) + 1), bulk])
    across = expected(rank)
    height = np.concatenate([series.height(series.tail["neg_log10_p"]), bulk_height])
    # A dot of the bulk stands for many features, so it counts as selected only where the selected are the best.
    in_tail = series.tail["selected"]
    selected = np.concatenate([in_tail, in_tail.all() & (bulk <= series.selected_count)])
    layers = {
        "band": marks.line(expected(np.concatenate([ranks, ranks[::-1]])), np.concatenate([low, high[::-1]])),
        "dots": marks.dots(across[~selected], height[~selected]),
        "dots selected": marks.dots(across[selected], height[selected]),
        "guide": marks.line(x.place(diagonal), y.place(diagonal)),
    }
    tail_places = dict(zip(series.tail["row"].tolist(), across.tolist(), strict=False))
    best_places = np.array([tail_places.get(row, np.nan) for row in best.features["row"].tolist()])
    return Plot(x, y, layers, _points(series, best, best_places))


def histogram(series: PValues) -> Plot:
    y = scales.linear("Features", 0, float(series.histogram.max()) * 1.08, steps=6, least_step=1)
    width = 1 / HISTOGRAM_BINS
    corners = np.array([0.06, 0.06, 0.94, 0.94]) * width
    bars = (
        marks.line(position * width + corners, y.place(np.array([0, count, count, 0])))
        for position, count in enumerate(series.histogram)
    )
    layers = {"bars": "".join(bars), "guide": _level_line(y.place(series.tested * width))}
    return Plot(scales.linear("p-value", 0, 1), y, layers)


def comparison(pieces: Iterable[Features], lrt_pieces: Iterable[Features], test: str) -> Plot:
    """One test's p-values against the LRT's, with the lines at which each rejects."""
    every, differing = marks.Cloud(2 * _COLUMNS), marks.Cloud(2 * _COLUMNS)
    for own, lrt in zip(pieces, lrt_pieces, strict=True):
        for part in marks.parts(len(own["neg_log10_p"])):
            p, lrt_p = (single_precision_p(piece["neg_log10_p"][part]) for piece in (own, lrt))
            differ = (p < REJECTION_LEVEL) != (lrt_p < REJECTION_LEVEL)
            every.add(lrt_p, p)
            differing.add(lrt_p[differ], p[differ])
    ends = np.array([0.0, 1.0])
    layers = {
        "dots": every.path(),
        "dots differing": differing.path(),
        "guide": marks.line(ends, ends),
        "rejection": _level_line(REJECTION_LEVEL) + marks.line(np.full(2, REJECTION_LEVEL), ends),
    }
    y = scales.linear(f"p-value of the {TESTS[test]}", 0, 1)
    return Plot(scales.linear(f"p-value of the {TESTS['lrt']}", 0, 1), y, layers)


def _level_line(height: float) -> str:
    return marks.line(np.array([0.0, 1.0]), np.full(2, height))


def _scatter(
    series: PValues, columns: int, across: str, x: scales.Scale, shades_chromosomes: bool = False
) -> dict[str, str]:
    """−log₁₀ p against the column `across`: the tail dot by dot, and the bulk as a cloud."""

    def layers_of(features: Features) -> dict[str, np.ndarray]:
        selected = features["selected"]
        if not shades_chromosomes:
            return {"dots": ~selected, "dots selected": selected}
        is_odd = (features["chromosome"] & 1).astype(bool)
        return {"dots": ~selected & ~is_odd, "dots shaded": ~selected & is_odd, "dots selected": selected}

    def place(values: np.ndarray) -> np.ndarray:
        return x.place(np.where(np.isinf(values), np.nan, values))

    tail = series.tail
    clouds = {name: marks.Cloud(columns) for name in layers_of(tail)}
    for piece in series.pieces if series.tested > len(tail["row"]) else ():
        rows, layers = piece["row"], layers_of(piece)
        in_bulk = np.ones(len(rows), dtype=bool)
        in_bulk[tail["row"][(tail["row"] >= rows[0]) & (tail["row"] <= rows[-1])] - rows[0]] = False
        for part in marks.parts(len(rows)):
            along, height = place(piece[across][part]), series.height(piece["neg_log10_p"][part])
            for name, in_layer in layers.items():
                if (drawn := in_layer[part] & in_bulk[part]).any():
                    clouds[name].add(along, np.where(drawn, height, np.float32(np.nan)))
    along, height = place(tail[across]), series.height(tail["neg_log10_p"])
    paths = {name: marks.dots(along[own], height[own]) + clouds[name].path() for name, own in layers_of(tail).items()}
    return paths | {"threshold": "" if series.threshold is None else _level_line(series.threshold)}


def _points(series: PValues, best: Best, across: np.ndarray) -> list[Dot]:
    heights, selected = series.height(best.features["neg_log10_p"]), best.features["selected"]
    places = zip(across.tolist(), heights.tolist(), best.names, selected.tolist(), strict=True)
    return [
        Dot(x, y, rank, name, is_selected)
        for rank, (x, y, name, is_selected) in enumerate(places, start=1)
        if math.isfinite(x)
    ]
