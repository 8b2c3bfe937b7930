"""The worked examples print what their pages show, and find what was planted."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import command

from dask_score import read_results

pytestmark = pytest.mark.cluster

PROJECT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(f"(?s)```{language}\n(.*?)```", (PROJECT / page).read_text())


@pytest.fixture
def follow(tmp_path, capsys, monkeypatch):
    """Do what an example's page says, in a copy of its folder. Returns the job file and what it printed."""

    def follow(name):
        page, folder = f"docs/example-{name}.md", tmp_path / "pipelines" / name
        shutil.copytree(PROJECT / "pipelines" / name, folder, ignore=shutil.ignore_patterns("results"))
        monkeypatch.chdir(tmp_path)
        assert blocks(page, "yaml") == [(folder / "job.yaml").read_text()]
        simulate, run = (line.split()[1:] for line in blocks(page, "sh")[0].splitlines())
        subprocess.run([sys.executable, *simulate], check=True)
        ran = command(capsys, *run)
        assert ran.status == 0 and "Warning" not in ran.err, ran.err
        for block in blocks(page, "text"):
            for paragraph in block.split("\n\n"):
                assert paragraph in ran.out
        return folder / "job.yaml", ran.out

    return follow


def test_the_association_study(follow, capsys):
    job, printed = follow("association")
    assert blocks("README.md", "text")[0] in printed
    selected = pd.read_csv(job.parent / "results/selected.csv").set_index("feature")
    assert set(selected.chromosome) == {3, 9, 16}
    planted = selected.loc[["snp3_210", "snp9_130", "snp16_70"]]
    assert (np.abs(planted.fitted_estimate - [0.45, -0.4, 0.5]) < 2 * planted.fitted_std_error).all()
    labels = re.search(r'(?s)class="labels wide">(.*?)</g>', (job.parent / "results/report.html").read_text())[1]
    assert re.findall(r">snp(\d+)_", labels) == ["16", "3", "9"]
    assert "λ is 2.97" in command(capsys, "run", job, "--set", "covariates=age", "--overwrite").err


def test_the_cells(follow, capsys):
    job, _ = follow("cells")
    selected = read_results(job.parent / "results").query("selected")
    assert selected.groupby(["response", "planted"]).size().to_dict() == {
        **{(f"cell_type={name}", f"{name} marker"): 5 for name in ("B", "T", "monocyte")},
        ("condition", "disease"): 5,
    }
    assert "condition, score: 87 of" in command(capsys, "run", job, "--set", "groups=null", "--overwrite").out
    within = ["--set", "responses={condition: binomial}", "--set", "samples={where: {cell_type: T}}", "--overwrite"]
    assert "2,983 samples" in command(capsys, "run", job, *within).err


def test_the_risk_table(follow):
    job, _ = follow("risk")
    model = pd.read_csv(job.parent / "results/model.csv").set_index("feature")
    assert set(model.index) == {"age_decades", "region", "power_100kw", "past_claims"}
    numbers = model.loc[["age_decades", "power_100kw", "past_claims"]]
    assert (np.abs(numbers.estimate - [-0.15, 0.5, 0.25]) < 2 * numbers.std_error).all()
