"""The one pass: from the tiles of a block to its `Moments`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_score.levels import Levels
from dask_score.stats.kernels import moment_sums
from dask_score.stats.kernels.count_sums import WIDTH
from dask_score.stats.kernels.moment_sums import HAS_GAP, LINEAR, SQUARED, SUM_ROWS
from dask_score.stats.kernels.products import add_product, new_panel, transpose_panel
from dask_score.stats.onepass import counts
from dask_score.stats.onepass.factor_sums import FactorSums
from dask_score.stats.onepass.gaps import GapSums
from dask_score.stats.onepass.moments import Moments, unit_for
from dask_score.stats.onepass.multipliers import Multipliers
from dask_score.stats.steps import Band, Collector, Step, merged
from dask_score.stats.tiles import (
    TileValues,
    code_as,
    dense_pieces,
    is_by_rows,
    is_gap,
    is_sparse,
    numeric,
)

# A smaller panel would stay in a faster cache, but the threads would then wait for each other between the kernels.
PANEL_CELLS = 2**18


@dataclass(frozen=True)
class ScanStep(Step[Moments]):
    multipliers: Multipliers
    numbers: np.ndarray  # marks the strip's features that are not categorical
    code: float  # the value that means missing, or NaN
    refuse_gaps: bool
    highest_power: int  # 2, 4 or 8

    label = "scan"

    @property
    def wanted(self) -> np.ndarray:
        return self.numbers

    @property
    def identity(self) -> Sequence[object]:
        return "moments", self.multipliers.identity, self.highest_power

    @property
    def order(self) -> Sequence[str]:
        return self.multipliers.order

    def collector(self) -> Collector[Moments]:
        return _ScanCollector(self)

    @staticmethod
    def floats_for_each_feature(multipliers: Multipliers) -> int:
        """The sums of a band and of the bands before it, and the temporaries of merging and standardising them."""
        return 8 * multipliers.count + 4 * multipliers.gap_sums

    @staticmethod
    def floats_for_each_sample(multipliers: Multipliers, has_bytes: bool) -> int:
        """The multipliers of this band and of the one before; and for counts, the same sample by sample."""
        return 2 * multipliers.count + (multipliers.gap_singles + WIDTH if has_bytes else 0)


class _ScanCollector(Collector[Moments]):
    def __init__(self, step: ScanStep) -> None:
        self._step = step
        self._band: _BandSums | None = None
        self._earlier: Moments | None = None

    def begin(self, band: Band) -> None:
        if self._band is not None:
            self._earlier, self._band = self.summary(), None
        self._band = _BandSums(self._step, band)

    def add(self, values: TileValues, first_column: int) -> None:
        assert self._band is not None
        if not isinstance(values, Levels):
            self._band.add(values, first_column)

    def summary(self) -> Moments:
        assert self._band is not None
        return merged(self._earlier, self._band.moments())


class _BandSums:
    def __init__(self, step: ScanStep, band: Band) -> None:
        layout, width = step.multipliers, len(step.numbers)
        self.step, self.band = step, band
        self.short = layout.short_values(band)[: layout.count]
        self.factors = [FactorSums(place, band, self.short) for place in layout.with_factors]
        # The kernels take the first two multipliers, and a third if it is written. The product takes the others.
        skipped = [edge for own in self.factors for edge in (own.written.stop, own.place.rows.stop)]
        self.direct = min(3, layout.count, *skipped)
        edges = [self.direct, *skipped, layout.count]
        self.multiplied = [slice(*run) for run in zip(edges[::2], edges[1::2], strict=True) if run[0] < run[1]]
        self.total = np.zeros(layout.count)
        for rows in (slice(self.direct), *self.multiplied):
            self.total[rows] = self.short[rows].sum(axis=1)
        for factor in self.factors:
            self.total[factor.place.rows] = factor.totals()
        self.centre, self.unit = np.zeros((layout.sets, width)), np.ones((layout.sets, width))
        self.linear, self.squared = np.zeros((layout.count, width)), np.zeros((layout.leading, width))
        self.higher = np.zeros((step.highest_power - 2, len(layout.masks), width))
        self.gaps = GapSums(layout, band, width, step.refuse_gaps)

    @cached_property
    def multipliers(self) -> np.ndarray:
        return self.step.multipliers.values(self.band)[: self.step.multipliers.count]

    def moments(self) -> Moments:
        sums = (self.linear, self.squared, self.higher, self.gaps.absent.T, self.gaps.infinite.T)
        return Moments(self.step.multipliers.set_of, self.total, self.centre, self.unit, *sums)

    def add(self, values: TileValues, first_column: int) -> None:
        part, code = slice(first_column, first_column + values.shape[1]), code_as(values.dtype, self.step.code)
        if not is_sparse(values):
            values = numeric(values)
            add = self._add_counts if counts.may_be_counts(values, code) else self._add_dense
            add(values, part, code)
        elif code == 0:  # the zeros that are not stored are the gaps
            for start, dense in dense_pieces(values, np.arange(values.shape[1])):
                self.add(dense, first_column + start)
            return
        else:
            self._add_sparse(values, part, code)
        self._mend(values, part, code)

    def _add_counts(self, values: np.ndarray, part: slice, code: float) -> None:
        for start in range(0, values.shape[1], counts.FEATURES_AT_ONCE):
            piece = values[:, start : start + counts.FEATURES_AT_ONCE]
            own = slice(part.start + start, part.start + start + piece.shape[1])
            if (found := counts.CountSums.of(piece, code, self.step.multipliers.count_tables(self.band))) is None:
                self._add_dense(piece, own, code)
                continue
            self.centre[:, own] = found.shift
            self.linear[:, own] = found.power(1, len(self.linear))
            self.squared[:, own] = found.power(2, len(self.squared))
            for order, sums in enumerate(self.higher, start=3):
                sums[:, own] = found.power(order, len(sums))
            self.gaps.take_sums(found.over_gaps, piece, own.start, code)

    def _add_dense(self, values: np.ndarray, part: slice, code: float) -> None:
        screen = moment_sums.code_to_screen(values.dtype, code)
        shift = self.centre[0, part]
        shift[:] = shifts_of(values, code)
        shift[np.isnan(shift)] = 0.0
        self.centre[1:, part] = shift

        sums, by_rows = np.zeros((SUM_ROWS, values.shape[1])), is_by_rows(values)
        # For the multipliers that they do not take, the kernels leave each piece in a panel.
        multiplies = bool(self.multiplied) or len(self.squared) > 2
        height, width = _panel_shape(values.shape, by_rows) if multiplies else values.shape
        panel = new_panel(height, width) if multiplies else None
        transposed = new_panel(width, height) if multiplies and not by_rows else None
        for rows, columns in _pieces(values.shape, height, width, by_rows):
            piece, multipliers = values[rows, columns], self.short[:, rows]
            own = slice(part.start + columns.start, part.start + columns.stop)
            powers = [block if len(block) else None for block in (self.higher[:2, 0, own], self.higher[2:, 0, own])]
            third = multipliers[2:3] if self.direct > 2 else None
            rest = (shift[columns], screen, multipliers, third, sums[:, columns], *powers)
            if by_rows:
                moment_sums.sum_by_rows(piece, *rest, panel)
            else:
                moment_sums.sum_by_columns(piece.T, *rest, transposed)
            if transposed is not None:
                transpose_panel(transposed, *piece.shape, panel)
            if panel is not None:
                self._multiply(multipliers, panel[: len(piece)], own)
        self.linear[: self.direct, part] = sums[LINEAR[: self.direct]]
        self.squared[:2, part] = sums[SQUARED[: len(self.squared)]]
        # Sums that an infinite value has spoilt are made again by `_mend`.
        may_have_gaps = (sums[HAS_GAP] > 0) | ~np.isfinite(sums[SQUARED[0]])
        is_gapless = not may_have_gaps.any()
        for factor in self.factors:
            factor.complete(self.linear[:, part], values, shift, None if is_gapless else code)
        if is_gapless:
            self.band.gapless_tiles.add(range(part.start, part.stop))
        else:
            self.gaps.search(values, np.flatnonzero(may_have_gaps), part.start, code)

    def _multiply(self, multipliers: np.ndarray, panel: np.ndarray, part: slice) -> None:
        for rows in self.multiplied:
            add_product(multipliers[rows], panel, self.linear[rows, part])
        higher = self.higher[:, 1:] if self.higher.shape[1] > 1 else ()
        if len(self.squared) > 2 or len(higher):
            power = np.square(panel, out=None if len(higher) else panel)
            add_product(multipliers[2 : len(self.squared)], power, self.squared[2:, part])
            for sums in higher:
                add_product(multipliers[1 : 1 + len(sums)], np.multiply(power, panel, out=power), sums[:, part])

    def _add_sparse(self, values: TileValues, part: slice, code: float) -> None:
        """The shift is zero, so only stored values add to the sums."""
        data = values.data.astype(float)
        gaps = np.flatnonzero(is_gap(data, code))
        if len(gaps):
            cells = (np.searchsorted(values.indptr, gaps, side="right") - 1, values.indices[gaps].astype(np.int64))
            rows, columns = cells if values.format == "csr" else cells[::-1]
            self.gaps.record(rows, columns + part.start, data[gaps])
            data[gaps] = 0.0
        matrix = type(values)((data, values.indices, values.indptr), shape=values.shape)
        self.linear[:, part] = (matrix.T @ self.multipliers.T).T
        matrix.data = data * data
        self.squared[:, part] = (matrix.T @ self.multipliers[: len(self.squared)].T).T
        for sums in self.higher:
            matrix.data *= data
            sums[:, part] = (matrix.T @ self.multipliers[: len(sums)].T).T

    def _mend(self, values: TileValues, part: slice, code: float) -> None:
        """Sum again, with care, where a set lies far from the shift or its squares left the range of float64."""
        sets = len(self.centre)
        linear, squared = self.linear[:sets, part], self.squared[:sets, part]
        observed = self.total[:sets, None] - (self.gaps.absent[part, :sets].T if self.gaps.any else 0.0)
        # Beyond 100 deviations from the shift a square loses too many digits, and an eighth power beyond 8.
        poor = (
            ~(squared < 1e250)
            | (linear * linear > (0.985 if len(self.higher) else 0.9999) * observed * squared)
            | ((squared < 1e-250) & (linear != 0))
            | ~np.isfinite(self.squared[sets:, part].sum(axis=0))  # a weight of 0 times a square that overflowed
        )
        for index in np.flatnonzero(poor.any(axis=1)):
            own = np.flatnonzero(self.step.multipliers.set_of == index)
            leading, rows = own[own < len(self.squared)], np.flatnonzero(self.multipliers[index])
            multipliers, columns = self.multipliers[np.ix_(own, rows)], np.flatnonzero(poor[index])
            for start, piece in dense_pieces(values, columns):
                piece, chosen = piece[rows], part.start + columns[start : start + piece.shape[1]]
                usable = ~is_gap(piece, code)
                self.centre[index, chosen] = centre = _median(piece, usable)
                d = np.where(usable, piece - centre, 0.0)
                self.unit[index, chosen] = unit = unit_for(np.abs(d).max(axis=0, initial=0.0))
                d /= unit
                self.linear[np.ix_(own, chosen)] = multipliers @ d
                self.squared[np.ix_(leading, chosen)] = multipliers[: len(leading)] @ (d * d)
                for order, sums in enumerate(self.higher if index < self.higher.shape[1] else (), start=3):
                    sums[index, chosen] = (d**order).sum(axis=0)


def shifts_of(values: np.ndarray, code: float, rows: np.ndarray | None = None) -> np.ndarray:
    """A middle value of each feature, from three of these rows or else from more; NaN if all are gaps."""
    count, shift = len(values if rows is None else rows), np.empty(values.shape[1])
    places = [0, count // 2, -1]
    three = np.ascontiguousarray(values[places if rows is None else rows[places]])
    moment_sums.choose_shifts(three, moment_sums.code_to_screen(values.dtype, code), shift)
    if not np.isnan(shift).any():
        return shift
    rows = np.arange(count) if rows is None else rows
    sample = values[rows[:: max(1, count // 64)]]
    shift = np.where(np.isnan(shift), _median(sample, ~is_gap(sample, code), np.nan), shift)
    unknown = np.flatnonzero(np.isnan(shift))
    for start, piece in dense_pieces(values, unknown):
        piece = piece[rows]
        shift[unknown[start : start + piece.shape[1]]] = _median(piece, ~is_gap(piece, code), np.nan)
    return shift


def _panel_shape(shape: tuple[int, ...], by_rows: bool) -> tuple[int, int]:
    """Long in the direction in which the tile is stored."""
    (rows, columns), cells = shape, PANEL_CELLS
    width = min(columns, max(512 if by_rows else 128, cells // rows // 32 * 32))
    return min(rows, cells // max(width, 8) // 64 * 64 or rows), width


def _pieces(shape: tuple[int, ...], height: int, width: int, by_rows: bool) -> Iterator[tuple[slice, slice]]:
    """Tall pieces go across first, to share their multipliers in cache; wide ones go down, to share their sums."""
    down = [slice(top, top + height) for top in range(0, shape[0], height)]
    across = [slice(left, min(left + width, shape[1])) for left in range(0, shape[1], width)]
    return ((rows, columns) for columns in across for rows in down) if by_rows else itertools.product(down, across)


def _median(values: np.ndarray, usable: np.ndarray, default: float = 0.0) -> np.ndarray:
    """A middle usable value of each column, or the default if it has none."""
    if not len(values):
        return np.zeros(values.shape[1])
    ordered, sizes = np.sort(np.where(usable, values.astype(float), np.inf), axis=0), usable.sum(axis=0)
    return np.where(sizes > 0, ordered[sizes // 2, np.arange(len(sizes))], default)
