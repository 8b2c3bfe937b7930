"""What run.json says of each response, and its JSON form."""

from __future__ import annotations

import json
import math
import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dask_score import __version__
from dask_score.engine.preparation.prepare import Prepared
from dask_score.errors import listing
from dask_score.stats.model.model import NullModel

_NESTED = dict | list | tuple


def describe_response(model: NullModel, prepared: Prepared) -> dict[str, Any]:
    response, samples = model.response, model.samples
    names = prepared.level_names.get(response.name)
    event = names[1] if names and response.family_name == "binomial" else prepared.event_names.get(response.name)
    return {
        "family": response.family_name,
        "n": model.count,
        "event": event,
        "levels": dict(zip(names, map(int, model.level_counts), strict=True)) if names else None,
        "null_model": _describe_null_model(model, names or ()),
        "variance": "robust" if samples.robust else "model",
        "groups": model.group_count if samples.has_groups else None,
        "weights": samples.weight,
        "offset": samples.offset,
        "exposure": samples.exposure,
        "trials": samples.trials,
        "status": samples.status and prepared.coding.indicators[samples.status].column,
        "events": model.events,
        "censored": None if model.events is None else model.count - model.events,
        "ratio": model.family.ratio,
    }


def _describe_null_model(model: NullModel, level_names: Sequence[str]) -> dict[str, Any]:
    response, design, layout = model.response, model.design, model.layout
    coefficients = layout.by_predictor(model.parameters) @ design.unscaling.T * response.unit
    coefficients[:, 0] += response.origin
    labels = ["(intercept)", *(covariate.label for covariate in design.covariates)]
    values = coefficients.T if response.family_name == "multinomial" else coefficients[0]
    named = dict(zip(labels, values.tolist(), strict=True))
    if model.family.has_risk_sets:
        del named["(intercept)"]
    shapes = model.family.named_shapes(model.parameters[layout.shapes], level_names)
    return {
        "coefficients": named,
        "shape": {name: value * response.unit * response.unit for name, value in shapes.items()},
        "dispersion": model.dispersion,
    }


def complete_comparison(summary: Mapping[str, Any], task_seconds: Mapping[str, float]) -> None:
    """Add each test's rejection rate and time. A test's time is that of the passes it needs, summed over tasks."""
    shared = task_seconds.get("scan", 0.0) + task_seconds.get("refit", 0.0)
    for test, measures in summary["comparison"].items():
        for prefix, name in (("", test), ("lrt_", "lrt")):
            measures[f"{prefix}rejection_rate"] = summary["tests"][name]["rejection_rate"]
            measures[f"{prefix}seconds"] = shared + task_seconds.get(name, 0.0)


def untested_features(summaries: Mapping[str, Any]) -> list[str]:
    """A warning for each status that may hide a real association, from the series that has most of it."""
    causes = {
        "non_finite": "an infinite value. Make such values missing, or transform the feature",
        "not_converged": "a fit that did not converge. The score test needs no fit",
        "too_many_levels": "too many levels. Merge them, or list an ID under `features.exclude`",
    }
    series = [test for summary in summaries.values() for test in summary["tests"].values()]
    warnings = []
    for status, cause in causes.items():
        worst = max(series, key=lambda test: test["status_counts"].get(status, 0))
        if count := worst["status_counts"].get(status):
            names = listing(worst["examples"][status])
            names += f" and {count - 3:,} more" if count > 3 else ""
            warnings.append(f"{names} could not be tested, because of {cause}.")
    if untested := responses_without_a_test(summaries):
        warnings.append(f"For {listing(untested)}, no feature could be tested. {why_untested(summaries[untested[0]])}")
    return warnings


def responses_without_a_test(summaries: Mapping[str, Any]) -> list[str]:
    return [name for name, own in summaries.items() if not any(test["tested"] for test in own["tests"].values())]


def why_untested(summary: Mapping[str, Any]) -> str:
    statuses = next(iter(summary["tests"].values()))["status_counts"]
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items() if count)
    return f"The statuses are: {counts}. Check the features' values and missing codes, and which samples are kept."


def versions() -> dict[str, str]:
    libraries = ("dask", "distributed", "numba", "numpy", "scipy", "pyarrow", "zarr")
    used = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"dask-score": __version__, "python": platform.python_version(), **used}


def to_json(value: Any, indent: str = "") -> str:
    """Indented, with each innermost list or mapping on one line, and null for numbers that JSON lacks."""
    if isinstance(value, dict):
        if not _are_nested(value.values()):
            return json.dumps({str(key): _finite(item) for key, item in value.items()})
        opening, closing = "{", "}"
        entries = [(f"{json.dumps(str(key))}: ", item) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        if not _are_nested(value):
            return json.dumps([_finite(item) for item in value])
        opening, closing = "[", "]"
        entries = [("", item) for item in value]
    else:
        return json.dumps(_finite(value))
    inner = indent + "  "
    body = ",\n".join(inner + label + to_json(item, inner) for label, item in entries)
    return f"{opening}\n{body}\n{indent}{closing}"


def _are_nested(items: Iterable[Any]) -> bool:
    return any(isinstance(item, _NESTED) for item in items)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
