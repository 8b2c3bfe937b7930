"""Running sums over Cox's risk sets. `fitting/risk_sets.py` gives the formulas."""

from __future__ import annotations

import math

import numpy as np

from dask_score.stats.kernels.compiled import at, kernel, use_widest_vectors
from dask_score.stats.kernels.vector_math import exp
from dask_score.stats.kernels.workspace import add_scaled

HAZARD, OWN_HAZARD, SQUARE, MEAN_SHARE, SPREAD = range(5)  # the rows that `efron_sums` fills
_SEARCHES = 256
_LARGEST_EXPONENT = 709.0  # beyond it `exp` saturates, and a fit has to see the overflow


@kernel("out")
def count_up_to(ascending: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`np.searchsorted` with side="right", but several times as fast: many searches halve their ranges in step."""
    for start in range(0, len(values), _SEARCHES):
        sought, place, count = at(values, start), at(out, start), min(_SEARCHES, len(values) - start)
        for i in range(count):
            place[i] = 0
        left = len(ascending)
        while left:
            half = (left + 1) // 2
            for i in range(count):
                place[i] += half * (at(ascending, 0)[place[i] + half - 1] <= sought[i])
            left -= half


@kernel("out")
def _write_risks(eta: np.ndarray, used: np.ndarray, out: np.ndarray) -> None:
    use_widest_vectors()
    source, is_used, target = at(eta, 0), at(used, 0), at(out, 0)
    for i in range(len(eta)):
        risk = np.inf if source[i] > _LARGEST_EXPONENT else exp(source[i])
        target[i] = risk if is_used[i] else 0.0


def relative_risks(eta: np.ndarray, used: np.ndarray) -> np.ndarray:
    """e^η, and 0 for the samples that are left out. It is 0 below η = −650, and ∞ above 709."""
    out = np.empty(len(eta))
    _write_risks(eta, used.view(np.uint8), out)
    return out


@kernel("out")
def efron_sums(risk: np.ndarray, events: np.ndarray, out: np.ndarray) -> float:
    """Sums over the d events of each group, with shares f = 0, 1/d, ... and denominators D = R − f × risk.

    R is the running sum of `risk`. The rows are Σ1/D, Σf/D, Σ1/D², the mean of f with weights 1/D², and the sum of its
    squared deviations with those weights. Returns Σ log D over all groups.
    """
    running, log_sum, product = 0.0, 0.0, 1.0
    for g in range(len(risk)):
        running += risk[g]
        hazard = own = square = linear = quadratic = 0.0
        for k in range(int(events[g])):
            share = k / events[g]
            denominator = running - share * risk[g]
            inverse = 1.0 / denominator
            if not 1e-200 < product * denominator < 1e200:  # Σ log D = log Π D, begun anew before it leaves the range
                log_sum, product = log_sum + math.log(product), 1.0
            product *= denominator
            hazard += inverse
            own += share * inverse
            square += inverse * inverse
            linear += share * inverse * inverse
            quadratic += share * share * inverse * inverse
        mean = linear / square if linear > 0.0 else 0.0
        out[HAZARD, g], out[OWN_HAZARD, g], out[SQUARE, g] = hazard, own, square
        out[MEAN_SHARE, g], out[SPREAD, g] = mean, max(quadratic - mean * linear, 0.0)
    return log_sum + math.log(product)


@kernel("squares", "products")
def add_mean_products(
    sums: np.ndarray, efron: np.ndarray, applied: np.ndarray, squares: np.ndarray, products: np.ndarray
) -> None:
    """For each column of the sums (groups × columns): the sum over events of its squared mean in the risk set.

    In the same sweep, products += applied′ sums.
    """
    use_widest_vectors()
    buffer = np.zeros(sums.shape[1])
    running, total = at(buffer, 0), at(squares, 0)
    for g in range(sums.shape[0]):
        own = at(sums, g)
        square, share, spread = efron[SQUARE, g], efron[MEAN_SHARE, g], efron[SPREAD, g]
        for j in range(sums.shape[1]):
            running[j] += own[j]
            at_risk = running[j] - share * own[j]
            total[j] += square * at_risk * at_risk + spread * own[j] * own[j]
        for k in range(len(products)):
            add_scaled(at(products, k), applied[g, k], own, sums.shape[1])
    buffer[0] = 0.0
