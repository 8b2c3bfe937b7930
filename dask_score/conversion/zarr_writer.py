"""Writes the Zarr 3 group of a conversion. Every chunk is stored, and the completion mark comes last."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError
from dask_score.sources.base import TILE_BYTES
from dask_score.sources.zarr.nodes import (
    ANNOTATIONS,
    COLUMNS,
    CONVERSION_MARK,
    CONVERSION_VERSION,
    FEATURE_NAMES,
    MATRIX,
    find_node,
)
from dask_score.storage import Location

_TALLEST_SQUARE_CHUNK = 8192
_VECTOR_CHUNK = 2**16
_WRITING_THREADS = 2


def chunk_shape(rows: int | None, columns: int | None, itemsize: int, tallest: int = 2**18) -> tuple[int, int]:
    """Chunks of about TILE_BYTES: tall enough that a chunk's summary is cheap beside it, and with little padding."""
    cells = TILE_BYTES // itemsize
    height = _evenly(rows, min(max(cells // (columns or cells), _TALLEST_SQUARE_CHUNK), tallest))
    return height, _evenly(columns, min(cells // height, 2**16))


def _evenly(size: int | None, most: int) -> int:
    if size is None:
        return most
    pieces = math.ceil(size / most)
    return math.ceil(size / pieces)


class GroupWriter:
    def __init__(self, location: Location, pool: ThreadPoolExecutor) -> None:
        self._location = location
        self._pool = pool
        self._pending: deque[Future[None]] = deque()
        self._matrix: ArrayWriter | None = None
        self._names: VectorWriter | None = None
        self.columns: dict[str, VectorWriter] = {}
        self.annotations: dict[str, VectorWriter] = {}
        # "id": the column of IDs; "booleans": the features that were true or false; "widened": see `Widened`
        self.mark: dict[str, Any] = {}

    @property
    def description(self) -> str:
        assert self._matrix is not None
        (rows, columns) = self._matrix.shape
        (height, width) = self._matrix.chunks
        return f"{rows:,} samples × {columns:,} features, {self._matrix.dtype}, chunks of {height:,} × {width:,}"

    def clear(self) -> None:
        """Mark the group as unfinished, and remove what an earlier attempt wrote. Other files stay."""
        self._write_mark(complete=False)
        for member in (MATRIX, FEATURE_NAMES, COLUMNS, ANNOTATIONS):
            (self._location / member).remove()
        self._matrix = None
        self._names = None
        self.columns = {}
        self.annotations = {}
        self.mark = {}

    def finish(self) -> None:
        for vector in (self._names, *self.columns.values(), *self.annotations.values()):
            if vector is not None:
                vector.finish()
        self._write_mark(complete=True, columns=list(self.columns), annotations=list(self.annotations), **self.mark)

    def matrix(self, chunks: tuple[int, int], dtype: np.dtype) -> ArrayWriter:
        """X, in place of any earlier one."""
        self.wait()
        (self._location / MATRIX).remove()
        self._matrix = ArrayWriter(self, MATRIX, chunks, dtype)
        return self._matrix

    def feature_names(self) -> VectorWriter:
        self._names = VectorWriter(self, FEATURE_NAMES, pa.string(), nullable=False)
        return self._names

    def column(self, name: str, kind: pa.DataType) -> VectorWriter:
        """A column beside the matrix, with one entry for each sample."""
        return self._numbered(COLUMNS, self.columns, name, kind)

    def annotation(self, name: str, kind: pa.DataType) -> VectorWriter:
        """A column with one entry for each feature."""
        return self._numbered(ANNOTATIONS, self.annotations, name, kind)

    def _numbered(self, folder: str, writers: dict[str, VectorWriter], name: str, kind: pa.DataType) -> VectorWriter:
        if not writers:
            self.write_group(folder, {})
        writer = CategoryWriter if pa.types.is_dictionary(kind) else VectorWriter
        writers[name] = writer(self, f"{folder}/{len(writers)}", kind)
        return writers[name]

    def _write_mark(self, **facts: object) -> None:
        self.write_group("", {CONVERSION_MARK: {"version": CONVERSION_VERSION, **facts}})

    def write_group(self, path: str, attributes: dict[str, Any]) -> None:
        self.write_metadata(path, {"node_type": "group", "attributes": attributes})

    def write_metadata(self, path: str, document: dict[str, Any]) -> None:
        # Metadata follows its chunks, so that an array is never there in part.
        self.wait()
        key = f"{path}/zarr.json" if path else "zarr.json"
        (self._location / key).write(json.dumps({"zarr_format": 3, **document}, indent=2).encode())

    def write_later(self, key: str, encode: Callable[[], memoryview]) -> None:
        """Encode and store a file in the background."""
        self.wait(leaving=2 * _WRITING_THREADS)
        self._pending.append(self._pool.submit(lambda: (self._location / key).write(encode())))

    def wait(self, leaving: int = 0) -> None:
        while len(self._pending) > leaving:
            self._pending.popleft().result()


class ArrayWriter:
    """An array in column order, whose shape need not be known before its last chunk.

    zarr-python encodes the chunks and the metadata. They are stored from here, atomically and with retries.
    """

    shape: tuple[int, ...]

    def __init__(self, group: GroupWriter, path: str, chunks: tuple[int, ...], dtype: np.dtype) -> None:
        self._group = group
        self._path = path
        self.chunks = chunks
        self.dtype = dtype.newbyteorder("<")

    def write(self, chunk: Sequence[int], values: np.ndarray) -> None:
        """Store one chunk in the background, so `values` must not change. At the array's edges they may be fewer."""
        self._group.write_later("/".join([self._path, "c", *map(str, chunk)]), lambda: self.encoded(values))

    def encoded(self, values: np.ndarray) -> memoryview:
        files: dict[str, Any] = {}
        self._create(files, values.shape)[...] = values
        return files["c" + "/0" * values.ndim].as_numpy_array().data

    def finish(self, shape: Sequence[int], attributes: dict[str, Any] | None = None) -> None:
        self.shape = tuple(shape)
        files: dict[str, Any] = {}
        self._create(files, self.shape, attributes)
        self._group.write_metadata(self._path, json.loads(files["zarr.json"].to_bytes()))

    def _create(self, files: dict[str, Any], shape: tuple[int, ...], attributes: dict[str, Any] | None = None) -> Any:
        import zarr
        from zarr.codecs import BloscCodec, TransposeCodec

        is_text = self.dtype.kind == "O"
        shuffle: Any = "shuffle"
        if is_text:
            shuffle = "noshuffle"
        elif self.dtype.itemsize == 1:
            shuffle = "bitshuffle"
        return zarr.create_array(
            files,
            shape=shape,
            chunks=self.chunks,
            dtype=str if is_text else self.dtype,
            fill_value=np.nan if self.dtype.kind == "f" else None,
            filters=[TransposeCodec(order=(1, 0))] if len(shape) == 2 else None,
            # LZ4 decodes several times faster than Zstandard, and after a shuffle it packs most numbers nearly as well.
            compressors=BloscCodec(cname="lz4", shuffle=shuffle, typesize=1 if is_text else self.dtype.itemsize),
            attributes=attributes,
            zarr_format=3,
            config={"write_empty_chunks": True, "order": "F"},
        )


class VectorWriter:
    """A column written piece by piece, as values and a mask of the missing ones, the way AnnData stores them."""

    def __init__(self, group: GroupWriter, path: str, kind: pa.DataType, nullable: bool = True) -> None:
        self._group = group
        self._path = path
        self._finished = False
        self._kind = kind
        self._is_text = kind == pa.string()
        dtype = np.dtype(object if self._is_text else kind.to_pandas_dtype())
        self._masked = nullable and dtype.kind != "f"
        self._values = ArrayWriter(group, f"{path}/values" if self._masked else path, (_VECTOR_CHUNK,), dtype)
        self._mask = ArrayWriter(group, f"{path}/mask", (_VECTOR_CHUNK,), np.dtype(bool))
        self._held: list[pa.Array] = []
        self._written = self._held_rows = 0

    def append(self, values: pa.Array | pa.ChunkedArray) -> None:
        values = values.cast(self._kind)
        self._held += values.chunks if isinstance(values, pa.ChunkedArray) else [values]
        self._held_rows += len(values)
        while self._held_rows >= _VECTOR_CHUNK:
            self._flush()

    def finish(self) -> None:
        if self._finished:
            return
        self._finished = True
        if self._held_rows:
            self._flush()
        self._values.finish([self._written])
        if self._masked:
            self._mask.finish([self._written])
            kind = {pa.string(): "string-array", pa.bool_(): "boolean"}.get(self._kind, "integer")
            self._group.write_group(self._path, {"encoding-type": f"nullable-{kind}", "encoding-version": "0.1.0"})

    def _flush(self) -> None:
        held = pa.chunked_array(self._held, self._kind)
        piece = held[:_VECTOR_CHUNK]
        chunk = [self._written // _VECTOR_CHUNK]
        if self._masked:
            self._mask.write(chunk, piece.is_null().to_numpy())
        if self._values.dtype.kind != "f":
            piece = piece.fill_null("" if self._is_text else pa.scalar(0).cast(self._kind))
        self._values.write(chunk, piece.to_numpy())
        self._held = held[len(piece) :].chunks
        self._held_rows -= len(piece)
        self._written += len(piece)


class CategoryWriter(VectorWriter):
    """A categorical column, whose pieces may each bring their own levels."""

    def __init__(self, group: GroupWriter, path: str, kind: pa.DataType) -> None:
        super().__init__(group, f"{path}/codes", pa.int32(), nullable=False)
        self._folder = path
        self._levels = pa.array([], kind.value_type)

    def append(self, values: pa.Array | pa.ChunkedArray) -> None:
        values = values.cast(self._levels.type)
        self._levels = pa.concat_arrays([self._levels, values.drop_null().unique()]).unique()
        super().append(pc.index_in(values, self._levels).fill_null(-1))

    def finish(self) -> None:
        if not self._finished:
            super().finish()
            levels = VectorWriter(self._group, f"{self._folder}/categories", self._levels.type, nullable=False)
            levels.append(self._levels)
            levels.finish()
            attributes = {"encoding-type": "categorical", "encoding-version": "0.2.0", "ordered": False}
            self._group.write_group(self._folder, attributes)


def check_destination(location: Location, overwrite: bool) -> None:
    """Allow a new or empty folder and an unfinished conversion; with `overwrite`, a finished one too."""
    if not location.exists() or (location.fs.isdir(location.path) and not location.children()):
        return
    root = find_node(location)
    if root is None or root.conversion is None:
        raise InputError(f"{location} exists and was not written by `dask-score convert`. Choose another destination.")
    if root.conversion.get("complete") and not overwrite:
        raise InputError(f"{location} holds an earlier conversion. Give --overwrite to replace it.")


@contextmanager
def writing_group(location: Location, overwrite: bool = False) -> Iterator[GroupWriter]:
    """The group counts as an unfinished conversion until the block ends without an error."""
    check_destination(location, overwrite)
    with ThreadPoolExecutor(_WRITING_THREADS) as pool:
        group = GroupWriter(location, pool)
        try:
            group.clear()
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError):
            raise InputError(f"{location} cannot be written. Check its parent folder and the permissions.") from None
        yield group
        group.finish()
