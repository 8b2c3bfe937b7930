"""What a family supplies, and the vectorised loop that is compiled around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dask_score.stats.kernels import compiled
from dask_score.stats.kernels.batches import STRIDE, batch_slots
from dask_score.stats.kernels.compiled import inline, interleaved, use_widest_vectors


class Derivatives(NamedTuple):
    """Of one sample's log-likelihood ℓ, by the linear predictor η and the shape s."""

    log_likelihood: float
    residual: float  # ∂ℓ/∂η
    weight: float  # −∂²ℓ/∂η²
    shape_score: float  # ∂ℓ/∂s
    shape_cross: float  # −∂²ℓ/∂η∂s
    shape_weight: float  # −∂²ℓ/∂s²


class Information(NamedTuple):
    """The expected values of the second derivatives."""

    weight: float
    shape_cross: float
    shape_weight: float


@inline
def shapeless(log_likelihood: float, residual: float, weight: float) -> Derivatives:
    return Derivatives(log_likelihood, residual, weight, 0.0, 0.0, 0.0)


@inline
def orthogonal(weight: float) -> Information:
    """For a family whose shape takes no information from a slope."""
    return Information(weight, 0.0, 1.0)


@dataclass(frozen=True)
class Description:
    """A response among a model's samples, from which a fit starts."""

    mean: np.ndarray  # of each statistic
    variance: np.ndarray
    level_counts: np.ndarray  # empty unless the response is categorical


class Family:
    """A distribution and its link. `row` and `information` are compiled, so they use `vector_math`."""

    # The values that the response may take.
    lowest: ClassVar[float] = -math.inf
    highest: ClassVar[float] = math.inf
    takes_lowest: ClassVar[bool] = False
    takes_highest: ClassVar[bool] = False
    counts: ClassVar[bool] = False  # whole numbers only
    categorical: ClassVar[bool] = False  # levels, coded 0, 1, ...
    domain: ClassVar[str] = "finite numbers"

    shape_name: ClassVar[str | None] = None
    shape_floor: ClassVar[float] = -math.inf
    # The density has no bound, so an exact fit gains without limit.
    has_unbounded_density: ClassVar[bool] = False
    # ℓ is linear in the statistics, so their means are sufficient for samples that share η.
    has_sufficient_means: ClassVar[bool] = True
    # The expected information does not depend on η.
    constant_weight: ClassVar[bool] = False
    # The fit is a projection, so sums give it in closed form.
    least_squares: ClassVar[bool] = False
    # The expected information is unknown, as under censoring, and the observed one stands in for it.
    observed_information: ClassVar[bool] = False
    # The likelihood is Cox's partial one: it has sums over risk sets, and no intercept.
    has_risk_sets: ClassVar[bool] = False

    ratio: ClassVar[str | None] = None  # what exp(slope) is called
    # The families to suggest when the response varies much more than this one allows.
    alternative: ClassVar[str | None] = None

    @staticmethod
    def row(first: float, second: float, eta: float, shape: float) -> Derivatives:
        """The log-likelihood of one sample, up to a constant, and its derivatives, from its two statistics."""
        raise NotImplementedError

    @staticmethod
    @inline
    def information(eta: float, shape: float) -> Information:
        """A family that uses the observed information need not give this."""
        return orthogonal(np.nan)

    def statistics(self, y: np.ndarray, predictors: int) -> list[np.ndarray]:
        """The functions of the response that `row` needs: at most two, or one for each predictor."""
        return [y]

    def pool(self, means: np.ndarray) -> np.ndarray:
        """The statistics (statistics × sets) of one sample that stands for a set of samples with these means."""
        return means

    def start(self, response: Description) -> Sequence[float]:
        """A first guess at each predictor's η, then at each shape."""
        return [math.log(response.mean[0])]

    def predictors(self, levels: int) -> int:
        return 1

    def shapes(self, levels: int) -> int:
        return 0 if self.shape_name is None else 1

    def limits(self, levels: int) -> Sequence[float]:
        """The values that the response has for certain as η goes to infinity."""
        return [self.lowest] if self.takes_lowest else []

    def cumulants(self, eta: np.ndarray) -> list[np.ndarray] | None:
        """For ℓ = yη − A(η): the second to seventh derivatives of A, which spare weak features an IRLS pass.

        The eighth must be at most 4.25 times the second, which must change by at most a factor e for a unit of η.
        """
        return None

    @property
    def is_canonical(self) -> bool:
        """Whether ℓ = yη − A(η), with `cumulants` that give A."""
        return self.cumulants(np.zeros(1)) is not None

    def may_have_local_maxima(self, mean: np.ndarray, shapes: np.ndarray) -> bool:
        """Whether ℓ is far from concave, for a response with these mean statistics and these fitted shapes."""
        return False

    def named_shapes(self, shapes: np.ndarray, level_names: Sequence[str]) -> dict[str, float]:
        """The shapes as users know them, from the parameters that are fitted."""
        return {} if self.shape_name is None else {self.shape_name: math.exp(shapes[0])}

    def allows(self, value: float) -> bool:
        above = value >= self.lowest if self.takes_lowest else value > self.lowest
        below = value <= self.highest if self.takes_highest else value < self.highest
        return above and below

    @classmethod
    def batch_loop(cls) -> Callable[..., None]:
        """A `ROW_CALLBACK` that fills in a batch; with `expected`, the weights are the expected information."""
        row, information = cls.row, cls.information
        has_shape = cls.shape_name is not None
        has_expected = not cls.observed_information
        eta, value, residual, weight, _ = batch_slots(1, int(has_shape))

        def fill(i: int, work: Any, stride: int, shape: float) -> None:
            found = row(work[i], work[stride + i], work[eta * stride + i], shape)
            work[value * stride + i] = found.log_likelihood
            work[residual * stride + i] = found.residual
            work[weight * stride + i] = found.weight
            if has_shape:
                work[(residual + 1) * stride + i] = found.shape_score
                work[(weight + 1) * stride + i] = found.shape_cross
                work[(weight + 2) * stride + i] = found.shape_weight

        inline(fill)

        def loop(work: Any, count: int, predictors: int, shapes: int, shape_values: Any, expected: int) -> None:
            use_widest_vectors()
            shape = shape_values[0] if has_shape else 0.0
            # There is one predictor. Given a constant stride, LLVM would see a dependence and not interleave.
            interleaved(fill, count, (work, STRIDE * predictors, shape))
            for i in range(count if has_expected and expected else 0):
                found = information(work[eta * STRIDE + i], shape)
                work[weight * STRIDE + i] = found.weight
                if has_shape:
                    work[(weight + 1) * STRIDE + i] = found.shape_cross
                    work[(weight + 2) * STRIDE + i] = found.shape_weight

        return loop

    @property
    def callback_address(self) -> int:
        """Families that differ only in the values that they allow share their compiled loop."""
        owner = next(cls for cls in type(self).__mro__ if {"row", "batch_loop"} & vars(cls).keys())
        return int(_compiled_loop(owner).address)


@cache
def _compiled_loop(family: type[Family]) -> Any:
    return compiled.callback(compiled.ROW_CALLBACK, family.batch_loop(), family)
