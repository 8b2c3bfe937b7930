"""Reads the parts of format 1, whose tree.json names the classes and fields of the first release."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dask_score.engine.blocks import Timed
from dask_score.engine.grid import Grid
from dask_score.engine.preparation.coding import Coding
from dask_score.engine.preparation.prepare import Prepared, Setup
from dask_score.engine.preparation.profiles import Place, Profile
from dask_score.sources.text import composed_word
from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.model.design import Covariate, Design, DesignFit, Mask
from dask_score.stats.model.model import CodedResponse, NullModel, counts_of_levels
from dask_score.stats.model.samples import Samples
from dask_score.stats.onepass.moments import Moments
from dask_score.stats.outcome import Outcome
from dask_score.stats.steps import Summaries
from dask_score.stats.study import Findings, Series, Study

INDEX = "tree.json"
# A block's summary from the one pass. Those of later passes belong to a fit in mid-iteration, which is done again.
FIRST_PASS = re.compile(r"(?P<work>strip-[^.]+)\.0-[0-9a-f]{12}\.(?P<block>\d+)")

Fields = Mapping[str, Any]


def _in_order(make: Callable[..., Any], names: str) -> Callable[[Fields], Any]:
    return lambda old: make(*(old[name] for name in names.split()))


def _response(old: Fields) -> CodedResponse:
    levels = old["predictors"] + 1 if old["family_name"] in ("binomial", "multinomial") else 0
    return CodedResponse(
        old["name"], old["family_name"], old["name"], levels, old["typical"], old["origin"], old["unit"]
    )


def _null_model(old: Fields) -> NullModel:
    level_counts = counts_of_levels(old["term_means"], old["count"]) if old["response"].levels else np.zeros(0)
    return NullModel(
        old["response"],
        Samples(old["design"]),
        old["parameters"],
        count=old["count"],
        statistic_means=old["term_means"],
        information=old["information"],
        dispersion=old["dispersion"],
        dispersion_error=old["dispersion_error"],
        level_counts=level_counts,
    )


def _coding(old: Fields) -> Coding:
    """It kept levels as the input spelled them, and text is now read in Unicode's composed form."""
    levels = {}
    for column, stored in old["levels"].items():
        levels[column] = tuple(composed_word(level) if isinstance(level, str) else level for level in stored)
        if len(set(levels[column])) < len(stored):
            raise ValueError(f"two levels of {column!r} differ only in their Unicode form, and now count as one")
    return Coding(levels)


def _profile(old: Fields) -> Profile:
    fraction = old["fraction"] and Place(*old["fraction"])
    return Profile(old["count"], old["mean"], Place(*old["lowest"]), Place(*old["highest"]), fraction, old["levels"])


def _outcome(old: Fields) -> Outcome:
    """It did not keep the features' means."""
    names = ("n", "statistic", "df", "df_resid", "estimate", "std_error", "neg_log10_p", "status")
    return Outcome(*(old[name] for name in names), feature_mean=np.full(len(old["n"]), np.nan))  # type: ignore[misc]


def _moments(old: Fields) -> Summaries:
    """The multipliers stood in today's order, and the one pass had no other step."""
    return Summaries((_in_order(Moments, "group_of total centre unit linear squared higher absent infinite")(old),))


_RECORDS: dict[str, Callable[[Fields], Any]] = {
    "Timed": _in_order(Timed, "value seconds"),
    "Summaries": _in_order(Summaries, "members"),
    "Moments": _moments,
    "Curvature": _in_order(Curvature, "gain gradient matrix quartic"),
    "Spread": _in_order(CoMoments, "count mean scatter"),
    "Profile": _profile,
    "Findings": lambda old: Findings(old["outcomes"], old["fragile"], has_means=False),
    "Outcome": _outcome,
    "Prepared": _in_order(Prepared, "study coding level_names notes warnings"),
    "Coding": _coding,
    "Layout": _in_order(Grid, "row_edges column_edges"),
    "Study": _in_order(Study, "series models missing code"),
    "Series": _in_order(Series, "test model"),
    "NullModel": _null_model,
    "Response": _response,
    "Design": lambda old: Design(Mask(old["required"]), old["covariates"], old["mean"], old["whitening"]),
    "DesignFit": _in_order(DesignFit, "design count redundant"),
    "Covariate": _in_order(Covariate, "column label level origin unit"),
}


def build(tree: Any, array: Callable[[Fields], np.ndarray]) -> Any:
    def built(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(built, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return array(node)
        fields = {key: built(item) for key, item in node["fields"].items()}
        return _RECORDS[node["record"]](fields) if "record" in node else fields

    return Setup(*built(tree)) if isinstance(tree, list) else built(tree)
