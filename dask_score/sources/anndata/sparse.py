"""AnnData's sparse matrices, CSR and CSC, read at a cost that follows the non-zeros."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.base import TILE_BYTES, Tile, TileReader
from dask_score.sources.features.choice import KeptColumns
from dask_score.sources.features.matrix import MatrixFeatures, Positions, all_float16
from dask_score.sources.zarr.array import Cursor, ZarrArray
from dask_score.sources.zarr.inventory import Inventory
from dask_score.sources.zarr.nodes import Node
from dask_score.storage import Location

SPARSE_ENCODINGS = ("csr_matrix", "csc_matrix")

_TILE_ENTRIES = TILE_BYTES // 8
_MOST_LINES = 2**18  # a line is a row of a CSR matrix or a column of a CSC one


@dataclass(frozen=True)
class SparseMatrix:
    """Samples × features. Transposing it only exchanges CSR and CSC."""

    location: Location
    shape: tuple[int, int]
    by_rows: bool
    data: ZarrArray
    indices: ZarrArray
    pointers: ZarrArray

    @property
    def line_length(self) -> int:
        return self.shape[1] if self.by_rows else self.shape[0]

    @property
    def tile_entries(self) -> int:
        # Beside its entries, each tile costs the engine one pass along a line.
        return max(_TILE_ENTRIES, 2 * self.line_length)

    def damaged(self, fault: str) -> InputError:
        return InputError(f"{self.location} is damaged: {fault}. Copy or write the store again.")


def open_sparse(node: Node, transposed: bool, inventory: Inventory) -> SparseMatrix:
    data, indices, pointers = (inventory.open(node.require(name)) for name in ("data", "indices", "indptr"))
    inventory.note(node.attributes)
    rows, columns = node.attributes["shape"][::-1] if transposed else node.attributes["shape"]
    by_rows = (node.encoding == "csr_matrix") != transposed
    matrix = SparseMatrix(node.location, (rows, columns), by_rows, data, indices, pointers)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{node.location} holds {data.dtype} values. Features must be real numbers or booleans.")
    lines = rows if by_rows else columns
    if pointers.shape != (lines + 1,) or len(data.shape) != 1 or data.shape != indices.shape:
        raise matrix.damaged(f"the lengths of data, indices and indptr do not fit its shape of {rows:,} × {columns:,}")
    if indices.dtype.kind not in "iu" or pointers.dtype.kind not in "iu":
        raise matrix.damaged("its indices and indptr are not integers")
    cursor = Cursor(pointers)
    first, last = int(cursor.read(0, 1)[0]), int(cursor.read(lines, lines + 1)[0])
    if (first, last) != (0, data.shape[0]):
        raise matrix.damaged(f"its indptr runs from {first:,} to {last:,}, but it holds {data.shape[0]:,} values")
    return matrix


class SparseFeatures(MatrixFeatures):
    def __init__(self, matrix: SparseMatrix, columns: KeptColumns, kind: str) -> None:
        super().__init__(matrix.shape[0], columns, all_float16(matrix.data.dtype, columns.stored))
        self._matrix = matrix
        (rows, stored), (entries,) = matrix.shape, matrix.data.shape
        self._entry_bytes = max(matrix.data.dtype.itemsize, 4) + matrix.indices.dtype.itemsize
        self.description = f"{kind}, {'CSR' if matrix.by_rows else 'CSC'}, {matrix.data.dtype}, {entries:,} non-zeros"
        self.row_edges = None if matrix.by_rows else np.array([0, rows])
        self.column_edges = np.array([0, len(columns)]) if matrix.by_rows else None
        self.cell_bytes = (entries * self._entry_bytes + 8 * matrix.pointers.shape[0]) / max(rows * stored, 1)
        self.band_rows = min(rows, _MOST_LINES) if matrix.by_rows else rows

    def reader(self, rows: range, columns: range) -> TileReader:
        return _SparseReader(self._matrix, rows, columns.start, self._packed(columns))

    def reading_bytes(self, rows: int, columns: int) -> int:
        matrix = self._matrix
        chunks = sum(array.reading_bytes for array in (matrix.data, matrix.indices, matrix.pointers))
        # A tile's chunks, the tile, its kept part, and the tile before it.
        entries = 4 * min(matrix.tile_entries, matrix.data.shape[0]) * self._entry_bytes
        return chunks + entries + 32 * (_MOST_LINES + self._columns.stored)


@dataclass(frozen=True)
class _SparseReader:
    matrix: SparseMatrix
    rows: range
    first_feature: int
    positions: Positions

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        if not wanted.any() or not self.rows:
            return
        matrix, positions = self.matrix, self.positions.unpack()
        entries = Cursor(matrix.data), Cursor(matrix.indices)
        if matrix.by_rows:
            for row, pointers in self._pieces(self.rows, entries):
                values = self._lines(pointers, *entries)
                whole = len(positions) == matrix.shape[1]
                yield Tile(row, self.first_feature, values if whole else values[:, positions])
            return
        # Entries are fetched ahead only if none will be skipped.
        expectant = entries if wanted.all() and self.positions.bits is None else ()
        for column, pointers in self._pieces(range(self.positions.start, self.positions.stop), expectant):
            start, stop = np.searchsorted(positions, [column, column + len(pointers) - 1]).tolist()
            if wanted[start:stop].any():
                first, last = positions[start] - column, positions[stop - 1] - column
                values = self._lines(pointers[first : last + 2], *entries)
                if stop - start < values.shape[1]:
                    values = values[:, positions[start:stop] - positions[start]]
                if len(self.rows) < matrix.shape[0]:
                    values = values[self.rows.start : self.rows.stop]
                yield Tile(self.rows.start, self.first_feature + start, values)

    def _pieces(self, lines: range, entries: Sequence[Cursor]) -> Iterator[tuple[int, np.ndarray]]:
        """Runs of lines that each fill a tile: the first line, and the pointers to their entries."""
        matrix, cursor = self.matrix, Cursor(self.matrix.pointers)
        for first in range(lines.start, lines.stop, _MOST_LINES):
            pointers = cursor.read(first, min(first + _MOST_LINES, lines.stop) + 1).astype(np.int64)
            if pointers[0] < 0 or pointers[-1] > matrix.data.shape[0] or (np.diff(pointers) < 0).any():
                raise matrix.damaged(f"its indptr does not ascend after entry {first:,}")
            for expectant in entries:
                expectant.expect(int(pointers[0]), int(pointers[-1]))
            start = 0
            while start < len(pointers) - 1:
                stop = max(
                    int(np.searchsorted(pointers, pointers[start] + matrix.tile_entries, "right")) - 1, start + 1
                )
                yield first + start, pointers[start : stop + 1]
                start = stop

    def _lines(self, pointers: np.ndarray, data_cursor: Cursor, index_cursor: Cursor) -> Any:
        from scipy import sparse

        matrix, start, stop = self.matrix, int(pointers[0]), int(pointers[-1])
        data, indices = data_cursor.read(start, stop), index_cursor.read(start, stop)
        # Compiled code will follow these indices unchecked.
        if stop > start and not 0 <= indices.min() <= indices.max() < matrix.line_length:
            raise matrix.damaged(f"an index among entries {start:,} to {stop:,} lies outside the matrix")
        if data.dtype == np.float16:
            data = data.astype(np.float32)
        index_dtype = np.int32 if max(matrix.line_length, stop - start) < 2**31 else np.int64
        parts = data, indices.astype(index_dtype, copy=False), (pointers - start).astype(index_dtype)
        if matrix.by_rows:
            values = sparse.csr_array(parts, shape=(len(pointers) - 1, matrix.line_length))
        else:
            values = sparse.csc_array(parts, shape=(matrix.line_length, len(pointers) - 1))
        values.sum_duplicates()
        return values
