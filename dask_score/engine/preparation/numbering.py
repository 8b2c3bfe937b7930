"""Numbers the groups of samples once, in the client, which then holds four bytes for each sample.

A task cannot do it by itself: it would need every label, or every event time, of which there may be millions.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from dask_score.engine.preparation.coding import Coding, Numbering, plain
from dask_score.sources.base import SampleSource
from dask_score.sources.samples.extra_columns import HeldColumn, WithExtraColumns
from dask_score.sources.samples.held import read_here
from dask_score.stats.fitting.risk_sets import risk_groups


def add_numberings(samples: WithExtraColumns, coding: Coding) -> None:
    for name in coding.numberings:
        numbered(samples, coding, name)


def numbered(samples: WithExtraColumns, coding: Coding, name: str) -> np.ndarray:
    """Each sample's number, from 0. Where its label or time is missing it is −1, and a mask leaves the sample out."""
    if name not in samples.columns:
        samples.columns[name] = HeldColumn(_numbers(samples.stored, coding, coding.numberings[name]).astype(np.int32))
    column = samples.columns[name]
    assert isinstance(column, HeldColumn)
    return column.values


def _numbers(samples: SampleSource, coding: Coding, numbering: Numbering) -> np.ndarray:
    names = [numbering.column] if numbering.status is None else [numbering.column, numbering.status]
    table = pa.concat_tables(read_here(samples, range(samples.rows), coding.sources(names)))
    if numbering.by_risk_sets:
        events = np.ones(samples.rows) if numbering.status is None else coding(table, numbering.status)
        return risk_groups(coding(table, numbering.column), events)
    import pyarrow.compute as pc

    labels = plain(table.column(numbering.column))
    if pa.types.is_floating(labels.type):
        labels = pc.if_else(pc.is_nan(labels), None, pc.add(labels, 0.0))  # −0 is 0
    # In the order of first sight, so that the results do not depend on the labels.
    return np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in labels.dictionary_encode().chunks])
