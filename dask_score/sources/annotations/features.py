"""Features with the annotations that a job asks for, after any of their own."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from dask_score.errors import InputError, listing, suggestion
from dask_score.job import config
from dask_score.sources.annotations.table import AnnotationTable, plain
from dask_score.sources.base import FeatureSource
from dask_score.sources.features.wrapped import WrappedFeatures
from dask_score.sources.protocol import Input, InputRequest
from dask_score.storage import Location

# The columns of results.parquet, selected.csv and model.csv.
TAKEN_NAMES = frozenset(
    [
        *("response", "test", "feature", "feature_index", "n", "statistic", "df", "df_resid", "estimate", "std_error"),
        *("p_value", "neg_log10_p", "p_adjusted", "selected", "status", "feature_mean", "rank"),
        *("fitted_estimate", "fitted_std_error", "mean_event", "mean_other", "nonzero_event", "nonzero_other"),
    ]
)


def with_annotations(source: FeatureSource, opened: Input, job: config.Job, base: Location) -> FeatureSource:
    """Each entry is a column that the input keeps beside its features, or else a table. Warnings go to `opened`."""
    if not (entries := job.features.annotations):
        return source
    request = InputRequest([Location(job.features.path[0], job.storage_options)], job.features, base, staging=base)
    own = source.annotations(0, 1)
    origins = dict.fromkeys(own.column_names if own is not None else [], opened.where)
    parts: list[_StoredColumn | AnnotationTable] = []
    for entry in dict.fromkeys(entries):
        part = _open_entry(entry, source, opened, request)
        where = opened.where if isinstance(part, _StoredColumn) else str(part.location)
        for name in part.columns:
            if name in TAKEN_NAMES or name in origins:
                holder = f"the annotations of {origins[name]} have" if name in origins else "the results have"
                raise InputError(
                    f"features.annotations: {where} has a column {name!r}, and {holder} one already. "
                    "Rename it, or leave it out."
                )
            origins[name] = where
        parts.append(part)
    for part in parts:
        if isinstance(part, AnnotationTable):
            opened.warnings += part.join(source)
    return _Annotated(source, parts)


def _open_entry(
    entry: str, source: FeatureSource, opened: Input, request: InputRequest
) -> _StoredColumn | AnnotationTable:
    stored = opened.feature_columns()
    if entry in stored:
        return _StoredColumn(entry, plain(stored[entry](), entry, opened.where), source)
    location = request.resolve(entry)
    assert location is not None
    if stored and not location.exists():
        hint = suggestion(entry, stored) or f" Its features have the columns {listing(stored, 8)}."
        raise InputError(
            f"features.annotations: {location} is no file, and {entry!r} no column of {opened.where}.{hint}"
        )
    return AnnotationTable(location)


class _StoredColumn:
    """A column with a value for every stored feature, such as one of AnnData's var."""

    def __init__(self, name: str, values: pa.Array, source: FeatureSource) -> None:
        self.columns = [name]
        self._values = values
        self._source = source

    def rows(self, start: int, names: pa.Array) -> Sequence[pa.Array]:
        return [self._values.take(self._source.positions(start, start + len(names)))]


class _Annotated(WrappedFeatures):
    def __init__(self, source: FeatureSource, parts: Sequence[_StoredColumn | AnnotationTable]) -> None:
        super().__init__(source)
        self._parts = parts

    def annotations(self, start: int, stop: int) -> pa.Table:
        own = self.source.annotations(start, stop)
        columns = {} if own is None else dict(zip(own.column_names, own.columns, strict=True))
        names = self.names(start, stop)
        for part in self._parts:
            columns.update(zip(part.columns, part.rows(start, names), strict=True))
        return pa.table(columns)
