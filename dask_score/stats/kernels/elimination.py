"""Many small symmetric systems, solved by LDL′ in a way that survives singular and indefinite ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.kernels.compiled import kernel


@dataclass(frozen=True)
class Direction:
    """Each field is problems × parameters."""

    step: np.ndarray  # H⁻¹g
    pivots: np.ndarray  # each parameter's curvature given those before it; 0 where they explain it
    gains: np.ndarray  # each parameter's share of the decrement g′H⁻¹g


@kernel("step", "pivots", "gains")
def _eliminate(
    matrix: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
    least: float,
    step: np.ndarray,
    pivots: np.ndarray,
    gains: np.ndarray,
) -> None:
    size = gradient.shape[1]
    lower, divisors = np.zeros((size, size)), np.zeros(size)
    for j in range(len(gradient)):
        for a in range(size):
            pivot, rest = matrix[j, a, a], gradient[j, a]
            for b in range(a):
                entry = matrix[j, a, b]
                for c in range(b):
                    entry -= lower[a, c] * lower[b, c] * divisors[c]
                lower[a, b] = entry / divisors[b] if pivots[j, b] != 0.0 else 0.0
                pivot -= lower[a, b] * entry
                rest -= lower[a, b] * step[j, b]
            floor = max(tolerance * abs(matrix[j, a, a]), least)
            # Where ℓ is not concave, the pivot's size still gives a step uphill. Where it is flat, only a real
            # gradient gives a step, which is then long and is cut back by the line search.
            divisors[a] = max(abs(pivot), floor)
            pivots[j, a] = pivot if abs(pivot) > floor else 0.0
            is_real = rest * rest / floor > 1e-15 + 100 * tolerance * abs(matrix[j, 0, 0])
            step[j, a] = rest if abs(pivot) > floor or is_real else 0.0
            gains[j, a] = step[j, a] * step[j, a] / divisors[a]
        for a in range(size - 1, -1, -1):
            step[j, a] /= divisors[a]
            for b in range(a + 1, size):
                step[j, a] -= lower[b, a] * step[j, b]


def direction(matrix: np.ndarray, gradient: np.ndarray, tolerance: float = 1e-12, least: float = 1e-200) -> Direction:
    """Solve each H s = g by LDL′. A pivot counts as zero below `tolerance` of its diagonal entry, or below `least`."""
    out = [np.empty(gradient.shape) for _ in range(3)]
    _eliminate(np.ascontiguousarray(matrix), np.ascontiguousarray(gradient), tolerance, float(least), *out)
    return Direction(*out)
