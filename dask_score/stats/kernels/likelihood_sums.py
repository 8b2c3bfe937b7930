"""The compiled loops of an IRLS pass. They reach the family through its callback, so they serve every family.

Parameters stand as `ParameterLayout` orders them, and a batch's slots as `batches.py` does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dask_score.stats.kernels.batches import BATCH, STRIDE, batch_slots, pair
from dask_score.stats.kernels.compiled import ahead, at, call_rows, inline, kernel, plus, use_widest_vectors

_SPARE_SLOTS = 4  # two for the family's own use, the standardised feature, and a product
RUN_VALUES, RUN_SAMPLES, RUN_LENGTH = range(3)  # the columns of `runs`
CENTRE, INVERSE_SCALE, FILL = range(3)  # the columns of `scaling`


class Callback(NamedTuple):
    """A family as the kernels take it."""

    address: int
    predictors: int
    shapes: int


@kernel("panel")
def transpose_into(values: np.ndarray, columns: np.ndarray, panel: np.ndarray) -> None:
    """panel[j, i] = values[i, columns[j]], eight rows at a time so that both sides move by whole cache lines."""
    rows = values.shape[0]
    for first in range(0, rows - 7, 8):
        for j in range(len(columns)):
            column, target = columns[j], ahead(at(panel, j), first)
            for i in range(8):
                target[i] = at(values, first + i)[column]
    for i in range(rows - rows % 8, rows):
        for j in range(len(columns)):
            at(panel, j)[i] = at(values, i)[columns[j]]


@kernel("panel")
def copy_into(transposed: np.ndarray, columns: np.ndarray, panel: np.ndarray) -> None:
    """panel[j, i] = transposed[columns[j], i]."""
    for j in range(len(columns)):
        source, target = at(transposed, columns[j]), at(panel, j)
        for i in range(transposed.shape[1]):
            target[i] = source[i]


@inline
def _workspace(slots: int) -> tuple[np.ndarray, Any]:
    """A buffer, and a pointer into it that starts a cache line. The caller must keep the buffer alive."""
    buffer = np.zeros((slots + _SPARE_SLOTS) * STRIDE + 8)
    return buffer, at(buffer, -(np.int64(buffer.ctypes.data) // 8) % 8)


@inline
def _copy_rows(target: Any, rows: Any, first: int, count: int) -> None:
    use_widest_vectors()
    for row in range(rows.shape[0]):
        source, slot = ahead(at(rows, row), first), ahead(target, row * STRIDE)
        for i in range(count):
            slot[i] = source[i]


@inline
def _add_scaled(target: Any, factor: float, source: Any, count: int) -> None:
    use_widest_vectors()
    for i in range(count):
        target[i] += factor * source[i]


@inline
def _evaluate(
    work: Any,
    family: Callback,
    theta: Any,
    design: Any,
    offsets: Any,
    weights: Any,
    first: int,
    count: int,
    expected: int,
) -> None:
    """Add the offsets and covariates to η, fill in the batch, and weigh each sample."""
    use_widest_vectors()
    slots, covariates = batch_slots(family.predictors, family.shapes), design.shape[0]
    for a in range(family.predictors):
        eta = ahead(work, (slots.eta + a) * STRIDE)
        if offsets.shape[0]:
            _add_scaled(eta, 1.0, ahead(at(offsets, a), first), count)
        for c in range(covariates):
            _add_scaled(eta, theta[a * (covariates + 1) + c + 1], ahead(at(design, c), first), count)
    shape_values = ahead(theta, family.predictors * (covariates + 1))
    call_rows(family.address, work, count, family.predictors, family.shapes, shape_values, expected)
    if len(weights):
        own = at(weights, first)
        for index in range(slots.value, slots.end):
            slot = ahead(work, index * STRIDE)
            for i in range(count):
                slot[i] *= own[i]


@kernel("out")
def evaluate_rows(
    statistics: np.ndarray,
    design: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    theta: np.ndarray,
    family: Callback,
    expected: int,
    first_slot: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with each sample's ℓ and derivatives under a null model, from this slot on.

    `offsets` is predictors × samples. It has no rows where there are none, and `weights` is then empty too.
    """
    use_widest_vectors()
    slots = batch_slots(family.predictors, family.shapes)
    buffer, work = _workspace(slots.end)
    for start in range(0, statistics.shape[1], BATCH):
        count = min(BATCH, statistics.shape[1] - start)
        for a in range(family.predictors):
            eta, intercept = ahead(work, (slots.eta + a) * STRIDE), theta[a * (design.shape[0] + 1)]
            for i in range(count):
                eta[i] = intercept
        _copy_rows(work, statistics, start, count)
        _evaluate(work, family, at(theta, 0), design, offsets, weights, start, count, expected)
        for row in range(out.shape[0]):
            source, target = ahead(work, (first_slot + row) * STRIDE), ahead(at(out, row), start)
            for i in range(count):
                target[i] = source[i]
    buffer[0] = 0.0


@inline
def _dot(left: Any, right: Any, count: int) -> float:
    use_widest_vectors()
    total = 0.0
    for i in range(count):
        total = plus(total, left[i] * right[i])
    return total


@inline
def _power_sums(weight: Any, x: Any, count: int) -> tuple[float, float, float, float]:
    """Σw, Σwx, Σwx² and Σ|w|x⁴."""
    use_widest_vectors()
    plain = linear = square = quartic = 0.0
    for i in range(count):
        once = weight[i] * x[i]
        twice = once * x[i]
        plain, linear, square = plus(plain, weight[i]), plus(linear, once), plus(square, twice)
        quartic = plus(quartic, abs(twice) * (x[i] * x[i]))
    return plain, linear, square, quartic


@inline
def _project(
    slot: Any, x: Any, design: Any, first: int, count: int, times: float, out: Any, intercept: int, slope: int
) -> None:
    """Add the slot's sums against one predictor's regressors to `out`."""
    use_widest_vectors()
    plain, linear, _, _ = _power_sums(slot, x, count)
    out[intercept] += times * plain
    out[slope] += times * linear
    for c in range(design.shape[0]):
        out[intercept + c + 1] += times * _dot(slot, ahead(at(design, c), first), count)


@kernel("gain", "gradient", "curvature", "quartic")
def accumulate(
    values: np.ndarray,
    runs: np.ndarray,
    copies: np.ndarray,
    scaling: np.ndarray,
    code: float,
    parameters: np.ndarray,
    statistics: np.ndarray,
    design: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    baseline: np.ndarray,
    family: Callback,
    expected: int,
    gain: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    quartic: np.ndarray,
) -> None:
    """Add a run of samples to each feature's gain in ℓ, gradient, curvature (flattened) and Σ|w|x⁴.

    runs[j] is where the feature's run starts in `values`, where it starts among the samples, and its length; each
    sample counts copies[j] times. scaling[j] is the centre, 1/scale, and the value that fills a gap (NaN: drop it).
    `baseline` is each sample's ℓ under the null model, and NaN for a sample that is left out: subtracting it sample
    by sample keeps Λ accurate at any n. Of curvature entries that are equal by symmetry, only one is filled.
    """
    use_widest_vectors()
    predictors, shapes = family.predictors, family.shapes
    slots = batch_slots(predictors, shapes)
    buffer, work = _workspace(slots.end)
    copied = (-1, 0)
    x, product = ahead(work, (slots.end + 2) * STRIDE), ahead(work, (slots.end + 3) * STRIDE)
    value = ahead(work, slots.value * STRIDE)
    width, size = design.shape[0] + 1, parameters.shape[1]
    first_shape, first_slope = predictors * width, size - predictors

    for j in range(len(runs)):
        theta, g, h, times = at(parameters, j), at(gradient, j), at(curvature, j), copies[j]
        centre, inverse_scale, fill = scaling[j, CENTRE], scaling[j, INVERSE_SCALE], scaling[j, FILL]
        for done in range(0, runs[j, RUN_LENGTH], BATCH):
            count, first = min(BATCH, runs[j, RUN_LENGTH] - done), runs[j, RUN_SAMPLES] + done
            raw, null = at(values, runs[j, RUN_VALUES] + done), at(baseline, first)
            left_out = False
            for i in range(count):
                # NaN marks a sample that is left out, and the null's NaN spreads through the product.
                known = fill if (raw[i] != raw[i]) | (raw[i] == code) else raw[i]
                x[i] = (known - centre) * inverse_scale + 0.0 * null[i]
                left_out |= x[i] != x[i]
            for a in range(predictors):
                eta, intercept, slope = ahead(work, (slots.eta + a) * STRIDE), theta[a * width], theta[first_slope + a]
                for i in range(count):
                    eta[i] = intercept + slope * x[i]
            if copied != (first, count):
                _copy_rows(work, statistics, first, count)
                copied = first, count
            _evaluate(work, family, theta, design, offsets, weights, first, count, expected)

            total = 0.0
            for i in range(count):
                total = plus(total, value[i] - null[i] if x[i] == x[i] else 0.0)
            gain[j] += times * total
            if left_out:
                for index in range(slots.residual, slots.end + 3):  # the feature's own slot comes last
                    slot = ahead(work, index * STRIDE)
                    for i in range(count):
                        slot[i] = slot[i] if x[i] == x[i] else 0.0

            for a in range(predictors):
                own, own_slope = a * width, first_slope + a
                _project(ahead(work, (slots.residual + a) * STRIDE), x, design, first, count, times, g, own, own_slope)
                for b in range(a + 1):
                    other, other_slope = b * width, first_slope + b
                    weight = ahead(work, (slots.weight + pair(a, b)) * STRIDE)
                    plain, linear, square, fourth = _power_sums(weight, x, count)
                    h[own * size + other] += times * plain
                    h[own_slope * size + other] += times * linear
                    h[own_slope * size + other_slope] += times * square
                    if a == b:
                        quartic[j, a] += times * fourth
                    for c in range(1, width):
                        z = ahead(at(design, c - 1), first)
                        for i in range(count):
                            product[i] = weight[i] * z[i]
                        plain, linear, _, _ = _power_sums(product, x, count)
                        h[(own + c) * size + other] += times * plain
                        h[own_slope * size + other + c] += times * linear
                        for e in range(1, c + 1):
                            both = _dot(product, ahead(at(design, e - 1), first), count)
                            h[(own + c) * size + other + e] += times * both
            for s in range(shapes):
                shape = first_shape + s
                row, cross = ahead(h, shape * size), ahead(work, (slots.weight + 1 + s) * STRIDE)
                _project(cross, x, design, first, count, times, row, 0, first_slope)
                g[shape] += times * _power_sums(ahead(work, (slots.residual + 1 + s) * STRIDE), x, count)[0]
                row[shape] += times * _power_sums(ahead(cross, shapes * STRIDE), x, count)[0]
                if s:
                    row[shape - 1] += times * _power_sums(ahead(cross, (2 * shapes - 1) * STRIDE), x, count)[0]
    buffer[0] = 0.0
