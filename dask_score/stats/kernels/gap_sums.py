"""The compiled loops that find a tile's gaps, and sum over them."""

from __future__ import annotations

import numpy as np

from dask_score.stats.kernels.compiled import ahead, at, kernel, lowest_set_bit, use_widest_vectors
from dask_score.stats.kernels.moment_sums import is_usable
from dask_score.stats.kernels.vectors import LINE, WORD, add_scaled_line


@kernel("outer", "inner")
def find_gaps(values: np.ndarray, code: float, outer: np.ndarray, inner: np.ndarray) -> int:
    """Write the two indices of each gap, in C order, and return their number. There must be room for every cell."""
    use_widest_vectors()
    found = 0
    for line in range(values.shape[0]):
        for start in range(0, values.shape[1], WORD):
            source, bits = ahead(at(values, line), start), np.int64(0)
            for j in range(min(WORD, values.shape[1] - start)):
                bits |= np.int64(not is_usable(np.float64(source[j]), code)) << j
            while bits:
                outer[found], inner[found] = line, start + lowest_set_bit(bits)
                found += 1
                bits &= bits - 1
    return found


@kernel("out")
def add_products(
    factors: np.ndarray, singles: int, pairs: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """For each cell (row, column), add to out[column] the row's first factors, and then the product of each pair.

    `out` has rows of whole cache lines. Cells of one row share the products, so they should follow one another.
    """
    use_widest_vectors()
    buffer, row = np.zeros(out.shape[1]), -1
    terms = at(buffer, 0)
    for cell in range(len(rows)):
        if rows[cell] != row:
            row = rows[cell]
            for k in range(singles):
                terms[k] = at(factors, k)[row]
            for k in range(len(pairs)):
                terms[singles + k] = at(factors, at(pairs, k)[0])[row] * at(factors, at(pairs, k)[1])[row]
        target = at(out, columns[cell])
        for k in range(0, out.shape[1], LINE):
            add_scaled_line(ahead(target, k), 1.0, ahead(terms, k))
    buffer[0] = 0.0
