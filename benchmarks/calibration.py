"""Rejection rates under the null, as multiples of the nominal rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse, stats

from benchmarks.measure import two_digits
from dask_score import screen

LEVEL = 1e-4
_STUDIES, _FEATURES = 40, 25_000  # so that a test which holds its level rejects 100 times
_MOST_FOR_ROBUST = 2.0


def _rare_indicators(rng: np.random.Generator, rows: int, features: int, carriers: int) -> sparse.csc_array:
    return sparse.random_array(
        (rows, features), density=carriers / rows, format="csc", rng=rng, data_sampler=lambda size: np.ones(size)
    )


def rare_events(_: Path) -> Iterator[str]:
    """With 0.2% cases and rare features."""
    rng, rows, features = np.random.default_rng(3), 50_000, 500_000
    yield "| carriers of a feature | score | lrt | saddlepoint | exact |\n|---:|---:|---:|---:|---:|"
    for carriers in (10, 50, 250):
        X = _rare_indicators(rng, rows, features, carriers)
        y = np.arange(rows) < rows // 500
        table = screen(X, y, tests=["score", "lrt", "saddlepoint"])
        rates = (table.p_value < LEVEL).groupby(table.test, sort=False).mean()
        cells, counts = np.unique(np.column_stack([X.T @ y, X.sum(axis=0)]), axis=0, return_counts=True)
        exact = counts[stats.hypergeom.sf(cells[:, 0] - 1, rows, y.sum(), cells[:, 1]) < LEVEL].sum() / features
        yield f"| about {carriers} | {' | '.join(two_digits(rate / LEVEL) for rate in (*rates, exact))} |"


@dataclass(frozen=True)
class _NullStudy:
    X: np.ndarray | sparse.csc_array
    y: np.ndarray
    family: str
    groups: np.ndarray | None = None


def _uneven_counts(rng: np.random.Generator) -> _NullStudy:
    """A tenth of the samples have widely spread counts of the same mean, and widely spread features."""
    rows = 1000
    is_wide = rng.random(rows) < 0.1
    y = rng.poisson(5 * np.where(is_wide, rng.gamma(1.0, 1.0, rows), rng.gamma(5.0, 0.2, rows)))
    X = rng.standard_normal((rows, _FEATURES), dtype=np.float32)
    X[is_wide] *= 2
    return _NullStudy(X, y, "poisson")


def _rare_counts(rng: np.random.Generator) -> _NullStudy:
    rows = 5000
    return _NullStudy(_rare_indicators(rng, rows, _FEATURES, carriers=25), rng.poisson(0.05, rows), "poisson")


def _donors(count: int, cells: int) -> Callable[[np.random.Generator], _NullStudy]:
    """Half the donors are cases, and half of each feature's variance lies between donors."""

    def draw(rng: np.random.Generator) -> _NullStudy:
        X = rng.standard_normal((count, cells, _FEATURES), dtype=np.float32)
        X += rng.standard_normal((count, 1, _FEATURES), dtype=np.float32)
        donor = np.repeat(np.arange(count), cells)
        return _NullStudy(X.reshape(-1, _FEATURES), donor % 2, "binomial", donor)

    return draw


_NULL_DATA = {
    "counts whose variance depends on the features": _uneven_counts,
    "rare counts, rare features": _rare_counts,
    "20 donors of 50 samples, the response constant within each": _donors(20, 50),
    "100 donors of 10 samples": _donors(100, 10),
}


def robust(_: Path) -> Iterator[str]:
    """Where the family's variance is wrong, or samples are correlated."""
    rng = np.random.default_rng(4)
    yield "| null data | `variance: model` | `variance: robust`, or `groups` |\n|---|---:|---:|"
    for name, draw in _NULL_DATA.items():
        by_model = by_robust = 0
        for _study in range(_STUDIES):
            study = draw(rng)
            arguments = study.X, study.y, study.family
            by_model += (screen(*arguments).p_value < LEVEL).sum()
            by_robust += (screen(*arguments, variance="robust", groups=study.groups).p_value < LEVEL).sum()
        nominal = LEVEL * _STUDIES * _FEATURES
        yield f"| {name} | {two_digits(by_model / nominal)} | {two_digits(by_robust / nominal)} |"
        if by_robust > _MOST_FOR_ROBUST * nominal:
            raise AssertionError(f"The robust test does not hold its level for {name}.")
