"""An .h5ad file as the nodes and arrays of a store, so that one reader knows AnnData's conventions in both formats."""

from __future__ import annotations

import math
import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import IO, Any, TypeVar

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.base import TILE_BYTES
from dask_score.sources.protocol import InputRequest
from dask_score.sources.reading.files import changed, describe_file, reading
from dask_score.sources.zarr.array import Coordinates, ZarrArray
from dask_score.sources.zarr.input import StoreInput
from dask_score.sources.zarr.nodes import Node
from dask_score.storage import Location

T = TypeVar("T")

_VECTOR_ENTRIES = 2**20
_TEXT_ENTRIES = 2**16
# A tile leaves a summary for each of its features, which pays only over a good number of rows.
_FEWEST_ROWS = 256
_WIDEST_UNCHUNKED = 2**15
_REMOTE_BLOCK_BYTES = 2**21
_REMOTE_BLOCKS = 16


class _File:
    """Opens the file for one step at a time.

    An object of h5py that outlived its step could be collected on the thread that fetches remote bytes, which would
    then wait for h5py's lock while h5py waits for the bytes.
    """

    def __init__(self, location: Location) -> None:
        self.location = location

    @cached_property
    def _source(self) -> str | IO[bytes]:
        location = self.location
        if location.is_local:
            return location.path
        cache = {"cache_type": "blockcache", "cache_options": {"maxblocks": _REMOTE_BLOCKS}}
        return location.fs.open(location.path, "rb", block_size=_REMOTE_BLOCK_BYTES, **cache)

    def visit(self, step: Callable[[Any], T]) -> T:
        try:
            import h5py
        except ImportError:
            raise InputError(
                f"{self.location}: reading HDF5 needs h5py. Install dask-score with its `anndata` extra."
            ) from None
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (it registers further compressors)

        def attempt() -> T:
            with h5py.File(self._source, "r") as file:
                return step(file)

        try:
            with reading(self.location):
                return self.location.retry(attempt)
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
            if isinstance(error, ConnectionError | TimeoutError):
                raise
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        reason = " ".join(str(error).strip("'\"").split())[:200]
        if "unable to lock" in reason.lower():
            return InputError(f"{self.location} is open for writing in another program. Close it there first.")
        if "plugin" in reason or "not registered" in reason:
            return InputError(f"{self.location} uses a compressor that h5py lacks. Install hdf5plugin.")
        return InputError(f"{self.location} is cut short, damaged or no HDF5 file ({reason}). Copy it again.")


@dataclass(frozen=True, kw_only=True)
class Hdf5Array(ZarrArray):
    """A chunk here is what is read at once: several of HDF5's small chunks, or a band of an array without any."""

    file: Location
    path: str

    def reading_bytes_for(self, chunks: int, window: int) -> int:
        return 3 * self.chunk_bytes + (0 if self.file.is_local else _REMOTE_BLOCKS * _REMOTE_BLOCK_BYTES)

    def read_chunks(self, chunks: Iterable[Coordinates], window: int | None = None) -> Iterator[np.ndarray]:
        file = _File(self.file)
        for chunk in chunks:
            yield file.visit(partial(self._read_chunk, chunk))

    def _read_chunk(self, chunk: Coordinates, file: Any) -> np.ndarray:
        dataset = file[self.path]
        if dataset.shape != self.shape:
            raise changed(self.file)
        steps = zip(chunk, self.chunk_shape, strict=True)
        values = dataset[tuple(slice(number * step, (number + 1) * step) for number, step in steps)]
        return values.astype(self.dtype, copy=False)


@dataclass(frozen=True, kw_only=True)
class Hdf5Node(Node):
    file: _File = field(repr=False, compare=False)
    member_names: tuple[str, ...]

    @property
    def format_name(self) -> str:
        return "HDF5"

    def own_array(self) -> Hdf5Array:
        shape, dtype = tuple(self.document["shape"]), np.dtype(self.document["dtype"]).newbyteorder("=")
        return Hdf5Array(
            location=self.location,
            shape=shape,
            chunk_shape=_reading_shape(shape, self.document["chunks"], dtype),
            dtype=dtype,
            fill_value=None,
            key_prefix="",
            key_separator="",
            decode=None,  # type: ignore[arg-type]
            sharding=None,
            file=self.file.location,
            path=self.document["path"],
        )

    def _find_child(self, key: str) -> Node | None:
        if key.partition("/")[0] not in self.member_names:
            return None
        return self.file.visit(partial(_describe, self.file, posixpath.join(self.document["path"], key)))

    def children(self, paths: list[str]) -> list[Node | None]:
        return [self.child(path) for path in paths]

    def _member_names(self) -> list[str]:
        return list(self._numbered_keys or self.member_names)


def _reading_shape(shape: tuple[int, ...], stored: list[int] | None, dtype: np.dtype) -> tuple[int, ...]:
    """Whole stored chunks, so that none is decompressed twice."""

    def fit(axis: int, wanted: int) -> int:
        step = stored[axis] if stored else 1
        return max(min(step * math.ceil(wanted / step), shape[axis]), 1)

    if len(shape) == 1:
        return (fit(0, _VECTOR_ENTRIES if dtype.kind in "biuf" else _TEXT_ENTRIES),)
    if len(shape) != 2:
        return shape
    cells = TILE_BYTES // dtype.itemsize
    width = fit(1, max(cells // fit(0, 4 * _FEWEST_ROWS), 1) if stored else _WIDEST_UNCHUNKED)
    return fit(0, max(cells // width, _FEWEST_ROWS)), width


def _describe(file: _File, path: str, opened: Any) -> Hdf5Node | None:
    import h5py

    if path not in opened:
        return None
    stored = opened[path]
    attributes = {name: _plain(value, stored) for name, value in stored.attrs.items()}
    document: dict[str, Any] = {"zarr_format": None, "path": path}
    if isinstance(stored, h5py.Dataset):
        if stored.dtype.names and path in ("/obs", "/var"):
            raise InputError(
                f"{file.location} was written by anndata 0.6 or earlier. Read it with `anndata.read_h5ad`, "
                "and write it again."
            )
        document |= {"shape": list(stored.shape or ()), "dtype": stored.dtype.str, "chunks": stored.chunks}
    names = tuple(stored) if isinstance(stored, h5py.Group) else ()
    location = file.location if path == "/" else file.location / path.lstrip("/")
    return Hdf5Node(location, document, attributes, file=file, member_names=names)


def _plain(value: Any, holder: Any) -> Any:
    """An attribute as Zarr would hold it."""
    import h5py

    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, holder) for item in value]
    if isinstance(value, h5py.Reference):  # before anndata 0.8, from a column's codes to its categories
        return posixpath.relpath(holder.file[value].name, holder.parent.name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else None


def open_hdf5_root(location: Location) -> Node:
    file = _File(location)
    root = file.visit(partial(_describe, file, "/"))
    assert root is not None
    return root


class Hdf5Input(StoreInput):
    def __init__(self, request: InputRequest) -> None:
        identity = describe_file(request.locations[0]).identity
        super().__init__(request, open_hdf5_root(request.locations[0]))
        self.facts.append(identity)

    @property
    def probes(self) -> list[Location]:
        return [self._location]
