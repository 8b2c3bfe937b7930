"""Families for a time that may be censored. The last statistic, δ, is 1 for an event and 0 for a censored time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dask_score.stats.families.base import Derivatives, Description, shapeless
from dask_score.stats.families.continuous import Positive, weibull_row
from dask_score.stats.kernels.compiled import inline
from dask_score.stats.kernels.vector_math import exp


class Censored(Positive):
    observed_information = True
    has_sufficient_means = False
    ratio = "time ratio"
    alternative: ClassVar[str | None] = "cox"

    def limits(self, levels: int) -> Sequence[float]:
        """Of δ."""
        return [0.0]


class CensoredExponential(Censored):
    """ℓ = −δη − y e^−η."""

    def start(self, response: Description) -> Sequence[float]:
        return [math.log(response.mean[0] / response.mean[1])]

    @staticmethod
    @inline
    def row(y: float, event: float, eta: float, shape: float) -> Derivatives:
        hazard = y * exp(-eta)
        return shapeless(-event * eta - hazard, hazard - event, hazard)


class CensoredWeibull(Censored):
    shape_name = "shape"
    has_unbounded_density = True

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [np.log(y)]

    def start(self, response: Description) -> Sequence[float]:
        spread = math.sqrt(6 * response.variance[0]) / math.pi
        return [response.mean[0] + spread * (np.euler_gamma - math.log(response.mean[1])), -math.log(spread)]

    @staticmethod
    @inline
    def row(log_y: float, event: float, eta: float, shape: float) -> Derivatives:
        return weibull_row(log_y, event, eta, shape)


class Cox(Censored):
    """Given the cumulative baseline hazard Λ at each sample's time, ℓ = δη − Λe^η.

    That gives the martingale residual δ − Λe^η, and the weight Λe^η. `fitting/risk_sets.py` finds Λ, and takes off
    the information that this costs.
    """

    takes_lowest = True
    domain = "times from 0"
    has_risk_sets = True
    ratio = "hazard ratio"
    alternative = None

    def start(self, response: Description) -> Sequence[float]:
        return [0.0]

    @staticmethod
    @inline
    def row(baseline_hazard: float, event: float, eta: float, shape: float) -> Derivatives:
        hazard = baseline_hazard * exp(eta)
        return shapeless(event * eta - hazard, event - hazard, hazard)
