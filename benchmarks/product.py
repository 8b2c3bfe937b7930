"""Whole screens with the one pass's own matrix product, and with the BLAS that NumPy ships with in its place."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.in_memory import COLUMNS, ROWS
from benchmarks.measure import HEADER, agree, race, row
from dask_score import screen
from dask_score.stats.onepass import scan


def _by_blas(multipliers: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    out += multipliers @ panel[:, : out.shape[1]]


def _with_blas(work: Callable[[], Any], panel_cells: int) -> Any:
    with patch.object(scan, "add_product", _by_blas), patch.object(scan, "PANEL_CELLS", panel_cells):
        return work()


def against_blas(_: Path) -> Iterator[str]:
    rng = np.random.default_rng(7)
    X, Z = rng.standard_normal((ROWS, COLUMNS)), rng.standard_normal((ROWS, 10))
    y = rng.integers(0, 2, (ROWS, 100), dtype=np.int8)
    works = {
        "10 covariates": partial(screen, X, y[:, 0], covariates=Z),
        "100 responses": partial(screen, X, y),
        "10 responses and 10 covariates": partial(screen, X, y[:, :10], covariates=Z),
    }
    yield HEADER
    for label, work in works.items():
        ours, *peers = race(work, *(partial(_with_blas, work, 2**power) for power in (16, 18, 19)), rounds=5)
        best = min(peers, key=lambda timing: timing.seconds)
        agree(ours.result.statistic, best.result.statistic)
        yield row(label, ours.seconds, "with OpenBLAS, at its best size of panel", best.seconds)
