"""The chunks of one Zarr array: where each lies, and how it is fetched."""

from __future__ import annotations

import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.zarr.codecs import LibraryDecoder, PlainDecoder, chunk_decoder, describe, fresh_bytes
from dask_score.sources.zarr.nodes import Node, find_node
from dask_score.storage import Location, gather

MAX_CHUNK_BYTES = 2 * 2**30

# Remote chunks are fetched several at once, to hide the latency of a request.
_FETCH_BYTES = 64 * 2**20
_FETCH_CHUNKS = 32
_INDEX_CACHE_BYTES = 16 * 2**20

ABSENT = 2**64 - 1  # in a shard's index, the offset of a chunk that was not written

Coordinates = tuple[int, ...]
Span = tuple[str, int | None, int | None]  # a file of the array, and a slice of its bytes


@dataclass(frozen=True)
class Sharding:
    chunks: tuple[int, ...]  # how many lie along each axis of a shard
    index_bytes: int
    index_at_end: bool
    decode_index: PlainDecoder | LibraryDecoder


@dataclass(frozen=True)
class ZarrArray:
    """All that a task needs to read an array. In a sharded array, a chunk is an inner chunk."""

    location: Location
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype  # in native byte order
    fill_value: Any
    key_prefix: str
    key_separator: str
    decode: PlainDecoder | LibraryDecoder
    sharding: Sharding | None
    may_lack_chunks: bool = True

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.dtype.itemsize

    @property
    def chunk_grid(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunk_shape, strict=True))

    @property
    def chunks_at_once(self) -> int:
        return 1 if self.location.is_local else min(max(_FETCH_BYTES // self.chunk_bytes, 1), _FETCH_CHUNKS)

    @property
    def reading_bytes(self) -> int:
        """The stored bytes that are fetched at once, a decoded chunk, and a copy made while decoding."""
        return (self.chunks_at_once + 2) * self.chunk_bytes + (_INDEX_CACHE_BYTES if self.sharding else 0)

    def key(self, file: Iterable[int]) -> str:
        return self.key_prefix + self.key_separator.join(map(str, file))

    def place(self, chunk: Coordinates) -> tuple[str, Coordinates]:
        """The file that holds the chunk and, if that is a shard, the chunk's coordinates within it."""
        if self.sharding is None:
            return self.key(chunk), ()
        shard, inner = zip(*map(divmod, chunk, self.sharding.chunks), strict=True)
        return self.key(shard), inner

    def label(self, chunk: Coordinates) -> str:
        key, inner = self.place(chunk)
        return f"chunk {list(inner)} of shard {key}" if inner else f"chunk {key}"

    def read_chunks(self, chunks: Iterable[Coordinates]) -> Iterator[np.ndarray]:
        """Decode these chunks in turn, each into memory of its own. Chunks at the edges keep their padding."""
        indexes: dict[str, np.ndarray | None] = {}
        chunks, at_once = iter(chunks), self.chunks_at_once
        while batch := list(itertools.islice(chunks, at_once)):
            spans = [self._span(chunk, indexes) for chunk in batch]
            fetched = self._fetch([span for span in spans if span])
            for chunk, span in zip(batch, spans, strict=True):
                yield self._decoded(chunk, fetched.pop(0) if span else None)

    def shard_indexes(self, keys: Sequence[str]) -> list[np.ndarray | None]:
        """For each shard, the offset and length of every chunk in it; None if the shard is absent."""
        assert self.sharding is not None
        size = self.sharding.index_bytes
        start, stop = (-size, None) if self.sharding.index_at_end else (0, size)
        indexes = []
        for key, stored in zip(keys, self._fetch([(key, start, stop) for key in keys]), strict=True):
            try:
                indexes.append(None if stored is None else self.sharding.decode_index(stored))
            except Exception as error:
                raise self._damaged(f"the index of shard {key}", error) from None
        return indexes

    def _span(self, chunk: Coordinates, indexes: dict[str, np.ndarray | None]) -> Span | None:
        key, inner = self.place(chunk)
        if self.sharding is None:
            return key, None, None
        if key not in indexes:
            if len(indexes) * self.sharding.index_bytes > _INDEX_CACHE_BYTES:
                indexes.clear()
            indexes[key] = self.shard_indexes([key])[0]
        index = indexes[key]
        offset, length = (ABSENT, ABSENT) if index is None else index[inner].tolist()
        return None if offset == ABSENT else (key, offset, offset + length)

    def _decoded(self, chunk: Coordinates, stored: np.ndarray | None) -> np.ndarray:
        if stored is None:
            if not self.may_lack_chunks:
                raise InputError(
                    f"{self.location}: {self.label(chunk)} is absent. Check that the store is whole, that nothing "
                    "is changing it, and that every worker can see it."
                )
            return np.full(self.chunk_shape, self.fill_value, self.dtype)
        try:
            return self.decode(stored)
        except MemoryError:
            raise
        except Exception as error:  # each codec has error types of its own
            raise self._damaged(self.label(chunk), error) from None

    def _damaged(self, part: str, error: Exception) -> InputError:
        return InputError(f"{self.location}: {part} is damaged ({_reason(error)}). Copy or write the store again.")

    def _fetch(self, spans: Sequence[Span]) -> list[np.ndarray | None]:
        try:
            if self.location.is_local:
                folder = self.location.path
                return [self.location.retry(partial(_read_local, folder, *span)) for span in spans]
            return _read_remote(self.location, spans)
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(
                f"{self.location}: chunk {spans[0][0]} cannot be read ({type(error).__name__}). "
                "Check the store's files, their permissions and `storage_options`."
            ) from None


def _read_local(folder: str, key: str, start: int | None, stop: int | None) -> np.ndarray | None:
    try:
        with open(f"{folder}/{key}", "rb") as file:
            start, stop, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
            stored = fresh_bytes(max(stop - start, 0))
            file.seek(start)
            return stored[: file.readinto(stored.data)]
    except FileNotFoundError:
        return None


def _read_remote(location: Location, spans: Sequence[Span]) -> list[np.ndarray | None]:
    return gather(partial(_read_span, location), spans)


def _read_span(location: Location, span: Span) -> np.ndarray | None:
    key, start, stop = span
    try:
        return np.frombuffer((location / key).read_part(start, stop), np.uint8)
    except FileNotFoundError:
        return None
    except PermissionError:
        # It means "absent" only where any absent key is called forbidden, and access has not lapsed altogether.
        if (location / key).hides_absence() and find_node(location) is not None:
            return None
        raise


def _reason(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:120].rstrip(".")


def open_array(node: Node) -> ZarrArray:
    if own := node.own_array():
        return own
    if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(node.document)):
        raise InputError(f"{node.location} holds pickled objects, which could run code. Store numbers or strings.")
    try:
        array = _interpret(node)
    except Exception as error:  # zarr-python has no one type for bad metadata
        raise InputError(
            f"{node.location}: its Zarr metadata cannot be used ({_reason(error)}). "
            "Write the array again with a standard data type and codecs."
        ) from None
    if array.chunk_bytes > MAX_CHUNK_BYTES:
        raise InputError(
            f"{node.location}: a chunk of {' × '.join(f'{size:,}' for size in array.chunk_shape)} takes "
            f"{array.chunk_bytes / 2**30:,.1f} GiB, over the limit of {MAX_CHUNK_BYTES // 2**30} GiB. "
            "Write the array again with chunks of about 10 MiB."
        )
    return array


def _interpret(node: Node) -> ZarrArray:
    document, sharding = node.document, None
    described = describe(document)
    dtype = described.dtype if described.dtype.isnative else described.dtype.newbyteorder("=")
    if document["zarr_format"] == 2:
        chunk_shape = tuple(document["chunks"])
    else:
        chunk_shape = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
        if [codec["name"] for codec in document["codecs"]] == ["sharding_indexed"]:
            settings = document["codecs"][0]["configuration"]
            sharding = _sharding(document, settings, chunk_shape)
            document, chunk_shape = {**document, "codecs": settings["codecs"]}, tuple(settings["chunk_shape"])
    if 0 in chunk_shape and 0 not in described.shape:
        raise ValueError("its chunks are empty")
    # A sample key shows the prefix and the separator, whichever encoding the array uses.
    prefix, separator, _ = described.metadata.encode_chunk_key((0, 0)).split("0")
    fill_value = np.zeros((), dtype)[()] if described.fill_value is None else described.fill_value
    chunk_shape = tuple(max(size, 1) for size in chunk_shape)
    decoder = chunk_decoder(document, chunk_shape, dtype)
    return ZarrArray(
        node.location, described.shape, chunk_shape, dtype, fill_value, prefix, separator, decoder, sharding
    )


def _sharding(document: dict[str, Any], settings: dict[str, Any], shard_shape: tuple[int, ...]) -> Sharding:
    chunks = tuple(size // step for size, step in zip(shard_shape, settings["chunk_shape"], strict=True))
    codecs = settings["index_codecs"]
    index = {**document, "data_type": "uint64", "fill_value": 0, "dimension_names": None, "codecs": codecs}
    index_bytes = 16 * math.prod(chunks) + 4 * sum(codec["name"] == "crc32c" for codec in codecs)
    at_end = settings.get("index_location", "end") == "end"
    return Sharding(chunks, index_bytes, at_end, chunk_decoder(index, (*chunks, 2), np.dtype(np.uint64)))


class Cursor:
    """Reads ranges of a 1-D array. Where they ascend, a chunk that two of them share is decoded once."""

    def __init__(self, array: ZarrArray) -> None:
        self._array = array
        self._last: tuple[int, np.ndarray] | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        if start >= stop:
            return np.empty(0, self._array.dtype)
        (step,) = self._array.chunk_shape
        numbers = range(start // step, (stop - 1) // step + 1)
        held = [self._last[1]] if self._last and self._last[0] == numbers[0] else []
        chunks = itertools.chain(held, self._array.read_chunks((number,) for number in numbers[len(held) :]))
        pieces = []
        for number, chunk in zip(numbers, chunks, strict=True):
            pieces.append(chunk[max(start - number * step, 0) : stop - number * step])
            self._last = number, chunk
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
