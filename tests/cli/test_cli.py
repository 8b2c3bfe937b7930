import os
import pty
import subprocess
import sys

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from commands import SmallJob, command

import dask_score


@pytest.fixture
def job(tmp_path):
    return SmallJob(tmp_path)


@pytest.mark.parametrize("kind", ["zarr", "parquet"])
def test_the_demo_finds_the_planted_features(tmp_path, capsys, kind):
    assert command(capsys, "simulate", tmp_path / "demo", "--features", 200, "--format", kind).status == 0
    ran = command(capsys, "run", tmp_path / "demo/job.yaml")
    planted = {line for line in (tmp_path / "demo/signals.txt").read_text().split() if line.startswith("x")}
    selected = pd.read_csv(tmp_path / "demo/results/selected.csv")
    assert ran.status == 0 and set(selected.feature[:10]) == planted and selected.neg_log10_p.is_monotonic_decreasing
    assert selected.feature[0] in ran.out and str(tmp_path / "demo/results") in ran.out and "report.html" in ran.out
    assert "\x1b" not in ran.err and "/s" in ran.err


def test_the_output_is_what_screen_gives(job, capsys):
    responses = {"y": "binomial", "time": "weibull"}
    job.write(responses=responses, covariates=["age"], tests=["score", "lrt", "pearson"], select={"top_k": 3})
    assert command(capsys, "run", job.path).status == 0
    want = oracle.screen(
        job.X, job.samples[["y", "time"]], responses, ["score", "lrt", "pearson"], job.samples.age, top_k=3
    )
    pd.testing.assert_frame_equal(job.results(), want, rtol=1e-8)
    pd.testing.assert_frame_equal(pd.read_parquet(job.output / "results.parquet"), job.results())


def test_the_record_holds_the_null_models_and_the_comparison(job, capsys):
    job.X[:, 5], job.X[3, 6] = 1.0, np.inf
    job.write_features()
    ran = command(
        capsys,
        "run",
        job.write(responses={"y": "binomial", "time": "gaussian"}, covariates="age", tests=["score", "lrt"]),
    )
    y, time = job.record()["responses"].values()
    design = sm.add_constant(job.samples.age)
    logit, line = sm.Logit(job.samples.y, design).fit(disp=0), sm.OLS(job.samples.time, design).fit()
    assert list(y["null_model"]["coefficients"].values()) == pytest.approx(list(logit.params))
    assert list(time["null_model"]["coefficients"].values()) == pytest.approx(list(line.params))
    assert time["null_model"]["shape"] == {"variance": pytest.approx(line.ssr / job.rows)}
    assert y["tests"]["lrt"]["status_counts"] == {"ok": 10, "constant": 1, "non_finite": 1}

    p = job.results().query("response == 'y'").pivot_table("p_value", "feature", "test")
    found = y["comparison"]["score"]
    assert found["correlation"] == pytest.approx(p.score.corr(p.lrt))
    assert found["agreement"] == ((p.score < 0.05) == (p.lrt < 0.05)).mean()
    assert found["rejection_rate"] == (p.score < 0.05).mean() and 0 < found["seconds"] < found["lrt_seconds"]
    assert "agreement at 5%" in ran.out and "1 constant, 1 non_finite" in ran.out
    assert "Warning: 'x6' could not be tested, because of an infinite value" in ran.err


@pytest.mark.parametrize(
    ("levels", "event", "shown"),
    [
        ([0, 1], None, "1"),
        ([1, 2], None, "2"),
        ([1.0, 2.0], "2", "2"),
        ([2, 1], "1", "1"),
        ([False, True], None, "True"),
        ([True, False], "no", "False"),
        (["no", "yes"], None, "yes"),
        (["control", "case"], "Case", "case"),
        (pd.Categorical(["b", "a"], ["b", "a", "unused"]), "a", "a"),
    ],
)
def test_binary_responses_as_people_code_them(job, capsys, levels, event, shown):
    pd.DataFrame({"y": pd.Series(levels)[job.samples.y].values}).to_parquet(job.folder / "samples.parquet")
    ran = command(capsys, "run", job.write(responses={"y": {"family": "binomial", "event": event}}))
    assert f"the event is {shown!r}" in ran.err and f"{job.samples.y.sum()} {shown!r}" in ran.err
    oracle.assert_same(job.results(), oracle.screen(job.X, job.samples.y))


def changed(column, row, value):
    return lambda samples: samples.assign(**{column: samples[column].mask(samples.index == row, value)})


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        ({"selct": {}}, None, "select"),
        ({"features": {"path": "nowhere.zarr"}}, None, "nowhere.zarr"),
        ({"responses": {"tine": "gamma"}}, None, "'time'"),
        ({}, changed("y", 7, -9), "'-9' (1)"),
        ({}, lambda samples: samples.assign(y=1), "only one value, '1'"),
        ({}, lambda samples: samples[:-1], "599"),
        ({"responses": {"y": {"family": "binomial", "event": "yes please"}}}, None, "no level 'yes please'"),
        ({"responses": {"time": "gamma"}}, changed("time", 4, 0), "is 0 in row 5, but gamma needs numbers above 0"),
        ({"responses": {"time": "gaussian"}}, changed("time", 4, np.inf), "inf in row 5"),
        ({"responses": {"y": "poisson"}}, changed("y", 9, 0.5), "is 0.5 in row 10"),
        ({"responses": {"y": "truncated_poisson"}}, None, "whole numbers from 1"),
        ({"responses": {"y": "beta"}}, None, "strictly between 0 and 1"),
        ({"responses": {"time": "multinomial"}}, None, "over 100 different values"),
        ({"responses": {"y": "poisson"}}, lambda samples: samples.assign(y=["1", "many"] * 300), "'many'"),
        ({"responses": {"time": "gamma"}, "tests": ["welch"]}, None, "welch test is for binomial or multinomial"),
        ({"covariates": ["age"], "tests": ["welch"]}, None, "cannot adjust"),
        ({"covariates": ["age"]}, lambda samples: samples.assign(age=3), "'age' has only one value"),
        ({"cluster": {"memory": "10KiB"}}, None, "Raise `cluster.memory` to"),
    ],
)
@pytest.mark.parametrize("verb", ["run", "plan"])
def test_bad_input_exits_2_and_leaves_nothing(job, capsys, verb, keys, change, message):
    if change:
        change(job.samples).to_parquet(job.folder / "samples.parquet")
    ran = command(capsys, verb, job.write(**keys))
    assert ran.status == 2 and message in ran.err.splitlines()[-1] and "Traceback" not in ran.err
    assert not job.output.exists()


def test_a_covariate_with_too_many_levels_is_refused():
    with pytest.raises(dask_score.InputError, match="over 1,000 levels"):
        dask_score.screen(np.eye(1500, 2), np.arange(1500) % 2, covariates=np.arange(1500).astype(str))


def test_names_stay_text(tmp_path, capsys):
    names = ["=1+1", "-2", "@x", "[bold]b[/bold]", "\x1b[31mred", "../up", 'a,"b"\nc']
    X, y, _ = oracle.study_data("binomial")
    pd.DataFrame({**dict.fromkeys(names, X[:, 0]), "y": y}).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "job.yaml").write_text("features: t.parquet\nresponses: {y: binomial}\noutput: out")
    ran = command(capsys, "run", tmp_path / "job.yaml")
    assert "[bold]b[/bold]" in ran.out and "\\x1b[31mred" in ran.out and "\x1b" not in ran.out
    assert list(dask_score.read_results(tmp_path / "out").feature) == names
    assert list(pd.read_csv(tmp_path / "out/selected.csv").feature) == ["'=1+1", "'-2", "'@x", *names[3:]]


def test_warnings_reach_the_terminal_and_the_record_even_when_quiet(job, capsys):
    job.samples.assign(y=np.floor(job.samples.time**4)).to_parquet(job.folder / "samples.parquet")
    ran = command(capsys, "run", job.write(responses={"y": "poisson"}), "--quiet")
    assert ran.out == "" and ran.err.startswith("Warning: y: overdispersed") and len(ran.err.splitlines()) == 1
    assert "overdispersed" in job.record()["warnings"][0]


def test_a_failing_report_loses_no_results(job, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("dask_score.report.write_report", lambda output: 1 / 0)
        ran = command(capsys, "run", job.write(report=True))
    assert ran.status == 0 and "the report failed" in ran.err and len(job.results()) == job.columns
    assert command(capsys, "report", job.output).status == 0 and (job.output / "report.html").exists()
    assert command(capsys, "report", job.folder).status == 2


def test_an_unexpected_failure_exits_1_and_has_a_traceback_only_if_asked(job, capsys, monkeypatch):
    monkeypatch.setattr("dask_score.runner.run_job", lambda *_: 1 / 0)
    ran = command(capsys, "run", job.path)
    assert ran.status == 1 and "ZeroDivisionError" in ran.err and "--traceback" in ran.err
    with pytest.raises(ZeroDivisionError):
        command(capsys, "run", job.path, "--traceback")


@pytest.mark.parametrize("verb", ["", "run", "plan", "submit", "simulate", "convert", "report", "schema"])
def test_every_help_has_examples(capsys, verb):
    ran = command(capsys, *verb.split(), "--help")
    assert ran.status == 0 and f"Examples:\n    dask-score {verb}" in ran.out


def test_help_and_version_load_no_numerical_library():
    script = "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules))\n"
    script += "from dask_score.cli import main; main()"
    ran = subprocess.run([sys.executable, "-c", script, "--version"], capture_output=True, text=True, check=True)
    assert ran.stdout.split() == ["dask-score", dask_score.__version__, "False"]


@pytest.mark.cluster
def test_a_terminal_gets_a_progress_bar(job):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    process = subprocess.Popen(
        [sys.executable, "-m", "dask_score", "run", job.path], stderr=theirs, stdout=theirs, env=environment
    )
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError):  # the end of a terminal's output
        while True:
            shown += os.read(ours, 4096) or os.read(-1, 1)
    os.close(ours)
    assert process.wait() == 0 and b"100%" in shown and b"/s, " in shown and b" left" in shown


def test_covariates_are_described_and_their_pitfalls_warned_of(job, capsys):
    samples = job.samples.assign(site=["York", "york", "Hull"] * 200, age=job.samples.age.mask(job.samples.index < 90))
    samples.to_parquet(job.folder / "samples.parquet")
    ran = command(capsys, "run", job.path, "--set", "covariates=age,site")
    assert "Covariates: age (a number, 90 missing), site (3 levels)" in ran.err
    assert "'age' is missing in 90 of 600 samples" in ran.err and "separate levels 'York', 'york'" in ran.err
