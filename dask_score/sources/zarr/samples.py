"""Responses and covariates from a Zarr group: its 1-D arrays, AnnData's obs, or the columns of a converted table."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing, suggestion
from dask_score.sources.base import TILE_BYTES, SampleReader, SampleSource
from dask_score.sources.features.matrix import Positions
from dask_score.sources.zarr.array import open_array
from dask_score.sources.zarr.dense import DenseMatrix, DenseReader, open_dense
from dask_score.sources.zarr.inventory import Inventory, Listing
from dask_score.sources.zarr.layout import default_labels, default_matrix, frame, named_columns, owner, stored_shape
from dask_score.sources.zarr.nodes import FEATURE_NAMES, MATRIX, Node, open_root
from dask_score.sources.zarr.vectors import PIECE_ROWS, Vector, open_vector, values_node
from dask_score.storage import Location

# The columns of a converted matrix serve as samples too, unless it is too wide to have been a table.
_WIDEST_TABLE = 2**21


@dataclass(frozen=True)
class _Columns:
    names: tuple[str, ...]
    vectors: dict[str, Vector]
    matrix: DenseMatrix | None
    positions: dict[str, int]  # of the columns that lie in the matrix, ascending
    booleans: frozenset[str]  # those of them that the matrix holds as 0 and 1

    @property
    def piece_rows(self) -> int:
        rows = max(min(PIECE_ROWS, 2 * TILE_BYTES // (8 * len(self.names) or 1)), 1)
        height = 1 if self.matrix is None else self.matrix.chunk_shape[0]
        return max(rows // height, 1) * height


@dataclass(frozen=True)
class _ColumnReader:
    columns: _Columns
    rows: range

    def __call__(self) -> Iterator[pa.Table]:
        columns = self.columns
        rows = self.rows
        step = columns.piece_rows
        pieces = {name: vector.pieces(rows, step) for name, vector in columns.vectors.items()}
        for start in range(rows.start, rows.stop, step):
            piece = range(start, min(start + step, rows.stop))
            arrays = {name: next(piece_of) for name, piece_of in pieces.items()} | self._from_matrix(piece)
            # Selecting from a table with one more column keeps the count of rows when no column is asked for.
            yield pa.table({"\0": pa.nulls(len(piece)), **arrays}).select(list(columns.names))

    def _from_matrix(self, rows: range) -> dict[str, pa.Array]:
        matrix = self.columns.matrix
        positions = self.columns.positions
        if matrix is None:
            return {}
        values = np.empty((len(rows), len(positions)), matrix.unpack.dtype, order="F")
        reader = DenseReader(matrix, rows, 0, Positions.pack(np.array(list(positions.values()))))
        for tile in reader(np.ones(len(positions), bool)):
            (height, width) = tile.values.shape
            top = tile.row - rows.start
            values[top : top + height, tile.column : tile.column + width] = tile.values
        return {
            name: pa.array(column != 0, mask=np.isnan(column)) if name in self.columns.booleans else pa.array(column)
            for name, column in zip(positions, values.T, strict=True)
        }


class ZarrSamples(SampleSource):
    def __init__(self, root: Node, nodes: dict[str, Node], rows: int, place: str | None = None) -> None:
        self.place = place or str(root.location)  # for the message about a column that is not there
        self._root = root
        self._listings: dict[str, Listing] = {}
        self._opened: dict[tuple[str, ...], _Columns] = {}
        self._nodes = nodes
        fields = []
        for name, node in nodes.items():
            with suppress(InputError):  # a column that no job names, such as one of dates, must not stop the job
                fields.append(pa.field(name, open_vector(node, open_array).type))
        self.stored_columns = [field.name for field in fields]  # those that are arrays of their own
        self._matrix_names = pa.array([], pa.string())
        self._booleans = set[str]()
        if root.conversion is not None and (names := root.child(FEATURE_NAMES)):
            matrix = open_array(root.require(MATRIX))
            if matrix.shape[1] <= _WIDEST_TABLE:
                self._matrix_names = open_vector(names, open_array).whole()
                self._booleans = set(root.conversion.get("booleans", ()))
                dtype = pa.from_numpy_dtype(matrix.dtype)
                fields += [
                    pa.field(name, pa.bool_() if name in self._booleans else dtype)
                    for name, count in Counter(self._matrix_names.to_pylist()).items()
                    if count == 1 and name not in nodes
                ]
        self.description = str(root.location)
        self.rows = rows
        self.schema = pa.schema(fields)
        self.row_edges = None

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        return _ColumnReader(self._columns(tuple(columns)), rows)

    def reading_bytes(self, rows: int, columns: Sequence[str]) -> int:
        opened = self._columns(tuple(columns))
        arrays = [array for vector in opened.vectors.values() for array in vector.arrays]
        pieces = 2 * min(opened.piece_rows, rows) * self.row_bytes(columns)
        # Each column holds a chunk and, if it is remote, those that it has fetched ahead.
        held = sum(array.chunk_bytes if array.location.is_local else array.reading_bytes for array in arrays)
        decoding = max((array.reading_bytes for array in arrays), default=0)
        if opened.matrix is not None:
            decoding += opened.matrix.reading_bytes(min(opened.piece_rows, rows), opened.matrix.shape[1])
        return pieces + held + decoding

    def level_order(self, column: str) -> list[Any] | None:
        if column not in self._nodes or not self._nodes[column].attributes.get("ordered"):
            return None
        categories = open_vector(self._nodes[column], open_array).categories
        return None if categories is None else categories.whole().to_pylist()

    def _columns(self, names: tuple[str, ...]) -> _Columns:
        if names not in self._opened:
            self._opened[names] = self._open(names, Inventory("ignore", self._listings))
        return self._opened[names]

    def fingerprint(self, columns: Sequence[str]) -> str:
        inventory = Inventory("ignore", self._listings)
        inventory.note(self._open(sorted(columns), inventory).positions, sorted(columns))
        return inventory.fingerprint

    def warnings(self, columns: Sequence[str], absent_chunks: str) -> list[str]:
        """Count the absent chunks of these columns. With "error", raise InputError if there are any."""
        inventory = Inventory(absent_chunks, self._listings)
        self._open(columns, inventory)
        return inventory.warnings

    def _open(self, names: Sequence[str], inventory: Inventory) -> _Columns:
        vectors = {name: open_vector(self._nodes[name], inventory.open) for name in names if name in self._nodes}
        others = [name for name in names if name not in vectors]
        found = pc.index_in(pa.array(others, pa.string()), self._matrix_names).to_pylist()
        if None in found:
            name = others[found.index(None)]
            hint = suggestion(name, self.schema.names) or f" It has {listing(self.schema.names)}."
            raise InputError(f"{self.description} has no column {name!r} of {self.rows:,} samples.{hint}")
        matrix = open_dense(self._root.require(MATRIX), False, inventory) if others else None
        positions = {name: position for position, name in sorted(zip(found, others, strict=True))}
        return _Columns(tuple(names), vectors, matrix, positions, frozenset(self._booleans.intersection(others)))


def open_zarr_samples(
    store: Location | Node, rows: int | None = None, *, transpose: bool = False, array: str | None = None
) -> ZarrSamples:
    """The columns of a group that have one entry for each sample.

    Where the group is that of the features, `rows` and `transpose` say which of its axes holds the samples,
    and `array` is their matrix.
    """
    root = open_root(store)
    location = root.location
    if root.is_array:
        raise InputError(
            f"{location} is a single array, so it holds no responses. "
            "Set `samples.path` to a table, or to a Zarr group of 1-D arrays."
        )
    if root.conversion is not None:
        if transpose:
            raise InputError(f"{location} was converted with samples as rows. Remove `features.transpose`.")
        return ZarrSamples(root, named_columns(root), stored_shape(root.require(MATRIX))[0])
    data, _ = owner(root, (array or default_matrix(root) or "").strip("/")) if rows else (root, "")
    if data is not root:
        return _modality_samples(root, data, int(transpose))
    table = frame(root, MATRIX, int(transpose))
    nodes = named_columns(table or root)
    arrays = {name: values for name, node in nodes.items() if (values := values_node(node))}
    if not arrays:
        raise InputError(f"{location} holds no 1-D array. Set `samples.path` to the table that has the responses.")
    path = None if table else default_matrix(root)
    length, other_dimension = _sample_axis(root, list(arrays.values()), root.child(path or ""), rows, transpose)
    along = {
        name: nodes[name]
        for name, values in arrays.items()
        if stored_shape(values) == (length,) and (other_dimension is None or values.dimensions != (other_dimension,))
    }
    return ZarrSamples(root, along, length)


def _modality_samples(root: Node, modality: Node, axis: int) -> ZarrSamples:
    """A modality's own obs. That of the whole MuData serves too, but only if it has the same rows in the same order."""
    own_table = frame(modality, MATRIX, axis)
    shared_table = frame(root, MATRIX, axis)
    own_index = default_labels(modality, MATRIX, axis)
    shared_index = default_labels(root, MATRIX, axis)
    if own_table is None or own_index is None:
        raise InputError(f"{modality.location}: its table of samples is missing. Copy or write the store again.")
    ids = open_vector(own_index, open_array).whole()
    nodes = named_columns(own_table)
    place = None
    if shared_table is not None and shared_index is not None:
        if open_vector(shared_index, open_array).whole().equals(ids):
            nodes |= named_columns(shared_table)
        else:
            section = json.dumps({"path": str(shared_table.location), "id": shared_table.index_name})
            place = f"{own_table.location} (the root's table has other rows; to join it, set `samples: {section}`)"
    return ZarrSamples(root, nodes, len(ids), place)


def _sample_axis(
    root: Node, arrays: Sequence[Node], matrix: Node | None, rows: int | None, transpose: bool
) -> tuple[int, str | None]:
    """The number of samples and, where xarray names it, the dimension of the features."""
    lengths = Counter(stored_shape(array)[0] for array in arrays)
    if matrix is not None:
        shape = stored_shape(matrix)
        dimensions = matrix.dimensions or (None, None)
        axis = int(transpose)
        if rows in (None, shape[axis]) and shape[axis] in lengths:
            return shape[axis], dimensions[1 - axis] if dimensions[0] != dimensions[1] else None
    if rows is not None and rows in lengths:
        return rows, None
    if len(lengths) > 1:
        found = listing(f"{array.location.name}: {stored_shape(array)[0]:,}" for array in arrays)
        raise InputError(
            f"{root.location}: its 1-D arrays differ in length ({found})"
            + (f" and none has {rows:,} entries" if rows else "")
            + ". Keep the samples' arrays in a group of their own."
        )
    return next(iter(lengths)), None
