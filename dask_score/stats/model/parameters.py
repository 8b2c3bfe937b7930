"""Where each parameter stands in a model's vector."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class ParameterLayout:
    """The null model comes first: each predictor's intercept and covariates, then the shapes.

    The slopes of the q tested columns follow, column by column, with one for each predictor.
    """

    predictors: int
    regressors: int  # the intercept and the covariates
    shape_count: int
    tested_columns: int = 0

    def testing(self, columns: int) -> ParameterLayout:
        return replace(self, tested_columns=columns)

    @property
    def null_size(self) -> int:
        return self.predictors * self.regressors + self.shape_count

    @property
    def size(self) -> int:
        return self.null_size + self.tested_columns * self.predictors

    @property
    def null(self) -> slice:
        return slice(0, self.null_size)

    @property
    def coefficients(self) -> slice:
        return slice(0, self.predictors * self.regressors)

    @property
    def shapes(self) -> slice:
        return slice(self.coefficients.stop, self.null_size)

    @property
    def slopes(self) -> slice:
        return slice(self.null_size, self.size)

    @property
    def slope(self) -> int:
        """The only one, where there is one predictor and one tested column."""
        return self.null_size

    @property
    def intercepts(self) -> np.ndarray:
        return np.arange(self.predictors) * self.regressors

    def of_predictor(self, predictor: int) -> slice:
        """Its intercept and covariates."""
        return slice(predictor * self.regressors, (predictor + 1) * self.regressors)

    def by_predictor(self, parameters: np.ndarray) -> np.ndarray:
        """One vector's coefficients, as predictors × regressors."""
        return parameters[self.coefficients].reshape(self.predictors, self.regressors)

    def with_zero_slopes(self, null: np.ndarray) -> np.ndarray:
        """Null models' parameters, along the last axis, as points of the whole model."""
        return np.concatenate([null, np.zeros((*null.shape[:-1], self.size - self.null_size))], axis=-1)
