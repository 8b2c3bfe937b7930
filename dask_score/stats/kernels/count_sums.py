"""The one pass over counts of 0, 1 or 2 in column order, such as genotypes.

Most of a feature's values are its commonest one, which is taken as its shift and adds nothing. So the loop lists the
samples at each of the other values, and sums their multipliers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.kernels.compiled import (
    ahead,
    at,
    inline,
    kernel,
    lowest_set_bit,
    on_stack,
    set_bits,
    use_widest_vectors,
)
from dask_score.stats.kernels.vectors import LINE, WORD, add_scaled_line, equal_bytes

WIDTH = 2 * LINE  # multipliers are taken so many at a time
_SLAB_ROWS = 2048  # whose multipliers stay in the second-level cache while the features pass by
_TWO_TOTALS = 2 * WIDTH


@inline
def _count(source: Any, height: int, value: int) -> int:
    found = 0
    for start in range(0, height - WORD + 1, WORD):
        found += set_bits(equal_bytes(ahead(source, start), value))
    for i in range(height - height % WORD, height):
        found += source[i] == value
    return found


@inline
def _list(source: Any, height: int, value: int, places: Any) -> int:
    """Write the places of this value, and return their number. A few more are written, to spare a branch for each."""
    found = 0
    for start in range(0, height - WORD + 1, WORD):
        bits, own = equal_bytes(ahead(source, start), value), ahead(places, found)
        found += set_bits(bits)
        for k in range(2):
            own[k], bits = start + lowest_set_bit(bits), bits & (bits - 1)
        while bits:
            for k in range(2, 10):
                own[k], bits = start + lowest_set_bit(bits), bits & (bits - 1)
            own = ahead(own, 8)
    for i in range(height - height % WORD, height):
        places[found] = i
        found += source[i] == value
    return found


@inline
def _add_row(target: Any, row: Any) -> None:
    add_scaled_line(target, 1.0, row)
    add_scaled_line(ahead(target, LINE), 1.0, ahead(row, LINE))


@kernel("out")
def sum_by_value(transposed: np.ndarray, values: np.ndarray, table: np.ndarray, out: np.ndarray) -> bool:
    """out[j, v × WIDTH + k] += table[i, k] wherever the byte transposed[j, i] is values[j, v], but for the first v.

    Returns whether every byte is among its feature's values. If not, it stops early.
    """
    use_widest_vectors()
    features, rows = transposed.shape
    buffer = np.empty(_SLAB_ROWS + WORD, dtype=np.int32)
    places, even = at(buffer, 0), on_stack(_TWO_TOTALS)
    odd = ahead(even, WIDTH)  # so that an addition need not wait for the one before
    for top in range(0, rows, _SLAB_ROWS):
        height, multipliers = min(_SLAB_ROWS, rows - top), at(table, top)
        for j in range(features):
            source = ahead(at(transposed, j), top)
            left = height - _count(source, height, values[j, 0])
            for v in range(1, values.shape[1]):
                if not left:
                    break
                count = _list(source, height, values[j, v], places)
                left -= count
                for k in range(_TWO_TOTALS):
                    even[k] = 0.0
                for visit in range(0, count - 1, 2):
                    _add_row(even, ahead(multipliers, places[visit] * WIDTH))
                    _add_row(odd, ahead(multipliers, places[visit + 1] * WIDTH))
                if count % 2:
                    _add_row(even, ahead(multipliers, places[count - 1] * WIDTH))
                _add_row(even, odd)
                _add_row(ahead(at(out, j), v * WIDTH), even)
            if left:
                return False
    buffer[0] = 0
    return True
