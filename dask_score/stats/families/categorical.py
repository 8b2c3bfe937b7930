"""Families for a response that is one of a few levels, coded 0, 1, ...; level 0 is the reference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_score.stats.families.base import STRIDE, Derivatives, Family, Information, lines, orthogonal, shapeless
from dask_score.stats.kernels.compiled import ahead, inline, use_widest_vectors
from dask_score.stats.kernels.vector_math import exp, log1p, logistic


class Categorical(Family):
    categorical = True

    def terms(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [y] if predictors == 1 else [(y == level + 1).astype(float) for level in range(predictors)]

    def start(self, mean: np.ndarray, variance: np.ndarray) -> list[float]:
        return list(np.log(mean / (1 - mean.sum())))


class Binomial(Categorical):
    def cumulants(self, eta: np.ndarray) -> list[np.ndarray]:
        v = 0.25 / np.cosh(eta / 2) ** 2  # p(1 − p)
        skew = -v * np.tanh(eta / 2)
        return [
            v,
            skew,
            v * (1 - 6 * v),
            skew * (1 - 12 * v),
            v * (1 - 30 * v + 120 * v**2),
            skew * (1 - 60 * v + 360 * v**2),
        ]

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, shape: float) -> Derivatives:
        p, q, tail = logistic(eta)
        return shapeless((y - 1.0 if eta > 0.0 else y) * eta - tail, y * q - (1.0 - y) * p, p * q)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        p, q, _ = logistic(eta)
        return orthogonal(p * q)


class Multinomial(Categorical):
    """One predictor for each level but the reference, so it writes the batch itself. Its link is canonical."""

    def batch_loop(self) -> Callable[..., None]:
        def loop(work: Any, count: int, predictors: int, shape: float, expected: int) -> None:
            use_widest_vectors()
            eta_line, value_line, gradient_line, curvature_line, end = lines(predictors, 0)
            value, top = ahead(work, value_line * STRIDE), ahead(work, end * STRIDE)
            # `rest` sums exp(η − top) over all levels but the likeliest, which keeps 1 − p accurate near a limit.
            rest, ties = ahead(work, (end + 1) * STRIDE), ahead(work, gradient_line * STRIDE)
            for i in range(count):
                top[i] = 0.0
            for a in range(predictors):
                eta = ahead(work, (eta_line + a) * STRIDE)
                for i in range(count):
                    top[i] = max(top[i], eta[i])
            for i in range(count):
                odds = exp(-top[i])
                value[i], rest[i], ties[i] = 0.0, odds if odds < 1.0 else 0.0, -1.0 if odds < 1.0 else 0.0
            for a in range(predictors):
                y, eta = ahead(work, a * STRIDE), ahead(work, (eta_line + a) * STRIDE)
                for i in range(count):
                    value[i] += y[i] * eta[i]
                    odds = eta[i] = exp(eta[i] - top[i])
                    rest[i] += odds if odds < 1.0 else 0.0
                    ties[i] += 0.0 if odds < 1.0 else 1.0
            for i in range(count):
                rest[i] += ties[i]
                value[i] = (value[i] - top[i]) - log1p(rest[i])
                top[i] = 1.0 / (1.0 + rest[i])
            for a in range(predictors):
                y, p = ahead(work, a * STRIDE), ahead(work, (eta_line + a) * STRIDE)
                gradient = ahead(work, (gradient_line + a) * STRIDE)
                curvature = ahead(work, (curvature_line + a * (a + 1) // 2) * STRIDE)
                for i in range(count):
                    q = (rest[i] + (1.0 - p[i])) * top[i]
                    p[i] *= top[i]
                    gradient[i], curvature[a * STRIDE + i] = y[i] * q - (1.0 - y[i]) * p[i], p[i] * q
                for b in range(a):
                    other, cross = ahead(work, (eta_line + b) * STRIDE), ahead(curvature, b * STRIDE)
                    for i in range(count):
                        cross[i] = -p[i] * other[i]

        return loop
