"""Families with the logit link. A response's levels are coded 0, 1, ...; level 0 is the reference."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dask_score.stats.families.base import Derivatives, Description, Family, Information, orthogonal, shapeless
from dask_score.stats.kernels.batches import STRIDE, batch_slots, pair
from dask_score.stats.kernels.compiled import ahead, inline, use_widest_vectors
from dask_score.stats.kernels.vector_math import exp, log1p, logistic


class Logit(Family):
    def start(self, response: Description) -> Sequence[float]:
        return list(np.log(response.mean / (1 - response.mean.sum())))


class Shares(Logit):
    """ℓ = yη − log(1 + e^η), for the share y of a sample's trials that succeed. The trials weigh it."""

    lowest = 0.0
    takes_lowest = True
    counts = True
    domain = "whole numbers from 0"
    ratio = "odds ratio"

    def limits(self, levels: int) -> Sequence[float]:
        return [0.0, 1.0]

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


class Binomial(Shares):
    """One trial for each sample."""

    categorical = True
    counts = False


class QuasiBinomial(Shares):
    """The binomial score for any share. Its tests are always robust."""

    highest = 1.0
    takes_highest = True
    counts = False
    domain = "numbers from 0 to 1"


class Multinomial(Logit):
    """ℓ = Σ yₐηₐ − log(1 + Σ e^ηₐ), with a predictor and an indicator yₐ for each level but the reference."""

    categorical = True

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [(y == level + 1).astype(float) for level in range(predictors)]

    def predictors(self, levels: int) -> int:
        return levels - 1

    def limits(self, levels: int) -> Sequence[float]:
        return range(levels)

    @classmethod
    def batch_loop(cls) -> Callable[..., None]:
        """The link is canonical, so the observed information is the expected one."""

        def loop(work: Any, count: int, predictors: int, shapes: int, shape_values: Any, expected: int) -> None:
            use_widest_vectors()
            slots = batch_slots(predictors, 0)
            value = ahead(work, slots.value * STRIDE)
            top = ahead(work, slots.end * STRIDE)
            # `rest` sums exp(η − top) over all levels but the likeliest, which keeps 1 − p accurate near a limit.
            rest = ahead(work, (slots.end + 1) * STRIDE)
            ties = ahead(work, slots.residual * STRIDE)
            for i in range(count):
                top[i] = 0.0
            for a in range(predictors):
                eta = ahead(work, (slots.eta + a) * STRIDE)
                for i in range(count):
                    top[i] = max(top[i], eta[i])
            for i in range(count):
                odds = exp(-top[i])
                value[i] = 0.0
                rest[i] = odds if odds < 1.0 else 0.0
                ties[i] = -1.0 if odds < 1.0 else 0.0
            for a in range(predictors):
                y, eta = ahead(work, a * STRIDE), ahead(work, (slots.eta + a) * STRIDE)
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
                y, p = ahead(work, a * STRIDE), ahead(work, (slots.eta + a) * STRIDE)
                residual = ahead(work, (slots.residual + a) * STRIDE)
                weights = ahead(work, (slots.weight + pair(a, 0)) * STRIDE)
                for i in range(count):
                    q = (rest[i] + (1.0 - p[i])) * top[i]
                    p[i] *= top[i]
                    residual[i] = y[i] * q - (1.0 - y[i]) * p[i]
                    weights[a * STRIDE + i] = p[i] * q
                for b in range(a):
                    other, cross = ahead(work, (slots.eta + b) * STRIDE), ahead(weights, b * STRIDE)
                    for i in range(count):
                        cross[i] = -p[i] * other[i]

        return loop
