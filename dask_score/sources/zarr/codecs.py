"""From the stored bytes of one Zarr chunk to its values."""

from __future__ import annotations

import json
import math
import struct
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.sources.reading.fetching import fresh_bytes

_COMPRESSORS = {"zstd", "blosc", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c"}
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # decoded size, stored size


@dataclass(frozen=True)
class PlainDecoder:
    """Numbers in C or column order under ordinary compressors, decoded in the calling thread without a copy."""

    shape: tuple[int, ...]
    dtype: np.dtype  # in the stored byte order
    column_order: bool
    compressors: tuple[dict[str, Any], ...]  # numcodecs' settings of each, in the order of decoding

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        size = math.prod(self.shape) * self.dtype.itemsize
        for step, settings in enumerate(self.compressors, start=1):
            stored = _decompress(settings, stored, size if step == len(self.compressors) else None)
        if len(stored) != size:
            raise ValueError(f"it holds {len(stored):,} bytes instead of {size:,}")
        values = stored.view(self.dtype)
        if not (values.flags.writeable and values.flags.aligned):
            values = values.copy()
        if not self.dtype.isnative:
            values = values.byteswap(inplace=True).view(self.dtype.newbyteorder("="))
        return values.reshape(self.shape, order="F" if self.column_order else "C")


def _decompress(settings: dict[str, Any], stored: np.ndarray, size: int | None) -> np.ndarray:
    name = settings["id"]
    if name == "zstd" and size is not None:
        # Unlike numcodecs, Arrow refuses a frame that holds less than was expected.
        return np.frombuffer(pa.Codec("zstd").decompress(pa.py_buffer(stored), size), np.uint8)
    import numcodecs

    if name != "blosc":
        return np.frombuffer(numcodecs.get_codec(settings).decode(stored), np.uint8)
    # Blosc trusts its header, and would read past the end of a truncated chunk.
    decoded_size, stored_size = _BLOSC_HEADER.unpack_from(stored.data)
    if stored_size > len(stored) or size not in (None, decoded_size):
        raise ValueError(f"its {len(stored):,} bytes do not fit its Blosc header")
    numcodecs.blosc.use_threads = False
    values = fresh_bytes(decoded_size)
    numcodecs.blosc.decompress(stored, values)
    return values


@dataclass(frozen=True)
class LibraryDecoder:
    """Any other chain of codecs: zarr-python decodes the bytes as the only chunk of an array in memory."""

    metadata: str

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        import zarr
        from zarr.buffer.cpu import Buffer
        from zarr.storage import MemoryStore, StorePath

        metadata = _parsed(self.metadata)
        store = MemoryStore({first_chunk_key(metadata, len(metadata.shape)): Buffer.from_array_like(stored)})
        values = np.asarray(zarr.Array(zarr.AsyncArray(metadata, StorePath(store)))[...])
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


@lru_cache(maxsize=64)
def _parsed(metadata: str) -> Any:
    return describe(json.loads(metadata)).metadata


def first_chunk_key(metadata: Any, dimensions: int) -> str:
    """Such as c/0/0 or 0.0. zarr-python does not document its metadata's methods."""
    return metadata.encode_chunk_key((0,) * dimensions)


def describe(document: Mapping[str, Any]) -> Any:
    """A `zarr.Array` without data: zarr-python checks the metadata and interprets its type and fill value."""
    import zarr
    from zarr.storage import MemoryStore, StorePath

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice for the store's writer, such as on codecs outside the standard
        return zarr.Array.from_dict(StorePath(MemoryStore()), dict(document))


def chunk_decoder(
    document: Mapping[str, Any], shape: tuple[int, ...], dtype: np.dtype
) -> PlainDecoder | LibraryDecoder:
    """The decoder for chunks of this shape, given the array's metadata."""
    if document["zarr_format"] == 2:
        compressors = [document["compressor"]] if document.get("compressor") else []
        is_plain = all(settings["id"] in _COMPRESSORS for settings in compressors)
        if dtype.kind in "biuf" and not document.get("filters") and is_plain:
            return PlainDecoder(shape, np.dtype(document["dtype"]), document["order"] == "F", tuple(compressors))
        return LibraryDecoder(json.dumps({**document, "shape": shape}))

    names = [codec["name"] for codec in document["codecs"]]
    settings = [codec.get("configuration", {}) for codec in document["codecs"]]
    first = int(names[0] == "transpose" and len(shape) <= 2)
    if dtype.kind in "biuf" and names[first] == "bytes" and _COMPRESSORS.issuperset(names[first + 1 :]):
        stored_dtype = dtype.newbyteorder(">" if settings[first].get("endian") == "big" else "<")
        column_order = bool(first) and list(settings[0]["order"]) == [1, 0]
        return PlainDecoder(shape, stored_dtype, column_order, tuple({"id": name} for name in names[:first:-1]))
    grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
    return LibraryDecoder(json.dumps({**document, "shape": shape, "chunk_grid": grid}))
