"""What kind of object a caller gave, told without importing the library that made it."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pyarrow as pa

from dask_score.errors import InputError


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_frame(value: Any) -> bool:
    """A DataFrame of pandas, or of a library that follows it, as Dask does."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "columns")


def is_table(value: Any) -> bool:
    """Of the forms that `known` gives, whether it has named columns."""
    return isinstance(value, pa.Table) or is_frame(value)


def table_columns(table: Any) -> dict[str, Any]:
    """For each name, the key under which the table has that column."""
    keys = table.column_names if isinstance(table, pa.Table) else table.columns
    return {str(key): key for key in keys}


def known(value: Any, role: str) -> Any:
    """The object, as Arrow if it comes from another library of tables. One of an unknown type is refused."""
    if type(value) is np.ndarray or library_of(value) == "pandas" or dask.is_dask_collection(value):
        return value
    if library_of(value) == "polars" and hasattr(type(value), "collect"):
        value = value.collect()
    if hasattr(type(value), "__arrow_c_stream__") or hasattr(type(value), "__arrow_c_array__"):
        return _as_arrow(value, role)
    if not _is_array_like(value) and not isinstance(value, Mapping):
        raise InputError(_unknown_type(value, role))
    return value


def _is_array_like(value: Any) -> bool:
    """NumPy would index its way through anything else that has a length, which can take minutes."""
    if isinstance(value, str | bytes):
        return False
    if isinstance(value, Sequence):
        first = value[0] if len(value) else None
        return not hasattr(type(first), "__len__") or isinstance(first, str | bytes) or _is_array_like(first)
    return is_sparse(value) or is_frame(value) or hasattr(value, "__array__") or hasattr(value, "__array_interface__")


def _unknown_type(value: Any, role: str) -> str:
    if isinstance(value, str | os.PathLike):
        return f"{role} must be the data, not a path. To screen files, use `dask_score.run`."
    return (
        f"{role} is of type {type(value).__name__}, which cannot be screened. Give an array of NumPy, SciPy, Dask or "
        "Zarr, or a table of pandas, Dask, Arrow, polars or DuckDB."
    )


def _as_arrow(value: Any, role: str) -> pa.Table | pa.ChunkedArray:
    try:
        if isinstance(value, pa.Table | pa.RecordBatch):
            table = pa.table(value) if isinstance(value, pa.RecordBatch) else value
        else:
            values = pa.chunked_array(value if hasattr(type(value), "__arrow_c_stream__") else [pa.array(value)])
            if not pa.types.is_struct(values.type):
                return _without_views(values)
            table = pa.Table.from_arrays(values.flatten(), [field.name for field in values.type])
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"{role} has a column of a type that Arrow does not support, such as Int128 ({error}). "
            "Cast it to Int64, Float64 or text."
        ) from None
    notes = table.schema.pandas_metadata or {}
    index = [name for name in notes.get("index_columns", []) if name in table.column_names]
    table = table.drop_columns(index)  # a stored index labels the rows
    return pa.Table.from_arrays([_without_views(column) for column in table.columns], table.column_names)


def _without_views(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Few of Arrow's functions take the string views of polars."""
    kind = values.type
    if pa.types.is_dictionary(kind) and kind.value_type == pa.string_view():
        return values.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
    if kind == pa.string_view():
        return values.cast(pa.large_string())
    return values.cast(pa.large_binary()) if kind == pa.binary_view() else values
