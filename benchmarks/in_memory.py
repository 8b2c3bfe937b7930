"""`screen` on arrays in memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import statsmodels.api as sm
from scipy import sparse
from sklearn.feature_selection import f_classif, r_regression

from benchmarks.measure import HEADER, agree, on_all_cores, race, row
from dask_score import screen
from dask_score.clusters.resources import granted_cores
from dask_score.simulate import draw_response

ROWS, COLUMNS = 200_000, 500


def read_once(X: np.ndarray) -> list[Any]:
    return on_all_cores(np.max, np.array_split(X if X.flags.c_contiguous else X.T, granted_cores()))


def score_by_algebra(X: Any, y: np.ndarray) -> Any:
    """The logistic score test as one would write it for NumPy or dask.array."""
    centred = y - y.mean()
    return (X.T @ centred) ** 2 / (X.var(axis=0, dtype=float) * (centred @ centred))


def score(_: Path) -> Iterator[str]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, COLUMNS))
    by_columns, y = np.asfortranarray(X), draw_response("binomial", np.zeros(ROWS), rng)
    lazy = da.from_array(X, (ROWS // 8, -1), name=False)
    yield HEADER
    ours, read, anova, correlation, algebra = race(
        lambda: screen(X, y),
        lambda: read_once(X),
        lambda: f_classif(X, y),
        lambda: r_regression(X, y),
        lambda: score_by_algebra(lazy, y).compute(),
    )
    statistic = ours.result.statistic
    agree(statistic, ROWS * anova.result[0] / (anova.result[0] + ROWS - 2))
    agree(statistic, ROWS * correlation.result**2)
    agree(statistic, algebra.result)
    yield row("binomial", ours.seconds, "one read", read.seconds)
    for name, peer in (("`f_classif`", anova), ("`r_regression`", correlation), ("`dask.array` algebra", algebra)):
        yield row("", ours.seconds, name, peer.seconds)
    for family in ("gaussian", "poisson", "negative_binomial", "beta"):
        y = draw_response(family, np.zeros(ROWS), rng)
        ours, in_columns, read = race(*(partial(screen, x, y, family) for x in (X, by_columns)), lambda: read_once(X))
        agree(ours.result.statistic, in_columns.result.statistic)
        yield row(family, ours.seconds, "one read", read.seconds)
    yield row("beta, in column order", in_columns.seconds, "one read", read.seconds)


def shapes(_: Path) -> Iterator[str]:
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((ROWS, COLUMNS)), rng.integers(0, 2, ROWS)
    genotypes = rng.integers(0, 3, (ROWS, 8 * COLUMNS), dtype=np.int8)
    yield HEADER
    narrow, floats = race(lambda: screen(genotypes, y), lambda: screen(X, y))
    agree(narrow.result.statistic[:50], score_by_algebra(genotypes[:, :50].astype(float), y))
    yield row(
        "int8, 200,000 × 4,000",
        narrow.seconds,
        "as many float64 cells: 8 × the call on 200,000 × 500",
        8 * floats.seconds,
    )
    genotypes = None

    X, y = rng.standard_normal((200, 1_000_000)), rng.integers(0, 2, 200)
    ours, anova = race(lambda: screen(X, y), lambda: f_classif(X, y), rounds=5)
    agree(ours.result.statistic, 200 * anova.result[0] / (anova.result[0] + 198))
    yield row("200 × 1,000,000, with selection and the table", ours.seconds, "`f_classif`", anova.seconds)

    y = rng.integers(0, 2, 400_000).astype(float)
    for layout in ("csr", "csc"):
        X = sparse.random_array((400_000, 200_000), density=1e-4, format=layout, rng=rng)
        ours, bare = race(partial(screen, X, y), lambda X=X: (X.T @ y, X.power(2).sum(0)))
        agree(ours.result.statistic[:100], score_by_algebra(X[:, :100].toarray(), y))
        work = f"{layout.upper()}, 400,000 × 200,000, 8 million stored"
        yield row(work, ours.seconds, "SciPy's `X.T @ y` and `X.power(2).sum(0)`", bare.seconds)


def lrt(_: Path) -> Iterator[str]:
    rng = np.random.default_rng(2)
    X, cases = rng.standard_normal((ROWS, COLUMNS)), draw_response("binomial", np.full(ROWS, -0.5), rng)
    yield HEADER
    for family in ("binomial", "poisson", "gamma", "weibull", "negative_binomial", "beta"):
        y = cases if family == "binomial" else draw_response(family, np.zeros(ROWS), rng)
        ours, anova = race(partial(screen, X, y, family, "lrt"), lambda: f_classif(X, cases), rounds=3)
        agree(ours.result.statistic, screen(X, y, family).statistic, 0.03)
        yield row(family, ours.seconds, "`f_classif`", anova.seconds)

    def in_a_loop(count: int = 10) -> list[float]:
        null = sm.Logit(cases, np.ones(ROWS)).fit(disp=0).llf
        return [2 * (sm.Logit(cases, sm.add_constant(X[:, j])).fit(disp=0).llf - null) for j in range(count)]

    ours, loop = race(lambda: screen(X, cases, tests="lrt"), in_a_loop, rounds=3)
    agree(ours.result.statistic[:10], loop.result)
    yield row(
        "binomial", ours.seconds, "statsmodels in a loop: 50 × its time for 10 features", loop.seconds * COLUMNS / 10
    )
