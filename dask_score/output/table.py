"""The result table: one row for each response, test and feature."""

from __future__ import annotations

from dataclasses import fields
from functools import lru_cache
from typing import Any

import pyarrow as pa

from dask_score.output.ranking import Verdicts
from dask_score.sources.base import FeatureSource
from dask_score.stats.outcome import STATUS_NAMES, Outcome
from dask_score.stats.selection import probability
from dask_score.stats.study import Series

_NUMBERS = ("statistic", "df", "df_resid", "estimate", "std_error", "p_value", "neg_log10_p", "p_adjusted")
SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("response", "test", "feature")),
        ("feature_index", pa.int64()),
        ("n", pa.int64()),
        *((name, pa.float64()) for name in _NUMBERS),
        ("selected", pa.bool_()),
        ("status", pa.string()),
        ("feature_mean", pa.float64()),
    ]
)


class RowMaker:
    def __init__(self, features: FeatureSource) -> None:
        self._features = features
        self._described = lru_cache(maxsize=1)(self._describe)  # where a series is one piece, all series share it
        annotations = features.annotations(0, 1)
        self.schema = SCHEMA if annotations is None else pa.schema([*SCHEMA, *annotations.schema])

    def _describe(self, start: int, stop: int) -> dict[str, Any]:
        """The columns that depend on the feature alone."""
        columns = {
            "feature": self._features.names(start, stop).cast(pa.string()),
            "feature_index": self._features.positions(start, stop),
        }
        if (annotations := self._features.annotations(start, stop)) is not None:
            columns.update(zip(annotations.column_names, annotations.columns, strict=True))
        return columns

    def __call__(self, series: Series, first: int, outcome: Outcome, verdicts: Verdicts) -> pa.Table:
        """The rows of the features from `first` on."""
        count = len(outcome.n)
        columns = {
            **{field.name: getattr(outcome, field.name) for field in fields(outcome)},
            **self._described(first, first + count),
            "response": pa.repeat(series.response, count),
            "test": pa.repeat(series.test, count),
            "p_value": probability(outcome.neg_log10_p),
            **verdicts._asdict(),
            "status": pa.array(STATUS_NAMES).take(outcome.status),
        }
        return pa.table([columns[name] for name in self.schema.names], schema=self.schema)
