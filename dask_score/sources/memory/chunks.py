"""Tiles from chunks that are in memory: NumPy and SciPy matrices, and pandas and Arrow tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_score.levels import Levels
from dask_score.sources.base import TILE_BYTES, Tile
from dask_score.sources.features.level_tiles import levels_of
from dask_score.sources.memory.objects import is_sparse
from dask_score.sources.runs import equal_runs
from dask_score.sources.tables.tiles import tile_values

BAND_ROWS = 2**17
_COPIED_CELLS = TILE_BYTES // 2

Grid = Sequence[Sequence[Any]]  # rows of chunks


def read_grid(grid: Grid, top: int, left: int, rows: range, columns: range, is_categorical: np.ndarray) -> ChunkReader:
    """A reader of one block, from the chunks that cover it. Their corner is at `top` and `left`."""
    pieces: list[list[Any]] = []
    for chunks in grid:
        own_rows = slice(max(rows.start - top, 0), rows.stop - top)
        column = left
        pieces.append([])
        for chunk in chunks:
            own_columns = slice(max(columns.start - column, 0), columns.stop - column)
            pieces[-1].append(_cut_out(canonical(chunk) if is_sparse(chunk) else chunk, own_rows, own_columns))
            column += chunk.shape[1]
        top += chunks[0].shape[0]
    return ChunkReader(rows.start, columns.start, pieces, is_categorical)


@dataclass(frozen=True)
class ChunkReader:
    """Reads without a copy where the chunks' dtype and order allow."""

    row: int
    column: int
    grid: Grid
    is_categorical: np.ndarray

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        row = self.row
        for chunks in self.grid:
            height = chunks[0].shape[0]
            bands = 1 if is_sparse(chunks[0]) else max(1, -(-height // BAND_ROWS))
            for top, bottom in itertools.pairwise(height * band // bands for band in range(bands + 1)):
                first = 0
                for chunk in chunks:
                    for span, values in self._band(chunk, slice(top, bottom), first, wanted):
                        yield Tile(row + top, self.column + first + span.start, values)
                    first += chunk.shape[1]
            row += height

    def _band(self, chunk: Any, rows: slice, first: int, wanted: np.ndarray) -> Iterator[tuple[slice, Any]]:
        """The tiles of these rows of a chunk, whose columns start at `first` in the block."""
        own = slice(first, first + chunk.shape[1])
        wanted = wanted[own]
        for run in equal_runs(self.is_categorical[own]):
            is_categorical = self.is_categorical[first + run.start]
            if is_categorical:
                width = 1
            elif _needs_copy(chunk):
                width = max(1, _COPIED_CELLS // (rows.stop - rows.start))
            else:
                width = run.stop - run.start
            for left in range(run.start, run.stop, width):
                span = slice(left, min(left + width, run.stop))
                if wanted[span].any():
                    piece = _cut_out(chunk, rows, span)
                    yield span, _levels(piece) if is_categorical else _numbers(piece)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice of an Arrow table would carry the whole table's buffers.
        grid = [
            [chunk.take(np.arange(len(chunk))) if isinstance(chunk, pa.Table) else chunk for chunk in chunks]
            for chunks in self.grid
        ]
        return ChunkReader, (self.row, self.column, grid, self.is_categorical)


def _needs_copy(chunk: Any) -> bool:
    if type(chunk) is not np.ndarray:
        return not is_sparse(chunk)
    strided = chunk.itemsize not in chunk.strides or not chunk.flags.aligned
    return strided or not _is_readable(chunk.dtype)


def _is_readable(dtype: np.dtype) -> bool:
    return dtype.isnative and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def _numbers(piece: Any) -> Any:
    if is_sparse(piece):
        return canonical(piece)
    if isinstance(piece, pa.Table):
        return tile_values(piece)
    if isinstance(piece, pd.DataFrame):
        dtypes = set(piece.dtypes.tolist())
        is_plain = len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype)
        piece = piece.to_numpy() if is_plain else piece.to_numpy(float, na_value=np.nan)
    elif isinstance(piece, np.ma.MaskedArray):
        piece = np.ma.filled(piece if piece.dtype.kind == "f" else piece.astype(float), np.nan)
    piece = np.asarray(piece)
    native = piece.dtype.newbyteorder("=")
    return piece.astype(native if _is_readable(native) else float, copy=False)


def _levels(piece: Any) -> Levels:
    """Of a table of one column."""
    if isinstance(piece, pa.Table):
        return levels_of(piece.column(0))
    values = piece.iloc[:, 0]
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.cat.codes.to_numpy(), values.cat.categories
    elif isinstance(values.dtype, pd.ArrowDtype) or getattr(values.dtype, "storage", "python") != "python":
        return levels_of(pa.array(values))
    else:
        codes, labels = pd.factorize(values)
    return levels_of(pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), arrow_labels(labels)))


def arrow_labels(labels: pd.Index) -> pa.Array:
    """Numbers stay numbers. Anything else, such as the intervals of `pandas.cut`, is spelt out."""
    if labels.dtype.kind in "biuf":
        return pa.array(np.asarray(labels))
    if labels.inferred_type not in ("string", "bytes"):
        labels = labels.map(str)
    return pa.array(np.asarray(labels, object), pa.string())


def canonical(matrix: Any) -> Any:
    """As CSR or CSC without duplicate entries."""
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsc()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _cut_out(chunk: Any, rows: slice, columns: slice) -> Any:
    if isinstance(chunk, pd.DataFrame):
        return chunk.iloc[rows, columns]
    if isinstance(chunk, pa.Table):
        return chunk.select(range(chunk.num_columns)[columns])[rows]
    if not is_sparse(chunk):
        return chunk[rows, columns]
    own_rows = range(chunk.shape[0])[rows]
    own_columns = range(chunk.shape[1])[columns]
    if chunk.format == "csr":
        lines = own_rows
        is_whole = len(own_columns) == chunk.shape[1]
    else:
        lines = own_columns
        is_whole = len(own_rows) == chunk.shape[0]
    if not is_whole:
        return chunk[rows, columns]
    # Whole rows of CSR or columns of CSC are a view, which SciPy's own slicing would copy.
    stored = slice(chunk.indptr[lines.start], chunk.indptr[lines.stop])
    view = type(chunk)((len(own_rows), len(own_columns)), dtype=chunk.dtype)
    view.data = chunk.data[stored]
    view.indices = chunk.indices[stored]
    view.indptr = chunk.indptr[lines.start : lines.stop + 1] - stored.start
    view.has_canonical_format = True
    return view
