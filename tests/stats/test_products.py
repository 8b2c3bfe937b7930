"""The one pass's matrix product against NumPy's, at every edge of its patches and for every kind of processor."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import assert_same, screen

from dask_score.stats.kernels.products import add_product, new_panel, transpose_panel
from dask_score.stats.onepass import scan


def test_product_adds_to_its_own_cells_only():
    rng = np.random.default_rng(0)
    shapes = [(count, 5, width) for count in range(14) for width in range(1, 42)]
    for count, height, width in [*shapes, (7, 64, 64), (119, 65, 33), (121, 1, 8), (250, 200, 100)]:
        # Whole numbers make every order of summing exact.
        lines, values = rng.integers(-9, 9, (count, height + 3)), rng.integers(-9, 9, (height, width))
        panel, around = new_panel(height, width), rng.integers(-9, 9, (count + 2, width + 9)).astype(float)
        panel[:], want = np.nan, around.copy()
        panel[:height, :width] = values
        want[1:-1, 1:-8] += lines[:, 3:] @ values
        add_product(lines.astype(float)[:, 3:], panel, around[1:-1, 1:-8])
        np.testing.assert_array_equal(around, want)


def test_transpose():
    for rows, columns in [(1, 1), (8, 8), (9, 7), (3, 50), (130, 17)]:
        source, panel = new_panel(columns, rows), new_panel(rows, columns)
        source[:] = np.arange(source.size).reshape(source.shape)
        transpose_panel(source, rows, columns, panel)
        np.testing.assert_array_equal(panel[:rows, :columns], source[:columns, :rows].T)


def test_a_panel_without_padding_is_refused():
    with pytest.raises(ValueError, match="padding"):
        add_product(np.ones((2, 3)), np.ones((3, 5)), np.zeros((2, 5)))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names the features of x86")
@pytest.mark.parametrize(("features", "lanes"), [("", 2), ("+avx", 4)])
@pytest.mark.cluster
def test_narrower_vectors(features, lanes, tmp_path):
    program = "import test_products as t; t.test_product_adds_to_its_own_cells_only(); t.test_transpose()"
    program += "; from dask_score.stats.kernels.vectors import LANES; print(LANES)"
    processor = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | processor | {"PYTHONPATH": str(Path(__file__).parents[1] / "support")},
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.stdout.split() == [str(lanes)], ran.stderr


@pytest.mark.filterwarnings("ignore::dask_score.ScreeningWarning")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [40, 1100])
def test_many_responses_across_many_panels_agree_with_each_alone(order, rows, monkeypatch):
    monkeypatch.setattr(scan, "PANEL_CELLS", 2**16)
    rng = np.random.default_rng(1)
    X = np.asarray(rng.normal(3, 1, (rows, 1043)), order=order)
    X[5, 0], X[:, 520], X[3, 1030] = np.inf, X[:, 520] * 1e200, np.nan
    Y = pd.DataFrame(rng.integers(0, 2, (rows, 9))).add_prefix("y")
    Y.loc[::7, "y2"] = Y.loc[::5, "y6"] = np.nan
    alone = [screen(X, Y[name], tests=["score", "lrt"]) for name in Y]
    assert_same(screen(X, Y, tests=["score", "lrt"]), pd.concat(alone, ignore_index=True), 1e-7)
