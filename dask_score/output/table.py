"""The result table: one row for each response, test and feature."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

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
    ]
)


class RowMaker:
    def __init__(self, features: FeatureSource) -> None:
        @lru_cache(maxsize=1)  # where a series is one piece, all series share them
        def keys(start: int, stop: int) -> tuple[pa.Array, pa.Array]:
            return features.names(start, stop).cast(pa.string()), pa.array(features.positions(start, stop), pa.int64())

        self._keys = keys

    def __call__(
        self, series: Series, first: int, outcome: Outcome, p_adjusted: np.ndarray, selected: np.ndarray
    ) -> pa.Table:
        """The rows of the features from `first` on. The last two arguments cover all features."""
        count = len(outcome.n)
        part = slice(first, first + count)
        columns: Sequence[object] = [
            pa.repeat(series.response, count),
            pa.repeat(series.test, count),
            *self._keys(first, first + count),
            *(outcome.n, outcome.statistic, outcome.df, outcome.df_resid, outcome.estimate, outcome.std_error),
            *(probability(outcome.neg_log10_p), outcome.neg_log10_p, p_adjusted[part], selected[part]),
            pa.array(STATUS_NAMES).take(outcome.status),
        ]
        return pa.table(columns, schema=SCHEMA)
