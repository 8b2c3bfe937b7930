"""Compiled loops over the runs in which Parquet's pages pack small integers.

The bytes may be damaged, so every position is checked before it is read.
"""

from __future__ import annotations

import numpy as np

from dask_score.sources.parquet.page_layout import DATA_PAGE, byte_at, varint_at
from dask_score.stats.kernels.compiled import at, inline, kernel
from dask_score.stats.kernels.vectors import WIDEST_UNPACKED, unpack_eights

CODE = np.uint16
_WIDEST_CODE = 16  # in bits


@inline
def _packed_value(data: np.ndarray, bit: int, width: int) -> int:
    value = 0
    for byte in range(bit >> 3, (bit + width + 7) >> 3):
        value |= byte_at(data, byte) << (8 * (byte - (bit >> 3)))
    return (value >> (bit & 7)) & ((1 << width) - 1)


@inline
def _unpack(data: np.ndarray, start: int, width: int, first: int, out: np.ndarray, place: int, count: int) -> None:
    """`count` of the values that are packed from byte `start`, from number `first` on. Eight fill `width` bytes."""
    head = min(-first % 8, count)
    byte = start + (first + head) // 8 * width
    # Eight are loaded with the bytes after them, so the last values of the data are left to the slow way.
    eights = (count - head) // 8 if 0 < width <= WIDEST_UNPACKED else 0
    if eights and byte + eights * width + 16 > len(data):
        eights = max(0, (len(data) - byte - 16) // width)
    unpack_eights(at(out, place + head), at(data, byte), eights, width)
    for i in range(head):
        out[place + i] = _packed_value(data, 8 * start + (first + i) * width, width)
    for i in range(head + 8 * eights, count):
        out[place + i] = _packed_value(data, 8 * start + (first + i) * width, width)


@inline
def _read_runs(
    data: np.ndarray, position: int, stop: int, width: int, skipped: int, out: np.ndarray, is_last: bool
) -> bool:
    """Fill `out` with the values after the first `skipped`. A run repeats one value, or packs them in eights.

    Returns whether the runs are sound. After the last values, only padding may be left.
    """
    place = 0
    ends_cleanly = True
    while place < len(out):
        header, position = varint_at(data, position, stop)
        is_packed = header % 2 == 1
        length = 8 * (header >> 1) if is_packed else header >> 1
        if not 0 < length < 2**31:
            return False
        first = min(skipped, length)
        count = min(length - first, len(out) - place)
        if position + ((first + count if is_packed else 1) * width + 7) // 8 > stop:
            return False
        if is_packed:
            _unpack(data, position, width, first, out, place, count)
            position += length // 8 * width
        else:
            value, target = _packed_value(data, 8 * position, (width + 7) // 8 * 8), at(out, place)
            if value >> width:
                return False
            for i in range(count):
                target[i] = value
            position += (width + 7) // 8
        skipped -= first
        place += count
        ends_cleanly = stop <= position <= stop + width and (is_packed or first + count == length)
    return ends_cleanly or not is_last


@inline
def _is_one_run_of_ones(data: np.ndarray, position: int, stop: int, length: int) -> bool:
    header, position = varint_at(data, position, stop)
    return header == 2 * length and position + 1 == stop and byte_at(data, position) == 1


@inline
def _largest(values: np.ndarray) -> int:
    largest, source = CODE(0), at(values, 0)
    for i in range(len(values)):
        largest = max(largest, source[i])
    return int(largest)


@inline
def _count_present(is_present: np.ndarray) -> int:
    count, source = np.int32(0), at(is_present, 0)
    for i in range(len(is_present)):
        count = np.int32(count + source[i])
    return int(count)


@inline
def _spread(codes: np.ndarray, count: int, is_present: np.ndarray, null_code: int) -> None:
    """Move the first `count` codes to the rows that are present."""
    values, marks = at(codes, 0), at(is_present, 0)
    for row in range(len(codes) - 1, -1, -1):
        count -= marks[row]
        values[row] = values[count] if marks[row] else null_code


@inline
def _read_page(
    stored: np.ndarray,
    data: np.ndarray,
    page: np.void,
    is_nullable: bool,
    labels: int,
    codes: np.ndarray,
    is_present: np.ndarray,
) -> bool:
    """Fill `codes` with the page's next rows, and return whether they are sound.

    A page holds the runs of the marks of the rows that are present, the codes' width, and their runs.
    """
    position, stop, present = page["start"], page["stop"], len(codes)
    is_last = page["rows_read"] + len(codes) == page["values"]
    if is_nullable:
        marks, marks_start, marks_stop = stored, page["body_start"], page["body_start"] + page["marks_size"]
        if page["kind"] == DATA_PAGE:  # its marks follow their length, and are compressed with the codes
            marks, marks_start = data, position + 4
            marks_stop = marks_start + (_packed_value(data, 8 * position, 32) if marks_start <= stop else 0)
            position = marks_stop
        if position > stop:
            return False
        if not _is_one_run_of_ones(marks, marks_start, marks_stop, page["values"]):
            if not _read_runs(marks, marks_start, marks_stop, 1, page["rows_read"], is_present, is_last):
                return False
            present = _count_present(is_present)
    if present:
        if position >= stop or data[position] > _WIDEST_CODE:
            return False
        width = byte_at(data, position)
        if not _read_runs(data, position + 1, stop, width, page["codes_read"], codes[:present], is_last):
            return False
        if _largest(codes[:present]) >= labels:
            return False
    if present < len(codes):
        _spread(codes, present, is_present, labels)
    page["rows_read"] += len(codes)
    page["codes_read"] += present
    return True


@kernel("pages", "chunks", "codes")
def read_codes(
    stored: np.ndarray, decompressed: np.ndarray, pages: np.ndarray, chunks: np.ndarray, codes: np.ndarray
) -> bool:
    """Fill `codes`, which is chunks × rows, with the next rows. Returns whether they are there, and sound.

    A null gets the code after those of its chunk's labels.
    """
    is_present = np.empty(codes.shape[1], CODE)
    for chunk, column in zip(chunks, codes):  # noqa: B905, since Numba takes no `strict`
        labels = pages[chunk["dictionary_page"]]["values"]
        row = 0
        while row < len(column):
            if chunk["next_page"] == chunk["stop_page"]:
                return False
            page = pages[chunk["next_page"]]
            rows = min(page["values"] - page["rows_read"], len(column) - row)
            if not rows:
                chunk["next_page"] += 1
                continue
            data, own = decompressed if page["is_compressed"] else stored, column[row : row + rows]
            if not _read_page(stored, data, page, chunk["is_nullable"], labels, own, is_present[:rows]):
                return False
            row += rows
    return True
