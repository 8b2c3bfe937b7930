import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from commands import SmallJob

import dask_score

PIPELINES = Path(__file__).parents[1] / "pipelines"


@pytest.mark.cluster
def test_digits(tmp_path):
    ran = subprocess.run(
        [sys.executable, PIPELINES / "digits.py", tmp_path], capture_output=True, text=True, check=True
    )
    table, digits = dask_score.read_results(tmp_path / "results"), pd.read_parquet(tmp_path / "digits.parquet")
    pixels = digits.drop(columns="digit")
    want = len(digits) * pixels.loc[:, pixels.nunique() > 1].corrwith(digits.digit) ** 2
    assert table.query("test == 'score' and status == 'ok'").set_index("feature").statistic.to_dict() == pytest.approx(
        want.to_dict()
    )
    assert "4" in ran.stdout[:128] and "9" in ran.stdout[:128]


@pytest.mark.parametrize("name", ["quick", "full"])
@pytest.mark.cluster
def test_the_study_at_a_small_size(tmp_path, name):
    config = yaml.safe_load((PIPELINES / f"study/{name}.yaml").read_text())
    config["simulations"] |= {"features": 60, "samples": [500, 20_000], "repetitions": 1}
    config["true_predictor"] |= {"features": 50, "samples": [500], "repetitions": 3}
    config["real_data"]["repetitions"] = 1
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(config))
    job = SmallJob(tmp_path / "own")
    pd.DataFrame(job.X).assign(ill=job.samples.y).to_csv(tmp_path / "own.csv", index=False)
    own = ["--table", tmp_path / "own.csv", "--response", "ill"] * (name == "full")
    subprocess.run(
        [sys.executable, PIPELINES / "study/run.py", tmp_path / "study.yaml", "--output", tmp_path, *own], check=True
    )
    large = pd.read_csv(tmp_path / "simulations.csv").query("n == 20_000 and test == 'score'")
    assert len(large) == 13 and large.correlation.min() > 0.999
    assert pd.read_csv(tmp_path / "true_predictor.csv").found.all()
    assert set(pd.read_csv(tmp_path / "real_data.csv").n) == {job.rows if own else 361}
    assert "weibull: Seconds" in (tmp_path / "tables.md").read_text() and len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.cluster
def test_selection_by_score_tests_and_by_lrts(tmp_path):
    options = ["--samples", "3000", "--repetitions", "1", "--output", tmp_path]
    subprocess.run([sys.executable, PIPELINES / "selection.py", *options], check=True)
    table = pd.read_csv(tmp_path / "selection.csv")
    assert list(table.family) == ["binomial", "gamma"] and table.same_model.all() and (table.true_lrt >= 3).all()
