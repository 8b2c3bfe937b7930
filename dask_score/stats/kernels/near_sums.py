"""The compiled loop of an IRLS pass near the null model. `fitting/near_null.py` gives the method."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_score.stats.kernels.batches import BATCH, STRIDE, batch_slots
from dask_score.stats.kernels.compiled import ahead, at, inline, kernel, on_stack, plus, use_widest_vectors
from dask_score.stats.kernels.likelihood_sums import Callback, fill_batch
from dask_score.stats.kernels.vectors import TWO_ROWS_WIDTH, add_two_rows
from dask_score.stats.kernels.workspace import (
    FAMILY_SLOTS,
    add_scaled,
    copy_rows,
    new_workspace,
    project_two,
    standardise,
)

# The rows of `at_null`: ℓ₀, η₀ without the offset, |z|², r₀, and from NULL_WEIGHT on the derivatives A″ to A⁽⁷⁾.
BASELINE, NULL_ETA, SQUARED_NORM, NULL_RESIDUAL, NULL_WEIGHT = range(5)
AT_NULL_ROWS = NULL_WEIGHT + 6
# Within this change of η, those derivatives give a sample's w to 10⁻⁷, and the changes in its r and ℓ to 10⁻⁸.
SERIES_REACH = 0.15
GAIN, SCORE, INFORMATION, QUARTIC, DRIFT = range(5)  # the columns of `totals`
TOTALS = 5
_NULL_CELLS = AT_NULL_ROWS * STRIDE


@inline
def _fill_by_series(change: Any, null: Any, gain: Any, residual: Any, weight: Any, count: int) -> None:
    """ℓ − ℓ₀, r and w by Taylor's series in the change δ of η. `null` is the batch of `at_null`."""
    use_widest_vectors()
    for i in range(count):
        d, r = change[i], null[NULL_RESIDUAL * STRIDE + i]
        a = ahead(null, NULL_WEIGHT * STRIDE + i)
        a2, a3, a4, a5, a6, a7 = a[0], a[STRIDE], a[2 * STRIDE], a[3 * STRIDE], a[4 * STRIDE], a[5 * STRIDE]
        d2, d3, d4, d5, d6, d7 = d * (1 / 2), d * (1 / 3), d * (1 / 4), d * (1 / 5), d * (1 / 6), d * (1 / 7)
        weight[i] = a2 + d * (a3 + d2 * (a4 + d3 * (a5 + d4 * (a6 + d5 * a7))))
        residual[i] = r - d * (a2 + d2 * (a3 + d3 * (a4 + d4 * (a5 + d5 * (a6 + d6 * a7)))))
        gain[i] = d * (r - d2 * (a2 + d3 * (a3 + d4 * (a4 + d5 * (a5 + d6 * (a6 + d7 * a7))))))


@kernel("totals", "gradient", "cross")
def accumulate_near(
    panel: np.ndarray,
    first_sample: int,
    scaling: np.ndarray,
    code: float,
    slopes: np.ndarray,
    coefficients: np.ndarray,
    statistics: np.ndarray,
    design: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    at_null: np.ndarray,
    family: Callback,
    totals: np.ndarray,
    gradient: np.ndarray,
    cross: np.ndarray,
) -> None:
    """For a panel of features × samples, and a family with ℓ = yη − A(η). z includes the intercept.

    Feature j moves η by δ = slopes[j] x + coefficients[j, 0]·z, and its adjusted form is x̃ = x + coefficients[j, 1]·z.
    `totals` gets Σ(ℓ − ℓ₀), Σrx̃, Σwx̃², Σwx̃⁴ and Σ|w − w₀||z|²; `gradient` gets Σrz, and `cross` Σwx̃z.
    """
    use_widest_vectors()
    slots, covariates = batch_slots(1, 0), design.shape[0]
    buffer, work, x, z = new_workspace(slots.end, covariates)
    null = on_stack(_NULL_CELLS)
    baseline, null_eta = ahead(null, BASELINE * STRIDE), ahead(null, NULL_ETA * STRIDE)
    null_weight, squared_norm = ahead(null, NULL_WEIGHT * STRIDE), ahead(null, SQUARED_NORM * STRIDE)
    eta, value = ahead(work, slots.eta * STRIDE), ahead(work, slots.value * STRIDE)
    residual, weight = ahead(work, slots.residual * STRIDE), ahead(work, slots.weight * STRIDE)
    eta_to_x = (slots.end + FAMILY_SLOTS - slots.eta) * STRIDE

    for done in range(0, panel.shape[1], BATCH):
        count, first = min(BATCH, panel.shape[1] - done), first_sample + done
        copy_rows(work, statistics, first, count)
        copy_rows(z, design, first, count)
        copy_rows(null, at_null, first, count)
        for j in range(len(panel)):
            own, slope = at(coefficients, j), slopes[j]
            intercept, adjustment = own[0], own[covariates + 1]
            standardise(x, ahead(at(panel, j), done), at(scaling, j), code, baseline, count)
            for i in range(count):
                eta[i] = intercept + slope * x[i]
                x[i] += adjustment
            for i in range(0, count, TWO_ROWS_WIDTH):
                both = ahead(own, 1), covariates + 1
                add_two_rows(both, (ahead(z, i), np.intp(STRIDE)), (ahead(eta, i), eta_to_x), covariates)
            is_far = False
            for i in range(count):
                is_far |= abs(eta[i]) > SERIES_REACH
            if is_far:
                add_scaled(eta, 1.0, null_eta, count)
                fill_batch(work, family, own, offsets, weights, first, count, 0)
                add_scaled(value, -1.0, baseline, count)
            else:
                _fill_by_series(eta, null, value, residual, weight, count)

            gain = score = information = quartic = drift = residuals = weighted = 0.0
            for i in range(count):
                used = x[i] == x[i]
                adjusted, r = x[i] if used else 0.0, residual[i] if used else 0.0
                w = weight[i] if used else null_weight[i]
                once = w * adjusted
                gain = plus(gain, value[i] if used else 0.0)
                score, information = plus(score, r * adjusted), plus(information, once * adjusted)
                quartic = plus(quartic, (once * adjusted) * (adjusted * adjusted))
                drift = plus(drift, abs(w - null_weight[i]) * squared_norm[i])
                residuals, weighted = plus(residuals, r), plus(weighted, once)
                residual[i], weight[i] = r, once
            sums, g, c = at(totals, j), at(gradient, j), at(cross, j)
            sums[GAIN] += gain
            sums[SCORE] += score
            sums[INFORMATION] += information
            sums[QUARTIC] += quartic
            sums[DRIFT] += drift
            g[0] += residuals
            c[0] += weighted
            project_two(residual, weight, z, covariates, count, 1.0, (ahead(g, 1), 1), (ahead(c, 1), 1))
    buffer[0] = 0.0
