"""The one pass: from the tiles of a band to its `Moments`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_score.stats.kernels import moment_sums as kernels
from dask_score.stats.kernels.compiled import has_contiguous_rows
from dask_score.stats.kernels.products import add_product, new_panel, transpose_panel
from dask_score.stats.onepass.gaps import GapSums, is_gap
from dask_score.stats.onepass.lines import Lines
from dask_score.stats.onepass.moments import Moments, unit_for
from dask_score.stats.steps import Band, Collector
from dask_score.stats.tiles import PANEL_CELLS, code_as, dense_pieces, is_sparse, numeric


@dataclass(frozen=True)
class ScanStep:
    lines: Lines
    strip_width: int
    code: float  # the value that means missing, or NaN
    refuse_gaps: bool
    highest_power: int  # 2, 4 or 8

    label = "scan"

    @property
    def wanted(self) -> np.ndarray:
        return np.ones(self.strip_width, dtype=bool)

    def start(self, band: Band) -> Collector:
        return _ScanCollector(self, band)


class _ScanCollector:
    def __init__(self, step: ScanStep, band: Band) -> None:
        values = step.lines.values(band)
        self.step, self.lines = step, values[: len(step.lines.index)]
        groups, width = step.lines.groups, step.strip_width
        self.total = self.lines.sum(axis=1)
        self.centre, self.unit = np.zeros((groups, width)), np.ones((groups, width))
        self.linear, self.squared = np.zeros((len(self.lines), width)), np.zeros((step.lines.leading, width))
        self.higher = np.zeros((step.highest_power - 2, len(step.lines.designs), width))
        self.gaps = GapSums(step.lines, band, values, width, step.refuse_gaps)

    def summary(self) -> Moments:
        sums = (self.linear, self.squared, self.higher, self.gaps.absent.T, self.gaps.infinite.T)
        return Moments(self.step.lines.group_of, self.total, self.centre, self.unit, *sums)

    def add(self, values: Any, offset: int) -> None:
        part, code = slice(offset, offset + values.shape[1]), code_as(values.dtype, self.step.code)
        if not is_sparse(values):
            values = numeric(values)
            self._add_dense(values, part, code)
        elif code == 0:  # the zeros that are not stored are the gaps
            for start, dense in dense_pieces(values, np.arange(values.shape[1])):
                self.add(dense, offset + start)
            return
        else:
            self._add_sparse(values, part, code)
        self._mend(values, part, code)

    def _add_dense(self, values: np.ndarray, part: slice, code: float) -> None:
        screen = None if values.dtype.kind != "f" and np.isnan(code) else code
        shift = self.centre[0, part]
        kernels.choose_shifts(np.ascontiguousarray(values[[0, len(values) // 2, -1]]), screen, shift)
        for tried in (values[:: max(1, len(values) // 64)], values):
            unknown = np.flatnonzero(np.isnan(shift))
            for start, piece in dense_pieces(tried, unknown):
                shift[unknown[start : start + piece.shape[1]]] = _median(piece, ~is_gap(piece, code), np.nan)
        shift[np.isnan(shift)] = 0.0
        self.centre[1:, part] = shift

        sums, by_rows = np.zeros((5, values.shape[1])), _is_by_rows(values)
        # The kernels sum the first two lines. For any others they also leave each piece in a panel.
        multiplies = len(self.lines) > 2 or len(self.squared) > 1
        height, width = _panel_shape(values.shape, by_rows) if multiplies else values.shape
        panel = new_panel(height, width) if multiplies else None
        transposed = new_panel(width, height) if multiplies and not by_rows else None
        for rows, columns in _pieces(values.shape, height, width, by_rows):
            piece, lines = values[rows, columns], self.lines[:, rows]
            own = slice(part.start + columns.start, part.start + columns.stop)
            powers = [block if len(block) else None for block in (self.higher[:2, 0, own], self.higher[2:, 0, own])]
            rest = (shift[columns], screen, lines, sums[:, columns], *powers)
            if by_rows:
                kernels.sum_by_rows(piece, *rest, panel)
            else:
                kernels.sum_by_columns(piece.T, *rest, transposed)
            if transposed is not None:
                transpose_panel(transposed, *piece.shape, panel)
            if panel is not None:
                self._multiply(lines, panel[: len(piece)], own)
        self.linear[:2, part], self.squared[:2, part] = sums[:2], sums[2 : 1 + 2 * len(self.squared) : 2]
        if sums[3].any():
            self.gaps.search(values, np.flatnonzero(sums[3]), part.start, code)

    def _multiply(self, lines: np.ndarray, panel: np.ndarray, part: slice) -> None:
        add_product(lines[2:], panel, self.linear[2:, part])
        higher = self.higher[:, 1:] if self.higher.shape[1] > 1 else ()
        if len(self.squared) > 2 or len(higher):
            power = np.square(panel, out=None if len(higher) else panel)
            add_product(lines[2 : len(self.squared)], power, self.squared[2:, part])
            for sums in higher:
                add_product(lines[1 : 1 + len(sums)], np.multiply(power, panel, out=power), sums[:, part])

    def _add_sparse(self, values: Any, part: slice, code: float) -> None:
        """The shift is zero, so only stored values add to the sums."""
        data = values.data.astype(float)
        gaps = np.flatnonzero(is_gap(data, code))
        if len(gaps):
            cells = (np.searchsorted(values.indptr, gaps, side="right") - 1, values.indices[gaps].astype(np.int64))
            rows, columns = cells if values.format == "csr" else cells[::-1]
            self.gaps.record(rows, columns + part.start, data[gaps])
            data[gaps] = 0.0
        matrix = type(values)((data, values.indices, values.indptr), shape=values.shape)
        self.linear[:, part] = (matrix.T @ self.lines.T).T
        matrix.data = data * data
        self.squared[:, part] = (matrix.T @ self.lines[: len(self.squared)].T).T
        for sums in self.higher:
            matrix.data *= data
            sums[:, part] = (matrix.T @ self.lines[: len(sums)].T).T

    def _mend(self, values: Any, part: slice, code: float) -> None:
        """Sum again, with care, where a group lies far from the shift or its squares left the range of float64."""
        groups = len(self.centre)
        linear, squared = self.linear[:groups, part], self.squared[:groups, part]
        counts = self.total[:groups, None] - (self.gaps.absent[part, :groups].T if self.gaps.any else 0.0)
        # Beyond 100 deviations from the shift a square loses too many digits, and an eighth power beyond 8.
        poor = (
            ~(squared < 1e250)
            | (linear * linear > (0.985 if len(self.higher) else 0.9999) * counts * squared)
            | ((squared < 1e-250) & (linear != 0))
            | ~np.isfinite(self.squared[groups:, part].sum(axis=0))  # a weight of 0 times a square that overflowed
        )
        for group in np.flatnonzero(poor.any(axis=1)):
            own = np.flatnonzero(self.step.lines.group_of == group)
            leading, rows = own[own < len(self.squared)], np.flatnonzero(self.lines[group])
            lines, columns = self.lines[np.ix_(own, rows)], np.flatnonzero(poor[group])
            for start, piece in dense_pieces(values, columns):
                piece, chosen = piece[rows], part.start + columns[start : start + piece.shape[1]]
                usable = ~is_gap(piece, code)
                self.centre[group, chosen] = centre = _median(piece, usable)
                d = np.where(usable, piece - centre, 0.0)
                self.unit[group, chosen] = unit = unit_for(np.abs(d).max(axis=0, initial=0.0))
                d /= unit
                self.linear[np.ix_(own, chosen)] = lines @ d
                self.squared[np.ix_(leading, chosen)] = lines[: len(leading)] @ (d * d)
                for order, sums in enumerate(self.higher if group < self.higher.shape[1] else (), start=3):
                    sums[group, chosen] = (d**order).sum(axis=0)


def _panel_shape(shape: tuple[int, ...], by_rows: bool) -> tuple[int, int]:
    """Long in the direction in which the tile is stored."""
    (rows, columns), cells = shape, PANEL_CELLS // 2
    width = min(columns, max(512 if by_rows else 128, cells // rows // 32 * 32))
    return min(rows, cells // max(width, 8) // 64 * 64 or rows), width


def _pieces(shape: tuple[int, ...], height: int, width: int, by_rows: bool) -> Iterator[tuple[slice, slice]]:
    """Tall pieces go across first, so that they share their lines in cache; wide ones go down, to share their sums."""
    down = [slice(top, top + height) for top in range(0, shape[0], height)]
    across = [slice(left, min(left + width, shape[1])) for left in range(0, shape[1], width)]
    return ((rows, columns) for columns in across for rows in down) if by_rows else itertools.product(down, across)


def _is_by_rows(values: np.ndarray) -> bool:
    return has_contiguous_rows(values) and not (values.shape[1] == 1 and has_contiguous_rows(values.T))


def _median(values: np.ndarray, usable: np.ndarray, default: float = 0.0) -> np.ndarray:
    """A middle usable value of each column, or the default if it has none."""
    if not len(values):
        return np.zeros(values.shape[1])
    ordered, counts = np.sort(np.where(usable, values.astype(float), np.inf), axis=0), usable.sum(axis=0)
    return np.where(counts > 0, ordered[counts // 2, np.arange(len(counts))], default)
