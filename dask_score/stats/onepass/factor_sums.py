"""The one pass's sums against a covariate of many levels, which it takes within the levels."""

from __future__ import annotations

import numpy as np

from dask_score.stats.kernels.group_sums import Grouping
from dask_score.stats.model.regressors import FactoredRegressors
from dask_score.stats.onepass.multipliers import FactorRows
from dask_score.stats.steps import Band


class FactorSums:
    """For one band. The product of the pass fills the `written` rows, and `complete` makes all the rows of them."""

    def __init__(self, place: FactorRows, band: Band, multipliers: np.ndarray) -> None:
        regressors = place.design.regressors(band)
        assert isinstance(regressors, FactoredRegressors)
        self.place, self.regressors, self.weights = place, regressors, multipliers[place.weight]
        self.written = slice(place.rows.start, place.rows.start + len(regressors.columns.others))
        self.grouping = Grouping(regressors.columns.indicator_of, len(regressors.columns.factor.places) + 1)

    def totals(self) -> np.ndarray:
        return self.regressors.sums(self.weights[None])[1:, 0]

    def complete(self, linear: np.ndarray, values: np.ndarray, shift: np.ndarray, code: float | None) -> None:
        """`linear` is multipliers × the features of a dense tile. `code` is None if that is known to have no gaps."""
        by_level = np.zeros((self.grouping.count, len(shift)))
        self.grouping.add_tile(by_level, values, shift, code, self.weights)
        raw = self.regressors.columns.joined(linear[self.place.weight], by_level, linear[self.written])
        linear[self.place.rows] = self.regressors.whitening[1:] @ raw
