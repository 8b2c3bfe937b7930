"""The responses that the study draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special


def _inside_unit_interval(y: np.ndarray) -> np.ndarray:
    """A draw can round to 0 or 1, which the beta family refuses."""
    return np.clip(y, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)


# Each takes the generator, the scenario's parameters and n.
INDEPENDENT: dict[str, Callable[..., np.ndarray]] = {
    "binomial": lambda rng, p, n: rng.binomial(1, p, n),
    "gamma": lambda rng, shape, rate, n: rng.gamma(shape, 1 / rate, n),
    "beta": lambda rng, a, b, n: _inside_unit_interval(rng.beta(a, b, n)),
    "poisson": lambda rng, mean, n: rng.poisson(mean, n),
    "negative_binomial": lambda rng, mean, size, n: rng.negative_binomial(size, size / (size + mean), n),
    "weibull": lambda rng, shape, scale, n: scale * rng.weibull(shape, n),
}


def beta_driven_by(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _inside_unit_interval(rng.beta(special.expit(x), 1.0))


def positive_mixture(rng: np.random.Generator, n: int) -> np.ndarray:
    """Half Weibull (shape 2, scale 3) and half folded normal (mean 1, deviation 2)."""
    return np.where(rng.random(n) < 0.5, 3 * rng.weibull(2, n), np.abs(rng.normal(1, 2, n)))


def proportion_mixture(rng: np.random.Generator, n: int) -> np.ndarray:
    """Half logistic normal (0, 1) and half simplex (mean 0.3, dispersion 2), the latter by its numerical quantiles."""
    grid, mean = np.linspace(0, 1, 20_001)[1:-1], 0.3
    deviance = (grid - mean) ** 2 / (grid * (1 - grid) * (mean * (1 - mean)) ** 2)
    cumulative = np.cumsum((grid * (1 - grid)) ** -1.5 * np.exp(-deviance / (2 * 2.0)))
    simplex = np.interp(rng.random(n), cumulative / cumulative[-1], grid)
    return np.where(rng.random(n) < 0.5, special.expit(rng.standard_normal(n)), simplex)
