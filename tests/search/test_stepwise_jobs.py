"""The search in a job: what it reads, how it resumes, where it runs, and what it leaves."""

import json

import fsspec
import numpy as np
import pandas as pd
import pytest
from commands import SmallJob, command
from searching import stepwise, tangled

import dask_score
from dask_score.engine import blocks, plan
from dask_score.engine.search import stepwise as driver
from dask_score.sources.zarr import dense

pytestmark = pytest.mark.cluster

ROWS = 1200
RESPONSES = {"y": "binomial", "time": "weibull"}


@pytest.fixture
def job(tmp_path, monkeypatch):
    """The tangled features come first, in four chunks of ten."""
    monkeypatch.setattr(plan, "_TASK_NANOSECONDS", (3000, 20e9))
    monkeypatch.setattr(plan, "_BLOCK_HEIGHT", 100)
    job, (X, eta), rng = SmallJob(tmp_path, ROWS, 40, (600, 10)), tangled(ROWS), np.random.default_rng(1)
    job.X[:, :10] = X
    job.X[::41, 2] = np.nan
    job.samples["y"] = (rng.logistic(size=ROWS) < 2 * eta).astype(int)
    job.samples["time"] = rng.weibull(2, ROWS) * np.exp(X.n1 / 4 + X.n2 / 5)
    job.write_features()
    job.samples.to_parquet(tmp_path / "samples.parquet")
    job.write(stepwise=True, responses=RESPONSES, covariates=["age"])
    return job


@pytest.fixture(params=[True, False], ids=["held", "not held"])
def is_held(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(driver, "room_to_hold", lambda executor: 0)
    return request.param


def check_model(job, model=None):
    want = stepwise(job.X, job.samples[list(RESPONSES)], RESPONSES, job.samples[["age"]])
    assert sorted(want.feature_index) == [0, 1, 2, 4, 6, 7, 8]
    got = pd.read_csv(job.output / "model.csv") if model is None else model
    pd.testing.assert_frame_equal(got, want, check_dtype=False, rtol=1e-6)


def test_what_a_run_says_and_leaves(job, capsys):
    ran = command(capsys, "run", job.path, "--set", "report=true")
    assert ran.status == 0 and "model.csv" in ran.out.splitlines()[-1]
    check_model(job)
    said, steps = ran.out + ran.err, job.record()["responses"]["y"]["stepwise"]["steps"]
    assert "y: step 1 adds x3" in said and f"{steps[0]['remaining']} candidates left" in said
    assert f"y: step {len(steps)} removes x3" in said and steps[0]["candidates"] == 40

    page, row = (job.output / "report.html").read_text(), pd.read_csv(job.output / "model.csv").iloc[0]
    assert f"{np.exp(row.estimate - 1.96 * row.std_error):.3g}" in page.partition('class="forest"')[2]
    assert any("x5" in cell.partition("</td>")[0] for cell in page.split('class="stand-ins"')[1:])

    searched = job.results()
    assert command(capsys, "run", job.path, "--set", "stepwise=false").status == 0
    pd.testing.assert_frame_equal(job.results(), searched)
    assert not (job.output / "model.csv").exists() and job.record()["parts"]["computed"] == 0
    assert command(capsys, "run", job.path, "--set", "stepwise.max_features=1").status == 0
    assert len(pd.read_csv(job.output / "model.csv")) == 2


def test_only_surviving_features_are_read_again(job, is_held, monkeypatch):
    job.write(stepwise={"runs": 1}, responses=RESPONSES, covariates=["age"])
    reads, reader = np.zeros(40), dense.DenseFeatures.reader

    def counting(self, rows, columns):
        def read(wanted):
            for tile in reader(self, rows, columns)(wanted):
                reads[tile.column : tile.column + tile.values.shape[1]] += tile.values.shape[0] / ROWS
                yield tile

        return read

    dask_score.run(keys_of(job))
    monkeypatch.setattr(dense.DenseFeatures, "reader", counting)
    dask_score.run(job.path)
    assert not reads[10:].any()
    reads[:10] -= 0.5  # on opening, one chunk is searched for undeclared codes
    reads[2] -= 1  # the screen dropped its gaps, so it is tested again
    assert reads.max() == 1 if is_held else reads.max() > 5


def keys_of(job):
    paths = {"features": job.folder / "x.zarr", "samples": job.folder / "samples.parquet", "output": job.output}
    return {name: str(path) for name, path in paths.items()} | {"responses": RESPONSES, "covariates": ["age"]}


def test_a_search_that_is_killed_at_every_step_ends_with_the_same_bits(job, is_held, capsys, monkeypatch):
    assert command(capsys, "run", job.path, "--set", "output=plain").status == 0
    check_model(job, pd.read_csv(job.folder / "plain/model.csv"))
    want, saved = json.loads((job.folder / "plain/run.json").read_text())["responses"], driver.Stepwise._saved

    def save_and_fail(self, searches):
        saved(self, searches)
        raise OSError("the power failed")

    monkeypatch.setattr(driver.Stepwise, "_saved", save_and_fail)
    said = ""
    while (ran := command(capsys, "run", job.path, "--set", "cluster.workers=1")).status:
        assert "the power failed" in ran.err
        said += ran.out + ran.err
    assert said.count("y: step") == len(want["y"]["stepwise"]["steps"])
    assert (job.output / "model.csv").read_text() == (job.folder / "plain/model.csv").read_text()
    assert job.record()["responses"]["y"]["stepwise"] == want["y"]["stepwise"]
    assert len(list(job.output.glob("parts/*/search*"))) == 1


def test_shards_serve_the_first_step(job, capsys, monkeypatch):
    for index in range(2):
        assert command(capsys, "run", job.path, "--shard", f"{index}/2").status == 0
    assert command(capsys, "run", job.path).status == 0
    check_model(job)
    monkeypatch.setattr(blocks.Block, "summarise", lambda *_: pytest.fail("a finished search reads nothing"))
    assert command(capsys, "run", job.path).status == 0


def test_a_job_without_score_tests_and_with_remote_output(job):
    url = f"memory://{job.folder.name}/out"
    dask_score.run(keys_of(job) | {"stepwise": True, "tests": ["lrt"], "output": url, "select": {"details": True}})
    with fsspec.open(f"{url}/model.csv") as file:
        check_model(job, pd.read_csv(file))


def test_on_worker_processes(job, is_held):
    from distributed import Client

    job.write(stepwise=True, responses=RESPONSES, covariates=["age"], select={"details": True})
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        dask_score.run(job.path)
        in_memory = stepwise(job.X, job.samples[list(RESPONSES)], RESPONSES, job.samples[["age"]])
    check_model(job)
    check_model(job, in_memory)
    assert pd.read_csv(job.output / "selected.csv").fitted_estimate.notna().all()


@pytest.mark.parametrize("suffix", ["parquet", pytest.param("csv", marks=pytest.mark.cluster)])
def test_a_filtered_table_with_categorical_features_and_a_response_for_each_level(tmp_path, suffix, is_held):
    (X, eta), rng = tangled(ROWS), np.random.default_rng(2)
    X = X.assign(shop=rng.choice(["x", "y", "z", None], ROWS))
    table = X.assign(kind=np.digitize(eta + 2 * (X.shop == "x") + rng.logistic(size=ROWS), [-1, 1]))
    table["split"] = np.where((np.arange(ROWS) < 300) | (np.arange(ROWS) % 10 == 0), "test", "train")
    table.to_parquet(tmp_path / "table.parquet", row_group_size=300)
    table.to_csv(tmp_path / "table.csv", index=False)
    path = tmp_path / f"table.{suffix}"
    job = {"features": {"path": path, "categorical": True}, "samples": {"path": path, "where": {"split": "train"}}}
    job |= {"responses": {"kind": {"family": "binomial", "each_level": True}}, "output": tmp_path / "out"}
    own = table[table.split == "train"].drop(columns="split")
    want = stepwise(own, "kind", each_level=True, categorical=True)
    assert "shop" in set(want.feature) and want.response.nunique() >= 2
    for _ in range(2):  # the second time from its parts
        folder = dask_score.run(job | {"stepwise": True, "select": {"details": True}, "report": False})
        pd.testing.assert_frame_equal(pd.read_csv(folder / "model.csv"), want, check_dtype=False, rtol=1e-6)
    selected = pd.read_csv(folder / "selected.csv").query("feature != 'shop'")
    for row in selected.itertuples():
        assert row.mean_event == pytest.approx(own[row.feature][own.kind == int(row.response[-1])].mean())
