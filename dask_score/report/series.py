"""The p-values of one response and test, reduced without a full sort to what the plots need."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dask_score.report import marks, scales

TAIL = 1000  # the best features, which are drawn one by one
LEVELS = 1000  # of height, at which the other features are counted
HISTOGRAM_BINS = 20


@dataclass(frozen=True)
class Series:
    scale: scales.Scale
    height: np.ndarray  # (features,) the place of −log₁₀ p on the scale; NaN if untested
    p_value: np.ndarray  # (features,) in single precision
    at_least: np.ndarray  # (LEVELS + 1,) how many features reach each level of height
    histogram: np.ndarray  # (HISTOGRAM_BINS,) counts of p-values in equal bins
    tail: np.ndarray  # the rows of the best features, best first
    selected: np.ndarray  # (features,) booleans
    threshold: float | None  # the height of the line that the selected features reach

    @property
    def tested(self) -> int:
        return int(self.at_least[0])


def summarise(neg_log10_p: np.ndarray, selected: np.ndarray, threshold: float | None) -> Series:
    features = len(neg_log10_p)
    largest = float(np.fmax.reduce(neg_log10_p, initial=0))
    if math.isinf(largest):  # a perfect fit: draw it at the top
        largest = 1.05 * float(np.max(neg_log10_p, where=np.isfinite(neg_log10_p), initial=scales.KNEE))
        neg_log10_p = np.minimum(neg_log10_p, largest)
    if threshold is not None and math.isinf(threshold):
        threshold = largest
    # The QQ plot shares the scale, and its band ends near log₁₀(40 × features).
    scale = scales.significance(max(largest, math.log10(40 * features), threshold or 0))
    height = np.empty(features, dtype=np.float32)
    p_value = np.empty(features, dtype=np.float32)
    levels = np.zeros(LEVELS + 2, dtype=np.int64)
    histogram = np.zeros(HISTOGRAM_BINS + 2, dtype=np.int64)
    for piece in marks.pieces(features):
        values = np.minimum(neg_log10_p[piece], 1e37).astype(np.float32)
        height[piece] = scale.place(values)
        p_value[piece] = np.exp(values * np.float32(-math.log(10)))
        levels += np.bincount(marks.cells(height[piece], LEVELS), minlength=len(levels))
        bins = np.fmin(p_value[piece] * HISTOGRAM_BINS, np.float32(HISTOGRAM_BINS + 1)).astype(np.intp)
        histogram += np.bincount(bins, minlength=len(histogram))
    histogram[HISTOGRAM_BINS - 1] += histogram[HISTOGRAM_BINS]  # p = 1 belongs to the last bin
    at_least = np.cumsum(levels[LEVELS::-1])[::-1]
    line = None if threshold is None else float(scale.place(threshold))
    tail = _best_rows(neg_log10_p, height, at_least)
    return Series(scale, height, p_value, at_least, histogram[:HISTOGRAM_BINS], tail, selected, line)


def _best_rows(neg_log10_p: np.ndarray, height: np.ndarray, at_least: np.ndarray) -> np.ndarray:
    level = np.count_nonzero(at_least >= TAIL) - 1
    rows = np.flatnonzero(height >= (level - 1) / LEVELS)
    values = neg_log10_p[rows]
    if len(rows) > TAIL:
        cut = np.partition(values, -TAIL)[-TAIL]
        kept = np.concatenate([np.flatnonzero(values > cut), np.flatnonzero(values == cut)])[:TAIL]
        rows, values = rows[kept], values[kept]
    return rows[np.argsort(-values, kind="stable")]
