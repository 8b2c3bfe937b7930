"""The p-values of one response and test, reduced without a full sort to what the plots need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_score.report import marks, scales
from dask_score.stats.selection import best

TAIL = 1000  # the best features, which are drawn one by one
LEVELS = 1000  # of height, at which the other features are counted
HISTOGRAM_BINS = 20


_COLUMNS = ("row", "feature_index", "neg_log10_p", "selected", "estimate", "along", "chromosome")


class Features(Protocol):
    """Some features of one response and test.

    Beside the columns of the results there are "row", which counts from the series' first, "along", the place on the
    Manhattan plot's axis, and "chromosome", which counts them from the left.
    """

    def __getitem__(self, name: str, /) -> np.ndarray: ...


def take(features: Features, places: np.ndarray) -> Features:
    return {name: features[name][places] for name in _COLUMNS}


def joined(pieces: Sequence[Features]) -> Features:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in _COLUMNS}


@dataclass(frozen=True)
class PValues:
    pieces: Sequence[Features]  # all the features, in order
    scale: scales.Scale
    largest: float  # the −log₁₀ p at which an infinite one is drawn
    at_least: np.ndarray  # (LEVELS + 1,) how many features reach each level of height
    histogram: np.ndarray  # (HISTOGRAM_BINS,) counts of p-values in equal bins
    tail: Features  # the best, best first
    selected_count: int
    threshold: float | None  # the height of the line that the selected features reach

    @property
    def tested(self) -> int:
        return int(self.at_least[0])

    def height(self, neg_log10_p: np.ndarray) -> np.ndarray:
        """The place on the scale; NaN if untested."""
        return _height(self.scale, self.largest, neg_log10_p)

    def with_indexes(self, feature_indexes: Sequence[int]) -> Features:
        """In the order given. They are mostly in the tail."""
        wanted, found = np.array(feature_indexes, dtype=float), take(self.tail, np.zeros(0, int))
        for features in (self.tail, *self.pieces):
            if not len(lacking := np.setdiff1d(wanted, found["feature_index"])):
                break
            found = joined([found, take(features, np.flatnonzero(np.isin(features["feature_index"], lacking)))])
        order = np.argsort(found["feature_index"])
        return take(found, order[np.searchsorted(found["feature_index"], wanted, sorter=order)])


def _height(scale: scales.Scale, largest: float, neg_log10_p: np.ndarray) -> np.ndarray:
    return scale.place(np.minimum(neg_log10_p, min(largest, 1e37)).astype(np.float32))


def single_precision_p(neg_log10_p: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(neg_log10_p, 1e37).astype(np.float32) * np.float32(-math.log(10)))


def summarise(pieces: Sequence[Features], threshold: float | None) -> PValues:
    """Two passes: the first finds the tail and so the scale, and the second counts the features on that scale."""
    tail, selected_count = _tail(pieces), 0
    largest = float(tail["neg_log10_p"].max(initial=0))
    if math.isinf(largest):  # a perfect fit: draw it at the top
        evidence = (piece["neg_log10_p"] for piece in pieces)
        largest = 1.05 * max(float(own.max(where=np.isfinite(own), initial=scales.KNEE)) for own in evidence)
    if threshold is not None and math.isinf(threshold):
        threshold = largest
    features = int(pieces[-1]["row"][-1]) + 1
    # The QQ plot shares the scale, and its band ends near log₁₀(40 × features).
    scale = scales.significance(max(largest, math.log10(40 * features), threshold or 0))

    levels = np.zeros(LEVELS + 2, dtype=np.int64)
    histogram = np.zeros(HISTOGRAM_BINS + 2, dtype=np.int64)
    for piece in pieces:
        selected_count += int(np.count_nonzero(piece["selected"]))
        for part in marks.parts(len(piece["neg_log10_p"])):
            values = piece["neg_log10_p"][part]
            levels += np.bincount(marks.cells(_height(scale, largest, values), LEVELS), minlength=len(levels))
            bins = np.fmin(single_precision_p(values) * HISTOGRAM_BINS, np.float32(HISTOGRAM_BINS + 1))
            histogram += np.bincount(bins.astype(np.intp), minlength=len(histogram))
    histogram[HISTOGRAM_BINS - 1] += histogram[HISTOGRAM_BINS]  # p = 1 belongs to the last bin
    at_least = np.cumsum(levels[LEVELS::-1])[::-1]
    line = None if threshold is None else float(scale.place(threshold))
    return PValues(pieces, scale, largest, at_least, histogram[:HISTOGRAM_BINS], tail, selected_count, line)


def _tail(pieces: Sequence[Features]) -> Features:
    """Ties go to the lower row."""
    tail = take(pieces[0], np.zeros(0, int))
    for piece in pieces:
        weakest = tail["neg_log10_p"][-1] if len(tail["row"]) == TAIL else -1.0
        rivals = np.flatnonzero(piece["neg_log10_p"] > weakest)
        if len(rivals):
            tail = joined([tail, take(piece, rivals[best(piece["neg_log10_p"][rivals], TAIL)])])
            tail = take(tail, best(tail["neg_log10_p"], TAIL))
    return tail
