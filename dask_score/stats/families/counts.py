"""Families for counts, all with the log link."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dask_score.stats.families.base import Derivatives, Description, Family, Information, orthogonal, shapeless
from dask_score.stats.kernels.compiled import inline
from dask_score.stats.kernels.vector_math import (
    exp,
    exp_and_expm1,
    log,
    log1p,
    log1p_ratio,
    logistic,
    stirling_remainder,
)

_LARGEST_COUNT = 1e9  # beyond it, terms of size y log y leave Λ fewer than four decimals


class Counts(Family):
    lowest = 0.0
    takes_lowest = True
    counts = True
    domain = "whole numbers from 0"
    ratio = "rate ratio"
    alternative: ClassVar[str | None] = "negative_binomial"


class Poisson(Counts):
    """ℓ = yη − e^η."""

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [y, np.log(np.maximum(y, 1.0))]

    def pool(self, means: np.ndarray) -> np.ndarray:
        return np.array(self.statistics(means[0], 1))

    def cumulants(self, eta: np.ndarray) -> list[np.ndarray]:
        return [np.exp(eta)] * 6

    @staticmethod
    @inline
    def row(y: float, log_y: float, eta: float, shape: float) -> Derivatives:
        # Measured from the sample's own count, ℓ stays small however large the counts are.
        base = max(y, 1.0)
        ratio, excess = exp_and_expm1(eta - log_y)
        return shapeless(y * (eta - log_y) - base * excess, y - base * ratio, base * ratio)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(exp(eta))


class QuasiPoisson(Poisson):
    """Poisson's score for any y ≥ 0. Its tests are always robust."""

    counts = False
    domain = "numbers from 0"


class ZeroInflatedPoisson(Counts):
    """A share π of samples is 0, and the rest are Poisson. π is fitted as it is, so that it can reach 0."""

    highest = _LARGEST_COUNT
    domain = "whole numbers from 0, below 10⁹"
    shape_name = "extra_zeros"
    shape_floor = 0.0
    has_sufficient_means = False

    def start(self, response: Description) -> Sequence[float]:
        mean, variance = response.mean[0], response.variance[0]
        rate = mean + max(variance / mean - 1, 0.0)
        return [math.log(rate), min(1 - mean / rate, 0.5)]

    def named_shapes(self, shapes: np.ndarray, level_names: Sequence[str]) -> dict[str, float]:
        return {"extra_zeros": float(shapes[0])}

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, share: float) -> Derivatives:
        rate = exp(eta)
        poisson_zero, excess = exp_and_expm1(-rate)
        rest = 1.0 - share if share < 1.0 else np.nan
        zero = share + rest * poisson_zero
        from_poisson = rest * poisson_zero / zero  # the chance that a zero is no extra one
        at_zero = Derivatives(
            log(zero),
            -rate * from_poisson,
            rate * from_poisson * (1.0 - rate * share / zero),
            -excess / zero,
            -rate * (poisson_zero / zero) / zero,
            (excess / zero) * (excess / zero),
        )
        above = Derivatives(log1p(-share) + y * eta - rate, y - rate, rate, -1.0 / rest, 0.0, 1.0 / (rest * rest))
        return at_zero if y == 0.0 else above

    @staticmethod
    @inline
    def information(eta: float, share: float) -> Information:
        rate = exp(eta)
        poisson_zero, excess = exp_and_expm1(-rate)
        zero = share + (1.0 - share) * poisson_zero
        inside = Information(
            rate * (1.0 - share) * (1.0 - rate * poisson_zero * share / zero),
            -rate * poisson_zero / zero,
            excess * excess / zero - excess / (1.0 - share),
        )
        # At its bound the share is no free parameter, and the model is Poisson's.
        return inside if share > 0.0 else orthogonal(rate)


@inline
def _truncation(rate: float) -> float:
    """1 − λ/(e^λ − 1), by its series where that would cancel."""
    near = min(rate, 0.1)
    square = near * near
    series = near / 2 - square * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    direct = 1.0 - min(rate, 700.0) / exp_and_expm1(min(rate, 700.0))[1]
    return series if rate < 0.1 else direct


class TruncatedPoisson(Counts):
    """With λ = e^η, ℓ = yη − log(e^λ − 1)."""

    lowest = 1.0
    highest = _LARGEST_COUNT
    domain = "whole numbers from 1, below 10⁹"
    alternative = "negative_binomial on the count minus 1"

    def start(self, response: Description) -> Sequence[float]:
        return [math.log(min(response.mean[0], 2 * (response.mean[0] - 1)))]

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, shape: float) -> Derivatives:
        rate = exp(eta)
        lost = _truncation(rate)
        above_one = rate - lost
        return shapeless((y - 1.0) * eta - rate + log1p(above_one), y - 1.0 - above_one, (1.0 + above_one) * lost)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        rate = exp(eta)
        lost = _truncation(rate)
        return orthogonal((1.0 + rate - lost) * lost)


class Geometric(Counts):
    """ℓ = yη − (y + 1) log(1 + e^η)."""

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, shape: float) -> Derivatives:
        p, q, tail = logistic(eta)
        return shapeless((-1.0 if eta > 0.0 else y) * eta - (y + 1.0) * tail, y * q - p, (y + 1.0) * p * q)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(logistic(eta)[0])


class NegativeBinomial(Counts):
    """Variance μ + αμ². It is fitted in α itself, so that the Poisson limit α = 0 is a point like any other."""

    highest = _LARGEST_COUNT
    domain = "whole numbers from 0, below 10⁹"
    shape_name = "alpha"
    shape_floor = 0.0
    has_sufficient_means = False
    alternative = None

    def start(self, response: Description) -> Sequence[float]:
        mean, variance = response.mean[0], response.variance[0]
        return [math.log(mean), max(0.0, (variance - mean) / mean**2)]

    def named_shapes(self, shapes: np.ndarray, level_names: Sequence[str]) -> dict[str, float]:
        return {"alpha": float(shapes[0])}

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, alpha: float) -> Derivatives:
        # Σ log(1 + jα) over j < y, through Stirling's remainder, with its derivatives in α.
        damp_y = 1.0 / (1.0 + alpha * y)
        ratio, slope, bend = log1p_ratio(alpha * y)
        top, top_slope, top_bend = stirling_remainder(alpha * damp_y)
        base, base_slope, base_bend = stirling_remainder(alpha)
        rising = y * (ratio - 1.0) + (y - 0.5) * alpha * y * ratio + top - base
        rising_slope = y * y * slope + damp_y * ((y - 0.5) * y + top_slope * damp_y) - base_slope
        rising_bend = y * y * y * bend - base_bend
        rising_bend += damp_y * damp_y * (damp_y * (top_bend * damp_y - 2.0 * y * top_slope) - (y - 0.5) * y * y)

        mean = exp(eta)
        damp = 1.0 / (1.0 + alpha * mean)
        ratio, slope, bend = log1p_ratio(alpha * mean)
        weight = mean * damp
        return Derivatives(
            rising + y * eta - (1.0 + alpha * y) * mean * ratio,
            (y - mean) * damp,
            (1.0 + alpha * y) * weight * damp,
            rising_slope - y * weight - mean * mean * slope,
            (y - mean) * weight * damp,
            mean * mean * mean * bend - y * weight * weight - rising_bend,
        )

    @staticmethod
    @inline
    def information(eta: float, alpha: float) -> Information:
        mean = exp(eta)
        return orthogonal(mean / (1.0 + alpha * mean))
