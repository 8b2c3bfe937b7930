"""A NumPy .npy file as features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError
from dask_score.sources.base import TILE_BYTES, Tile, TileReader, default_names
from dask_score.sources.files import describe_file, reading
from dask_score.sources.widening import StoredFeatures, Widened, all_float16
from dask_score.storage import Location

_BAND_ROWS = 2**18


@dataclass(frozen=True)
class _NpyFile:
    """The file as lines that follow one another: the rows in C order, the columns in Fortran order."""

    location: Location
    offset: int
    dtype: np.dtype
    line_length: int
    lines_are_rows: bool

    def read(self, rows: range, columns: range) -> np.ndarray:
        lines, part = (rows, columns) if self.lines_are_rows else (columns, rows)
        size = self.dtype.itemsize
        starts = [self.offset + (line * self.line_length + part.start) * size for line in lines]
        stops = [start + len(part) * size for start in starts]
        if len(part) == self.line_length:
            starts, stops = starts[:1], stops[-1:]
        stored = self.location.retry(partial(self._fetch, starts, stops))
        if len(stored) != len(lines) * len(part) * size:
            raise InputError(f"{self.location} became shorter while it was read. Let its writer finish first.")
        dtype = np.promote_types(self.dtype, np.float32) if self.dtype.kind == "f" else self.dtype.newbyteorder("=")
        values = np.frombuffer(stored, self.dtype).astype(dtype, copy=False).reshape(len(lines), len(part))
        return values if self.lines_are_rows else values.T

    def _fetch(self, starts: list[int], stops: list[int]) -> bytearray:
        pieces = self.location.fs.cat_ranges([self.location.path] * len(starts), starts, stops)
        for piece in pieces:
            if isinstance(piece, Exception):
                raise piece
        return bytearray().join(pieces)


@dataclass(frozen=True)
class _NpyReader:
    file: _NpyFile
    rows: range
    columns: range

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        cells = TILE_BYTES // self.file.dtype.itemsize
        if self.file.lines_are_rows:
            height, width = min(max(cells // len(self.columns), 1), _BAND_ROWS), len(self.columns)
        else:
            height, width = _BAND_ROWS, cells // min(len(self.rows), _BAND_ROWS)
        for top in range(0, len(self.rows), height):
            for left in range(0, len(self.columns), width):
                if wanted[left : left + width].any():
                    rows, columns = self.rows[top : top + height], self.columns[left : left + width]
                    yield Tile(rows.start, columns.start, self.file.read(rows, columns))


class NpyFeatures(StoredFeatures):
    def __init__(self, location: Location, transpose: bool = False) -> None:
        size = describe_file(location).size
        shape, fortran_order, dtype, offset = _read_header(location)
        if len(shape) != 2 or 0 in shape or dtype.kind not in "biuf" or dtype.itemsize > 8:
            raise InputError(f"{location} holds {dtype} values in the shape {shape}. Save a 2-D array of real numbers.")
        if size < (needed := offset + shape[0] * shape[1] * dtype.itemsize):
            raise InputError(f"{location} is cut short: it has {size:,} of {needed:,} bytes. Copy it again.")
        by_rows = fortran_order == transpose
        rows, columns = self.shape = (shape[1], shape[0]) if transpose else (shape[0], shape[1])
        self._file = _NpyFile(location, offset, dtype, columns if by_rows else rows, by_rows)
        self.description = f"NumPy file, {dtype.name}"
        self.row_edges = None if by_rows else np.append(np.arange(0, rows, _BAND_ROWS), rows)
        self.column_edges = np.array([0, columns]) if by_rows else None
        self.cell_bytes = max(dtype.itemsize, 4) if dtype.kind == "f" else dtype.itemsize
        self.band_rows = min(rows, _BAND_ROWS)

    def names(self, start: int, stop: int) -> pa.Array:
        return default_names(self.positions(start, stop))

    def widened(self) -> Widened:
        return all_float16(self._file.dtype, self.shape[1])

    def reader(self, rows: range, columns: range) -> TileReader:
        return _NpyReader(self._file, rows, columns)

    def reading_bytes(self, rows: int, columns: int) -> int:
        return 6 * max(TILE_BYTES, 8 * columns)


def _read_header(location: Location) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    with reading(location), location.open() as file:
        try:
            major, _ = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            return *read(file), file.tell()
        except ValueError:
            raise InputError(f"{location} is not a .npy file. Save the array with `numpy.save`.") from None
