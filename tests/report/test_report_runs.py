"""The report of real runs, checked against their results."""

import json

import numpy as np
import pandas as pd
import pytest
from report_outputs import dot_positions, read_off, text_of

import dask_score
from dask_score.report import write_report
from dask_score.storage import Location


@pytest.fixture
def job(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(600, 30)), columns=[f"gene<{i}>" for i in range(30)])
    table["gene<3>"] = 1.0
    table["age"] = random.normal(50, 10, 600)
    table["relapse"] = np.where(table["gene<20>"] + random.logistic(size=600) > 0, "yes", "no")
    table["stage"] = random.choice(["I", "II", "III"], 600)
    table.to_parquet(tmp_path / "study.parquet")
    return {
        "features": {"path": str(tmp_path / "study.parquet"), "include": ["gene*"], "exclude": ["gene<5>"]},
        "responses": {"relapse": "binomial"},
        "output": str(tmp_path / "results"),
    }


def test_the_report_shows_the_results_and_can_be_rebuilt(job, tmp_path):
    dask_score.run({**job, "tests": ["score", "lrt"], "covariates": ["age"]})
    folder = tmp_path / "results"
    report = (folder / "report.html").read_text(encoding="utf-8")
    score = dask_score.read_results(folder).query("test == 'score'").dropna(subset="neg_log10_p")
    text = text_of(report)
    assert f"{score.selected.sum()} of 29 features selected for relapse by the score test" in text
    assert "Each feature of study.parquet was screened" in text
    assert "of 28 tested features. The best is gene<20>" in text
    assert "1 constant not tested" in text
    measures = json.loads((folder / "run.json").read_text())["responses"]["relapse"]["comparison"]["score"]
    assert f"Correlation of the p-values {measures['correlation']:.4f}" in text
    for rank, row in enumerate(score.sort_values("neg_log10_p", ascending=False).itertuples(), start=1):
        for kind, x in {"manhattan": row.feature_index, "volcano": row.estimate}.items():
            shown = read_off(report, kind, *dot_positions(report, kind)[rank])
            assert shown == pytest.approx([x, row.neg_log10_p], abs=0.02)
    assert write_report(Location(str(folder))).read().decode() == report


def test_a_multinomial_response_has_its_levels_and_no_volcano(job, tmp_path):
    dask_score.run({**job, "responses": {"stage": "multinomial"}, "select": {"top_k": 4}})
    text = text_of((tmp_path / "results" / "report.html").read_text(encoding="utf-8"))
    assert "4 of 29 features selected for stage" in text
    assert "the best 4 by p-value, significant or not" in text
    assert "“III” in" in text
    assert "There is no volcano plot" in text


def test_the_report_can_be_switched_off(job, tmp_path):
    dask_score.run({**job, "report": False})
    assert (tmp_path / "results" / "run.json").exists()
    assert not (tmp_path / "results" / "report.html").exists()
