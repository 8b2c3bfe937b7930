"""What a family supplies, and the vectorised loop that is compiled around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dask_score.stats.kernels import compiled
from dask_score.stats.kernels.compiled import inline, interleaved, use_widest_vectors

# ℓ, ∂ℓ/∂η, −∂²ℓ/∂η², and for the shape s: ∂ℓ/∂s, −∂²ℓ/∂η∂s, −∂²ℓ/∂s²
Derivatives = tuple[float, float, float, float, float, float]
# The expected values of the three second derivatives above.
Information = tuple[float, float, float]

# Samples are handled in batches that stay in the first-level cache. A batch is a stack of lines, STRIDE apart:
# the response's terms, η for each predictor, ℓ, the gradient for each channel (the predictors, then the shape),
# and the lower triangle of the curvature. The padding keeps the lines out of each other's cache sets.
BATCH = 256
STRIDE = BATCH + 8


@inline
def lines(predictors: int, shapes: int) -> tuple[int, int, int, int, int]:
    """The first line of η, ℓ, the gradient and the curvature, and the number of lines."""
    channels = predictors + shapes
    eta = max(2, predictors)
    gradient = eta + predictors + 1
    return eta, gradient - 1, gradient, gradient + channels, gradient + channels * (channels + 3) // 2


@inline
def shapeless(log_likelihood: float, gradient: float, curvature: float) -> Derivatives:
    return log_likelihood, gradient, curvature, 0.0, 0.0, 0.0


@inline
def orthogonal(weight: float) -> Information:
    """For a family whose shape takes no information from a slope."""
    return weight, 0.0, 1.0


class Family:
    """A distribution and its link. `row` and `information` are compiled, so they use `vector_math`."""

    # The values that the response may take: bounds, which are open unless the family holds counts.
    lowest: ClassVar[float] = -math.inf
    highest: ClassVar[float] = math.inf
    counts: ClassVar[bool] = False
    domain: ClassVar[str] = "finite numbers"
    categorical: ClassVar[bool] = False

    shape_name: ClassVar[str | None] = None
    shape_floor: ClassVar[float] = -math.inf
    # ℓ is linear in the terms, so samples that share η can be pooled into their mean terms.
    poolable: ClassVar[bool] = True
    # The expected information does not depend on η.
    constant_weight: ClassVar[bool] = False
    # The fit is a projection, so sums give it in closed form under any model.
    least_squares: ClassVar[bool] = False
    # The families to suggest when the response varies much more or less than this one allows.
    alternative: ClassVar[str] = "another family, or gaussian on a transformed response"

    @staticmethod
    def row(first: float, second: float, eta: float, shape: float) -> Derivatives:
        """The log-likelihood of one sample, up to a constant, and its derivatives, from the sample's two terms."""
        raise NotImplementedError

    @staticmethod
    def information(eta: float, shape: float) -> Information:
        raise NotImplementedError

    def terms(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        """The functions of the response that `row` needs: at most two, or one for each predictor."""
        return [y]

    def pool(self, means: np.ndarray) -> np.ndarray:
        """The terms (terms × groups) of one sample that stands for a group with these mean terms."""
        return means

    def start(self, mean: np.ndarray, variance: np.ndarray) -> list[float]:
        """A first guess at η, then at the shape, from the mean and variance of each term."""
        return [math.log(mean[0])]

    def cumulants(self, eta: np.ndarray) -> list[np.ndarray] | None:
        """For ℓ = yη − A(η): the second to seventh derivatives of A, which spare weak features an IRLS pass.

        The eighth must be at most 4.25 times the second, which must change by at most a factor e for a unit of η.
        """
        return None

    def may_have_local_maxima(self, mean: np.ndarray, shape: float) -> bool:
        """Whether ℓ is far from concave, for a response with these mean terms and this fitted shape."""
        return False

    def shape_value(self, shape: float) -> float:
        """The shape as users know it, from the parameter that is fitted."""
        return math.exp(shape)

    @property
    def shapes(self) -> int:
        return int(self.shape_name is not None)

    def allows(self, value: float) -> bool:
        return (value >= self.lowest if self.counts else value > self.lowest) and value < self.highest

    def batch_loop(self) -> Callable[..., None]:
        """A `ROW_CALLBACK` that fills in a batch; with `expected`, the curvature is the expected information."""
        row, information, shapes = self.row, self.information, self.shapes
        eta, value, gradient, curvature, _ = lines(1, shapes)

        def fill(i: int, work: Any, stride: int, shape: float) -> None:
            derivatives = row(work[i], work[stride + i], work[eta * stride + i], shape)
            work[value * stride + i], work[gradient * stride + i], work[curvature * stride + i] = derivatives[:3]
            if shapes:
                work[(gradient + 1) * stride + i] = derivatives[3]
                work[(curvature + 1) * stride + i], work[(curvature + 2) * stride + i] = derivatives[4:]

        inline(fill)

        def loop(work: Any, count: int, predictors: int, shape: float, expected: int) -> None:
            use_widest_vectors()
            # There is one predictor. Given a constant stride, LLVM would see a dependence and not interleave.
            interleaved(fill, count, (work, STRIDE * predictors, shape))
            for i in range(count if expected else 0):
                weights = information(work[eta * STRIDE + i], shape)
                work[curvature * STRIDE + i] = weights[0]
                if shapes:
                    work[(curvature + 1) * STRIDE + i], work[(curvature + 2) * STRIDE + i] = weights[1:]

        return loop

    @cached_property
    def callback(self) -> Any:
        return compiled.callback(compiled.ROW_CALLBACK, self.batch_loop(), type(self))
