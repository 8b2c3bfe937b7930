"""The registry of families."""

from dask_score.stats.families import categorical, continuous, counts, ordinal, survival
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
    "quasi_poisson": counts.QuasiPoisson(),
    "quasi_binomial": categorical.QuasiBinomial(),
    "zero_inflated_poisson": counts.ZeroInflatedPoisson(),
    "ordinal": ordinal.Ordinal(),
    "cox": survival.Cox(),
}

# The form that a family takes when its response has a second column.
_VARIANTS: dict[tuple[str, str], Family] = {
    ("binomial", "trials"): categorical.Shares(),
    ("exponential", "status"): survival.CensoredExponential(),
    ("weibull", "status"): survival.CensoredWeibull(),
}


def family_named(name: str, trials: str | None = None, status: str | None = None) -> Family:
    """For a response with these other columns."""
    return _VARIANTS.get((name, "trials" if trials else "status" if status else ""), FAMILIES[name])


__all__ = ["FAMILIES", "Family", "family_named"]
