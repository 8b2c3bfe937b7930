"""Rows pair by position, so the indexes of pandas and Dask objects must not say otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dask
import pandas as pd

# Of two Dask objects this many rows are compared. Against a pandas object all are.
_MOST_LAZY_ROWS = 2**22


def index_mismatch(objects: Mapping[str, Any]) -> str | None:
    """A message if two of these objects, given by name, label their rows differently. Others than frames pass."""
    labelled = {name: data for name, data in objects.items() if _has_index(data)}
    if len(labelled) < 2:
        return None
    lengths = [len(data) for data in labelled.values() if not dask.is_dask_collection(data)]
    rows = max(lengths, default=_MOST_LAZY_ROWS)
    indexes = {name: index for name, data in labelled.items() if (index := _index(data, rows)) is not None}
    first_name = next(iter(indexes), "")
    for name, index in indexes.items():
        is_lazy = dask.is_dask_collection(labelled[name]) or dask.is_dask_collection(labelled[first_name])
        if _conflict(index, indexes[first_name], is_lazy):
            sorting = " Dask's `from_pandas` sorts the rows by their index, unless `sort=False`." if is_lazy else ""
            return (
                f"The index of {name!r} differs from that of {first_name!r}, and rows pair by position.{sorting} "
                "Put them in one order with .reindex or .loc, or pass the bare .values to pair them as they stand."
            )
    return None


def _has_index(data: Any) -> bool:
    if dask.is_dask_collection(data):
        return hasattr(type(data), "npartitions") and hasattr(type(data), "loc")
    return isinstance(data, pd.Series | pd.DataFrame)


def _index(data: Any, rows: int) -> pd.Index | None:
    """The labels of the first rows. None where each partition merely counts its own."""
    if not dask.is_dask_collection(data):
        return data.index
    waiting = data.index.to_delayed()
    parts: list[pd.Index] = []
    while waiting and sum(map(len, parts)) < rows:
        count = max(len(parts), 8)
        parts += dask.compute(*waiting[:count])
        waiting = waiting[count:]
    parts = [part for part in parts if len(part)]
    if not parts or (len(parts) > 1 and all(_counts_rows(part) for part in parts)):
        return None
    return parts[0].append(parts[1:])[:rows]


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _conflict(index: pd.Index, other: pd.Index, is_lazy: bool) -> bool:
    if len(index) != len(other) or index.equals(other):
        return False
    if not _counts_rows(index) and not _counts_rows(other):
        return True
    # One side was numbered afresh, which says nothing unless the other holds just those numbers.
    if is_lazy and not (index.is_unique and other.is_unique):
        return False
    return bool(index.isin(other).all())
