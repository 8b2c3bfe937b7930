"""The one pass's sums within groups of samples, for robust variance with `groups` and for Cox's risk sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_score.levels import Levels
from dask_score.stats.kernels import group_sums
from dask_score.stats.kernels.risk_sums import relative_risks
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.tested import Scaling
from dask_score.stats.onepass.scan import shifts_of
from dask_score.stats.steps import Band, Collector, Step
from dask_score.stats.tiles import TileValues, code_as, dense_pieces, is_gap, is_sparse, numeric


@dataclass(frozen=True)
class StandardisedGroupSums:
    """The sums of b × x, for the standardised feature x, are `sums` × `factor` − (the sums of b) × `centre`.

    They stay apart because the sums may fill the memory, and the users need only their products.
    """

    sums: np.ndarray  # (P, G, m)
    factor: np.ndarray  # (m,)
    centre: np.ndarray  # (m,)


@dataclass(frozen=True)
class GroupSums:
    """For G groups, m features and P multipliers b: the residuals, or for Cox's model e^η."""

    shift: np.ndarray  # (m,)
    sums: np.ndarray  # (P, G, m): Σ b(x − shift), over the samples at which x is observed
    absent: np.ndarray  # the same shape, or empty while there are no gaps to fill: Σb over the gaps
    totals: np.ndarray  # (G, P): Σb
    counts: np.ndarray  # (G,): the samples, or for Cox's model the events
    null: np.ndarray  # (G, null parameters): Σsₙ, or for Cox's model Σ e^η (1, z)

    def merge(self, later: GroupSums) -> GroupSums:
        moved = later.shift - self.shift
        sums = np.empty(self.sums.shape)
        for earlier_sums, later_sums, totals, out in zip(self.sums, later.sums, later.totals.T, sums, strict=True):
            group_sums.add_with_moved_shift(earlier_sums, later_sums, totals.copy(), moved, out)
        absent = self.absent
        if later.absent.size:
            sums -= later.absent * moved
            absent = absent + later.absent if absent.size else later.absent
        counts = self.counts + later.counts
        return GroupSums(self.shift, sums, absent, self.totals + later.totals, counts, self.null + later.null)

    def standardised(self, scaling: Scaling) -> StandardisedGroupSums:
        sums, factor = self.sums, 1 / scaling.scale
        if self.absent.size:
            sums = sums + self.absent * (scaling.fill - self.shift)
        scales = scaling.scale[scaling.scale > 0]
        if ((scales > 1e100) | (scales < 1e-100)).any():  # their squares would overflow
            sums, factor = sums * factor, np.ones(len(factor))
        return StandardisedGroupSums(sums, factor, (scaling.centre - self.shift) / scaling.scale)


@dataclass(frozen=True)
class GroupStep(Step[GroupSums]):
    model: NullModel
    numbers: np.ndarray  # marks the strip's features that are not categorical
    code: float
    fills_gaps: bool  # otherwise a feature with gaps has a null model of its own, and no use for these sums

    label = "scan"

    @property
    def wanted(self) -> np.ndarray:
        return self.numbers

    @property
    def identity(self) -> Sequence[object]:
        return "within groups", self.model.identity

    def collector(self) -> Collector[GroupSums]:
        return _GroupCollector(self)

    @staticmethod
    def floats_for_each_feature(model: NullModel, fills_gaps: bool) -> int:
        """The sums; and where gaps are filled, the sums over them and two temporaries."""
        return model.predictors * model.samples.group_codes * (4 if fills_gaps else 1)

    @staticmethod
    def floats_for_each_strip(model: NullModel) -> int:
        """The null model's sums, and the running sums and weights that a risk set makes of them."""
        return model.samples.group_codes * (5 * model.layout.null_size + 12)


class _GroupedBand(NamedTuple):
    """What the samples of a band add to the `GroupSums` of the same names."""

    rows: np.ndarray  # those that are used
    grouping: group_sums.Grouping
    multipliers: np.ndarray
    null: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(cls, model: NullModel, band: Band) -> _GroupedBand:
        used = model.samples.used(band)
        if model.family.has_risk_sets:
            multipliers = relative_risks(model.linear_predictor(band), used)[None]
            null = np.vstack([multipliers, model.design.matrix(band) * multipliers])
            counted = model.samples.events(band)
        else:
            found = model.derivatives(band, expected=False)
            multipliers, null, counted = found.residuals.copy(), found.null_scores(), used.astype(float)
        grouping = group_sums.Grouping(model.samples.groups(band), model.samples.group_codes)
        return cls(np.flatnonzero(used), grouping, multipliers, null, np.ascontiguousarray(counted[None]))


class _GroupCollector(Collector[GroupSums]):
    def __init__(self, step: GroupStep) -> None:
        model, width = step.model, len(step.numbers)
        self.step, self.count = step, model.samples.group_codes
        self.shift = np.full(width, np.nan)  # until a value is seen
        self.sums, self.absent = np.zeros((model.predictors, self.count, width)), np.zeros(0)
        self.counts, self.null = np.zeros((self.count, 1)), np.zeros((self.count, model.layout.null_size))

    def begin(self, band: Band) -> None:
        model = self.step.model
        own = band.share_with_strips(("grouped", model.key), lambda: _GroupedBand.of(model, band))
        self.multipliers, self.rows, self.grouping = own.multipliers, own.rows, own.grouping
        self.groups, self.gapless_tiles = own.grouping.groups, band.gapless_tiles
        group_sums.add_vectors(self.groups, own.null, self.null)
        group_sums.add_vectors(self.groups, own.counted, self.counts)

    def add(self, values: TileValues, first_column: int) -> None:
        if isinstance(values, Levels) or not len(self.rows):
            return
        part, code = slice(first_column, first_column + values.shape[1]), code_as(values.dtype, self.step.code)
        if not is_sparse(values):
            self._add_dense(numeric(values), part, code)
        elif code == 0 or np.nan_to_num(self.shift[part]).any() or is_gap(values.data, code).any():
            for start, dense in dense_pieces(values, np.arange(values.shape[1])):
                self.add(dense, first_column + start)
        else:
            self.shift[part] = 0.0
            cells = values.tocoo()
            for multiplier, sums in zip(self.multipliers, self.sums, strict=True):
                np.add.at(sums[:, part], (self.groups[cells.row], cells.col), cells.data * multiplier[cells.row])

    def _add_dense(self, values: np.ndarray, part: slice, code: float) -> None:
        shift = self.shift[part]
        if np.isnan(shift).any():
            shift[:] = np.where(np.isnan(shift), shifts_of(values, code, self.rows), shift)
        is_gapless = range(part.start, part.stop) in self.gapless_tiles
        has_gap = self._add_to(self.sums[:, :, part], values, shift, None if is_gapless else code)
        if self.step.fills_gaps and has_gap.any():
            if not self.absent.size:
                self.absent = np.zeros(self.sums.shape)
            self._add_to(self.absent[:, :, part], numeric(is_gap(values, code)), np.zeros(len(shift)), np.nan)

    def _add_to(self, out: np.ndarray, values: np.ndarray, shift: np.ndarray, code: float | None) -> np.ndarray:
        by_predictor = zip(out, self.multipliers, strict=True)
        return np.any([self.grouping.add_tile(sums, values, shift, code, own) for sums, own in by_predictor], axis=0)

    def summary(self) -> GroupSums:
        totals = self.null[:, self.step.model.layout.intercepts]
        return GroupSums(np.nan_to_num(self.shift), self.sums, self.absent, totals, self.counts[:, 0], self.null)
