"""Readers of Dask collections are `Delayed`, and so is whatever is made from one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask


def built(make: Callable[..., Any], *fields: Any) -> Any:
    """`make(*fields)`, or a Delayed that gives it if any field is one."""
    if not any(dask.is_dask_collection(field) for field in fields):
        return make(*fields)
    # Wrapped, so that Dask does not take ranges and readers apart.
    wrapped = [field if dask.is_dask_collection(field) else dask.delayed(field, traverse=False) for field in fields]
    return dask.delayed(make)(*wrapped)


def computed(value: Any) -> Any:
    return value.compute() if dask.is_dask_collection(value) else value
