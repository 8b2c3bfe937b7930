"""Which Arrow types hold text, and how other values are spelt as names or IDs."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def is_text(kind: pa.DataType) -> bool:
    """Bytes count too: older Parquet writers do not mark their strings."""
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in _TEXT_TYPES


def as_labels(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Categories as their values, and floats as integers if all are whole: pandas stores integers with gaps so."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if not pa.types.is_floating(values.type):
        return values
    import pyarrow.compute as pc

    values = pc.if_else(pc.is_nan(values), None, values)
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def rounded_label(values: pa.Array | pa.ChunkedArray) -> float | None:
    """A float so large that it stands for several whole numbers, and so could match another sample's ID."""
    if not pa.types.is_floating(values.type):
        return None
    import pyarrow.compute as pc

    largest = pc.max(pc.abs(values)).as_py() or 0.0
    return largest if largest >= 2 ** (np.finfo(values.type.to_pandas_dtype()).nmant + 1) else None


def as_text(values: pa.Array | pa.ChunkedArray, large: bool = False) -> pa.Array:
    """Names or IDs in one array. A whole number reads 12 even where it is stored as a float."""
    text = as_labels(values).cast(pa.large_string() if large else pa.string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
