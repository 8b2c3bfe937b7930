"""Outputs of each format, finished or interrupted. tests/stored/write_interrupted.py wrote them."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import oracle
import pandas as pd
import pytest
from commands import command

import dask_score
from dask_score.engine import blocks

STORED = Path(__file__).parents[1] / "stored"
CASES = [
    f"{archive.stem}/{case}"
    for archive in sorted(STORED.glob("interrupted-format-*.zip"))
    for case in sorted({name.partition("/")[0] for name in zipfile.ZipFile(archive).namelist()})
]
MODIFIED = 1_700_000_000


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    stem, case = request.param.split("/")
    with zipfile.ZipFile(STORED / f"{stem}.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith(f"{case}/")])
    for path in tmp_path.rglob("*"):
        os.utime(path, (MODIFIED, MODIFIED))
    return tmp_path / case


@pytest.fixture
def passes(monkeypatch):
    """The label of every block's summary that is computed."""
    seen, summarise = [], blocks.Block.summarise
    monkeypatch.setattr(blocks.Block, "summarise", lambda self, step: seen.append(step.label) or summarise(self, step))
    return seen


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_interrupted_run_resumes_to_the_same_results_and_reuses_its_parts(case, capsys, passes):
    before = files_of(case)
    planned = command(capsys, "plan", case / "job.yaml").out
    assert files_of(case) == before
    scanned, _, blocks_in_all = planned.split("parts done")[1].split()[:3]

    passes.clear()
    ran = command(capsys, "run", case / "job.yaml")
    assert ran.status == 0 and "damaged" not in ran.err
    oracle.assert_same(
        dask_score.read_results(case / "out"),
        dask_score.read_results(case / "finished"),
        2e-6 if "large" in case.name else 1e-7,
    )
    if case.name == "search":
        pd.testing.assert_frame_equal(pd.read_csv(case / "out/model.csv"), pd.read_csv(case / "finished/model.csv"))
        assert "height: step 1 " not in ran.err
    elif case.name != "null-fit":
        assert int(scanned) > 0 and passes.count("scan") == int(blocks_in_all) - int(scanned)
        assert "null" not in passes


def test_a_finished_output_opens_and_is_written_again_without_a_pass(case, capsys, passes):
    want = dask_score.read_results(case / "finished")
    assert command(capsys, "report", case / "finished").status == 0
    shutil.rmtree(case / "finished/results.parquet")
    assert command(capsys, "run", case / "job.yaml", "--set", "output=finished").status == 0
    assert not passes and json.loads((case / "finished/run.json").read_text())["parts"]["computed"] == 0
    oracle.assert_same(dask_score.read_results(case / "finished"), want, 0)
