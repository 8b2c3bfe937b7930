"""Which Arrow types hold text, and how other values are spelt as names, IDs or levels."""

from __future__ import annotations

import unicodedata

import numpy as np
import pyarrow as pa

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())
_UUID_BYTES = 16
_UUID_LETTERS = 36
_UUID_DIGIT_PLACES = np.delete(np.arange(_UUID_LETTERS), [8, 13, 18, 23])


def value_type(kind: pa.DataType) -> pa.DataType:
    """The type of a dictionary's labels, or else the type itself."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    """Bytes count too: older Parquet writers do not mark their strings."""
    return value_type(kind) in _TEXT_TYPES


def is_uuid(kind: pa.DataType) -> bool:
    """Without the writer's Arrow schema, a UUID column of Parquet reads as plain 16 bytes."""
    return getattr(kind, "storage_type", kind) == pa.binary(_UUID_BYTES)


def one_array(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def decoded(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Categories as their values."""
    return values.cast(value_type(values.type))


def as_labels(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Categories as their values, and floats as integers if all are whole: pandas stores integers with gaps so."""
    values = decoded(values)
    if is_uuid(values.type):
        return _spelled_uuids(one_array(values))
    if not pa.types.is_floating(values.type):
        return values
    import pyarrow.compute as pc

    values = pc.if_else(pc.is_nan(values), None, values)
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def _spelled_uuids(uuids: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    uuids = getattr(uuids, "storage", uuids)
    stored = memoryview(uuids.buffers()[1] or b"")[uuids.offset * _UUID_BYTES :][: len(uuids) * _UUID_BYTES]
    letters = np.full((len(uuids), _UUID_LETTERS), ord("-"), np.uint8)
    letters[:, _UUID_DIGIT_PLACES] = np.frombuffer(stored.hex().encode(), np.uint8).reshape(-1, 2 * _UUID_BYTES)
    spelled = pa.Array.from_buffers(pa.binary(_UUID_LETTERS), len(uuids), [None, pa.py_buffer(letters)])
    return pc.if_else(uuids.is_valid(), spelled.cast(pa.string()), None)


def rounded_label(values: pa.Array | pa.ChunkedArray) -> float | None:
    """A float so large that it stands for several whole numbers, and so could match another sample's ID."""
    if not pa.types.is_floating(values.type):
        return None
    import pyarrow.compute as pc

    largest = pc.max(pc.abs(values)).as_py() or 0.0
    return largest if largest >= 2 ** (np.finfo(values.type.to_pandas_dtype()).nmant + 1) else None


def as_text(values: pa.Array | pa.ChunkedArray, large: bool = False) -> pa.Array:
    """Names or IDs in one array. A whole number reads 12 even where it is stored as a float."""
    return one_array(as_labels(values).cast(pa.large_string() if large else pa.string()))


def composed_word(word: str) -> str:
    """The word in Unicode's composed form (NFC). macOS writes é as e and an accent, which looks the same."""
    return unicodedata.normalize("NFC", word)


def composed(words: pa.Array) -> pa.Array:
    """The same for an array of strings. It is the array itself if all are ASCII."""
    import pyarrow.compute as pc

    unusual = pc.invert(pc.string_is_ascii(words)).fill_null(False)
    if not unusual.true_count:
        return words
    # Older versions of Arrow's own `utf8_normalize` decompose but never compose.
    mended = [composed_word(word) for word in words.filter(unusual).to_pylist()]
    return pc.replace_with_mask(words, unusual, pa.array(mended, words.type))
