"""From sums against the multipliers to the score and the information of the tested columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.kernels.batches import symmetric
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.multipliers import Kind, Multipliers


@dataclass(frozen=True)
class Products:
    """Sums of products of scores, or their expected values, for m columns t and P predictors."""

    own: np.ndarray  # (m, P, P): among the slopes of one column
    cross: np.ndarray  # (m, P, null parameters): between those slopes and the null model


@dataclass(frozen=True)
class ColumnSums:
    """Σtb and Σt²b, as multipliers × columns. The columns are standardised features, or one feature's indicators."""

    multipliers: Multipliers
    linear: np.ndarray
    squared: np.ndarray

    def _linear(self, kind: Kind, model: NullModel) -> np.ndarray:
        return self.linear[self.multipliers.rows(kind, model)].T

    def _squared(self, kind: Kind, model: NullModel) -> np.ndarray:
        return self.squared[self.multipliers.rows(kind, model)].T

    def score(self, model: NullModel) -> np.ndarray:
        """U = Σtr, as (m, P)."""
        return self._linear(Kind.RESIDUALS, model)

    def own_information(self, model: NullModel) -> np.ndarray:
        """Σwt² for the first predictor."""
        if model.has_constant_weight:
            return self._squared(Kind.MASK, model)[:, 0] * model.information[0, 0] / model.count
        return self._squared(Kind.WEIGHTS, model)[:, 0]

    def information(self, model: NullModel) -> Products:
        """I_TT = Σwt², and I_Tn: Σwt for the intercept, Σwtz for the covariates, and the cross terms of the shapes."""
        layout, count = model.layout, self.linear.shape[1]
        cross = np.zeros((count, layout.predictors, layout.null_size))
        if model.has_constant_weight:
            mean_information = model.information[layout.intercepts] / model.count
            weights = mean_information[:, layout.intercepts]
            own = self._squared(Kind.MASK, model)[:, :, None] * weights
            regressors = self.linear[self.multipliers.regressor_rows(model)].T
            by_predictor = weights[None, :, :, None] * regressors[:, None, None, :]
            cross[:, :, layout.shapes] = regressors[:, :1, None] * mean_information[:, layout.shapes]
        else:
            own = symmetric(self._squared(Kind.WEIGHTS, model), layout.predictors)
            weights = self._linear(Kind.WEIGHTS, model)[:, :, None]
            covariates = self._linear(Kind.WEIGHTED_COVARIATES, model).reshape(count, weights.shape[1], -1)
            by_predictor = symmetric(np.concatenate([weights, covariates], axis=2), layout.predictors)
            if self.multipliers.has(Kind.SHAPE_CROSS, model):
                cross[:, 0, layout.shapes] = self._linear(Kind.SHAPE_CROSS, model)
        cross[:, :, layout.coefficients] = by_predictor.reshape(count, layout.predictors, -1)
        return Products(own, cross)

    def score_products(self, model: NullModel) -> Products:
        """Σ s_T s_T′ and Σ s_T sₙ′ over independent samples, where s_T = tr."""
        own = symmetric(self._squared(Kind.RESIDUAL_PRODUCTS, model), model.predictors)
        return Products(own, self._linear(Kind.RESIDUAL_SCORES, model).reshape(len(own), model.predictors, -1))
