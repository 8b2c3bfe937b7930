"""The compiled loops of an IRLS pass. They reach the family through its callback, so they serve every family.

Parameters are ordered: each predictor's intercept and covariates, the shape if there is one, each predictor's slope.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.families.base import BATCH, STRIDE, lines
from dask_score.stats.kernels.compiled import ahead, at, call_rows, inline, kernel, plus, use_widest_vectors

_SPARE_LINES = 4  # two for the family's own use, the standardised feature, and a product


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
def _workspace(line_count: int) -> tuple[np.ndarray, Any]:
    """A buffer, and a pointer into it that starts a cache line. The caller must keep the buffer alive."""
    buffer = np.zeros((line_count + _SPARE_LINES) * STRIDE + 8)
    return buffer, at(buffer, -(np.int64(buffer.ctypes.data) // 8) % 8)


@inline
def _copy_terms(work: Any, terms: Any, first: int, count: int) -> None:
    use_widest_vectors()
    for term in range(terms.shape[0]):
        source, target = ahead(at(terms, term), first), ahead(work, term * STRIDE)
        for i in range(count):
            target[i] = source[i]


@inline
def _add_covariates(work: Any, design: Any, first: int, count: int, theta: Any, predictors: int) -> None:
    use_widest_vectors()
    covariates = design.shape[0]
    for a in range(predictors):
        eta = ahead(work, (lines(predictors, 0)[0] + a) * STRIDE)
        for c in range(covariates):
            z, coefficient = ahead(at(design, c), first), theta[a * (covariates + 1) + c + 1]
            for i in range(count):
                eta[i] += coefficient * z[i]


@kernel("out")
def evaluate_rows(
    terms: np.ndarray, design: np.ndarray, theta: np.ndarray, family: tuple[int, int, int], first: int, out: np.ndarray
) -> None:
    """Fill `out` with the lines of ℓ, gradient and expected information under a null model, from line `first` on."""
    use_widest_vectors()
    address, predictors, shapes = family
    eta_line, value_line, _, curvature_line, end = lines(predictors, shapes)
    (buffer, work), width = _workspace(end), design.shape[0] + 1
    shape = theta[predictors * width] if shapes else 0.0
    expected = int(value_line + first + out.shape[0] > curvature_line)
    for start in range(0, terms.shape[1], BATCH):
        count = min(BATCH, terms.shape[1] - start)
        for a in range(predictors):
            eta, intercept = ahead(work, (eta_line + a) * STRIDE), theta[a * width]
            for i in range(count):
                eta[i] = intercept
        _copy_terms(work, terms, start, count)
        _add_covariates(work, design, start, count, at(theta, 0), predictors)
        call_rows(address, work, count, predictors, shape, expected)
        for line in range(out.shape[0]):
            source, target = ahead(work, (value_line + first + line) * STRIDE), ahead(at(out, line), start)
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
    line: Any, x: Any, design: Any, first: int, count: int, times: float, out: Any, intercept: int, slope: int
) -> None:
    """Add the line's sums against one predictor's regressors to `out`."""
    use_widest_vectors()
    plain, linear, _, _ = _power_sums(line, x, count)
    out[intercept] += times * plain
    out[slope] += times * linear
    for c in range(design.shape[0]):
        out[intercept + c + 1] += times * _dot(line, ahead(at(design, c), first), count)


@kernel("gain", "gradient", "curvature", "quartic")
def accumulate(
    values: np.ndarray,
    runs: np.ndarray,
    copies: np.ndarray,
    scaling: np.ndarray,
    code: float,
    parameters: np.ndarray,
    terms: np.ndarray,
    design: np.ndarray,
    baseline: np.ndarray,
    family: tuple[int, int, int],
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
    address, predictors, shapes = family
    eta_line, value_line, gradient_line, curvature_line, end = lines(predictors, shapes)
    (buffer, work), copied = _workspace(end), (-1, 0)
    x, product = ahead(work, (end + 2) * STRIDE), ahead(work, (end + 3) * STRIDE)
    value = ahead(work, value_line * STRIDE)
    width, size = design.shape[0] + 1, parameters.shape[1]
    shape_index, first_slope = predictors * width, size - predictors

    for j in range(len(runs)):
        theta, g, h, times = at(parameters, j), at(gradient, j), at(curvature, j), copies[j]
        centre, inverse_scale, fill = scaling[j, 0], scaling[j, 1], scaling[j, 2]
        for done in range(0, runs[j, 2], BATCH):
            count, first = min(BATCH, runs[j, 2] - done), runs[j, 1] + done
            raw, null = at(values, runs[j, 0] + done), at(baseline, first)
            left_out = False
            for i in range(count):
                # NaN marks a sample that is left out, and the null's NaN spreads through the product.
                known = fill if (raw[i] != raw[i]) | (raw[i] == code) else raw[i]
                x[i] = (known - centre) * inverse_scale + 0.0 * null[i]
                left_out |= x[i] != x[i]
            for a in range(predictors):
                eta, intercept, slope = ahead(work, (eta_line + a) * STRIDE), theta[a * width], theta[first_slope + a]
                for i in range(count):
                    eta[i] = intercept + slope * x[i]
            if copied != (first, count):
                _copy_terms(work, terms, first, count)
                copied = first, count
            _add_covariates(work, design, first, count, theta, predictors)
            call_rows(address, work, count, predictors, theta[shape_index] if shapes else 0.0, expected)

            total = 0.0
            for i in range(count):
                total = plus(total, value[i] - null[i] if x[i] == x[i] else 0.0)
            gain[j] += times * total
            if left_out:
                for index in range(gradient_line, end + 3):  # the feature's own line comes last
                    line = ahead(work, index * STRIDE)
                    for i in range(count):
                        line[i] = line[i] if x[i] == x[i] else 0.0

            for a in range(predictors):
                own, own_slope = a * width, first_slope + a
                _project(ahead(work, (gradient_line + a) * STRIDE), x, design, first, count, times, g, own, own_slope)
                for b in range(a + 1):
                    other, other_slope = b * width, first_slope + b
                    weight = ahead(work, (curvature_line + a * (a + 1) // 2 + b) * STRIDE)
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
                            pair = _dot(product, ahead(at(design, e - 1), first), count)
                            h[(own + c) * size + other + e] += times * pair
            if shapes:
                shape_row = ahead(h, shape_index * size)
                cross = ahead(work, (curvature_line + 1) * STRIDE)
                _project(cross, x, design, first, count, times, shape_row, 0, first_slope)
                g[shape_index] += times * _power_sums(ahead(work, (gradient_line + 1) * STRIDE), x, count)[0]
                shape_row[shape_index] += times * _power_sums(ahead(cross, STRIDE), x, count)[0]
    buffer[0] = 0.0
