"""The one pass's matrix product against the BLAS that NumPy ships with."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import HEADER, agree, race, row
from dask_score.stats.kernels.products import add_product, new_panel

ROWS, COLUMNS = 10_240, 500
HEIGHTS = (64, 128, 256, 512, 1024)


def _by_blas(lines: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    out += lines @ panel[:, : out.shape[1]]


def _tiles(add: Callable[..., None], lines: np.ndarray, panel: np.ndarray) -> np.ndarray:
    out = np.zeros((len(lines), COLUMNS))
    for top in [*range(0, ROWS, len(panel))] * 4:
        add(lines[:, top : top + len(panel)], panel, out)
    return out


def against_blas(_: Path) -> Iterator[str]:
    rng = np.random.default_rng(7)
    repeated, panels = rng.standard_normal((HEIGHTS[0], COLUMNS)), {}
    for height in HEIGHTS:
        panels[height] = new_panel(height, COLUMNS)
        panels[height][:, :COLUMNS] = np.resize(repeated, (height, COLUMNS))
    yield HEADER
    for count in (10, 100, 1000):
        lines = rng.standard_normal((count, ROWS))
        with threadpool_limits(1):
            ours, *peers = race(
                partial(_tiles, add_product, lines, panels[128]),
                *(partial(_tiles, _by_blas, lines, panel) for panel in panels.values()),
            )
        best = min(peers, key=lambda timing: timing.seconds)
        agree(ours.result, best.result)
        yield row(f"{count:,} lines", ours.seconds, "OpenBLAS at its best panel height", best.seconds)
