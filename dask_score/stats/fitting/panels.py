"""A tile as the IRLS passes take it: in pieces that stay in cache, as float64, and feature by feature."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_score.stats.kernels.batches import BATCH
from dask_score.stats.kernels.compiled import has_contiguous_rows
from dask_score.stats.kernels.likelihood_sums import copy_into, transpose_into
from dask_score.stats.kernels.products import new_panel
from dask_score.stats.tiles import TileValues, dense_pieces, is_sparse, numeric

_CELLS = 2**17  # as float64, they stay in cache; with fewer, threads would wait for each other between the kernels


class Panel(NamedTuple):
    features: slice  # their places among the step's active ones
    first_row: int  # within the band
    values: np.ndarray  # features × samples
    flat: np.ndarray  # its buffer
    stride: int  # from one feature to the next there


def panels(values: TileValues, columns: np.ndarray, first: int) -> Iterator[Panel]:
    """Of these columns, which stand from `first` on among the active features. Each overwrites the one before."""
    if is_sparse(values):
        for start, dense in dense_pieces(values, columns):
            yield from panels(dense, np.arange(dense.shape[1]), first + start)
        return
    values = numeric(values)
    by_rows = has_contiguous_rows(values)
    # A panel is wide where rows are contiguous and tall otherwise, so that reading it is sequential.
    height = min(len(values), max(BATCH, _CELLS // len(columns) // BATCH * BATCH) if by_rows else 4 * BATCH)
    width = min(len(columns), _CELLS // height)
    panel = new_panel(width, height)
    for start in range(0, len(columns), width):
        chosen = columns[start : start + width]
        for row in range(0, len(values), height):
            piece = values[row : row + height]
            if by_rows:
                transpose_into(piece, chosen, panel)
            else:
                copy_into(piece.T, chosen, panel)
            features = slice(first + start, first + start + len(chosen))
            yield Panel(features, row, panel[: len(chosen), : len(piece)], panel.reshape(-1), panel.shape[1])
