"""Fills a conversion's matrix in bounded memory, from a source of blocks or from a stream of rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from dask_score.conversion.zarr_writer import ArrayWriter, GroupWriter, chunk_shape
from dask_score.sources.base import FeatureSource

_BLOCK_BYTES = 256 * 2**20
_STREAM_BAND_BYTES = 64 * 2**20
# Chunks thinner than this would make every later scan slow, which is worse than one slow conversion.
_THINNEST_CHUNK = 64, 16


def copy_blocks(features: FeatureSource, group: GroupWriter) -> None:
    """Write the features in the narrowest type that holds all their tiles."""
    dtype = next(features.reader(range(1), range(1))(np.ones(1, bool))).values.dtype
    while dtype is not None:
        dtype = _copy_as(dtype, features, group)
    if widened := features.widened():
        group.mark["widened"] = widened


def _copy_as(dtype: np.dtype, features: FeatureSource, group: GroupWriter) -> np.dtype | None:
    """Stops at a tile that needs a wider type, such as integers with a gap, and returns that type."""
    rows, columns = features.shape
    chunks, (height, width) = _plan(features, dtype.itemsize)
    matrix = group.matrix(chunks, dtype)
    for top, left in itertools.product(range(0, rows, height), range(0, columns, width)):
        own_rows = range(rows)[top : top + height]
        own_columns = range(columns)[left : left + width]
        block = np.empty((len(own_rows), len(own_columns)), dtype, order="F")
        for tile in features.reader(own_rows, own_columns)(np.ones(len(own_columns), bool)):
            if (wider := np.promote_types(dtype, tile.values.dtype)) != dtype:
                return wider
            down, across = tile.values.shape
            block[tile.row - top :, tile.column - left :][:down, :across] = tile.values
        for row, column in itertools.product(own_rows[:: chunks[0]], own_columns[:: chunks[1]]):
            values = block[row - top :, column - left :][: chunks[0], : chunks[1]]
            # A copy, so that a chunk that waits to be written does not keep a large block alive.
            matrix.write(
                (row // chunks[0], column // chunks[1]), values.copy("F") if block.size > values.size else values
            )
        del block, values
    # As xarray marks gaps, which any reader of the store then takes for them.
    matrix.finish(features.shape, {} if np.isnan(features.missing_code) else {"missing_value": features.missing_code})
    return None


def _plan(features: FeatureSource, itemsize: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The shapes of a new chunk and of a block: whole new chunks that cover an old one, as far as memory allows."""
    rows, columns = features.shape
    old_height, old_width = (
        1 if edges is None else int(np.diff(edges).max()) for edges in (features.row_edges, features.column_edges)
    )
    cells = _BLOCK_BYTES // itemsize
    # Where old chunks are whole rows or whole columns, thinner new chunks let a block span them.
    height, width = chunk_shape(rows, columns, itemsize, tallest=max(cells // old_width, _THINNEST_CHUNK[0]))
    width = min(width, max(cells // (old_height + height), _THINNEST_CHUNK[1]))
    most = max(cells // (height * width), 1)
    across = min(-(-old_width // width), most + 1)
    down = min(-(-old_height // height), max(most // across, 1))
    return (height, width), (down * height, across * width)


def copy_stream(pieces: Iterable[np.ndarray], length: int, group: GroupWriter, transpose: bool) -> int:
    """Write float64 lines of this length, which are samples or with `transpose` features. Returns their count."""
    most_lines = max(_STREAM_BAND_BYTES // (8 * length), _THINNEST_CHUNK[0])
    if transpose:
        width, height = chunk_shape(length, None, 8)
        height = min(height, most_lines)
    else:
        height, width = chunk_shape(None, length, 8, tallest=most_lines)
    starts = range(0, length, width)
    matrix: ArrayWriter | None = None
    strips: list[np.ndarray] = []
    lines = 0

    def flush() -> None:
        nonlocal matrix
        band, last = divmod(lines - 1, height)
        if matrix is None:  # a stream that ends within its first band needs no padding
            matrix = group.matrix((width, last + 1) if transpose else (last + 1, width), np.dtype(np.float64))
        for number in range(len(strips)):
            values = strips.pop(0)[: last + 1]
            matrix.write((number, band) if transpose else (band, number), values.T if transpose else values)

    for piece in pieces:
        while len(piece):
            if not strips:
                shapes = [(height, min(width, length - start)) for start in starts]
                strips += [np.empty(shape, order="C" if transpose else "F") for shape in shapes]
            top = lines % height
            part, piece = piece[: height - top], piece[height - top :]
            for start, strip in zip(starts, strips, strict=True):
                strip[top : top + len(part)] = part[:, start : start + width]
            lines += len(part)
            if lines % height == 0:
                flush()
    if strips:
        flush()
    if matrix is not None:
        matrix.finish((length, lines) if transpose else (lines, length))
    return lines
