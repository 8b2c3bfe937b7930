"""Adjusted p-values and selection over all features of one response and test, on the log scale."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.pvalues import LN10

DEFAULT_ALPHA = 0.05


@dataclass(frozen=True)
class Rule:
    adjust: str
    alpha: float | None
    top_k: int | str | None
    direction: str = "both"  # or positive, or negative

    @property
    def level(self) -> float | None:
        return DEFAULT_ALPHA if self.alpha is None and self.top_k is None else self.alpha

    def most(self, samples: int) -> int | None:
        return math.floor(samples / math.log(samples)) if isinstance(self.top_k, str) else self.top_k

    def is_candidate(self, neg_log10_p: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Which features were tested, and have the sign that is asked for."""
        is_tested = ~np.isnan(neg_log10_p)
        if self.direction == "both":
            return is_tested
        return is_tested & (estimate > 0 if self.direction == "positive" else estimate < 0)

    def is_significant(self, neg_log10_adjusted: np.ndarray) -> np.ndarray:
        return neg_log10_adjusted >= (0.0 if self.level is None else -math.log10(self.level))


def probability(neg_log10_p: np.ndarray) -> np.ndarray:
    return np.exp(-LN10 * neg_log10_p)


def starts_at_strongest(method: str) -> bool:
    """Holm's method steps down from the smallest p-value. The others step up from the largest, or take any order."""
    return method == "holm"


class Adjustment:
    """Takes the m tested features in the method's order, any number at a time. With r a p-value's rank from the least:

    bonferroni   mp
    holm         the largest (m − r + 1)p so far
    bh           the least mp/r so far
    by           the same, times 1 + 1/2 + ... + 1/m
    """

    def __init__(self, method: str, tested: int) -> None:
        self._method, self._tested = method, tested
        self._left = tested
        self._last: float | None = None

    def of_next(self, neg_log10_p: np.ndarray) -> np.ndarray:
        """−log₁₀ of their adjusted p-values."""
        if self._method == "none":
            return neg_log10_p
        if self._method == "bonferroni":
            return np.maximum(neg_log10_p - math.log10(self._tested), 0.0)
        # How many features are left at each: r on the way up, and m − r + 1 on the way down.
        log_left = np.log10(np.arange(self._left, self._left - len(neg_log10_p), -1.0))
        self._left -= len(neg_log10_p)
        if self._method == "holm":
            own, so_far = neg_log10_p - log_left, np.minimum
        else:
            harmonic = special.digamma(self._tested + 1) + np.euler_gamma if self._method == "by" else 1.0
            own, so_far = neg_log10_p + (log_left - math.log10(self._tested * harmonic)), np.maximum  # type: ignore[assignment]
        if self._last is not None:
            own[0] = so_far(own[0], self._last)
        so_far.accumulate(own, out=own)
        self._last = own[-1]
        return np.maximum(own, 0.0, out=own)


def best(neg_log10_p: np.ndarray, most: int) -> np.ndarray:
    """The positions of the strongest tested features, best first; ties go to the lower position."""
    evidence = np.nan_to_num(neg_log10_p, nan=-1.0)
    cut = np.partition(evidence, -most)[-most] if 0 < most < len(evidence) else 0.0
    candidates = np.flatnonzero(evidence >= max(cut, 0.0))
    return candidates[np.argsort(-evidence[candidates], kind="stable")[:most]]


def inflation(median_neg_log10_p: float) -> float:
    """λ: the median statistic, as χ² with one degree of freedom, over its median under the null."""
    return float((special.ndtri_exp(-LN10 * median_neg_log10_p - math.log(2)) / special.ndtri(0.25)) ** 2)


def rejections(neg_log10_p: np.ndarray) -> int:
    """How many features have p < 0.05."""
    return int(np.count_nonzero(neg_log10_p > -math.log10(DEFAULT_ALPHA)))


def compare(pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """From two tests' −log₁₀ p: the correlation of their p-values, and the share of features where they agree at 5%."""
    moments, agreeing = CoMoments(0, np.zeros(2), np.zeros((2, 2))), 0
    least, largest = np.ones(2), np.zeros(2)
    for first, second in pieces:
        both = ~np.isnan(first + second)
        p = probability(np.array([first[both], second[both]]))
        moments = moments.merge(CoMoments.of(p, np.ones(p.shape[1], dtype=bool)))
        agreeing += int(np.count_nonzero((p[0] < DEFAULT_ALPHA) == (p[1] < DEFAULT_ALPHA)))
        least, largest = np.minimum(least, p.min(axis=1, initial=1)), np.maximum(largest, p.max(axis=1, initial=0))
    correlation = math.nan
    if (largest - least > 1e-150).all():
        correlation = float(np.clip(moments.scatter[0, 1] / np.sqrt(np.diag(moments.scatter)).prod(), -1, 1))
    return {"correlation": correlation, "agreement": agreeing / moments.count if moments.count else math.nan}
