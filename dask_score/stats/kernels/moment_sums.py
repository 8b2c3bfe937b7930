"""The compiled loops of the one-pass tests. They read a tile in its own dtype and order, and sum in float64.

`code` is the value that means missing (NaN for none), or None for integers that cannot have gaps. A missing value
counts as the shift itself, so it adds nothing, and its feature is marked. An infinite one may instead spoil its
feature's sums: looking for both would make the loops a quarter slower.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.kernels.compiled import (
    ahead,
    at,
    inline,
    item_bytes,
    kernel,
    on_stack,
    plus,
    prefetch,
    use_widest_vectors,
)
from dask_score.stats.kernels.vectors import LANES

_COLUMNS = 2048  # in C order: the most features whose sums are open at once
_SLAB_ROWS = 8192  # in column order: rows whose two multipliers stay in the second-level cache
_SLOT = _COLUMNS + 8
_STEP = 256  # bytes of each row, after which as many of the next rows are fetched: more would hold the sums up
_FETCHES_AHEAD = LANES == 8  # with narrower vectors the loop is slow enough for the processor to do so better unasked
_SHORT_RUN = 2048  # where only so many bytes of each long row are read, the processor does not fetch them unasked
_KEPT = 8 * _STEP
# Σwd, Σbd, Σwd², whether there is a gap, Σbd², Σcd, and Σwd³ to Σwd⁸
_ZEROS = (0.0, 0.0, 0.0, False, 0.0, 0.0, (0.0,) * 6)
_SHIFT = 12  # the slot of the workspace that follows those sums
_WORK = (_SHIFT + 1) * _SLOT

# The rows of the kernels' `sums`.
SUM_ROWS = 6
LINEAR = [0, 1, 5]  # Σwd, Σbd and Σcd
SQUARED = [2, 4]  # Σwd² and Σbd²
HAS_GAP = 3


def code_to_screen(dtype: np.dtype, code: float) -> float | None:
    return None if dtype.kind != "f" and np.isnan(code) else code


@inline
def is_usable(value: float, code: float | None) -> bool:
    if code is None:
        return True
    return (abs(value) < np.inf) & (value != code)


@inline
def _is_present(value: float, code: float | None) -> bool:
    """Neither NaN nor the code, in one comparison. Where the code is NaN, −∞ (a logarithm of zero) takes its place.

    Other infinities pass, and the scan's `_mend` sums their features again.
    """
    if code is None:
        return True
    gap = -np.inf if np.isnan(code) else code
    return (value < gap) | (value > gap)


@kernel("shift")
def choose_shifts(three_rows: np.ndarray, code: float | None, shift: np.ndarray) -> None:
    """The median of three values of each feature, which one outlier cannot spoil; NaN if none is usable.

    A value of the feature itself makes the sums of a constant feature exactly zero.
    """
    for j in range(len(shift)):
        a, b, c = np.float64(three_rows[0, j]), np.float64(three_rows[1, j]), np.float64(three_rows[2, j])
        a = a if is_usable(a, code) else b if is_usable(b, code) else c
        b = b if is_usable(b, code) else a
        c = c if is_usable(c, code) else a
        shift[j] = max(min(a, b), min(max(a, b), c)) if is_usable(a, code) else np.nan


@kernel("sums", "higher", "highest", "panel")
def sum_by_rows(
    values: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    multipliers: np.ndarray,
    third: np.ndarray | None,
    sums: np.ndarray,
    higher: np.ndarray | None,
    highest: np.ndarray | None,
    panel: np.ndarray | None,
) -> None:
    """The sums of d = x − shift against the first two multipliers, w (0 or 1) and b, for values in C order.

    Adds Σwd, Σbd, Σwd² and a mark for gaps to `sums`, and given a `third` multiplier c, Σcd and Σbd² too. If given,
    `higher` gets Σwd³ and Σwd⁴, `highest` Σwd⁵ to Σwd⁸, and `panel` d itself, for any further multipliers.
    """
    use_widest_vectors()
    rows, columns = values.shape
    # Eight rows share each load and store of the sums. They lie far apart, which makes eight long sequential reads.
    apart, work = (rows + 7) // 8, on_stack(_WORK)
    kept = on_stack(_KEPT)  # d on its way to the panel, which the compiler cannot tell apart from the values
    span = min(_COLUMNS, 4096 // values.itemsize)  # about a page of each row
    is_narrow_strip = columns * values.itemsize <= min(_SHORT_RUN, values.strides[0] // 2)
    fetches_ahead = _FETCHES_AHEAD or is_narrow_strip
    step = _STEP // item_bytes(values) if fetches_ahead or panel is not None else _COLUMNS
    for start in range(0, columns, span):
        width = min(span, columns - start)
        for j in range(width):
            work[_SHIFT * _SLOT + j] = shift[start + j]
            _store(ahead(work, j), _ZEROS, 0.0, 0.0, 0.0, 0.0)
        for first in range(apart):
            early = _four_rows(values, multipliers, third, first, apart, start)
            late = _four_rows(values, multipliers, third, first + 4 * apart, apart, start)
            for left in range(0, width, step):
                count = min(step, width - left)
                if fetches_ahead:
                    _prefetch_rows(values, first + 1 if first + 1 < apart else 8 * apart, apart, start + left, count)
                for k in range(count):
                    j = left + k
                    own, centre = ahead(work, j), work[_SHIFT * _SLOT + j]
                    found = _add_four(_load(own), early, j, centre, code, ahead(kept, -left))
                    found = _add_four(found, late, j, centre, code, ahead(kept, 4 * _STEP - left))
                    _store(own, found, code, higher, highest, third)
                if panel is not None:
                    for row in range((rows - first + apart - 1) // apart):
                        source, target = ahead(kept, row * _STEP), _at(panel, first + row * apart, start + left)
                        for k in range(count):
                            target[k] = source[k]
        for j in range(width):
            _hand_over(_load(ahead(work, j)), start + j, sums, higher, highest, third)


@kernel("sums", "higher", "highest", "panel")
def sum_by_columns(
    transposed: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    multipliers: np.ndarray,
    third: np.ndarray | None,
    sums: np.ndarray,
    higher: np.ndarray | None,
    highest: np.ndarray | None,
    panel: np.ndarray | None,
) -> None:
    """`sum_by_rows` in column order, four features at a time to share the loads of the multipliers."""
    use_widest_vectors()
    columns, rows = transposed.shape
    # Past the end, the last feature is read again and not handed over. Looking the positions up also keeps LLVM from
    # testing for overlap once for all features, which would fail and leave the loop scalar.
    positions = np.empty(columns + 3, dtype=np.intp)
    for j in range(columns + 3):
        positions[j] = min(j, columns - 1)
    for top in range(0, rows, _SLAB_ROWS):
        w, b = _at(multipliers, 0, top), _at(multipliers, 1, top)
        c = _at(third, 0, top)
        for first in range(0, columns, 4):
            j0, j1, j2, j3 = positions[first], positions[first + 1], positions[first + 2], positions[first + 3]
            x0, x1, x2, x3 = (
                _at(transposed, j0, top),
                _at(transposed, j1, top),
                _at(transposed, j2, top),
                _at(transposed, j3, top),
            )
            d0, d1, d2, d3 = _at(panel, j0, top), _at(panel, j1, top), _at(panel, j2, top), _at(panel, j3, top)
            m0, m1, m2, m3 = shift[j0], shift[j1], shift[j2], shift[j3]
            s0 = s1 = s2 = s3 = _ZEROS
            for i in range(min(_SLAB_ROWS, rows - top)):
                own = w[i], b[i], _value(c, i)
                s0 = _add(s0, i, m0, code, x0, own, d0)
                s1 = _add(s1, i, m1, code, x1, own, d1)
                s2 = _add(s2, i, m2, code, x2, own, d2)
                s3 = _add(s3, i, m3, code, x3, own, d3)
            for j, found in ((j0, s0), (j0 + 1, s1), (j0 + 2, s2), (j0 + 3, s3)):
                if j < columns:
                    _hand_over(found, j, sums, higher, highest, third)


@inline
def _add(sums: Any, index: int, centre: float, code: float | None, source: Any, multipliers: Any, target: Any) -> Any:
    """Every sum is written here, and the compiler drops those that are not stored."""
    value = np.float64(source[index])
    present = _is_present(value, code)
    d = value - centre if present else 0.0
    if target is not None:
        target[index] = d
    w, b, c = multipliers
    first, square, high = w * d, d * d, sums[6]
    third, fourth = first * square, first * square * d
    powers = (
        plus(high[0], third), plus(high[1], fourth), plus(high[2], third * square),
        plus(high[3], third * third), plus(high[4], third * fourth), plus(high[5], fourth * fourth),
    )  # fmt: skip
    gap = sums[3] | (not present)
    with_third = plus(sums[4], b * square), plus(sums[5], c * d)
    return (plus(sums[0], first), plus(sums[1], b * d), plus(sums[2], first * d), gap, *with_third, powers)


@inline
def _add_four(sums: Any, rows: Any, j: int, centre: float, code: float | None, kept: Any) -> Any:
    """Written out, since a loop over a tuple would not vectorise."""
    sums = _add(sums, j, centre, code, rows[0][0], rows[0][1], kept)
    sums = _add(sums, j, centre, code, rows[1][0], rows[1][1], ahead(kept, _STEP))
    sums = _add(sums, j, centre, code, rows[2][0], rows[2][1], ahead(kept, 2 * _STEP))
    return _add(sums, j, centre, code, rows[3][0], rows[3][1], ahead(kept, 3 * _STEP))


@inline
def _at(matrix: Any, row: int, column: int) -> Any:
    if matrix is None:
        return None
    return ahead(at(matrix, row), column)


@inline
def _value(vector: Any, index: int) -> float:
    if vector is None:
        return 0.0
    return vector[index]


@inline
def _row(values: Any, multipliers: Any, third: Any, row: int, start: int) -> Any:
    """Where a row is read, and its w, b and c. Past the end, it is the last row again with no weight."""
    real = min(row, values.shape[0] - 1)
    w, b = at(multipliers, 0)[real] * (row == real), at(multipliers, 1)[real] * (row == real)
    return _at(values, real, start), (w, b, _value(_at(third, 0, 0), real) * (row == real))


@inline
def _prefetch_rows(values: Any, first: int, apart: int, start: int, width: int) -> None:
    for j in range(start, start + width, 64 // item_bytes(values)):
        for row in range(8):
            prefetch(ahead(at(values, first + row * apart), j))


@inline
def _four_rows(values: Any, multipliers: Any, third: Any, first: int, apart: int, start: int) -> Any:
    return (
        _row(values, multipliers, third, first, start),
        _row(values, multipliers, third, first + apart, start),
        _row(values, multipliers, third, first + 2 * apart, start),
        _row(values, multipliers, third, first + 3 * apart, start),
    )


@inline
def _load(own: Any) -> Any:
    powers = own[6 * _SLOT], own[7 * _SLOT], own[8 * _SLOT], own[9 * _SLOT], own[10 * _SLOT], own[11 * _SLOT]
    return own[0], own[_SLOT], own[2 * _SLOT], own[3 * _SLOT] > 0, own[4 * _SLOT], own[5 * _SLOT], powers


@inline
def _store(own: Any, sums: Any, code: float | None, higher: Any, highest: Any, third: Any) -> None:
    own[0], own[_SLOT], own[2 * _SLOT] = sums[:3]
    if code is not None:
        own[3 * _SLOT] = 1.0 if sums[3] else 0.0
    if third is not None:
        own[4 * _SLOT], own[5 * _SLOT] = sums[4:6]
    if higher is not None:
        own[6 * _SLOT], own[7 * _SLOT] = sums[6][:2]
    if highest is not None:
        own[8 * _SLOT], own[9 * _SLOT], own[10 * _SLOT], own[11 * _SLOT] = sums[6][2:]


@inline
def _hand_over(found: Any, j: int, sums: Any, higher: Any, highest: Any, third: Any) -> None:
    at(sums, 0)[j] += found[0]
    at(sums, 1)[j] += found[1]
    at(sums, 2)[j] += found[2]
    at(sums, 3)[j] += found[3]
    if third is not None:
        at(sums, 4)[j] += found[4]
        at(sums, 5)[j] += found[5]
    if higher is not None:
        at(higher, 0)[j] += found[6][0]
        at(higher, 1)[j] += found[6][1]
    if highest is not None:
        for power, value in enumerate(found[6][2:]):
            at(highest, power)[j] += value
