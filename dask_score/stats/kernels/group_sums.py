"""Sums within groups of samples: out[groups[i], j] += multiplier[i] × (values[i, j] − shift[j]).

They serve `groups`, Cox's risk sets, and the levels of a categorical feature or covariate. A missing or infinite value
adds nothing, and marks its column in `has_gap`. `code` is as for the sums of the one pass.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dask_score.stats.kernels.compiled import ahead, at, inline, item_bytes, kernel, prefetch, use_widest_vectors
from dask_score.stats.kernels.moment_sums import code_to_screen, is_usable
from dask_score.stats.kernels.vectors import add_two
from dask_score.stats.tiles import is_by_rows

_BYTES_AHEAD = 2**13  # of the tile, which are fetched while earlier ones are summed
_PIECE_BYTES = 512  # of a row, which are fetched at once. More would stall the sums.
_FAR_AHEAD = 24  # samples beyond those, whose groups are fetched
_CACHED_SUMS = 2**20  # so many stay in cache, whatever the order of the samples
_PAIRS_AT_ONCE = 256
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
    """For values in C order. Taking the samples in `order` keeps a group's sums in cache.

    Up to four samples of one group go together, since memory delivers rows side by side faster than in turn.
    """
    use_widest_vectors()
    width, last = values.shape[1], len(order) - 1
    rows_ahead = max(_BYTES_AHEAD // (width * values.itemsize), 4)
    is_scattered = out.size > _CACHED_SUMS  # otherwise the processor fetches all that is needed unasked
    step = _PIECE_BYTES // values.itemsize if is_scattered else width
    place = 0
    while place <= last:
        taken = _run_length(order, place, groups, multiplier)
        target, centre, whole = at(out, groups[order[place]]), at(shift, 0), True
        x0, b0 = x1, b1 = x2, b2 = x3, b3 = _sample(values, multiplier, order, place, 0, taken)
        if taken > 1:
            x1, b1 = _sample(values, multiplier, order, place, 1, taken)
            x2, b2 = _sample(values, multiplier, order, place, 2, taken)
            x3, b3 = _sample(values, multiplier, order, place, 3, taken)
        start = 0
        while start < width:
            stop = min(start + step, width)
            if is_scattered:
                for coming in range(place + rows_ahead, min(place + rows_ahead + taken, len(order))):
                    _prefetch_piece(values, order[coming], start, stop)
                    if groups[order[coming]] != groups[order[coming - 1]]:
                        _prefetch_piece(out, groups[order[coming]], start, stop)
                    if start == 0:
                        far = order[min(coming + _FAR_AHEAD, last)]
                        prefetch(at(multiplier, far))
                        prefetch(at(groups, far))
            if taken > 1:
                for j in range(start, stop):
                    total, whole = _add(target[j], whole, b0, x0[j], centre[j], code)
                    total, whole = _add(total, whole, b1, x1[j], centre[j], code)
                    total, whole = _add(total, whole, b2, x2[j], centre[j], code)
                    target[j], whole = _add(total, whole, b3, x3[j], centre[j], code)
            elif b0 != 0.0:
                for j in range(start, stop):
                    target[j], whole = _add(target[j], whole, b0, x0[j], centre[j], code)
            start = stop
        if not whole:
            for i in order[place : place + taken]:
                for j in range(width):
                    has_gap[j] |= not is_usable(np.float64(at(values, i)[j]), code)
        place += taken


@inline
def _run_length(order: np.ndarray, place: int, groups: np.ndarray, multiplier: np.ndarray) -> int:
    """How many samples go together from this place in the order on. One that is left out goes alone."""
    end = place
    while end < min(place + 4, len(order)) and groups[order[end]] == groups[order[place]] and multiplier[order[end]]:
        end += 1
    return max(end - place, 1)


@inline
def _sample(values: np.ndarray, multiplier: np.ndarray, order: np.ndarray, place: int, member: int, taken: int) -> Any:
    """The row and the multiplier of a member of a run. Past the run's end, it is the last row again with no weight."""
    i = order[place + min(member, taken - 1)]
    return at(values, i), multiplier[i] if member < taken else 0.0


@inline
def _prefetch_piece(matrix: np.ndarray, row: int, start: int, stop: int) -> None:
    for j in range(start, stop, 64 // item_bytes(matrix)):
        prefetch(ahead(at(matrix, row), j))


@inline
def _add(total: float, whole: bool, factor: float, stored: float, centre: float, code: float | None) -> Any:
    """The new sum, and whether every value so far is usable."""
    value = np.float64(stored)
    usable = is_usable(value, code)
    return total + factor * (value - centre if usable else 0.0), whole & usable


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
            add_two(ahead(at(out, groups[i]), k), first[i], second[i])
    if count % 2:
        last = at(vectors, count - 1)
        for i in range(len(groups)):
            at(out, groups[i])[count - 1] += last[i]


@kernel("out")
def add_vectors_four_ways(
    first: np.ndarray, second: np.ndarray, third: np.ndarray, fourth: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """`add_vectors` for four groupings of one dtype, into an `out` of 4 × groups × vectors.

    Two groupings cost as much as one, since both are margins of the sums within pairs of groups.
    """
    groups, last = out.shape[1], len(vectors) - 1
    assert 2 * groups * groups <= 2**16, "a place among the pairs must fit in 16 bits"
    places = np.empty((2, _PAIRS_AT_ONCE), np.uint16)
    for k in range(0, len(vectors), 2):
        tables = np.zeros((2, groups, groups, 2))
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            count = min(_PAIRS_AT_ONCE, len(first) - start)
            _place_pairs(at(first, start), at(second, start), count, groups, at(places, 0))
            _place_pairs(at(third, start), at(fourth, start), count, groups, at(places, 1))
            one, other = ahead(at(vectors, k), start), ahead(at(vectors, min(k + 1, last)), start)
            for i in range(count):  # both places are loaded first, since a load may have to wait for a store
                terms, early, late = (one[i], other[i]), at(places, 0)[i], at(places, 1)[i]
                add_two(ahead(at(tables, 0), np.int64(early)), *terms)
                add_two(ahead(at(tables, 1), np.int64(late)), *terms)
        for pair, own in np.ndindex(2, min(2, len(vectors) - k)):
            _add_margins(tables[pair, :, :, own], out[2 * pair, :, k + own], out[2 * pair + 1, :, k + own])


@inline
def _add_margins(table: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray) -> None:
    for row in range(len(of_rows)):
        total = 0.0
        for column in range(len(of_columns)):
            total += table[row, column]
            of_columns[column] += table[row, column]
        of_rows[row] += total


@inline
def _place_pairs(rows: Any, columns: Any, count: int, groups: int, places: Any) -> None:
    """In a loop of its own, which vectorises."""
    for i in range(count):
        places[i] = 2 * (rows[i] * groups + columns[i])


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
        self, out: np.ndarray, values: np.ndarray, shift: np.ndarray, code: float | None, multiplier: np.ndarray
    ) -> np.ndarray:
        """Add a `numeric` tile to `out`, which is groups × features. Returns which features have gaps.

        `code` is None for a tile that is known to have none, which takes a fifth off the time.
        """
        has_gap = np.zeros(len(shift), dtype=bool)
        screen = None if code is None else code_to_screen(values.dtype, code)
        if is_by_rows(values):
            is_worth_ordering = out.size > _CACHED_SUMS and len(values) >= 2 * self.count
            order = self._order if is_worth_ordering else np.arange(len(values))
            add_by_rows(values, shift, screen, self.groups, multiplier, order, out, has_gap)
        else:
            add_by_columns(values.T, shift, screen, self.groups, multiplier, out, has_gap)
        return has_gap
