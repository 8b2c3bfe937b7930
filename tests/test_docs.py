"""The manual's examples run, and its links lead somewhere."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import oracle
import pandas as pd
import pytest

import dask_score
from dask_score.sklearn import ScoreSelector

PROJECT = Path(__file__).parents[1]
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"(?s)```{language}\n(.*?)```", (PROJECT / page).read_text())


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert {"table", "folder", "pipeline"} <= set(names)


def test_the_stepwise_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/stepwise.md", "python"):
        exec(block, names)
    assert {"model", "selected"} <= set(names)


@pytest.mark.parametrize("name", ["screen", "stepwise", "run", "read_results", "ScoreSelector"])
def test_the_python_page_names_every_argument(name):
    function = ScoreSelector if name == "ScoreSelector" else getattr(dask_score, name)
    heading = {"ScoreSelector": "scikit-learn", "read_results": "run"}.get(name, name)
    section = (PROJECT / "docs/python.md").read_text().partition(f"\n## {heading}")[2].partition("\n## ")[0]
    for argument in inspect.signature(function).parameters:
        assert re.search(rf"[`( ]{argument}[`=,]", section), argument


@pytest.mark.cluster
def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, Z = oracle.study_data("binomial")
    study = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
        patient=range(400), relapse=y, age=Z[:, 0], site=["n", "s"] * 200
    )
    study.to_csv("study.csv", index=False)
    Path("job.yaml").write_text(blocks("README.md", "yaml")[0])
    commands = [
        line for block in blocks("README.md", "sh") for line in block.splitlines() if line.startswith("dask-score")
    ]
    assert len(commands) >= 3
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", "\n".join(commands)], check=True, env=environment, capture_output=True)
    oracle.assert_same(dask_score.read_results("results"), oracle.screen(X, y, covariates=study[["age", "site"]]))
    names = {"X": X, "y": y}
    exec(blocks("README.md", "python")[0], names)
    assert names["table"].selected[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"(?s)```.*?```", "", page.read_text())
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
