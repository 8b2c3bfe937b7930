"""Families for counts, all with the log link."""

from __future__ import annotations

import math

import numpy as np

from dask_score.stats.families.base import Derivatives, Family, Information, orthogonal, shapeless
from dask_score.stats.kernels.compiled import inline
from dask_score.stats.kernels.vector_math import exp, exp_and_expm1, log1p, log1p_ratio, logistic, stirling_remainder

_LARGEST_COUNT = 1e9  # beyond it, terms of size y log y leave Λ fewer than four decimals


class Counts(Family):
    lowest, counts, domain = 0.0, True, "whole numbers from 0"
    alternative = "negative_binomial"


class Poisson(Counts):
    def terms(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [y, np.log(np.maximum(y, 1.0))]

    def pool(self, means: np.ndarray) -> np.ndarray:
        return np.array(self.terms(means[0], 1))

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


@inline
def _truncation(rate: float) -> float:
    """1 − λ/(e^λ − 1), by its series where that would cancel."""
    near = min(rate, 0.1)
    square = near * near
    series = near / 2 - square * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    direct = 1.0 - min(rate, 700.0) / exp_and_expm1(min(rate, 700.0))[1]
    return series if rate < 0.1 else direct


class TruncatedPoisson(Counts):
    lowest, highest, domain = 1.0, _LARGEST_COUNT, "whole numbers from 1, below 10⁹"
    alternative = "negative_binomial on the count minus 1"

    def start(self, mean: np.ndarray, variance: np.ndarray) -> list[float]:
        return [math.log(min(mean[0], 2 * (mean[0] - 1)))]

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

    shape_name, shape_floor, poolable = "alpha", 0.0, False
    highest, domain = _LARGEST_COUNT, "whole numbers from 0, below 10⁹"
    alternative = "gaussian on log(1 + count)"

    def start(self, mean: np.ndarray, variance: np.ndarray) -> list[float]:
        return [math.log(mean[0]), max(0.0, (variance[0] - mean[0]) / mean[0] ** 2)]

    def shape_value(self, shape: float) -> float:
        return shape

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
        return (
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
