"""When a test is not to be trusted, and what to use instead."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dask_score.stats.features import Features
from dask_score.stats.model import NullModel
from dask_score.stats.outcome import Status

_RARE = 0.08  # an event rate below this skews the score enough to matter
_EXPECTED_EVENTS = 5
_DISPERSION = 1.25  # at this factor, a nominal 10⁻⁴ is really 5 × 10⁻⁴
_FEW_SAMPLES = 200
_FEW_AT_A_LEVEL = 25
_SAMPLES_FOR_A_PARAMETER = 10


def _event_rate(model: NullModel) -> float:
    if model.family.categorical:
        return float(model.level_counts.min() / model.count)
    return float(model.term_means[0] - model.family.lowest) if model.family.counts else 1.0


def may_be_fragile(model: NullModel, tests: Collection[str]) -> bool:
    """Whether events are rare, and the job has no test that copes with that."""
    remedy = "saddlepoint" if model.response.family_name == "binomial" else "lrt"
    return _event_rate(model) < _RARE and remedy not in tests and set(tests) != {"lrt"}


def fragile_features(model: NullModel, features: Features) -> np.ndarray:
    """The sparse or skewed features whose variance comes from samples among which few events are expected."""
    view = features.view(model)
    skewness, kurtosis = view.higher[:2] / view.used
    # For a rare indicator, n over the kurtosis is the number of samples at which it is 1.
    expected = _event_rate(model) * view.used / kurtosis
    return (view.status == Status.OK) & (expected < _EXPECTED_EVENTS) & ((np.abs(skewness) > 1.5) | (kurtosis > 10))


def cautions(model: NullModel, tests: Collection[str], fragile: int) -> list[str]:
    """Warnings about one response, in plain words."""
    name, family, found = model.response.name, model.family, []
    binomial = model.response.family_name == "binomial"
    if fragile:
        found.append(
            f"{name}: few events ({_event_rate(model):.2%} of samples) against {fragile:,} sparse or skewed features, "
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
    scarcest = int(model.level_counts.min()) if family.categorical else model.count
    few = (
        model.count < max(_FEW_SAMPLES, _SAMPLES_FOR_A_PARAMETER * len(model.parameters)) or scarcest < _FEW_AT_A_LEVEL
    )
    if few and "score" in tests and not {"lrt", "saddlepoint"} & set(tests):
        level = f", {scarcest:,} of them at the rarest level," if family.categorical else ""
        found.append(
            f"{name}: {model.count:,} samples{level} are too few for the score test's large-sample p-values. "
            f"Use the lrt{' or the saddlepoint' if binomial else ''} test."
        )
    elif model.count < _SAMPLES_FOR_A_PARAMETER * (len(model.parameters) + model.predictors) and "lrt" in tests:
        found.append(
            f"{name}: {model.count:,} samples are too few even for the lrt's large-sample p-values. "
            "Use fewer covariates, or the pearson or welch test."
        )
    return found
