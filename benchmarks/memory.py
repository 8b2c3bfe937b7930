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

from benchmarks.measure import agree, peak_of_command, two_digits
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
    yield "| job | peak, MiB | projected, MiB |\n|---|---:|---:|"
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
            got.statistic,
            screen(X, samples[name], response["family"], list(response["tests"]), covariates).statistic,
            2e-6,
        )
        shutil.rmtree(folder / "out")
        projected = record["projected_memory"]
        yield _line(label, peak, projected)
    yield _survival(scratch / "survival")


def _line(label: str, peak: int, projected: int) -> str:
    if peak > projected:
        raise AssertionError(f"{label}: a peak of {peak} bytes is over the projected {projected}")
    return f"| {label} | {two_digits(peak / 2**20)} | {two_digits(projected / 2**20)} |"


def _survival(folder: Path) -> str:
    rng, rows = np.random.default_rng(9), 10**7
    X, time, event = rng.standard_normal((rows, 20), dtype=np.float32), rng.random(rows), rng.random(rows) < 0.7
    zarr.create_array(folder / "x.zarr", data=X, chunks=(100_000, 20), compressors=None)
    pd.DataFrame({"time": time, "event": event}).to_parquet(folder / "samples.parquet")
    job = {"features": "x.zarr", "samples": "samples.parquet", "cluster": {"memory": "4GiB"}, "output": "out"}
    (folder / "job.yaml").write_text(json.dumps(job | {"responses": {"time": {"family": "cox", "status": "event"}}}))
    peak = peak_of_command("run", folder / "job.yaml")

    latest_first = np.argsort(-time)
    x, event, at_risk = X[latest_first, 0].astype(float), event[latest_first], np.arange(1, rows + 1)
    mean, mean_square = np.cumsum(x) / at_risk, np.cumsum(x * x) / at_risk
    agree(
        read_results(folder / "out").statistic[0], (x - mean)[event].sum() ** 2 / (mean_square - mean**2)[event].sum()
    )
    projected = json.loads((folder / "out/run.json").read_text())["projected_memory"]
    return _line("Cox, 10,000,000 × 20, all times different, with `cluster.memory: 4GiB`", peak, projected)
