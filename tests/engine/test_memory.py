"""What a job has allocated stays within its plan. `python -m benchmarks memory` measures whole processes."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr

import dask_score
from dask_score.engine import blocks, plan
from dask_score.sources.tables import staging

pytestmark = pytest.mark.filterwarnings("ignore::dask_score.ScreeningWarning")


@pytest.fixture
def measured(tmp_path, monkeypatch):
    """Runs a job on one thread. Returns the most that NumPy and Arrow held between tiles, and the projection."""
    monkeypatch.setattr(plan, "PROCESS_BYTES", 0)
    monkeypatch.setattr(plan, "_SCRATCH_BYTES", 0)  # it is free again between tiles
    read, seen = blocks.Block._read, []

    def watched(self, wanted):
        for band in read(self, wanted):
            yield band
            seen.append(tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes())

    monkeypatch.setattr(blocks.Block, "_read", watched)

    def run(X, chunks, samples, memory="1GiB", **keys):
        zarr.create_array(tmp_path / "x.zarr", data=X, chunks=chunks, compressors=None)
        samples.to_parquet(tmp_path / "samples.parquet")
        job = {"features": tmp_path / "x.zarr", "samples": tmp_path / "samples.parquet", "report": False, **keys}
        job["cluster"] = {"workers": 1, "memory": memory}
        dask_score.run({**job, "output": tmp_path / "compiles"})
        seen.clear()
        before = pa.total_allocated_bytes()
        tracemalloc.start()
        try:
            output = dask_score.run({**job, "output": tmp_path / "out"})
        finally:
            tracemalloc.stop()
        return max(seen) - before, json.loads((output / "run.json").read_text())["projected_memory"]

    return run


def table(rows, **widths):
    rng = np.random.default_rng(0)
    return pd.concat(
        [pd.DataFrame(rng.gamma(2, size=(rows, k))).add_prefix(name) for name, k in widths.items()], axis=1
    )


@pytest.mark.cluster
def test_a_held_strip_is_freed_when_its_task_ends(measured):
    X = np.random.default_rng(0).standard_normal((4000, 1280))
    peak, projected = measured(X, (4000, 32), table(4000, y=1), responses={"y0": "gamma"}, tests="lrt")
    assert peak < projected < X.nbytes / 2


@pytest.mark.cluster
def test_the_null_fits_of_many_responses_do_not_pile_up(measured):
    X, samples = np.random.default_rng(0).standard_normal((20_000, 2)), table(20_000, y=40, z=10)
    peak, projected = measured(X, (1000, 2), samples, responses={"y*": "gaussian"}, covariates="z*")
    assert peak < min(projected, 40 * samples.filter(like="z").memory_usage().sum())


@pytest.mark.cluster
def test_the_reader_of_many_responses_is_projected(measured, monkeypatch):
    monkeypatch.setattr("dask_score.runner._HELD_SAMPLE_BYTES", 0)
    monkeypatch.setattr("dask_score.sources.samples.table._CHEAP_READER_BYTES", 2**30)
    X, samples = np.random.default_rng(0).standard_normal((100_000, 128), np.float32), table(100_000, y=20)
    peak, projected = measured(X, (2000, 128), samples, responses={"y*": "gaussian"})
    assert samples.memory_usage().sum() < peak < projected


@pytest.mark.cluster
def test_samples_are_rewritten_to_fit_the_memory_that_the_job_states(measured, monkeypatch):
    regrouped, staging_peaks, before = staging.regrouped, [], pa.total_allocated_bytes()

    def watched(pieces, height):
        for piece in regrouped(pieces, height):
            staging_peaks.append(pa.total_allocated_bytes() - before)
            yield piece

    monkeypatch.setattr(staging, "regrouped", watched)
    X, samples = np.random.default_rng(0).standard_normal((140_000, 32), np.float32), table(140_000, y=40)
    peak, projected = measured(X, (10_000, 32), samples, "128MiB", responses={"y*": "gaussian"})
    assert peak < projected < 2**27 and max(staging_peaks) < samples.memory_usage().sum()


def test_a_refusal_names_the_samples_where_they_are_the_cost(tmp_path):
    group = zarr.open_group(tmp_path / "x.zarr")
    group.create_array("X", data=np.random.default_rng(0).random((200_000, 2)), chunks=(1000, 2))
    group.create_array("y", data=np.arange(200_000.0), chunks=(200_000,))
    job = {"features": tmp_path / "x.zarr", "responses": {"y": "gaussian"}, "output": tmp_path / "out"}
    with pytest.raises(dask_score.InputError, match="store the responses and covariates in smaller chunks"):
        dask_score.run({**job, "cluster": {"memory": "8MiB"}})
