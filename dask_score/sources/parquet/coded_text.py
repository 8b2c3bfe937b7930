"""Text that Parquet stores as codes into a small dictionary, decoded to `Levels` for several columns at once.

Only what the usual writers make is read here. Whatever else turns up, damage included, is left to pyarrow.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.levels import Levels
from dask_score.sources.features.level_tiles import MISSING_KEY, SMALL_DICTIONARY, keys_of_words
from dask_score.sources.parquet.file import OpenParquet
from dask_score.sources.parquet.page_layout import ABSENT, CHUNK, UNREADABLE, Codec, lay_out
from dask_score.sources.parquet.page_runs import CODE, read_codes
from dask_score.sources.parquet.ranges import chunk_bytes
from dask_score.sources.parquet.table import largest_coded_chunk

_BYTES_BETWEEN_CHUNKS = 2**14  # some writers leave a chunk's description after it
_LONGEST_KNOWN_DICTIONARY = 2**12  # in bytes
_NO_BYTES = np.empty(0, np.uint8)
_LENGTH = struct.Struct("<I")
_CODECS = {codec.name: codec for codec in Codec}


class LeftToPyarrow(Exception):
    pass


class CodedText:
    """The first `rows` of neighbouring columns of a row group, in turn.

    The columns share each read and each call of a kernel, since threads mostly wait for the GIL after a short one.
    """

    def __init__(self, opened: OpenParquet, group: int, leaves: Sequence[int], rows: int) -> None:
        row_group = opened.footer.row_group(group)
        columns, chunks = list(map(opened.footer.schema.column, leaves)), list(map(row_group.column, leaves))
        codec = _shared_codec(chunks)
        places, whole_sizes = list(map(chunk_bytes, chunks)), [chunk.total_uncompressed_size for chunk in chunks]
        is_small = max(*map(len, places), *whole_sizes) <= largest_coded_chunk(row_group.num_rows)
        if not (is_small and all(map(_is_flat_text, columns))):
            raise LeftToPyarrow

        self._stored = _read_together(opened.source, places)
        self._chunks = np.zeros(len(leaves), CHUNK)
        self._chunks["start"] = [place.start - places[0].start for place in places]
        self._chunks["stop"] = [place.stop - places[0].start for place in places]
        self._chunks["rows"] = [chunk.num_values for chunk in chunks]
        self._chunks["is_nullable"] = [column.max_definition_level for column in columns]

        self._pages, compressed, size = lay_out(self._stored, codec.value, self._chunks)
        if size == UNREADABLE or size > sum(whole_sizes):
            raise LeftToPyarrow
        _verify_checksums(self._stored, self._pages)
        self._decompressed = _decompressed(compressed, size, codec)
        self._keys = self._dictionaries()
        self._rows_left = rows

    def _dictionaries(self) -> list[np.ndarray]:
        pages, keys = self._pages[self._chunks["dictionary_page"]], []
        fields = (pages[name].tolist() for name in ("is_compressed", "start", "stop", "values"))
        for is_compressed, start, stop, count in zip(*fields, strict=True):
            page = (self._decompressed if is_compressed else self._stored)[start:stop].tobytes()
            keys.append((_known_keys if len(page) <= _LONGEST_KNOWN_DICTIONARY else _dictionary_keys)(page, count))
        return keys

    def skip(self, rows: int) -> None:
        if rows:
            self.read(rows)

    def read(self, rows: int) -> list[Levels]:
        """The next rows of each column."""
        codes = np.empty((len(self._keys), rows), CODE)
        if not read_codes(self._stored, self._decompressed, self._pages, self._chunks, codes):
            raise LeftToPyarrow
        self._rows_left -= rows
        if not self._rows_left:  # all the columns of a block stand open until the last is done
            self._stored = self._decompressed = _NO_BYTES
        return list(map(Levels, codes, self._keys))


def _is_flat_text(column: pq.ColumnSchema) -> bool:
    is_flat = column.max_repetition_level == 0 and column.max_definition_level <= 1
    return bool(is_flat and column.converted_type == "UTF8")


def _shared_codec(chunks: Sequence[pq.ColumnChunkMetaData]) -> Codec:
    name, *others = {chunk.compression for chunk in chunks}
    if others or name not in _CODECS:
        raise LeftToPyarrow
    return _CODECS[name]


def _read_together(source: pa.NativeFile, places: Sequence[range]) -> np.ndarray:
    """From the start of the first place to the end of the last, which must follow one another closely."""
    start = stop = places[0].start
    for place in places:
        if not (place and 0 <= stop <= place.start <= stop + _BYTES_BETWEEN_CHUNKS):
            raise LeftToPyarrow
        stop = place.stop
    # Unlike `read_at`, this takes its buffer from Arrow's pool, whose pages need not be fetched anew.
    stored = source.get_stream(start, stop - start).read_buffer(stop - start)
    if len(stored) < stop - start:
        raise LeftToPyarrow
    return np.frombuffer(stored, np.uint8)


def _verify_checksums(stored: np.ndarray, pages: np.ndarray) -> None:
    for page in pages[pages["checksum"] != ABSENT]:
        body = stored[page["body_start"] :][: page["stored_size"]]
        if zlib.crc32(body.data) != page["checksum"] % 2**32:
            raise LeftToPyarrow


def _decompressed(joined: np.ndarray, size: int, codec: Codec) -> np.ndarray:
    """The pages were joined first, so that one call serves them all."""
    if not size:
        return _NO_BYTES
    stream = _varint(size) + joined.data if codec == Codec.SNAPPY else joined.data
    try:
        return np.frombuffer(pa.decompress(stream, size, codec.name), np.uint8)
    except (OSError, pa.ArrowInvalid):
        raise LeftToPyarrow from None


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)


def _dictionary_keys(page: bytes, count: int) -> np.ndarray:
    """The labels' keys, and last a null's. The page holds each label after its length in four bytes."""
    if count > SMALL_DICTIONARY:
        raise LeftToPyarrow
    labels, stop = [], 0
    try:
        for _ in range(count):
            start = stop + 4
            stop = start + _LENGTH.unpack_from(page, stop)[0]
            labels.append(page[start:stop].decode())
    except (struct.error, UnicodeDecodeError):
        raise LeftToPyarrow from None
    if stop != len(page):
        raise LeftToPyarrow
    return np.append(keys_of_words(labels, pa.string()), MISSING_KEY)


_known_keys = lru_cache(maxsize=256)(_dictionary_keys)  # a categorical has one dictionary in all its row groups
