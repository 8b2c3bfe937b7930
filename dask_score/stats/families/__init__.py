"""The registry of families."""

from dask_score.stats.families import categorical, continuous, counts
from dask_score.stats.families.base import Family

FAMILIES: dict[str, Family] = {
    "gaussian": continuous.Gaussian(),
    "binomial": categorical.Binomial(),
    "multinomial": categorical.Multinomial(),
    "poisson": counts.Poisson(),
    "truncated_poisson": counts.TruncatedPoisson(),
    "geometric": counts.Geometric(),
    "negative_binomial": counts.NegativeBinomial(),
    "exponential": continuous.Exponential(),
    "gamma": continuous.Gamma(),
    "inverse_gaussian": continuous.InverseGaussian(),
    "weibull": continuous.Weibull(),
    "beta": continuous.Beta(),
}

__all__ = ["FAMILIES", "Family"]
