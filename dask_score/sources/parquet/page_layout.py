"""Compiled loops over the headers of Parquet pages, which find where each page's parts lie.

The bytes may be damaged, so every position is checked before it is read.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from dask_score.stats.kernels.compiled import at, inline, kernel


class Codec(IntEnum):
    UNCOMPRESSED = 0
    SNAPPY = 1
    ZSTD = 2


_FIELDS = (
    # As the page's header has them
    "kind",
    "size",
    "stored_size",
    "checksum",
    "values",
    "encoding",
    "marks_encoding",  # in version 1. The marks tell which rows are present, and so have a code.
    "marks_size",  # in version 2, where the marks lead the body and are never compressed
    "repeats_size",
    "is_compressed",
    # In the stored bytes
    "body_start",
    # What follows those marks: in the decompressed bytes if it `is_compressed`, or else in the stored ones
    "start",
    "stop",
    # How far the page has been read
    "rows_read",
    "codes_read",
)
PAGE = np.dtype([(name, np.int64) for name in _FIELDS])
_CHUNK_FIELDS = (
    # As the footer has them, with the place counted in the stored bytes
    "start",
    "stop",
    "rows",
    "is_nullable",
    # Numbers among the pages
    "dictionary_page",
    "next_page",  # the first that has rows left
    "stop_page",
)
CHUNK = np.dtype([(name, np.int64) for name in _CHUNK_FIELDS])  # one column of a row group
ABSENT = -(2**40)  # a field that the header lacks
UNREADABLE = -1

# The format's numbers for its kinds of page and its encodings.
DATA_PAGE, DICTIONARY_PAGE, DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
# The types of Thrift's compact protocol that occur in a header.
_STOP, _TRUE, _FALSE, _INT32, _INT64, _BINARY, _STRUCT = 0, 1, 2, 5, 6, 8, 12
_DATA_FIELD, _DICTIONARY_FIELD, _DATA_V2_FIELD = 5, 7, 8


@inline
def byte_at(data: np.ndarray, position: int) -> int:
    return int(np.int64(data[position]))  # in Numba, `int` alone would not widen it


@inline
def varint_at(data: np.ndarray, position: int, stop: int) -> tuple[int, int]:
    """A number in seven bits to a byte, and the position after it. That is beyond `stop` if the number is cut short."""
    value = 0
    for shift in range(0, 56, 7):
        if position >= stop:
            break
        byte = byte_at(data, position)
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    return 0, stop + 1


@inline
def _set_field(header: np.void, depth: int, outer: int, inner: int, value: int) -> None:
    """The fields have their numbers in the format's `PageHeader`, and in the header of each kind within it."""
    if depth == 0:
        if outer == 1:
            header["kind"] = value
        elif outer == 2:
            header["size"] = value
        elif outer == 3:
            header["stored_size"] = value
        elif outer == 4:
            header["checksum"] = value
    elif depth == 1 and outer in (_DATA_FIELD, _DICTIONARY_FIELD):
        if inner == 1:
            header["values"] = value
        elif inner == 2:
            header["encoding"] = value
        elif inner == 3:
            header["marks_encoding"] = value
    elif depth == 1 and outer == _DATA_V2_FIELD:
        if inner == 1:
            header["values"] = value
        elif inner == 4:
            header["encoding"] = value
        elif inner == 5:
            header["marks_size"] = value
        elif inner == 6:
            header["repeats_size"] = value
        elif inner == 7:
            header["is_compressed"] = value


@inline
def _read_header(data: np.ndarray, position: int, header: np.void) -> bool:
    header["kind"] = header["size"] = header["stored_size"] = header["checksum"] = header["values"] = ABSENT
    header["encoding"] = header["marks_encoding"] = header["marks_size"] = header["repeats_size"] = ABSENT
    header["is_compressed"] = True
    depth = outer = inner = 0
    while position < len(data):
        step, kind = divmod(byte_at(data, position), 16)
        position += 1
        if kind == _STOP:
            if depth == 0:
                header["body_start"] = position
                sizes = header["size"], header["stored_size"], header["values"]
                return bool(min(sizes) >= 0 and max(sizes) < 2**31)
            depth -= 1
            continue
        if step == 0:  # the field's number follows in full, which no header needs
            return False
        if depth == 0:
            outer, inner = outer + step, 0
        elif depth == 1:
            inner += step
        if kind == _STRUCT:
            depth += 1
        elif kind == _BINARY:
            length, position = varint_at(data, position, len(data))
            position += length
        elif kind in (_INT32, _INT64):
            zigzag, position = varint_at(data, position, len(data))
            _set_field(header, depth, outer, inner, (zigzag >> 1) ^ -(zigzag & 1))
        elif kind in (_TRUE, _FALSE):
            _set_field(header, depth, outer, inner, int(kind == _TRUE))
        else:
            return False
    return False


@inline
def _is_usual(page: np.void, is_dictionary: bool, is_nullable: bool) -> bool:
    """Whether it is a dictionary of plain labels where one is due, and otherwise holds codes."""
    if is_dictionary:
        return bool(page["kind"] == DICTIONARY_PAGE and page["encoding"] in (_PLAIN, _PLAIN_DICTIONARY))
    if page["encoding"] not in (_RLE_DICTIONARY, _PLAIN_DICTIONARY):
        return False
    if page["kind"] == DATA_PAGE_V2:
        return bool(page["repeats_size"] == 0 and 0 <= page["marks_size"] <= min(page["size"], page["stored_size"]))
    return bool(page["kind"] == DATA_PAGE and (page["marks_encoding"] == _RLE or not is_nullable))


@inline
def _count_pages(stored: np.ndarray, chunk: np.void, header: np.void) -> int:
    """Their number, or UNREADABLE unless the headers lead from the chunk's start exactly to its end."""
    position, count = chunk["start"], 0
    while position < chunk["stop"]:
        if not _read_header(stored, position, header):
            return UNREADABLE
        position = header["body_start"] + header["stored_size"]
        count += 1
    return count if count and position == chunk["stop"] <= len(stored) else UNREADABLE


@inline
def _describe_pages(stored: np.ndarray, chunk: np.void, pages: np.ndarray) -> bool:
    """Returns whether the first page is a dictionary and the rest hold the codes of all the rows."""
    position, rows = chunk["start"], 0
    for number in range(chunk["dictionary_page"], chunk["stop_page"]):
        page, is_dictionary = pages[number], number == chunk["dictionary_page"]
        _read_header(stored, position, page)
        if not _is_usual(page, is_dictionary, chunk["is_nullable"]):
            return False
        if page["kind"] != DATA_PAGE_V2:
            page["marks_size"], page["is_compressed"] = 0, True
        page["rows_read"] = page["codes_read"] = 0
        position = page["body_start"] + page["stored_size"]
        rows += 0 if is_dictionary else page["values"]
    return bool(rows == chunk["rows"])


@inline
def _join_compressed(stored: np.ndarray, codec: int, pages: np.ndarray, stream: np.ndarray) -> tuple[int, int]:
    """Returns the stream's size before and after decompression."""
    joined = size = 0
    for page in pages:
        page["is_compressed"] = page["is_compressed"] != 0 and codec != Codec.UNCOMPRESSED.value
        start, stop = page["body_start"] + page["marks_size"], page["body_start"] + page["stored_size"]
        if not page["is_compressed"]:
            if page["size"] != page["stored_size"]:
                return 0, UNREADABLE
            page["start"], page["stop"] = start, stop
            continue
        rest = page["size"] - page["marks_size"]
        if codec == Codec.SNAPPY.value:  # a stream starts with its size, and then refers only to what lies just behind
            stated, start = varint_at(stored, start, stop)
            if stated != rest or start > stop:
                return 0, UNREADABLE
        source, target = at(stored, start), at(stream, joined)
        for i in range(stop - start):
            target[i] = source[i]
        page["start"], page["stop"] = size, size + rest
        joined += stop - start
        size += rest
    return joined, size


@kernel("chunks")
def lay_out(stored: np.ndarray, codec: int, chunks: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Describe the pages of these chunks, which must not overlap, and join their compressed parts into one stream.

    Returns the pages, the stream, and its size after decompression, which may be UNREADABLE.
    """
    count, stream, scratch = 0, np.empty(len(stored), np.uint8), np.empty(1, PAGE)
    for chunk in chunks:
        own = _count_pages(stored, chunk, scratch[0])
        if own == UNREADABLE:
            return scratch, stream, UNREADABLE
        chunk["dictionary_page"], chunk["next_page"], chunk["stop_page"] = count, count + 1, count + own
        count += own
    pages = np.empty(count, PAGE)
    for chunk in chunks:
        if not _describe_pages(stored, chunk, pages):
            return pages, stream, UNREADABLE
    joined, size = _join_compressed(stored, codec, pages, stream)
    return pages, stream[:joined], size
