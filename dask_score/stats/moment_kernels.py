"""The compiled loops of the one-pass tests. They read a tile in its own dtype and order, and sum in float64.

`code` is the value that means missing (NaN for none), or None for integers that cannot have gaps. A missing or
infinite value counts as the shift itself, so it adds nothing, and its feature is marked in `gaps`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.compiled import ahead, at, inline, kernel, plus, use_widest_vectors

_ROWS = 8  # rows that share one load and store of the sums
_COLUMNS = 1024  # features whose sums stay in the first-level cache
_LINE = _COLUMNS + 8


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


@kernel("linear", "squared", "gaps")
def sum_by_rows(
    values: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    lines: np.ndarray,
    linear: np.ndarray,
    squared: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """With d = x − shift and lines (w, b): linear = (Σwd, Σbd) and squared = Σwd², for values in C order."""
    use_widest_vectors()
    rows, columns = values.shape
    buffer = np.empty(5 * _LINE)
    work, w, b = at(buffer, 0), at(lines, 0), at(lines, 1)
    for start in range(0, columns, _COLUMNS):
        width = min(_COLUMNS, columns - start)
        for j in range(width):
            work[j] = shift[start + j]
            for line in range(1, 5):
                work[line * _LINE + j] = 0.0
        for first in range(0, rows, _ROWS):
            # Past the end, the last row is read again with no weight.
            sources = _eight(_row_or_last, values, first, start)
            ws, bs = _eight(_weight_or_zero, w, first, rows), _eight(_weight_or_zero, b, first, rows)
            for j in range(width):
                centre, plain, cross, square = work[j], work[_LINE + j], work[2 * _LINE + j], work[3 * _LINE + j]
                complete = True
                for i in range(_ROWS):
                    value = np.float64(sources[i][j])
                    usable = _is_usable(value, code)
                    d = value - centre if usable else 0.0
                    weighted = ws[i] * d
                    plain, cross, square = plain + weighted, cross + bs[i] * d, square + weighted * d
                    complete &= usable
                work[_LINE + j], work[2 * _LINE + j], work[3 * _LINE + j] = plain, cross, square
                if code is not None:
                    work[4 * _LINE + j] += 0.0 if complete else 1.0
        for j in range(width):
            linear[0, start + j], linear[1, start + j] = buffer[_LINE + j], buffer[2 * _LINE + j]
            squared[0, start + j], gaps[start + j] = buffer[3 * _LINE + j], buffer[4 * _LINE + j] > 0


@inline
def _row_or_last(values: Any, row: int, start: int) -> Any:
    return ahead(at(values, min(row, values.shape[0] - 1)), start)


@inline
def _weight_or_zero(line: Any, row: int, rows: int) -> float:
    return line[row] if row < rows else 0.0


@inline
def _eight(get: Any, source: Any, i: int, extra: int) -> Any:
    return (
        get(source, i, extra), get(source, i + 1, extra), get(source, i + 2, extra), get(source, i + 3, extra),
        get(source, i + 4, extra), get(source, i + 5, extra), get(source, i + 6, extra), get(source, i + 7, extra),
    )  # fmt: skip


@inline
def _add_value(sums: Any, value: Any, centre: float, code: float | None, w: float, b: float) -> Any:
    usable = _is_usable(np.float64(value), code)
    d = np.float64(value) - centre if usable else 0.0
    return plus(sums[0], w * d), plus(sums[1], b * d), plus(sums[2], w * d * d), sums[3] | (not usable)


@kernel("linear", "squared", "gaps")
def sum_by_columns(
    transposed: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    lines: np.ndarray,
    linear: np.ndarray,
    squared: np.ndarray,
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
        s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, False)
        for i in range(rows):
            s0, s1 = _add_value(s0, x0[i], c0, code, w[i], b[i]), _add_value(s1, x1[i], c1, code, w[i], b[i])
            s2, s3 = _add_value(s2, x2[i], c2, code, w[i], b[i]), _add_value(s3, x3[i], c3, code, w[i], b[i])
        for j, sums in ((j0, s0), (j1, s1), (j2, s2), (j3, s3)):
            linear[0, j], linear[1, j], squared[0, j], gaps[j] = sums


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
