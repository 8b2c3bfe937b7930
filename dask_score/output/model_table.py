"""The models of a stepwise search, as model.csv and in run.json."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from dask_score.engine.search.state import Member, Search, SearchRules
from dask_score.engine.search.stepwise import column_of
from dask_score.sources.base import FeatureSource

SCHEMA = pa.schema(
    [
        ("response", pa.string()),
        ("rank", pa.int64()),
        ("feature", pa.string()),
        ("feature_index", pa.int64()),
        *((name, pa.float64()) for name in ("statistic", "df", "neg_log10_p", "estimate", "std_error")),
    ]
)


def _identify(features: FeatureSource, feature: int) -> dict[str, Any]:
    name, position = features.names(feature, feature + 1)[0].as_py(), features.positions(feature, feature + 1)[0]
    return {"feature": str(name), "feature_index": int(position)}


def _estimate(response: str, search: Search, member: Member) -> dict[str, float]:
    columns, estimates = [covariate.column for covariate in search.null.design.covariates], search.estimates
    if estimates is None or member.indicators is not None or column_of(response, member) not in columns:
        return {"estimate": math.nan, "std_error": math.nan}
    at = columns.index(column_of(response, member))
    return {"estimate": float(estimates.estimate[at]), "std_error": float(estimates.std_error[at])}


def model_rows(response: str, search: Search, features: FeatureSource) -> list[dict[str, Any]]:
    members = search.members if search.separating is None else (*search.members, search.separating)
    return [
        {
            "response": response,
            "rank": rank,
            **_identify(features, member.feature),
            "statistic": float(member.test.statistic),
            "df": float(member.test.df),
            "neg_log10_p": float(member.test.neg_log10_p),
            **_estimate(response, search, member),
        }
        for rank, member in enumerate(members, start=1)
    ]


def model_table(searches: Mapping[str, Search], features: FeatureSource) -> pa.Table:
    rows = [row for response, search in searches.items() for row in model_rows(response, search, features)]
    return pa.Table.from_pylist(rows, SCHEMA)


def describe_search(response: str, search: Search, rules: SearchRules, features: FeatureSource) -> dict[str, Any]:
    steps = [
        {
            "run": move.run,
            "action": move.action,
            **_identify(features, move.feature),
            "neg_log10_p": float(move.neg_log10_p),
            "candidates": move.candidates,
            "remaining": move.remaining,
            "stand_in_count": move.stand_in_count,
            "stand_ins": [
                {"feature": _identify(features, feature)["feature"], "neg_log10_p": evidence}
                for feature, evidence in move.stand_ins
            ],
        }
        for move in search.moves
    ]
    model = model_rows(response, search, features)
    return {
        "alpha": rules.alpha,
        "runs": rules.runs,
        "max_features": rules.max_features,
        "model": model,
        "steps": steps,
    }
