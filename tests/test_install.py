"""The package as users get it, outside the checkout."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PROJECT = Path(__file__).parents[1]


@pytest.mark.cluster
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_finds_the_planted_features(tmp_path, origin):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    requirement = f"git+{PROJECT.as_uri()}"
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, PROJECT)
        requirement = next(tmp_path.glob("*.whl"))
    elif not (PROJECT / ".git").exists():
        pytest.skip("not a git checkout")
    run(sys.executable, "-m", "venv", "env")
    run(tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", requirement)
    run(tmp_path / "env/bin/dask-score", "simulate", "demo")
    run(tmp_path / "env/bin/dask-score", "run", "demo/job.yaml")
    planted = {word for word in (tmp_path / "demo/signals.txt").read_text().split() if word.startswith("x")}
    assert set(pd.read_csv(tmp_path / "demo/results/selected.csv").feature[:10]) == planted
    assert (tmp_path / "demo/results/report.html").exists() and list(tmp_path.glob("env/lib/*/*/dask_score/py.typed"))
