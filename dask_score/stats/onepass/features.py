"""A strip's features after the one pass, as each set of samples sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.fitting.objectives import Scaling
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.lines import Lines
from dask_score.stats.onepass.moments import Moments
from dask_score.stats.outcome import Status, marked


@dataclass(frozen=True)
class View:
    """The features on the samples of one model."""

    observed: np.ndarray  # samples at which the feature is observed
    used: np.ndarray  # samples in its test: all of them, if gaps are filled
    status: np.ndarray
    scaling: Scaling
    higher: np.ndarray  # Σx³, Σx⁴, ... of the standardised feature, as far as the pass took them


class Features:
    def __init__(self, lines: Lines, moments: Moments, code: float, fill_gaps: bool) -> None:
        self.lines, self.code = lines, code
        self._observed = np.broadcast_to(moments.counts, moments.centre.shape)
        self._fill = np.broadcast_to(np.nan, moments.centre.shape)
        if fill_gaps:
            offsets = moments.linear[: moments.groups] / np.maximum(self._observed, 1) * moments.unit
            self._fill = (moments.centre + offsets)[lines.parents]
            moments = moments.filled(self._fill)
        self.moments, self.sums = moments, moments.standardised()

    def view(self, model: NullModel) -> View:
        group, sums = self.lines.index["group", model.design.required], self.sums
        observed, used = self._observed[group], sums.counts[group]
        status = np.zeros(len(used), dtype=np.int8)
        if len(self.moments.infinite):
            infinite = self.moments.infinite[group]
            status, observed = marked(status, infinite > 0, Status.NON_FINITE), observed + infinite
        status = marked(status, (observed < 2) | (used < 3), Status.TOO_FEW)
        status = marked(status, sums.deviation[group] == 0, Status.CONSTANT)
        scaling = Scaling(sums.centre[group] + sums.offset[group], sums.deviation[group], self._fill[group], self.code)
        return View(observed, used, status, scaling, sums.higher[:, group])

    def absent(self, kind: str, model: NullModel, columns: np.ndarray) -> np.ndarray:
        """Sums × features: the model's "terms" or "products" over these features' gaps."""
        return self.moments.absent[self.lines.gap_sums[1][kind, model.key]][:, columns]
