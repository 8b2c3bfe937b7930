"""The workspace in which a family's loop and the kernels exchange a batch of samples.

A batch stays in the first-level cache. It is a stack of *slots*, each with one value for each sample, in this order:

    the response's statistics     two, or one for each predictor
    η                             one for each predictor
    ℓ
    ∂ℓ/∂η, then ∂ℓ/∂s             one for each predictor, then for each shape s
    −∂²ℓ/∂η∂η                     the lower triangle over the predictors, row by row
    −∂²ℓ/∂η∂s, then −∂²ℓ/∂s²      one of each for each shape; a family with shapes has one predictor
    −∂²ℓ/∂s∂s′                    for each shape and the next; ℓ must not join any others
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_score.stats.kernels.compiled import inline

BATCH = 256
STRIDE = BATCH + 8  # from one slot to the next; the padding keeps them out of each other's cache sets


class Slots(NamedTuple):
    """Where each kind of slot starts."""

    eta: int
    value: int
    residual: int
    weight: int
    end: int


@inline
def pair(a: int, b: int) -> int:
    """The place of an entry of a symmetric matrix in its lower triangle."""
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


def symmetric(by_pair: np.ndarray, size: int) -> np.ndarray:
    """Lower triangles (m, pairs) as matrices (m, size, size)."""
    rows, columns = np.indices((size, size))
    larger = np.maximum(rows, columns)
    return by_pair[:, larger * (larger + 1) // 2 + np.minimum(rows, columns)]


@inline
def batch_slots(predictors: int, shapes: int) -> Slots:
    eta = max(2, predictors)
    value = eta + predictors
    weight = value + 1 + predictors + shapes
    return Slots(eta, value, value + 1, weight, weight + pair(predictors, 0) + max(3 * shapes - 1, 0))
