import json
import subprocess

import numpy as np
import pandas as pd
import pytest
import zarr
from runs import DASK_SCORE, Process, Study

ROWS, FEATURES = 20_000, 1_024


@pytest.fixture
def spawn(tmp_path):
    """Starts commands, and ends those that are left when the test does."""
    started = []

    def spawn(*command, **options):
        started.append(Process(command, tmp_path / f"process-{len(started)}.log", **options))
        return started[-1]

    yield spawn
    for process in started:
        process.end()


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A beta LRT with a signal in every feature, which is slow enough to interrupt."""
    folder = tmp_path_factory.mktemp("study")
    random = np.random.default_rng(4)
    signal = random.normal(size=ROWS).astype("float32")
    mean = 1 / (1 + np.exp(-signal))
    features = random.normal(size=(ROWS, FEATURES)).astype("float32") + signal[:, None]
    group = zarr.open_group(folder / "study.zarr", mode="w")
    group.create_array("X", data=features, chunks=(ROWS, FEATURES // 32))
    group.create_array("share", data=random.beta(8 * mean, 8 * (1 - mean)).clip(1e-6, 1 - 1e-6), chunks=(ROWS,))
    job = folder / "job.yaml"
    job.write_text(
        "features: {path: study.zarr, array: X}\nresponses: {share: beta}\ntests: [score, lrt]\noutput: out\n"
    )
    subprocess.run([*DASK_SCORE, "run", job, "--quiet"], check=True)
    expected = pd.read_parquet(folder / "out/results.parquet")
    assert len(expected) == 2 * FEATURES and (expected.status == "ok").all()
    return job, expected, json.loads((folder / "out/run.json").read_text())["parts"]["computed"]


@pytest.fixture
def study(undisturbed, tmp_path, spawn):
    return Study(*undisturbed, tmp_path / "out", spawn)
