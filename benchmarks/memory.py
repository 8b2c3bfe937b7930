"""The peak memory of each kind of job, against what its plan projected."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from benchmarks.measure import agree, peak_of_command
from dask_score import read_results, screen

SHAPES = {"tall": (200_000, 2000), "wide": (10_000, 50_000)}
MANY = {"responses": {"y*": "binomial"}}
JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "gamma LRT, wide": ("wide", {"responses": {"cost": "gamma"}, "tests": ["score", "lrt"]}),
    "gamma LRT, tall": ("tall", {"responses": {"cost": "gamma"}, "tests": ["score", "lrt"]}),
    "saddlepoint with 10 covariates, wide": (
        "wide",
        {"responses": {"rare": "binomial"}, "covariates": "z*", "tests": ["score", "saddlepoint"]},
    ),
    "100 responses, wide": ("wide", MANY),
    "100 responses, tall": ("tall", MANY),
    "100 responses and 10 covariates, wide": ("wide", {**MANY, "covariates": "z*"}),
    "100 responses and 10 covariates, tall": ("tall", {**MANY, "covariates": "z*"}),
    "20 responses with gaps of their own and 10 covariates, tall": (
        "tall",
        {"responses": {"partial*": "gaussian"}, "covariates": "z*"},
    ),
}


def _write(folder: Path, rows: int, columns: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Returns the first features, and the samples. A few features have gaps, so that their sums are kept too."""
    rng = np.random.default_rng(8)
    X = rng.standard_normal((rows, columns), dtype=np.float32)
    X[::100, 1::1000] = np.nan
    zarr.create_array(folder / "x.zarr", data=X, chunks=(10_000, 500), compressors=None)
    partial = np.where(rng.random((rows, 20)) < 0.1, np.nan, rng.standard_normal((rows, 20)))
    groups = {"y": rng.integers(0, 2, (rows, 100), dtype=np.int8), "z": rng.standard_normal((rows, 10))}
    samples = pd.concat(
        [pd.DataFrame(values).add_prefix(name) for name, values in (groups | {"partial": partial}).items()], axis=1
    ).assign(cost=rng.gamma(2, size=rows), rare=rng.random(rows) < 0.01)
    samples.to_parquet(folder / "samples.parquet")
    return X[:, :5].copy(), samples


def kinds_of_job(scratch: Path) -> Iterator[str]:
    data = {name: _write(scratch / name, *shape) for name, shape in SHAPES.items()}
    yield "| job | peak, MiB | projected, MiB | ratio |\n|---|---:|---:|---:|"
    for label, (shape, keys) in JOBS.items():
        folder, (X, samples) = scratch / shape, data[shape]
        job = {"features": "x.zarr", "samples": "samples.parquet", "cluster": {"memory": "2GiB"}, "output": "out"}
        (folder / "job.yaml").write_text(json.dumps(job | keys))
        peak = peak_of_command("run", folder / "job.yaml")
        record = json.loads((folder / "out/run.json").read_text())
        name, response = record["responses"].popitem()
        covariates = samples[record["covariates"]] if record["covariates"] else None
        got = read_results(folder / "out").query(f"response == {name!r} and feature_index < 5")
        agree(
            got.statistic, screen(X, samples[name], response["family"], list(response["tests"]), covariates).statistic
        )
        shutil.rmtree(folder / "out")
        projected = record["projected_memory"]
        verdict = ", **over**" * (peak > projected)
        yield f"| {label} | {peak / 2**20:.0f} | {projected / 2**20:.0f} | {peak / projected:.2f}{verdict} |"
