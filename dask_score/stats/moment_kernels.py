"""The compiled loops of the one-pass tests. They read a tile in its own dtype and order, and sum in float64.

`code` is the value that means missing (NaN for none), or None for integers that cannot have gaps. A missing or
infinite value counts as the shift itself, so it adds nothing, and its feature is marked in `gaps`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.compiled import ahead, at, inline, kernel, on_stack, plus, use_widest_vectors

_COLUMNS = 512  # features whose sums stay in the first-level cache
_LINE = _COLUMNS + 8
_ZEROS = (0.0, 0.0, 0.0, False, (0.0,) * 6)  # Σwd, Σbd, Σwd², whether there is a gap, and the higher powers
_SUMS = 10
_WORK = (_SUMS + 1) * _LINE


@inline
def _is_usable(value: float, code: float | None) -> bool:
    if code is None:
        return True
    return (abs(value) < np.inf) & (value != code)


@kernel("shift")
def choose_shifts(three_rows: np.ndarray, code: float | None, shift: np.ndarray) -> None:
    """The median of three values of each feature, which one outlier cannot spoil; NaN if none is usable.

    A value of the feature itself makes the sums of a constant feature exactly zero.
    """
    for j in range(len(shift)):
        a, b, c = np.float64(three_rows[0, j]), np.float64(three_rows[1, j]), np.float64(three_rows[2, j])
        a = a if _is_usable(a, code) else b if _is_usable(b, code) else c
        b = b if _is_usable(b, code) else a
        c = c if _is_usable(c, code) else a
        shift[j] = max(min(a, b), min(max(a, b), c)) if _is_usable(a, code) else np.nan


@kernel("linear", "squared", "higher", "gaps")
def sum_by_rows(
    values: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    lines: np.ndarray,
    linear: np.ndarray,
    squared: np.ndarray,
    higher: np.ndarray | None,
    gaps: np.ndarray,
) -> None:
    """For values in C order, d = x − shift and lines (w, b): Σwd and Σbd; Σwd²; and if asked, Σwd³ up to Σwd⁸."""
    use_widest_vectors()
    rows, columns = values.shape
    # Eight rows share each load and store of the sums. They lie far apart, which makes eight long sequential reads.
    apart = (rows + 7) // 8
    work, w, b = on_stack(_WORK), at(lines, 0), at(lines, 1)
    for start in range(0, columns, _COLUMNS):
        width = min(_COLUMNS, columns - start)
        for j in range(width):
            work[_SUMS * _LINE + j] = shift[start + j]
            _store(ahead(work, j), _ZEROS, 0.0, 0.0)
        for first in range(apart):
            early = _four_rows(values, w, b, first, apart, start)
            late = _four_rows(values, w, b, first + 4 * apart, apart, start)
            for j in range(width):
                own, centre = ahead(work, j), work[_SUMS * _LINE + j]
                sums = _add_four(_add_four(_load(own), early, j, centre, code), late, j, centre, code)
                _store(own, sums, code, higher)
        for j in range(width):
            _hand_over(_load(ahead(work, j)), start + j, linear, squared, higher, gaps)


@inline
def _load(own: Any) -> Any:
    powers = own[4 * _LINE], own[5 * _LINE], own[6 * _LINE], own[7 * _LINE], own[8 * _LINE], own[9 * _LINE]
    return own[0], own[_LINE], own[2 * _LINE], own[3 * _LINE] > 0, powers


@inline
def _store(own: Any, sums: Any, code: float | None, higher: Any) -> None:
    """What is not stored is not computed either: the compiler drops it."""
    own[0], own[_LINE], own[2 * _LINE] = sums[:3]
    if code is not None:
        own[3 * _LINE] = 1.0 if sums[3] else 0.0
    if higher is not None:
        own[4 * _LINE], own[5 * _LINE], own[6 * _LINE], own[7 * _LINE], own[8 * _LINE], own[9 * _LINE] = sums[4]


@inline
def _hand_over(sums: Any, j: int, linear: Any, squared: Any, higher: Any, gaps: Any) -> None:
    linear[0, j], linear[1, j], squared[0, j], gaps[j] = sums[:4]
    if higher is not None:
        for power in range(len(higher)):
            higher[power, j] = sums[4][power]


@inline
def _row(values: Any, w: Any, b: Any, row: int, start: int) -> Any:
    """A row's values and its entries in the two lines. Past the end, it is the last row again with no weight."""
    real = min(row, values.shape[0] - 1)
    return ahead(at(values, real), start), w[real] * (row == real), b[real] * (row == real)


@inline
def _four_rows(values: Any, w: Any, b: Any, first: int, apart: int, start: int) -> Any:
    return (
        _row(values, w, b, first, start),
        _row(values, w, b, first + apart, start),
        _row(values, w, b, first + 2 * apart, start),
        _row(values, w, b, first + 3 * apart, start),
    )


@inline
def _add_four(sums: Any, rows: Any, j: int, centre: float, code: float | None) -> Any:
    """Written out, since a loop over a tuple would not vectorise."""
    sums = _add_value(sums, rows[0][0][j], centre, code, rows[0][1], rows[0][2])
    sums = _add_value(sums, rows[1][0][j], centre, code, rows[1][1], rows[1][2])
    sums = _add_value(sums, rows[2][0][j], centre, code, rows[2][1], rows[2][2])
    return _add_value(sums, rows[3][0][j], centre, code, rows[3][1], rows[3][2])


@inline
def _add_value(sums: Any, value: Any, centre: float, code: float | None, w: float, b: float) -> Any:
    usable = _is_usable(np.float64(value), code)
    d = np.float64(value) - centre if usable else 0.0
    first, square, high = w * d, d * d, sums[4]  # w is 0 or 1
    third, fourth = first * square, first * square * d
    powers = (
        plus(high[0], third), plus(high[1], fourth), plus(high[2], third * square),
        plus(high[3], third * third), plus(high[4], third * fourth), plus(high[5], fourth * fourth),
    )  # fmt: skip
    return plus(sums[0], first), plus(sums[1], b * d), plus(sums[2], first * d), sums[3] | (not usable), powers


@kernel("linear", "squared", "higher", "gaps")
def sum_by_columns(
    transposed: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    lines: np.ndarray,
    linear: np.ndarray,
    squared: np.ndarray,
    higher: np.ndarray | None,
    gaps: np.ndarray,
) -> None:
    """`sum_by_rows` for values in column order, four features at a time so that they share the loads of the lines."""
    use_widest_vectors()
    columns, rows = transposed.shape
    w, b = at(lines, 0), at(lines, 1)
    for first in range(0, columns, 4):
        j0, j1, j2, j3 = first, min(first + 1, columns - 1), min(first + 2, columns - 1), min(first + 3, columns - 1)
        x0, x1, x2, x3 = at(transposed, j0), at(transposed, j1), at(transposed, j2), at(transposed, j3)
        c0, c1, c2, c3 = shift[j0], shift[j1], shift[j2], shift[j3]
        s0 = s1 = s2 = s3 = _ZEROS
        for i in range(rows):
            s0, s1 = _add_value(s0, x0[i], c0, code, w[i], b[i]), _add_value(s1, x1[i], c1, code, w[i], b[i])
            s2, s3 = _add_value(s2, x2[i], c2, code, w[i], b[i]), _add_value(s3, x3[i], c3, code, w[i], b[i])
        for j, sums in ((j0, s0), (j1, s1), (j2, s2), (j3, s3)):
            _hand_over(sums, j, linear, squared, higher, gaps)


@kernel("panel", "gaps")
def shift_rows(values: np.ndarray, shift: np.ndarray, code: float | None, panel: np.ndarray, gaps: np.ndarray) -> None:
    """panel = values − shift, in C order."""
    use_widest_vectors()
    centre, marks = at(shift, 0), at(gaps, 0)
    for i in range(values.shape[0]):
        source, target = at(values, i), at(panel, i)
        for j in range(values.shape[1]):
            usable = _is_usable(np.float64(source[j]), code)
            target[j] = np.float64(source[j]) - centre[j] if usable else 0.0
            marks[j] |= not usable


@kernel("panel", "gaps")
def shift_columns(
    transposed: np.ndarray, shift: np.ndarray, code: float | None, panel: np.ndarray, gaps: np.ndarray
) -> None:
    """`shift_rows` for values and a panel in column order."""
    use_widest_vectors()
    for j in range(transposed.shape[0]):
        source, target, centre, complete = at(transposed, j), at(panel, j), shift[j], True
        for i in range(transposed.shape[1]):
            usable = _is_usable(np.float64(source[i]), code)
            target[i] = np.float64(source[i]) - centre if usable else 0.0
            complete &= usable
        gaps[j] |= not complete


@kernel("out")
def add_products(
    factors: np.ndarray, pairs: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """For each cell (row, column), add to out[column] the row's product of each pair of factors; −1 stands for 1."""
    for cell in range(len(rows)):
        row, target = rows[cell], at(out, columns[cell])
        for k in range(len(pairs)):
            target[k] += factors[pairs[k, 0], row] * (factors[pairs[k, 1], row] if pairs[k, 1] >= 0 else 1.0)
