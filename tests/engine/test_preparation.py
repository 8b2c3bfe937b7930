"""What is refused, skipped or left out before the scan, and what a job with groups keeps between runs."""

import re
import signal
import subprocess
import sys
import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from commands import SmallJob, command

import dask_score
from dask_score.engine import blocks, plan
from dask_score.engine.preparation import passes


@pytest.fixture
def job(tmp_path):
    job = SmallJob(tmp_path)
    rng, rows = np.random.default_rng(1), job.rows
    job.samples = job.samples.assign(
        count=rng.poisson(1.5, rows),
        w=rng.uniform(0.5, 2, rows),
        shown=20,
        died=rng.integers(0, 2, rows),
        donor=rng.integers(0, 40, rows),
        grade=rng.choice(["low", "middle", "high"], rows),
    )
    return job


def run(job, capsys, **keys):
    job.samples.to_parquet(job.folder / "samples.parquet", row_group_size=100)
    return command(capsys, "run", job.write(**keys), "--overwrite")


def said(ran):
    return " ".join(ran.err.split())


def watch_blocks(monkeypatch, fail_at=None):
    """Lists the rows of each block of features that is summarised, and fails from that one on."""
    seen, summarise = [], blocks.Block.summarise

    def watched(self, step):
        if self.has_features:
            if fail_at is not None and len(seen) >= fail_at:
                raise OSError("the power failed")
            seen.append(self.rows)
        return summarise(self, step)

    monkeypatch.setattr(blocks.Block, "summarise", watched)
    return seen


def response(name, family, **options):
    return {"responses": {name: {"family": family, **options}}}


EXPOSED, TRIED = response("count", "poisson", exposure="w"), response("count", "binomial", trials="shown")
COX = response("time", "cox", status="died")


@pytest.mark.parametrize(
    ("keys", "column", "value"),
    [
        ({"weights": "w"}, "w", -0.5),
        ({"weights": "w"}, "w", np.inf),
        (EXPOSED, "w", 0),
        (EXPOSED, "w", -2),
        (response("count", "poisson", offset="w"), "w", -np.inf),
        (TRIED, "count", 21),
        (TRIED, "count", -1),
        (TRIED, "count", 0.5),
        (TRIED, "shown", 20.5),
        (TRIED, "shown", -20),
        (COX, "time", -1),
        (response("time", "weibull", status="died"), "time", 0),
        (response("time", "quasi_poisson"), "time", -0.1),
        (response("y", "quasi_binomial"), "y", 1.5),
        (response("count", "zero_inflated_poisson"), "count", 0.5),
    ],
)
def test_a_bad_value_is_named_with_its_row(job, capsys, monkeypatch, keys, column, value):
    seen = watch_blocks(monkeypatch)
    job.samples[column] = job.samples[column].astype(float).mask(job.samples.index == 456, value)
    ran = run(job, capsys, **keys)
    assert ran.status == 2 and not seen
    assert repr(column) in said(ran) and "row 457" in said(ran)


@pytest.mark.parametrize(
    ("keys", "changes", "words"),
    [
        ({"groups": "donor"}, {"donor": 7}, "'donor'.* a single group"),
        ({"groups": "donor"}, {"donor": np.nan}, "'donor'.* no values"),
        ({"groups": "donor"}, {"y": lambda d: d.y.where(d.donor == 3)}, "'y'.* a single group"),
        ({"groups": "donor", "weights": "w"}, {"w": lambda d: 1.0 * (d.donor == 3)}, "a single group"),
        ({"weights": "w"}, {"w": 0}, "'w' is zero throughout"),
        ({"weights": "grade"}, {}, "'grade' holds text"),
        (COX, {"died": 0}, "no event: its status 'died'"),
        (COX, {"time": lambda d: d.time.where(d.died == 0)}, "'time' has no event"),
        (COX, {"died": lambda d: d.donor % 3}, "'died' has 3 levels"),
        (COX | {"weights": "w"}, {}, "no robust variance for cox"),
        (response("time", "cox", status="died", event="dead"), {}, "'died' has no level 'dead'"),
        (response("grade", "ordinal"), {}, "'grade' is ordinal, but its levels are text"),
        (response("grade", "ordinal", levels=["low", "high"]), {}, "'middle', which `levels` lacks"),
        (response("count", "zero_inflated_poisson"), {"count": lambda d: d["count"] + 1}, "'count' has no zero"),
        (TRIED, {"count": 0}, "'count' has only one value"),
        (TRIED, {"count": 20}, "'count' has only one value"),
        (EXPOSED, {"count": 0}, "'count' has only one value"),
        ({"groups": "donor", "tests": ["score", "lrt"]}, {}, "lrt test has no robust variance"),
        ({"covariates": ["grade"]}, {"y": lambda d: d.grade == "low"}, "`groups: grade`"),
    ],
)
def test_a_bad_column_is_named(job, capsys, monkeypatch, keys, changes, words):
    seen = watch_blocks(monkeypatch)
    job.samples = job.samples.assign(**changes)
    ran = run(job, capsys, **keys)
    assert ran.status == 2 and not seen
    assert re.search(words, said(ran)), said(ran)


def test_the_remedy_for_text_levels_works_when_pasted(job, capsys):
    levels = re.search(r"`(levels: .*?)`", said(run(job, capsys, **response("grade", "ordinal"))))[1]
    assert run(job, capsys, **response("grade", "ordinal", **yaml.safe_load(levels))).status == 0


def test_named_responses_are_refused_together_and_those_of_a_pattern_are_skipped(job, capsys):
    job.samples = job.samples.assign(code_1=job.samples.y, code_2=0, code_3=np.nan, code_4=job.samples.grade == "low")
    ran = run(job, capsys, responses={f"code_{i}": "binomial" for i in range(1, 5)}, covariates=["grade"])
    assert ran.status == 2 and all(f"'code_{i}'" in said(ran) for i in (2, 3, 4))
    assert run(job, capsys, responses={"code_*": "binomial"}, covariates=["grade"]).status == 0
    assert set(job.record()["skipped_responses"]) == {"code_2", "code_3", "code_4"}
    assert any("Skipped" in warning for warning in job.record()["warnings"])
    oracle.assert_same(job.results(), oracle.screen(job.X, job.samples.y, covariates=job.samples.grade))
    assert run(job, capsys, responses={"code_[23]": "binomial"}).status == 2


@pytest.mark.parametrize(
    ("family", "limit"),
    [
        ("binomial", 0),
        ("binomial", 1),
        ("poisson", 0),
        ("negative_binomial", 0),
        ("zero_inflated_poisson", 0),
        ("truncated_poisson", 1),
        ("ordinal", 0),
        ("quasi_poisson", 0),
        ("cox", 0),
        ("weibull", 0),
        ("multinomial", 1),
    ],
)
def test_a_level_that_decides_the_response_is_left_out(family, limit):
    X, y, Z = oracle.study_data({"cox": "weibull", "quasi_poisson": "poisson"}.get(family, family))
    site = np.where(np.arange(400) < 12, "small", np.tile(["a", "b"], 200))
    columns = {"y": y, "covariates": pd.DataFrame({"z": Z[:, 0], "site": site})}
    if family in ("cox", "weibull"):
        columns["status"] = site != "small"
    else:
        y[:12] = limit
    tests = "score" if family == "quasi_poisson" else ["score", "lrt"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = dask_score.screen(X, family=family, tests=tests, **columns)
    assert any("left out the 12 samples at 'site=small'" in str(warning.message) for warning in caught)
    want = oracle.screen(X[12:], family=family, tests=tests, **{name: own[12:] for name, own in columns.items()})
    oracle.assert_same(got, want, rtol=1e-6)


@pytest.mark.parametrize("outlier", [1e7, -1e7, 1e9])
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "ordinal", "cox"])
def test_a_far_outlier_in_a_covariate(family, outlier):
    """On the slope's side the outlier is fitted exactly, and on the other it forces the slope to nearly zero."""
    for seed in range(2):
        X, y, Z = oracle.study_data("weibull" if family == "cox" else family, seed=seed)
        z = np.append(outlier, Z[1:, 0])
        y[0], status = (y.mean(), np.arange(400) > 0) if family == "cox" else (0, None)
        got = oracle.screen(X, y, family, ["score", "lrt"], z, status=status)
        assert set(got.status) == {"ok"}
        is_fitted = (outlier > 0) == (family == "cox")
        want = oracle.screen(X[1:], y[1:], family, ["score", "lrt"], z[1:] if is_fitted else None)
        np.testing.assert_allclose(got.statistic, want.statistic, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_far_outlier_where_the_response_has_no_limit(family):
    X, y, Z = oracle.study_data(family)
    z = np.append(1e7, Z[1:, 0])
    kind = sm.families.Gamma(sm.families.links.Log()) if family == "gamma" else None
    fit = sm.GLM(y, sm.add_constant(np.column_stack([z / 1e7, X[:, 0]])), kind).fit(tol=1e-12)
    assert oracle.screen(X, y, family, "lrt", z).estimate[0] == pytest.approx(fit.params[-1], rel=1e-5)


def test_a_job_that_can_test_no_feature_fails_and_says_why(job, capsys):
    job.X[:] = 1.0
    job.X[2:, :3] = np.nan
    job.write_features()
    ran = run(job, capsys)
    assert ran.status == 2 and re.search("No feature could be tested.* 9 constant", said(ran))
    assert set(job.results().status) == {"constant", "too_few"}
    assert command(capsys, "run", job.path).status == 2
    with pytest.warns(dask_score.ScreeningWarning, match="no feature could be tested"):
        dask_score.screen(job.X, job.samples.y)


def test_one_response_without_a_tested_feature_draws_a_warning(job, capsys):
    job.X[:300] = 0.0
    job.write_features()
    job.samples["early"] = job.samples.y[:300]
    assert run(job, capsys, responses={"y": "binomial", "early": "binomial"}).status == 0
    assert any(re.search("'early'.* no feature could be tested", warning) for warning in job.record()["warnings"])


@pytest.mark.parametrize(
    ("numbers", "words", "runs"),
    [
        (range(1, 23), ["X", "Y", "MT"], True),
        (range(1, 13), ["K"], True),
        ([101, 102, 103, 104], ["pilot"], True),
        (range(20, 50), ["R"], False),
        ([0.5, 1.5, 2.25, 3.5], ["x"], False),
        (range(1, 8), [".a", ".b"], False),
        (range(1, 8), ["Prefer not to answer"], False),
        (range(1, 8), ["Refused"], False),
        (range(1, 8), ["X", "DK"], False),
    ],
)
def test_a_covariate_of_numbers_and_words_runs_only_if_they_are_labels(job, capsys, numbers, words, runs):
    labels = pd.Series(np.random.default_rng(0).choice([*map(str, numbers), *words], job.rows))
    job.samples["label"] = labels
    assert run(job, capsys, covariates=["label"], responses={"time": "gamma"}).status == (0 if runs else 2)
    if runs:
        as_levels = oracle.screen(job.X, job.samples.time, "gamma", covariates=pd.get_dummies(labels, drop_first=True))
        oracle.assert_same(job.results(), as_levels, rtol=1e-6)
        oracle.assert_same(oracle.screen(job.X, job.samples.time, "gamma", covariates=labels), as_levels, rtol=1e-6)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "_TASK_NANOSECONDS", (1, 20e9))
    monkeypatch.setattr(plan, "_BLOCK_HEIGHT", 100)
    monkeypatch.setattr(passes, "_BLOCK_CELLS", 500)


@pytest.mark.cluster
@pytest.mark.parametrize("keys", [{"groups": "donor", "weights": "w"}, COX | {"tests": ["score", "lrt"]}], ids=str)
def test_a_job_that_failed_midway_resumes_to_the_same_bits(job, capsys, small_blocks, keys):
    job.X[::7, 1::4] = np.nan
    job.samples["time"] = np.ceil(2 * job.samples.time)
    job.samples["donor"] %= 12
    job.write_features()
    keys = keys | {"covariates": ["age"], "cluster": {"workers": 1}}
    with pytest.MonkeyPatch.context() as patch:
        everything = watch_blocks(patch)
        assert run(job, capsys, **keys | {"output": "plain"}).status == 0
    with pytest.MonkeyPatch.context() as patch:
        watch_blocks(patch, fail_at=len(everything) * 2 // 3)
        assert command(capsys, "run", job.write(**keys)).status == 1
    with pytest.MonkeyPatch.context() as patch:
        rest = watch_blocks(patch)
        assert command(capsys, "run", job.path, "--set", "cluster.workers=2").status == 0
    assert len(rest) < len(everything)
    pd.testing.assert_frame_equal(job.results(), dask_score.read_results(job.folder / "plain"), check_exact=True)
    samples = job.samples
    if "groups" in keys:
        want = oracle.screen(job.X, samples.y, covariates=samples.age, groups=samples.donor, weights=samples.w)
    else:
        want = oracle.screen(job.X, samples.time, "cox", keys["tests"], samples.age, status=samples.died)
    oracle.assert_same(job.results(), want, rtol=1e-6)


_KILLS_ITSELF = """
import itertools, os, signal, sys
import dask_score
from dask_score.engine import blocks, plan
plan._TASK_NANOSECONDS, plan._BLOCK_HEIGHT = (1, 20e9), 100
count, summarise = itertools.count(), blocks.Block.summarise
def fatal(self, step):
    if self.has_features and next(count) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return summarise(self, step)
blocks.Block.summarise = fatal
dask_score.run(sys.argv[1])
"""


@pytest.mark.cluster
def test_a_killed_job_with_groups_resumes_to_the_same_bits(job):
    def status(output, fatal_block=-1):
        path = job.write(groups="donor", weights="w", covariates=["age"], cluster={"workers": 1}, output=output)
        return subprocess.run([sys.executable, "-c", _KILLS_ITSELF, path, str(fatal_block)], check=False).returncode

    job.samples.assign(donor=job.samples.donor % 12).to_parquet(job.folder / "samples.parquet")
    assert [status("plain"), status("out", fatal_block=7), status("out")] == [0, -signal.SIGKILL, 0]
    assert job.record()["parts"]["reused"] > 0
    pd.testing.assert_frame_equal(job.results(), dask_score.read_results(job.folder / "plain"), check_exact=True)


@pytest.mark.parametrize("keys", [{"tests": ["score", "lrt"]}, {"groups": "donor"}, COX], ids=str)
def test_chunks_without_a_kept_row_are_not_read(job, capsys, keys):
    kept = np.isin(np.arange(job.rows) // 100, [1, 4]) & (np.arange(job.rows) % 5 > 0)
    job.samples["split"] = np.where(kept, "train", "test")
    job.samples.loc[~kept, ["y", "time", "died"]] = -7
    for chunk in job.folder.glob("x.zarr/c/[0235]/*"):
        chunk.write_bytes(b"not a chunk")
    assert run(job, capsys, samples={"path": "samples.parquet", "where": {"split": "train"}}, **keys).status == 0
    rows = job.samples[kept]
    if keys is COX:
        want = oracle.screen(job.X[kept], rows.time, "cox", status=rows.died)
    else:
        want = oracle.screen(job.X[kept], rows.y, **({"groups": rows.donor} if "groups" in keys else keys))
    oracle.assert_same(job.results(), want, rtol=1e-6)
