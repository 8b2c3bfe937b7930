"""When a test is not to be trusted, and what to use instead."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.features import Features
from dask_score.stats.outcome import Status

_EXPECTED_EVENTS = 5
_DISPERSION = 1.25  # at this factor, a nominal 10⁻⁴ is really 5 × 10⁻⁴
_FEW_SAMPLES = 200
_FEW_AT_A_LEVEL = 25
_SAMPLES_FOR_A_PARAMETER = 10


def _rarity(model: NullModel) -> float:
    """The residuals' excess kurtosis. For rare events it is one over their rate."""
    if model.family.categorical:
        rate = model.level_counts.min() / model.count
        return float(1 / (rate * (1 - rate)) - 6)
    return model.count * (model.dispersion_error / model.dispersion) ** 2 - 2


def may_be_fragile(model: NullModel, tests: Collection[str]) -> bool:
    """Whether a few samples carry the response's variance, and the job has no test that copes with that."""
    remedy, rarity = "saddlepoint" if model.response.family_name == "binomial" else "lrt", _rarity(model)
    # With many samples, a mildly skewed response is at risk only from features that are set in under 0.1% of them.
    at_risk = rarity > 8 or rarity > max(1, model.count / 5000)
    return at_risk and remedy not in tests and set(tests) != {"lrt"} and not model.family.least_squares


def fragile_features(model: NullModel, features: Features) -> np.ndarray:
    """The sparse or skewed features whose variance comes from samples among which few events are expected."""
    view = features.view(model)
    skewness, kurtosis = view.higher[:2] / view.used
    # For a rare indicator, n over the kurtosis is the number of samples at which it is 1.
    expected = view.used / kurtosis / _rarity(model)
    return (view.status == Status.OK) & (expected < _EXPECTED_EVENTS) & ((np.abs(skewness) > 1.5) | (kurtosis > 10))


def cautions(model: NullModel, tests: Collection[str], fragile: int) -> list[str]:
    """Warnings about one response, in plain words."""
    name, family, found = model.response.name, model.family, []
    binomial = model.response.family_name == "binomial"
    if model.may_have_local_maxima:
        found.append(
            f"{name}: so skewed that its {model.response.family_name} likelihood may have several maxima, "
            "of which a fit can miss the best. Use gamma."
        )
    if fragile:
        found.append(
            f"{name}: few {'events' if family.categorical or family.counts else 'extreme values'} against "
            f"{fragile:,} sparse or skewed feature{'s' * (fragile > 1)}, "
            f"whose p-values may be far too small. Use the {'saddlepoint' if binomial else 'lrt'} test."
        )
    ratio = model.dispersion
    distinct = abs(ratio - 1) > 3 * model.dispersion_error or ratio > 2
    if (
        not 1 / _DISPERSION < ratio < _DISPERSION
        and distinct
        and not family.categorical
        and {"score", "lrt"} & set(tests)
    ):
        kind, effect, remedy = ("over", "small", family.alternative) if ratio > 1 else ("under", "large", "gaussian")
        found.append(
            f"{name}: {kind}dispersed, with {ratio:.3g} times the variance that {model.response.family_name} implies, "
            f"so p-values are too {effect}. Use {remedy}, or the pearson test."
        )
    scarcest = int(model.level_counts.min()) if family.categorical else _FEW_AT_A_LEVEL
    few = (
        model.count < max(_FEW_SAMPLES, _SAMPLES_FOR_A_PARAMETER * len(model.parameters)) or scarcest < _FEW_AT_A_LEVEL
    )
    if few and "score" in tests and not {"lrt", "saddlepoint"} & set(tests):
        counted = (
            f"{scarcest:,} samples at its rarest level" if scarcest < _FEW_AT_A_LEVEL else f"{model.count:,} samples"
        )
        found.append(
            f"{name}: {counted} are too few for the score test, which wants {_FEW_SAMPLES} in all, "
            f"{_FEW_AT_A_LEVEL} at each level and {_SAMPLES_FOR_A_PARAMETER} for each parameter. Use `tests: [lrt]`."
        )
    elif model.count < _SAMPLES_FOR_A_PARAMETER * (len(model.parameters) + model.predictors) and "lrt" in tests:
        found.append(
            f"{name}: {model.count:,} samples are too few even for the lrt's large-sample p-values. "
            "Use fewer covariates, or the pearson or welch test."
        )
    return found
