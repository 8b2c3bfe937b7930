"""Adjusted p-values and selection over all features of one response and test, on the log scale."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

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


def probability(neg_log10_p: np.ndarray) -> np.ndarray:
    return np.exp(-LN10 * neg_log10_p)


def adjusted(neg_log10_p: np.ndarray, method: str) -> np.ndarray:
    """−log₁₀ of the adjusted p-values. Untested features (NaN) do not count, and stay NaN."""
    tested = len(neg_log10_p) - int(np.count_nonzero(np.isnan(neg_log10_p)))
    if method == "none" or not tested:
        return neg_log10_p
    if method == "bonferroni":
        return np.maximum(neg_log10_p - math.log10(tested), 0.0)
    order = np.argsort(np.nan_to_num(neg_log10_p, nan=np.inf, posinf=np.inf))[:tested]  # weakest first
    ordered, log_ranks = neg_log10_p[order], np.log10(np.arange(1.0, tested + 1))
    if method == "holm":
        ordered = np.minimum.accumulate((ordered - log_ranks)[::-1])[::-1]
    else:
        harmonic = special.digamma(tested + 1) + np.euler_gamma if method == "by" else 1.0
        ordered = np.maximum.accumulate(ordered + (log_ranks[::-1] - math.log10(tested * harmonic)))
    result = np.full(len(neg_log10_p), np.nan)
    result[order] = np.maximum(ordered, 0.0)
    return result


def best(neg_log10_p: np.ndarray, most: int) -> np.ndarray:
    """The positions of the strongest tested features, best first; ties go to the lower position."""
    evidence = np.nan_to_num(neg_log10_p, nan=-1.0)
    cut = np.partition(evidence, -most)[-most] if 0 < most < len(evidence) else 0.0
    candidates = np.flatnonzero(evidence >= max(cut, 0.0))
    return candidates[np.argsort(-evidence[candidates], kind="stable")[:most]]


def select(
    neg_log10_p: np.ndarray, rule: Rule, samples: int, estimate: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted p-values, and which features are selected. Only a rule with a direction needs the estimates."""
    evidence = adjusted(neg_log10_p, rule.adjust)
    selected = evidence >= (0.0 if rule.level is None else -math.log10(rule.level))
    if rule.direction != "both":
        assert estimate is not None
        has_sign = estimate > 0 if rule.direction == "positive" else estimate < 0
        selected &= has_sign
        neg_log10_p = np.where(has_sign, neg_log10_p, np.nan)
    most = rule.most(samples)
    if most is not None:
        top = np.zeros(len(selected), dtype=bool)
        top[best(neg_log10_p, most)] = True
        selected &= top
    return probability(evidence), selected


def inflation(neg_log10_p: np.ndarray) -> float:
    """λ: the median statistic, as χ² with one degree of freedom, over its median under the null."""
    tested = neg_log10_p[~np.isnan(neg_log10_p)]
    if not len(tested):
        return math.nan
    return float((special.ndtri_exp(-LN10 * np.median(tested) - math.log(2)) / special.ndtri(0.25)) ** 2)


def rejection_rate(neg_log10_p: np.ndarray) -> float:
    """The share of tested features with p < 0.05."""
    tested = np.count_nonzero(~np.isnan(neg_log10_p))
    return np.count_nonzero(neg_log10_p > -math.log10(DEFAULT_ALPHA)) / tested if tested else math.nan


def compare(neg_log10_p: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """The correlation of two tests' p-values, and the share of features on which they agree at 5%."""
    both = ~np.isnan(neg_log10_p + other)
    first, second = probability(neg_log10_p[both]), probability(other[both])
    if not len(first):
        return {"correlation": math.nan, "agreement": math.nan}
    varied = np.ptp(first) > 1e-150 and np.ptp(second) > 1e-150
    return {
        "correlation": float(np.corrcoef(first, second)[0, 1]) if varied else math.nan,
        "agreement": float(np.mean((first < DEFAULT_ALPHA) == (second < DEFAULT_ALPHA))),
    }
