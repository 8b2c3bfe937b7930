"""The compiled loops of an IRLS pass. They reach the family through its callback, so they serve every family.

Parameters stand as `ParameterLayout` orders them, and a batch's slots as `batches.py` does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dask_score.stats.kernels.batches import BATCH, STRIDE, batch_slots, pair
from dask_score.stats.kernels.compiled import (
    ahead,
    at,
    call_rows,
    inline,
    item_bytes,
    kernel,
    on_stack,
    plus,
    prefetch,
    use_widest_vectors,
)
from dask_score.stats.kernels.vectors import LANES, corner, transpose_square
from dask_score.stats.kernels.workspace import (
    add_combination,
    add_scaled,
    copy_rows,
    dot,
    new_workspace,
    project_two,
    standardise,
)

_STRIP_CELLS = LANES * STRIDE
RUN_VALUES, RUN_SAMPLES, RUN_LENGTH = range(3)  # the columns of `runs`


class Callback(NamedTuple):
    """A family as the kernels take it."""

    address: int
    predictors: int
    shapes: int


@kernel("panel")
def transpose_into(values: np.ndarray, columns: np.ndarray, panel: np.ndarray) -> None:
    """panel[j, i] = values[i, columns[j]], for ascending columns. The panel is padded to whole vectors both ways."""
    use_widest_vectors()
    rows, strip = values.shape[0], on_stack(_STRIP_CELLS)
    for start in range(0, len(columns), BATCH):
        chosen, width = at(columns, start), min(BATCH, len(columns) - start)
        are_neighbours = chosen[width - 1] - chosen[0] < width
        for first in range(0, rows, LANES):
            for i in range(min(LANES, rows - first)):
                source, target = at(values, first + i), ahead(strip, i * STRIDE)
                if are_neighbours:
                    source = ahead(source, chosen[0])
                    for j in range(width):
                        target[j] = source[j]
                else:
                    for j in range(width):
                        target[j] = source[chosen[j]]
            for j in range(0, width, LANES):
                if are_neighbours and j * item_bytes(values) % 64 == 0:  # the next rows arrive while these are turned
                    for i in range(LANES):
                        prefetch(ahead(at(values, first + LANES + i), chosen[j]))
                transpose_square((ahead(strip, j), np.intp(STRIDE)), corner(panel, start + j, first))


@kernel("panel")
def copy_into(transposed: np.ndarray, columns: np.ndarray, panel: np.ndarray) -> None:
    """panel[j, i] = transposed[columns[j], i]."""
    for j in range(len(columns)):
        source, target = at(transposed, columns[j]), at(panel, j)
        for i in range(transposed.shape[1]):
            target[i] = source[i]


@inline
def fill_batch(
    work: Any, family: Callback, shape_values: Any, offsets: Any, weights: Any, first: int, count: int, expected: int
) -> None:
    """Add the offsets to η, let the family fill in the batch, and weigh each sample."""
    use_widest_vectors()
    slots = batch_slots(family.predictors, family.shapes)
    for a in range(offsets.shape[0]):
        add_scaled(ahead(work, (slots.eta + a) * STRIDE), 1.0, ahead(at(offsets, a), first), count)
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
    buffer, work, _, _ = new_workspace(slots.end, 0)
    width = design.shape[0] + 1
    for start in range(0, statistics.shape[1], BATCH):
        count = min(BATCH, statistics.shape[1] - start)
        for a in range(family.predictors):
            eta, intercept = ahead(work, (slots.eta + a) * STRIDE), theta[a * width]
            for i in range(count):
                eta[i] = intercept
            add_combination(eta, at(theta, a * width + 1), corner(design, 0, start), width - 1, count)
        copy_rows(work, statistics, start, count)
        fill_batch(work, family, at(theta, family.predictors * width), offsets, weights, start, count, expected)
        for row in range(out.shape[0]):
            source, target = ahead(work, (first_slot + row) * STRIDE), ahead(at(out, row), start)
            for i in range(count):
                target[i] = source[i]
    buffer[0] = 0.0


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
def _project(slot: Any, x: Any, z: Any, covariates: int, count: int, times: float, out: Any, slope: int) -> None:
    """Add the slot's sums against one predictor's regressors to `out`, which starts at its intercept."""
    use_widest_vectors()
    plain, linear, _, _ = _power_sums(slot, x, count)
    out[0] += times * plain
    out[slope] += times * linear
    for c in range(covariates):
        out[c + 1] += times * dot(slot, ahead(z, c * STRIDE), count)


@inline
def _multiply(target: Any, first: Any, second: Any, count: int) -> None:
    use_widest_vectors()
    for i in range(count):
        target[i] = first[i] * second[i]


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
    covariates, size = design.shape[0], parameters.shape[1]
    width = covariates + 1
    buffer, work, x, z = new_workspace(slots.end, covariates)
    product, next_product = ahead(x, STRIDE), ahead(x, 2 * STRIDE)
    value = ahead(work, slots.value * STRIDE)
    first_shape, first_slope = predictors * width, size - predictors
    copied = (-1, 0)

    for j in range(len(runs)):
        theta, g, h, times = at(parameters, j), at(gradient, j), at(curvature, j), copies[j]
        for done in range(0, runs[j, RUN_LENGTH], BATCH):
            count, first = min(BATCH, runs[j, RUN_LENGTH] - done), runs[j, RUN_SAMPLES] + done
            raw, null = at(values, runs[j, RUN_VALUES] + done), at(baseline, first)
            left_out = standardise(x, raw, at(scaling, j), code, null, count)
            if copied != (first, count):
                copy_rows(work, statistics, first, count)
                copy_rows(z, design, first, count)
                copied = first, count
            for a in range(predictors):
                eta, intercept, slope = ahead(work, (slots.eta + a) * STRIDE), theta[a * width], theta[first_slope + a]
                for i in range(count):
                    eta[i] = intercept + slope * x[i]
                add_combination(eta, ahead(theta, a * width + 1), (z, STRIDE), covariates, count)
            fill_batch(work, family, ahead(theta, first_shape), offsets, weights, first, count, expected)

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
                residual = ahead(work, (slots.residual + a) * STRIDE)
                _project(residual, x, z, covariates, count, times, ahead(g, own), own_slope - own)
                for b in range(a + 1):
                    other, other_slope = b * width, first_slope + b
                    weight = ahead(work, (slots.weight + pair(a, b)) * STRIDE)
                    plain, linear, square, fourth = _power_sums(weight, x, count)
                    h[own * size + other] += times * plain
                    h[own_slope * size + other] += times * linear
                    h[own_slope * size + other_slope] += times * square
                    if a == b:
                        quartic[j, a] += times * fourth
                    if not covariates:
                        continue
                    _multiply(product, weight, x, count)
                    down_first_column = ahead(h, (own + 1) * size + other), size
                    along_slope_row = ahead(h, own_slope * size + other + 1), np.intp(1)
                    project_two(weight, product, z, covariates, count, times, down_first_column, along_slope_row)
                    # After an odd number of covariates, a slot of zeros adds nothing to the row that follows.
                    for c in range(0, covariates, 2):
                        _multiply(product, weight, ahead(z, c * STRIDE), count)
                        _multiply(next_product, weight, ahead(z, (c + 1) * STRIDE), count)
                        row = ahead(h, (own + c + 1) * size + other + 1)
                        rows = (row, np.intp(1)), (ahead(row, size), np.intp(1))
                        project_two(product, next_product, z, min(c + 2, covariates), count, times, *rows)
            for s in range(shapes):
                shape = first_shape + s
                row, cross = ahead(h, shape * size), ahead(work, (slots.weight + 1 + s) * STRIDE)
                _project(cross, x, z, covariates, count, times, row, first_slope)
                g[shape] += times * _power_sums(ahead(work, (slots.residual + 1 + s) * STRIDE), x, count)[0]
                row[shape] += times * _power_sums(ahead(cross, shapes * STRIDE), x, count)[0]
                if s:
                    row[shape - 1] += times * _power_sums(ahead(cross, (2 * shapes - 1) * STRIDE), x, count)[0]
    buffer[0] = 0.0
