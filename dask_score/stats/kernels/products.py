"""The matrix product of the one pass: multipliers times a *panel*, a piece of a tile as float64 that stays in cache.

BLAS would first copy the panel into a layout of its own, and return a new matrix to be added. With so few multipliers
that is not cheap beside the arithmetic: `python -m benchmarks product` compares the two.
"""

from __future__ import annotations

import math

import numpy as np

from dask_score.stats.kernels.compiled import ahead, at, kernel, on_stack, use_widest_vectors
from dask_score.stats.kernels.vectors import LANES, PATCH_ROWS, PATCH_VECTORS, add_patch, corner, transpose_square

_PATCH_COLUMNS = PATCH_VECTORS * LANES
_PATCH_CELLS = PATCH_ROWS * _PATCH_COLUMNS
_DEPTH = 64  # samples: so much of a patch's columns stays in the first-level cache while the multipliers pass by
_MULTIPLIERS = 120  # their sums stay in the second-level cache while the panel passes by; a multiple of PATCH_ROWS
_COPY_STRIDE = _DEPTH + 8
_COPY_CELLS = _MULTIPLIERS * _COPY_STRIDE


def aligned_zeros(*shape: int) -> np.ndarray:
    """They start on a cache line."""
    buffer = np.zeros(math.prod(shape) + 8)
    return buffer[-buffer.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


def new_panel(rows: int, columns: int) -> np.ndarray:
    """Zeros, padded to whole vectors both ways. A row is an odd number of cache lines, to spread over the sets."""
    return aligned_zeros(8 * -(-rows // 8), 8 * (-(-columns // 8) | 1))


@kernel("panel")
def transpose_panel(source: np.ndarray, rows: int, columns: int, panel: np.ndarray) -> None:
    """panel[:rows, :columns] = source[:columns, :rows].T. Both come from `new_panel`, whose padding this uses."""
    use_widest_vectors()
    for i in range(0, rows, LANES):
        for j in range(0, columns, LANES):
            transpose_square(corner(source, j, i), corner(panel, i, j))


@kernel("out")
def add_product(multipliers: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    """out += multipliers @ panel, for as much of a `new_panel` as the other two cover."""
    use_widest_vectors()
    (count, height), width = multipliers.shape, out.shape[1]
    if panel.shape[0] < height or panel.shape[1] < -(-width // LANES) * LANES:
        raise ValueError("the panel lacks its padding")
    copy, spare = on_stack(_COPY_CELLS), on_stack(_PATCH_CELLS)
    for first in range(0, count, _MULTIPLIERS):
        taken = min(_MULTIPLIERS, count - first)
        for top in range(0, height, _DEPTH):
            depth = min(_DEPTH, height - top)
            # Where they stand, the multipliers lie on many pages, and often in the same cache sets.
            for row in range(taken):
                source, target = ahead(at(multipliers, first + row), top), ahead(copy, row * _COPY_STRIDE)
                for i in range(depth):
                    target[i] = source[i]
            for start in range(0, width, _PATCH_COLUMNS):
                columns, right = min(_PATCH_COLUMNS, width - start), corner(panel, top, start)
                ragged = columns % LANES > 0  # the last vector would reach past `out`
                for row in range(0, taken, PATCH_ROWS):
                    rows, left = min(PATCH_ROWS, taken - row), (ahead(copy, row * _COPY_STRIDE), _COPY_STRIDE)
                    for i in range(_PATCH_CELLS if ragged else 0):
                        spare[i] = 0.0
                    sums = (spare, np.intp(_PATCH_COLUMNS)) if ragged else corner(out, first + row, start)
                    add_patch(left, right, sums, depth, rows, -(-columns // LANES))
                    for i in range(rows if ragged else 0):
                        for j in range(columns):
                            at(out, first + row + i)[start + j] += spare[i * _PATCH_COLUMNS + j]
