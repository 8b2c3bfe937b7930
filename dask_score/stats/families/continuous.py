"""Families for a continuous response. Each shape is fitted on the log scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dask_score.stats.families.base import Derivatives, Description, Family, Information, orthogonal, shapeless
from dask_score.stats.kernels.compiled import inline
from dask_score.stats.kernels.vector_math import exp, gamma_excess, logistic


class Gaussian(Family):
    """ℓ = −s/2 − (y − η)²/(2eˢ)."""

    shape_name = "variance"
    has_unbounded_density = True
    has_sufficient_means = False
    constant_weight = True
    least_squares = True

    def start(self, response: Description) -> Sequence[float]:
        return [response.mean[0], math.log(response.variance[0])]

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, shape: float) -> Derivatives:
        precision = exp(-shape)
        gradient = precision * (y - eta)
        half_square = 0.5 * gradient * (y - eta)
        return Derivatives(-0.5 * shape - half_square, gradient, precision, half_square - 0.5, gradient, half_square)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(exp(-shape))


class Positive(Family):
    lowest = 0.0
    domain = "numbers above 0"
    ratio = "mean ratio"
    alternative: ClassVar[str | None] = "gaussian on the logarithm of the response"


class Exponential(Positive):
    """ℓ = −η − y e^−η."""

    constant_weight = True
    alternative = "gamma"

    @staticmethod
    @inline
    def row(y: float, _: float, eta: float, shape: float) -> Derivatives:
        ratio = y * exp(-eta)
        return shapeless(-eta - ratio, ratio - 1.0, ratio)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(1.0)


class Gamma(Positive):
    """With mean μ = e^η and shape ν, ℓ = ν log(νy/μ) − νy/μ − log Γ(ν)."""

    shape_name = "shape"
    has_unbounded_density = True
    constant_weight = True

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [y, np.log(y)]

    def start(self, response: Description) -> Sequence[float]:
        mean, mean_log = response.mean
        return [math.log(mean), -math.log(max(2 * (math.log(mean) - mean_log), 1e-15))]

    @staticmethod
    @inline
    def row(y: float, log_y: float, eta: float, shape: float) -> Derivatives:
        nu = exp(shape)
        remainder, first, second = gamma_excess(nu)
        ratio = y * exp(-eta)
        misfit = nu * ((log_y - eta) - (ratio - 1.0))
        gradient = nu * (ratio - 1.0)
        return Derivatives(
            misfit + 0.5 * shape - remainder,
            gradient,
            nu * ratio,
            misfit + first,
            -gradient,
            second - first - misfit,
        )

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(exp(shape))


class InverseGaussian(Positive):
    """With mean μ = e^η and shape λ, ℓ = ½ log λ − λ(y − μ)²/(2μ²y)."""

    shape_name = "shape"
    has_unbounded_density = True

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [y, 1 / y]

    def may_have_local_maxima(self, mean: np.ndarray, shapes: np.ndarray) -> bool:
        # A sample under half its mean has negative curvature, and most are once the variance exceeds twice the mean².
        return bool(mean[0] > 2 * math.exp(shapes[0]))

    def start(self, response: Description) -> Sequence[float]:
        mean, mean_inverse = response.mean
        return [math.log(mean), -math.log(max(mean_inverse - 1 / mean, 1e-15 * mean_inverse))]

    @staticmethod
    @inline
    def row(y: float, inverse_y: float, eta: float, shape: float) -> Derivatives:
        precision, inverse_mean = exp(shape), exp(-eta)
        weight, ratio = precision * inverse_mean, y * inverse_mean
        misfit = 0.5 * (weight * (ratio - 2.0) + precision * inverse_y)
        gradient = weight * (ratio - 1.0)
        return Derivatives(
            0.5 * shape - misfit, gradient, weight * (2.0 * ratio - 1.0), 0.5 - misfit, -gradient, misfit
        )

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(exp(shape - eta))


@inline
def weibull_row(log_y: float, event: float, eta: float, shape: float) -> Derivatives:
    """With k = eˢ and z = k(log y − η), ℓ = δ(s + z) − eᶻ. `event`, δ, is 0 for a censored time."""
    k = exp(shape)
    z = k * (log_y - eta)
    hazard = exp(z)
    gradient = k * (hazard - event)
    tilt = z * hazard
    return Derivatives(
        event * (shape + z) - hazard,
        gradient,
        k * k * hazard,
        event * (1.0 + z) - tilt,
        -gradient - k * tilt,
        tilt * (1.0 + z) - event * z,
    )


class Weibull(Positive):
    """η is the log of the scale. Its cross-information with the shape is constant, so the intercept absorbs it."""

    shape_name = "shape"
    has_unbounded_density = True
    has_sufficient_means = False
    constant_weight = True
    ratio = "time ratio"

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [np.log(y)]

    def start(self, response: Description) -> Sequence[float]:
        spread = math.sqrt(6 * response.variance[0]) / math.pi
        return [response.mean[0] + np.euler_gamma * spread, -math.log(spread)]

    @staticmethod
    @inline
    def row(log_y: float, _: float, eta: float, shape: float) -> Derivatives:
        return weibull_row(log_y, 1.0, eta, shape)

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        return orthogonal(exp(2.0 * shape))


@inline
def _beta_information(mean: float, rest: float, phi: float, of_a: float, of_b: float, of_phi: float) -> Information:
    weight = mean * rest * phi + rest * rest * of_a + mean * mean * of_b
    return Information(weight, rest * of_a - mean * of_b, of_a + of_b - of_phi)


class Beta(Family):
    """With mean μ = 1/(1 + e^−η) and precision φ, y is Beta(μφ, (1 − μ)φ)."""

    lowest = 0.0
    highest = 1.0
    domain = "numbers strictly between 0 and 1"
    shape_name = "precision"
    has_unbounded_density = True
    ratio = "odds ratio"
    alternative = "quasi_binomial"

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        return [np.log(y), np.log1p(-y)]

    def start(self, response: Description) -> Sequence[float]:
        geometric = np.exp(response.mean)
        a, b = 0.5 + geometric / (2 * max(-math.expm1(response.mean.max()) - geometric.min(), 1e-15))
        return [math.log(a / b), math.log(a + b)]

    @staticmethod
    @inline
    def row(log_y: float, log_rest_y: float, eta: float, shape: float) -> Derivatives:
        phi = exp(shape)
        mean, rest, tail = logistic(eta)
        log_mean, log_rest = min(eta, 0.0) - tail, -max(eta, 0.0) - tail
        of_a, of_b, of_phi = gamma_excess(mean * phi), gamma_excess(rest * phi), gamma_excess(phi)
        misfit_a, misfit_b = mean * phi * (log_y - log_mean), rest * phi * (log_rest_y - log_rest)
        value = 0.5 * (shape + log_mean + log_rest) + misfit_a + misfit_b + of_phi[0] - of_a[0] - of_b[0]
        along_a, along_b = misfit_a + of_a[1] - mean * of_phi[1], misfit_b + of_b[1] - rest * of_phi[1]
        gradient, shape_gradient = rest * along_a - mean * along_b, along_a + along_b
        weight, cross, own = _beta_information(mean, rest, phi, of_a[2], of_b[2], of_phi[2])
        return Derivatives(
            value,
            gradient,
            weight - gradient * (rest - mean),
            shape_gradient,
            cross - gradient,
            own - shape_gradient,
        )

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        phi = exp(shape)
        mean, rest, _ = logistic(eta)
        of_a, of_b, of_phi = gamma_excess(mean * phi), gamma_excess(rest * phi), gamma_excess(phi)
        return _beta_information(mean, rest, phi, of_a[2], of_b[2], of_phi[2])
