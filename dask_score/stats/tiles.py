"""The forms in which a tile of features can arrive."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dask_score.stats.kernels.compiled import has_contiguous_rows

PANEL_CELLS = 2**17  # as float64, half of a second-level cache
PIECE_CELLS = 2**20  # the most cells that are copied at once on the slower paths


def is_sparse(values: Any) -> bool:
    return not isinstance(values, np.ndarray)


def numeric(values: np.ndarray) -> np.ndarray:
    """The tile as the kernels take it: contiguous along one axis, with booleans seen as bytes."""
    if values.dtype == bool:
        values = values.view(np.uint8)
    usable = values.flags.aligned and (has_contiguous_rows(values) or has_contiguous_rows(values.T))
    return values if usable else values.copy()


def code_as(dtype: np.dtype, code: float) -> float:
    """The missing-value code as this dtype stores it: −999.9 in float32 is not −999.9 in float64."""
    return float(dtype.type(code)) if dtype.kind == "f" else code


def dense_pieces(values: Any, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Dense copies of these columns, a few at a time, each with its position among them."""
    width = max(1, PIECE_CELLS // values.shape[0])
    values = values.tocsc() if is_sparse(values) else values
    for start in range(0, len(columns), width):
        piece = values[:, columns[start : start + width]]
        yield start, piece.toarray() if is_sparse(piece) else piece
