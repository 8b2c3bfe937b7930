"""Features from Python objects: NumPy, SciPy, Zarr and Dask arrays, and pandas and Dask frames."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_score.errors import InputError, listing
from dask_score.sources.base import TILE_BYTES, FeatureSource, Tile, TileReader, default_names
from dask_score.sources.widening import StoredFeatures, Widened, all_float16, runs_of, with_stored_codes

_BAND_ROWS = 2**17


def is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _needs_copy(chunk: Any) -> bool:
    if type(chunk) is not np.ndarray:
        return not is_sparse(chunk)
    strided = chunk.itemsize not in chunk.strides or not chunk.flags.aligned
    return strided or not _is_readable(chunk.dtype)


def _is_readable(dtype: np.dtype) -> bool:
    return dtype.isnative and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def _tile_values(piece: Any) -> Any:
    if is_sparse(piece):
        return _canonical(piece)
    if isinstance(piece, pd.DataFrame):
        plain = all(isinstance(dtype, np.dtype) for dtype in piece.dtypes) and piece.dtypes.nunique() == 1
        piece = piece.to_numpy() if plain else piece.to_numpy(float, na_value=np.nan)
    elif isinstance(piece, np.ma.MaskedArray):
        piece = np.ma.filled(piece if piece.dtype.kind == "f" else piece.astype(float), np.nan)
    piece = np.asarray(piece)
    native = piece.dtype.newbyteorder("=")
    return piece.astype(native if _is_readable(native) else float, copy=False)


def _canonical(matrix: Any) -> Any:
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsc()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _cut_out(chunk: Any, rows: slice, columns: slice) -> Any:
    if isinstance(chunk, pd.DataFrame):
        return chunk.iloc[rows, columns]
    if not is_sparse(chunk):
        return chunk[rows, columns]
    (top, bottom, _), (left, right, _) = rows.indices(chunk.shape[0]), columns.indices(chunk.shape[1])
    first, last, others, size = (
        (top, bottom, right - left, chunk.shape[1])
        if chunk.format == "csr"
        else (left, right, bottom - top, chunk.shape[0])
    )
    if others < size:
        return chunk[rows, columns]
    # Whole rows of CSR or columns of CSC are a view, which SciPy's own slicing would copy.
    view, stored = (
        type(chunk)((bottom - top, right - left), dtype=chunk.dtype),
        slice(chunk.indptr[first], chunk.indptr[last]),
    )
    view.data, view.indices, view.indptr = (
        chunk.data[stored],
        chunk.indices[stored],
        chunk.indptr[first : last + 1] - stored.start,
    )
    view.has_canonical_format = True
    return view


@dataclass(frozen=True)
class _ChunkReader:
    """Reads a grid of chunks that are already in memory, without a copy where their dtype and order allow."""

    row: int
    column: int
    grid: Sequence[Sequence[Any]]

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        row = self.row
        for chunks in self.grid:
            chunks = [_canonical(chunk) if is_sparse(chunk) else chunk for chunk in chunks]
            rows = chunks[0].shape[0]
            bands = 1 if is_sparse(chunks[0]) else max(1, -(-rows // _BAND_ROWS))
            for top, bottom in itertools.pairwise(rows * band // bands for band in range(bands + 1)):
                column = 0
                for chunk in chunks:
                    width = max(
                        1, 4 * TILE_BYTES // 8 // max(bottom - top, 1) if _needs_copy(chunk) else chunk.shape[1]
                    )
                    for left in range(0, chunk.shape[1], width):
                        right = min(left + width, chunk.shape[1])
                        if bottom > top and wanted[column + left : column + right].any():
                            piece = _cut_out(chunk, slice(top, bottom), slice(left, right))
                            yield Tile(row + top, self.column + column + left, _tile_values(piece))
                    column += chunk.shape[1]
            row += rows


class _Features(StoredFeatures):
    row_edges: np.ndarray | None = None
    column_edges: np.ndarray | None = None
    band_rows = _BAND_ROWS
    labels: pa.Array | None = None
    kept: np.ndarray | None = None  # positions, where a frame has columns that are not features

    def __init__(self, data: Any, shape: Sequence[int], cell_bytes: float) -> None:
        self.data, self.shape, self.cell_bytes = data, (int(shape[0]), int(shape[1])), cell_bytes
        self.description = type(data).__name__
        self.narrow_floats: Widened = {}

    def widened(self) -> Widened:
        return self.narrow_floats

    def names(self, start: int, stop: int) -> pa.Array:
        return default_names(np.arange(start, stop)) if self.labels is None else self.labels[start:stop]

    def positions(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start, stop) if self.kept is None else self.kept[start:stop]

    def reading_bytes(self, rows: int, columns: int) -> int:
        return min(8 * rows * columns, 8 * TILE_BYTES)


class _InMemory(_Features):
    in_memory = True

    def reader(self, rows: range, columns: range) -> TileReader:
        piece = _cut_out(self.data, slice(rows.start, rows.stop), slice(columns.start, columns.stop))
        return _ChunkReader(rows.start, columns.start, [[piece]])


class _Sparse(_InMemory):
    def __init__(self, matrix: Any) -> None:
        (rows, columns), matrix = matrix.shape, _canonical(matrix)
        super().__init__(matrix, matrix.shape, 12 * (matrix.nnz + rows + columns) / max(rows * columns, 1))
        self.band_rows = rows
        if matrix.format == "csr":
            self.column_edges = np.array([0, columns])
        else:
            self.row_edges = np.array([0, rows])

    def reading_bytes(self, rows: int, columns: int) -> int:
        return int(8 * rows * columns * self.cell_bytes)


class _Lazy(_Features):
    """A Dask collection. Its chunks are dependencies of the tasks that read them."""

    def __init__(self, grid: np.ndarray, chunks: Sequence[Sequence[int]], cell_bytes: float) -> None:
        super().__init__(grid[np.ix_(*map(np.flatnonzero, chunks))], [sum(sizes) for sizes in chunks], cell_bytes)
        self.edges = [np.unique(np.cumsum([0, *sizes])) for sizes in chunks]
        self.row_edges, self.column_edges = self.edges

    def reader(self, rows: range, columns: range) -> Any:
        down, across = (
            slice(*np.searchsorted(edges, [span.start, span.stop]))
            for edges, span in zip(self.edges, (rows, columns), strict=True)
        )
        return dask.delayed(_ChunkReader)(rows.start, columns.start, self.data[down, across].tolist())

    def reading_bytes(self, rows: int, columns: int) -> int:
        return int(2 * rows * columns * self.cell_bytes) + super().reading_bytes(rows, columns)


def partitions(frame: Any) -> tuple[list[Any], list[int]]:
    """A Dask frame's or series' partitions and their lengths."""
    parts = frame.to_delayed()
    return parts, list(dask.compute(*map(dask.delayed(len), parts)))


def _frame_features(frame: Any, warnings: list[str]) -> _Features:
    names = frame.columns.map(str)
    if names.has_duplicates:
        raise InputError(
            f"X has more than one column named {listing(names[names.duplicated()].unique())}. Rename them."
        )
    kinds = {dtype: pd.api.types.is_numeric_dtype(dtype) and dtype.kind != "c" for dtype in frame.dtypes.unique()}
    kept = np.flatnonzero([kinds[dtype] for dtype in frame.dtypes])
    if len(kept) < len(names):
        warnings.append(f"Skipped the columns of X that are not numeric: {listing(names.delete(kept), 20)}.")
        frame = frame.iloc[:, kept]
    source: _Features
    if dask.is_dask_collection(frame):
        parts, lengths = partitions(frame)
        grid = np.empty((len(parts), 1), dtype=object)
        for index, part in enumerate(parts):
            grid[index, 0] = part
        source = _Lazy(grid, [lengths, [len(kept)]], 8)
    else:
        source = _InMemory(frame, frame.shape, 8)
    types = np.array([str(dtype).lower() for dtype in frame.dtypes], dtype=str)
    source.narrow_floats = {name: runs_of(np.char.find(types, name) >= 0) for name in ("float16", "float32")}
    source.labels, source.kept = pa.array(names[kept].tolist(), pa.string()), kept
    return source


def open_features(data: Any, missing_value: float | None, warnings: list[str]) -> FeatureSource:
    if isinstance(data, pa.Table):
        data = data.to_pandas()
    if type(data).__module__.startswith("zarr.") and getattr(data, "ndim", 0) == 2:
        from dask_score.sources.zarr.objects import open_zarr_object

        return with_stored_codes(open_zarr_object(data, warnings), missing_value)
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        source = _frame_features(data, warnings)
    else:
        source = _array_features(data)
        source.narrow_floats = all_float16(np.dtype(getattr(data, "dtype", float)), source.shape[1])
    if 0 in source.shape:
        raise InputError(
            f"X has {source.shape[0]:,} samples and {source.shape[1]:,} numeric features, so there is nothing to test."
        )
    return with_stored_codes(source, missing_value)


def _array_features(data: Any) -> _Features:
    if hasattr(data, "dims"):  # xarray
        data = data.data
    stored = type(data).__module__.startswith("zarr.")
    if not (stored or is_sparse(data) or dask.is_dask_collection(data) or isinstance(data, np.ma.MaskedArray)):
        try:
            data = np.asarray(data)
            data = data.astype(float) if data.dtype == object else data
        except (TypeError, ValueError) as error:
            raise InputError(f"X must hold only numbers: {error}.") from None
    if getattr(data, "ndim", 0) != 2:
        raise InputError(
            f"X must be a matrix of samples × features, but has shape {getattr(data, 'shape', ())}. "
            "For one feature, use X.reshape(-1, 1); for files, use dask_score.run."
        )
    if data.dtype.kind not in "biuf":
        raise InputError(
            f"X must hold real numbers or booleans, but its dtype is {data.dtype}. Convert it with astype."
        )
    if dask.is_dask_collection(data):
        data = data.copy().compute_chunk_sizes() if np.isnan(data.shape).any() else data
        return _Lazy(data.to_delayed(), data.chunks, data.dtype.itemsize)
    return _Sparse(data) if is_sparse(data) else _InMemory(data, data.shape, data.dtype.itemsize)
