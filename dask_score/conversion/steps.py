"""What the conversions of tables and of arrays share: the request, and the copying of names and columns."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import pyarrow as pa

from dask_score.conversion.zarr_writer import GroupWriter
from dask_score.errors import ScreeningWarning
from dask_score.job import config
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.protocol import InputRequest
from dask_score.storage import Location

_NAMES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Conversion:
    input: InputRequest
    # Called only once the source has opened, so that a mistake in it leaves an earlier conversion alone.
    writing: Callable[[], AbstractContextManager[GroupWriter]]
    annotations: Sequence[str] | None = None  # of a transposed table; None: detected

    @property
    def source(self) -> Location:
        return self.input.locations[0]

    @property
    def spec(self) -> config.Features:
        assert isinstance(self.input.section, config.Features)
        return self.input.section


def warn(message: str) -> None:
    warnings.warn(message, ScreeningWarning, stacklevel=4)


def write_ids(name: str, ids: pa.Array, group: GroupWriter) -> None:
    group.column(name, ids.type).append(ids)
    group.mark["id"] = name


def copy_names(features: FeatureSource, group: GroupWriter) -> None:
    names = group.feature_names()
    for start in range(0, features.shape[1], _NAMES_AT_ONCE):
        names.append(features.names(start, min(start + _NAMES_AT_ONCE, features.shape[1])))


def copy_annotations(features: FeatureSource, group: GroupWriter) -> None:
    for start in range(0, features.shape[1], _NAMES_AT_ONCE):
        piece = features.annotations(start, min(start + _NAMES_AT_ONCE, features.shape[1]))
        if piece is None:
            return
        for name, values in zip(piece.column_names, piece.columns, strict=True):
            if name not in group.annotations:
                group.annotation(name, values.type)
            group.annotations[name].append(values)


def copy_columns(samples: SampleSource, names: Sequence[str], group: GroupWriter) -> None:
    for name in names:
        column = group.column(name, samples.schema.field(name).type)
        for piece in samples.reader(range(samples.rows), [name])():
            column.append(piece[name])
        column.finish()
