"""A strip's features after the one pass, as each set of samples sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.fitting import near_null, null_series
from dask_score.stats.fitting.near_null import NearNull
from dask_score.stats.kernels.batches import pair, symmetric
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.tested import Scaling
from dask_score.stats.onepass.column_sums import ColumnSums
from dask_score.stats.onepass.moments import Moments
from dask_score.stats.onepass.multipliers import Kind, Multipliers
from dask_score.stats.outcome import Status, marked


@dataclass(frozen=True)
class FeatureView:
    """The features on the samples of one model."""

    observed: np.ndarray  # samples at which the feature is observed
    used: np.ndarray  # samples in its test: all of them, if gaps are filled
    status: np.ndarray
    scaling: Scaling
    higher: np.ndarray  # Σx³, Σx⁴, ... of the standardised feature, as far as the pass took them

    @property
    def mean(self) -> np.ndarray:
        return np.where((self.observed > 0) & (self.status != Status.NON_FINITE), self.scaling.centre, np.nan)


class Features:
    def __init__(
        self, multipliers: Multipliers, moments: Moments, code: float, fill_gaps: bool, is_sparse: bool
    ) -> None:
        self.multipliers, self.code, self.is_sparse = multipliers, code, is_sparse
        self._observed = np.broadcast_to(moments.counts, moments.centre.shape)
        self._fill = np.broadcast_to(np.nan, moments.centre.shape)
        if fill_gaps:
            offsets = moments.linear[: moments.sets] / np.maximum(self._observed, 1) * moments.unit
            self._fill = (moments.centre + offsets)[multipliers.mask_of[: moments.sets]]
            moments = moments.filled(self._fill)
        self.moments = moments
        self.standardised = moments.standardised()
        self.sums = ColumnSums(multipliers, self.standardised.linear, self.standardised.squared)

    def view(self, model: NullModel) -> FeatureView:
        mask, sums = self.multipliers.mask_row(model), self.standardised
        observed, used = self._observed[mask], sums.counts[mask]
        status = np.zeros(len(used), dtype=np.int8)
        if len(self.moments.infinite):
            infinite = self.moments.infinite[mask]
            status = marked(status, infinite > 0, Status.NON_FINITE)
            observed = observed + infinite
        status = marked(status, (observed < 2) | (used < 3), Status.TOO_FEW)
        status = marked(status, sums.deviation[mask] == 0, Status.CONSTANT)
        scaling = Scaling(sums.centre[mask] + sums.offset[mask], sums.deviation[mask], self._fill[mask], self.code)
        return FeatureView(observed, used, status, scaling, sums.higher[:, mask])

    def over_gaps(self, kind: Kind, model: NullModel, columns: np.ndarray) -> np.ndarray:
        """The sums of the model's multipliers of this kind over these features' gaps: multipliers × features."""
        return self.moments.absent[self.multipliers.rows(kind, model)][:, columns]

    def _over_gaps_if_kept(self, kind: Kind, model: NullModel, columns: np.ndarray, count: int) -> np.ndarray:
        """Features × sums: 0 for a feature without gaps, and NaN where the pass did not take them."""
        has_gaps = self.view(model).used[columns] < model.count
        kept = self.multipliers.has(kind, model) and self.multipliers.rows(kind, model).stop <= len(self.moments.absent)
        sums = self.over_gaps(kind, model, columns).T if kept else np.full(count, np.nan)
        return np.where(has_gaps[:, None], sums, 0.0)

    def null_gradient(self, model: NullModel, columns: np.ndarray) -> np.ndarray:
        """Σrz over each feature's own samples, as features × regressors. Over all samples it is 0."""
        return -self._over_gaps_if_kept(Kind.NULL_SCORES, model, columns, model.layout.regressors)

    def near_null(self, model: NullModel, columns: np.ndarray, tolerance: float) -> NearNull | None:
        if not near_null.applies(model) or (self.is_sparse and null_series.applies(model)):
            return None
        regressors = model.layout.regressors
        lost = self._over_gaps_if_kept(Kind.NULL_INFORMATION, model, columns, pair(regressors, 0))
        cross = self.sums.information(model).cross[columns, 0]
        return NearNull(model, model.information - symmetric(lost, regressors), cross, tolerance)
