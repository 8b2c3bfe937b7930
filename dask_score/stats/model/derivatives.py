"""Each sample's log-likelihood and its derivatives, and their parts in the null model's score and information."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from dask_score.stats.kernels.batches import batch_slots, pair
from dask_score.stats.model.parameters import ParameterLayout
from dask_score.stats.model.regressors import Regressors


@dataclass(frozen=True)
class SampleDerivatives:
    """The last axis of every array runs over a band's samples. Those that are left out have zeros."""

    layout: ParameterLayout
    regressors: Regressors
    slots: np.ndarray  # those of a batch, from ℓ on

    @property
    def covariates(self) -> np.ndarray:
        """Z."""
        return self.regressors.matrix()

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.slots[0]

    @property
    def residuals(self) -> np.ndarray:
        """r = ∂ℓ/∂η, for each predictor."""
        return self.slots[1 : 1 + self.layout.predictors]

    @property
    def shape_scores(self) -> np.ndarray:
        """∂ℓ/∂s, for each shape."""
        return self.slots[1 + self.layout.predictors :][: self.layout.shape_count]

    @property
    def _second(self) -> np.ndarray:
        slots = batch_slots(self.layout.predictors, self.layout.shape_count)
        return self.slots[slots.weight - slots.value :]

    @property
    def weights(self) -> np.ndarray:
        """w = −∂²ℓ/∂η∂η, for each `pair` of predictors."""
        return self._second[: pair(self.layout.predictors, 0)]

    @property
    def own_weights(self) -> np.ndarray:
        """−∂²ℓ/∂η², for each predictor."""
        return self.weights[[pair(a, a) for a in range(self.layout.predictors)]]

    @property
    def shape_cross(self) -> np.ndarray:
        """−∂²ℓ/∂η∂s, for each shape."""
        return self._second[1 : 1 + self.layout.shape_count]

    def _by_regressors(self, by_predictor: list[np.ndarray], by_shape: np.ndarray) -> np.ndarray:
        out = np.empty((self.layout.null_size, self.slots.shape[1]))
        for a, vector in enumerate(by_predictor):
            own = out[self.layout.of_predictor(a)]
            own[0] = vector
            np.multiply(self.covariates, vector, out=own[1:])
        out[self.layout.shapes] = by_shape
        return out

    def null_scores(self) -> np.ndarray:
        """sₙ: the derivatives of ℓ by the null model's parameters, as parameters × samples."""
        return self._by_regressors(list(self.residuals), self.shape_scores)

    def cross(self, predictor: int) -> np.ndarray:
        """The information between this predictor's η and the null model's parameters, as parameters × samples."""
        weights = [self.weights[pair(predictor, other)] for other in range(self.layout.predictors)]
        return self._by_regressors(weights, self.shape_cross)

    def null_gradient(self) -> np.ndarray:
        return np.concatenate([self.regressors.sums(self.residuals).T.ravel(), self.shape_scores.sum(axis=1)])

    def null_information(self) -> np.ndarray:
        """Iₙₙ."""
        layout, shapes = self.layout, self.layout.shape_count
        information = np.zeros((layout.null_size, layout.null_size))
        for a, b in itertools.combinations_with_replacement(range(layout.predictors), 2):
            first, second = layout.of_predictor(a), layout.of_predictor(b)
            block = self.regressors.cross_products(self.weights[pair(a, b)])
            information[first, second] = information[second, first] = block
        if shapes:
            information[layout.coefficients, layout.shapes] = self.regressors.sums(self.shape_cross)
            own, with_next = np.split(self._second[1 + shapes :].sum(axis=1), [shapes])
            information[layout.shapes] = information[:, layout.shapes].T
            information[layout.shapes, layout.shapes] = np.diag(own) + np.diag(with_next, 1) + np.diag(with_next, -1)
        return information
