"""The small loops over a batch's slots from which the IRLS passes are made."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.kernels.batches import STRIDE
from dask_score.stats.kernels.compiled import ahead, at, inline, plus, use_widest_vectors

CENTRE, INVERSE_SCALE, FILL = range(3)  # the columns of `scaling`
FAMILY_SLOTS = 2  # after the batch, for the family's own use
_FEATURE_SLOTS = 3  # the standardised feature, and two products
_PADDING_SLOTS = 4  # zeros after the covariates, so that loops can take them four at a time


@inline
def new_workspace(slots: int, covariates: int) -> tuple[np.ndarray, Any, Any, Any]:
    """A buffer, which the caller must keep alive, and where the batch, the feature and the covariates start in it."""
    buffer = np.zeros((slots + FAMILY_SLOTS + _FEATURE_SLOTS + covariates + _PADDING_SLOTS) * STRIDE + 8)
    batch = at(buffer, -(np.int64(buffer.ctypes.data) // 8) % 8)  # at the start of a cache line
    feature = ahead(batch, (slots + FAMILY_SLOTS) * STRIDE)
    return buffer, batch, feature, ahead(feature, _FEATURE_SLOTS * STRIDE)


@inline
def copy_rows(target: Any, rows: Any, first: int, count: int) -> None:
    use_widest_vectors()
    for row in range(rows.shape[0]):
        source, slot = ahead(at(rows, row), first), ahead(target, row * STRIDE)
        for i in range(count):
            slot[i] = source[i]


@inline
def standardise(x: Any, raw: Any, scaling: Any, code: float, baseline: Any, count: int) -> bool:
    """x is NaN at a sample that is left out: a gap, or one whose `baseline` is NaN. Returns whether there is any."""
    use_widest_vectors()
    centre, inverse_scale, fill = scaling[CENTRE], scaling[INVERSE_SCALE], scaling[FILL]
    left_out = False
    for i in range(count):
        known = fill if (raw[i] != raw[i]) | (raw[i] == code) else raw[i]
        x[i] = (known - centre) * inverse_scale + 0.0 * baseline[i]
        left_out |= x[i] != x[i]
    return left_out


@inline
def add_scaled(target: Any, factor: float, source: Any, count: int) -> None:
    use_widest_vectors()
    for i in range(count):
        target[i] += factor * source[i]


@inline
def _four_rows(start: Any, stride: int) -> tuple[Any, Any, Any, Any]:
    return start, ahead(start, stride), ahead(start, 2 * stride), ahead(start, 3 * stride)


@inline
def add_combination(target: Any, coefficients: Any, matrix: Any, rows: int, count: int) -> None:
    """target += Σ coefficients[c] × row c of a matrix, which is given as a `corner`."""
    use_widest_vectors()
    start, stride = matrix
    for c in range(0, rows - 3, 4):
        z0, z1, z2, z3 = _four_rows(ahead(start, c * stride), stride)
        b0, b1, b2, b3 = coefficients[c], coefficients[c + 1], coefficients[c + 2], coefficients[c + 3]
        for i in range(count):
            target[i] = target[i] + b0 * z0[i] + b1 * z1[i] + b2 * z2[i] + b3 * z3[i]
    for c in range(rows - rows % 4, rows):
        add_scaled(target, coefficients[c], ahead(start, c * stride), count)


@inline
def dot(left: Any, right: Any, count: int) -> float:
    use_widest_vectors()
    total = 0.0
    for i in range(count):
        total = plus(total, left[i] * right[i])
    return total


@inline
def project_two(u: Any, v: Any, z: Any, covariates: int, count: int, times: float, u_out: Any, v_out: Any) -> None:
    """Add Σuz and Σvz for the first covariates z. Each `out` is a pointer, and the step from one entry to the next."""
    use_widest_vectors()
    for c in range(0, covariates, 4):
        z0, z1, z2, z3 = _four_rows(ahead(z, c * STRIDE), STRIDE)
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
        for i in range(count):
            u0, v0 = plus(u0, u[i] * z0[i]), plus(v0, v[i] * z0[i])
            u1, v1 = plus(u1, u[i] * z1[i]), plus(v1, v[i] * z1[i])
            u2, v2 = plus(u2, u[i] * z2[i]), plus(v2, v[i] * z2[i])
            u3, v3 = plus(u3, u[i] * z3[i]), plus(v3, v[i] * z3[i])
        for own, with_u, with_v in ((c, u0, v0), (c + 1, u1, v1), (c + 2, u2, v2), (c + 3, u3, v3)):
            if own < covariates:
                u_out[0][own * u_out[1]] += times * with_u
                v_out[0][own * v_out[1]] += times * with_v
