"""Sums within groups of samples: out[groups[i], j] += multiplier[i] × (values[i, j] − shift[j]).

They serve `groups`, Cox's risk sets, and the levels of a categorical feature or covariate. A missing or infinite value
adds nothing, and marks its column in `has_gap`. `code` is as for the sums of the one pass.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dask_score.stats.kernels.compiled import ahead, at, kernel, prefetch, use_widest_vectors
from dask_score.stats.kernels.moment_sums import code_to_screen, is_usable
from dask_score.stats.kernels.vectors import add_two
from dask_score.stats.tiles import is_by_rows

_BYTES_AHEAD = 2**13  # of the tile, which are fetched while earlier ones are summed
_SPAN = 128  # of a row, between those fetches: a whole row's would hold the sums up
_CACHED_SUMS = 2**20  # so many stay in cache, whatever the order of the samples
_COLUMNS = 8  # of a tile in column order: one cache line of each group's sums


@kernel("order")
def order_by_group(groups: np.ndarray, count: int, order: np.ndarray) -> None:
    """The samples in the order of their groups, or nearly so where groups outnumber them."""
    step = count // len(groups) + 1
    starts = np.zeros(count // step + 2, dtype=np.int64)
    for group in groups:
        starts[group // step + 1] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]
    for i in range(len(groups)):
        order[starts[groups[i] // step]] = i
        starts[groups[i] // step] += 1


@kernel("out", "has_gap")
def add_by_rows(
    values: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    groups: np.ndarray,
    multiplier: np.ndarray,
    order: np.ndarray,
    out: np.ndarray,
    has_gap: np.ndarray,
) -> None:
    """For values in C order. Taking the samples in `order` keeps a group's sums in cache."""
    use_widest_vectors()
    width, line = values.shape[1], 64 // values.itemsize
    rows_ahead = _BYTES_AHEAD // (width * values.itemsize) + 1
    for place, i in enumerate(order):
        later, last = order[min(place + rows_ahead, len(order) - 1)], order[min(place + 2 * rows_ahead, len(order) - 1)]
        prefetch(at(multiplier, last))
        prefetch(at(groups, last))
        if place + rows_ahead < len(order) and groups[later] != groups[order[place + rows_ahead - 1]]:
            for j in range(0, width, 8):
                prefetch(ahead(at(out, groups[later]), j))
        factor, whole = multiplier[i], True
        for start in range(0, width, _SPAN):
            count = min(_SPAN, width - start)
            for j in range(start, start + count + line - 1, line):
                prefetch(ahead(at(values, later), j))
            source, target, centre = ahead(at(values, i), start), ahead(at(out, groups[i]), start), at(shift, start)
            for j in range(count if factor != 0.0 else 0):
                value = np.float64(source[j])
                usable = is_usable(value, code)
                target[j] += factor * (value - centre[j] if usable else 0.0)
                whole &= usable
        if not whole:
            for j in range(width):
                if not is_usable(np.float64(at(values, i)[j]), code):
                    has_gap[j] = True


@kernel("out", "has_gap")
def add_by_columns(
    transposed: np.ndarray,
    shift: np.ndarray,
    code: float | None,
    groups: np.ndarray,
    multiplier: np.ndarray,
    out: np.ndarray,
    has_gap: np.ndarray,
) -> None:
    """For values in column order."""
    for first in range(0, transposed.shape[0], _COLUMNS):
        for i in range(transposed.shape[1]):
            factor, target = multiplier[i], ahead(at(out, groups[i]), first)
            for j in range(min(_COLUMNS, transposed.shape[0] - first) if factor != 0.0 else 0):
                value = np.float64(at(transposed, first + j)[i])
                if is_usable(value, code):
                    target[j] += factor * (value - shift[first + j])
                else:
                    has_gap[first + j] = True


@kernel("out")
def add_vectors(groups: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out[groups[i], k] += vectors[k, i], for vectors without gaps."""
    count = vectors.shape[0]
    for k in range(0, count - 1, 2):
        first, second = at(vectors, k), at(vectors, k + 1)
        for i in range(len(groups)):
            target = at(out, groups[i])
            target[k] += first[i]
            target[k + 1] += second[i]
    if count % 2:
        last = at(vectors, count - 1)
        for i in range(len(groups)):
            at(out, groups[i])[count - 1] += last[i]


@kernel("first_out", "second_out")
def add_vectors_twice(
    first: np.ndarray, second: np.ndarray, vectors: np.ndarray, first_out: np.ndarray, second_out: np.ndarray
) -> None:
    """`add_vectors` for two groupings at the cost of one: both are margins of the sums within pairs of groups."""
    width, last = len(second_out), len(vectors) - 1
    for k in range(0, len(vectors), 2):
        table = np.zeros((len(first_out), width, 2))
        one, other, rows, columns = at(vectors, k), at(vectors, min(k + 1, last)), at(first, 0), at(second, 0)
        for i in range(len(first)):
            add_two(ahead(at(table, 0), 2 * (rows[i] * width + columns[i])), one[i], other[i])
        for a in range(len(first_out)):
            for b in range(width):
                for own in range(min(2, len(vectors) - k)):
                    first_out[a, k + own] += table[a, b, own]
                    second_out[b, k + own] += table[a, b, own]


@kernel("out")
def add_with_moved_shift(
    earlier: np.ndarray, later: np.ndarray, totals: np.ndarray, moved: np.ndarray, out: np.ndarray
) -> None:
    """out = earlier + later + totals × moved′, in one sweep, since such sums outgrow every cache."""
    use_widest_vectors()
    for group in range(len(out)):
        first, second, target, by = at(earlier, group), at(later, group), at(out, group), at(moved, 0)
        total = totals[group]
        for j in range(len(moved)):
            target[j] = first[j] + second[j] + total * by[j]


def sum_within(groups: np.ndarray, count: int, vectors: np.ndarray) -> np.ndarray:
    """Groups × vectors."""
    out = np.zeros((count, len(vectors)))
    add_vectors(groups, np.ascontiguousarray(vectors, dtype=float), out)
    return out


class Grouping:
    """The groups of a band's samples."""

    def __init__(self, groups: np.ndarray, count: int) -> None:
        self.groups, self.count = groups, count

    @cached_property
    def _order(self) -> np.ndarray:
        order = np.empty(len(self.groups), dtype=np.int64)
        order_by_group(self.groups, self.count, order)
        return order

    def add_tile(
        self, out: np.ndarray, values: np.ndarray, shift: np.ndarray, code: float, multiplier: np.ndarray
    ) -> np.ndarray:
        """Add a `numeric` tile to `out`, which is groups × features. Returns which features have gaps."""
        has_gap, screen = np.zeros(len(shift), dtype=bool), code_to_screen(values.dtype, code)
        if is_by_rows(values):
            is_worth_ordering = out.size > _CACHED_SUMS and len(values) >= 2 * self.count
            order = self._order if is_worth_ordering else np.arange(len(values))
            add_by_rows(values, shift, screen, self.groups, multiplier, order, out, has_gap)
        else:
            add_by_columns(values.T, shift, screen, self.groups, multiplier, out, has_gap)
        return has_gap
