"""Time the same calls on this tree and on an earlier commit, in turns, and check that their results agree.

    python -m benchmarks.against_commit COMMIT [WORD ...]

Words choose the workloads whose names hold one of them. Each version runs in a process of its own, on the same files.
The workloads use only the public interface, which is what both versions share.
"""

from __future__ import annotations

import compileall
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy import sparse

ROWS = 200_000
FEWEST_ROUNDS, SECONDS = 9, 5  # for each workload
Workload = Callable[[Path], tuple[float, np.ndarray]]  # gives its seconds and its statistics


@lru_cache(maxsize=1)
def _matrix(kind: str) -> Any:
    rng = np.random.default_rng(0)
    if kind in ("csr", "csc"):
        return sparse.random_array((2 * ROWS, ROWS), density=1e-4, format=kind, rng=rng)
    if kind == "int8":
        return rng.integers(0, 3, (ROWS, 4000), dtype=np.int8)
    if kind == "wide":
        return rng.standard_normal((200, 1_000_000))
    return rng.standard_normal((500, ROWS)).T if kind == "columns" else rng.standard_normal((ROWS, 500))


def _screen(kind: str, family: str, test: str, _: Path) -> tuple[float, np.ndarray]:
    import dask_score

    X, rng = _matrix(kind), np.random.default_rng(1)
    draws = {
        "binomial": partial(rng.integers, 0, 2),
        "poisson": partial(rng.poisson, 2),
        "beta": partial(rng.beta, 2, 3),
    }
    draws["negative_binomial"] = partial(rng.negative_binomial, 3, 0.5)
    y = draws.get(family, partial(rng.gamma, 2, 1))(X.shape[0])
    started = time.perf_counter()
    table = dask_score.screen(X, y, family, test)
    return time.perf_counter() - started, table.statistic.to_numpy()


def _job(features: str, keys: dict[str, Any], scratch: Path) -> tuple[float, np.ndarray]:
    import dask_score

    shutil.rmtree(scratch / "out", ignore_errors=True)
    paths = {"features": scratch / features, "samples": scratch / "samples.parquet", "output": scratch / "out"}
    started = time.perf_counter()
    dask_score.run({**paths, "responses": {"y0": "binomial"}, "report": False, **keys})
    return time.perf_counter() - started, dask_score.read_results(scratch / "out").statistic.to_numpy()


def _command(job: str, scratch: Path) -> tuple[float, np.ndarray]:
    import dask_score

    shutil.rmtree(scratch / job / "results", ignore_errors=True)
    command = [sys.executable, "-m", "dask_score", "run", scratch / job / "job.yaml"]
    started = time.perf_counter()
    subprocess.run(command, cwd=Path(dask_score.__file__).parents[1], check=True, capture_output=True)
    return time.perf_counter() - started, dask_score.read_results(scratch / job / "results").statistic.to_numpy()


def _workloads() -> Iterator[tuple[str, Workload]]:
    for test in ("score", "lrt"):
        for family in ("binomial", "gaussian", "poisson", "gamma", "weibull", "negative_binomial", "beta"):
            yield f"{test}, {family}", partial(_screen, "rows", family, test)
    for kind in ("columns", "int8", "wide", "csr", "csc"):
        yield f"score, {kind}", partial(_screen, kind, "binomial", "score")
    for features in ("zstd.zarr", "plain.zarr", "x.parquet"):
        yield f"job, {features}", partial(_job, features, {})
    yield "job, lrt", partial(_job, "zstd.zarr", {"tests": "lrt"})
    yield "job, 100 responses", partial(_job, "zstd.zarr", {"responses": {"y*": "binomial"}})
    yield "job, 10 covariates", partial(_job, "zstd.zarr", {"covariates": "z*"})
    for job in ("tiny", "million", "many-columns"):
        yield f"command, {job}", partial(_command, job)


def _write_inputs(scratch: Path) -> None:
    from dask_score.simulate import simulate

    rng = np.random.default_rng(2)
    X = rng.standard_normal((ROWS, 2000), dtype=np.float32)
    zarr.create_array(scratch / "zstd.zarr", data=X, chunks=(10_000, 500))
    zarr.create_array(scratch / "plain.zarr", data=X, chunks=(10_000, 500), compressors=None)
    pd.DataFrame(X).add_prefix("x").to_parquet(scratch / "x.parquet", row_group_size=ROWS // 10, use_dictionary=False)
    responses = pd.DataFrame(rng.integers(0, 2, (ROWS, 100), dtype=np.int8)).add_prefix("y")
    responses.join(pd.DataFrame(rng.standard_normal((ROWS, 10))).add_prefix("z")).to_parquet(
        scratch / "samples.parquet"
    )
    simulate(str(scratch / "tiny"), rows=500, features=20, signals=2)
    simulate(str(scratch / "million"), rows=200, features=1_000_000)
    simulate(str(scratch / "many-columns"), rows=1000, features=20_000, format="parquet")


def _import_from(tree: Path) -> None:
    compileall.compile_dir(tree / "dask_score", quiet=1)  # as an installation does
    sys.path.insert(0, str(tree))
    import dask_score

    if Path(dask_score.__file__).parents[1] != tree:
        raise RuntimeError(f"dask_score came from {dask_score.__file__}, not from {tree}")
    warnings.simplefilter("ignore")


def main(commit: str, *words: str) -> None:
    here = Path(__file__).parents[1]
    chosen = {name: work for name, work in _workloads() if not words or any(word in name for word in words)}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        archive = subprocess.run(["git", "archive", commit, "dask_score"], cwd=here, check=True, capture_output=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=scratch, check=True)
        process = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _import_from)
        with process((scratch,)) as earlier, process((here,)) as now:
            if any(name.startswith(("job", "command")) for name in chosen):
                earlier.submit(_write_inputs, scratch).result()
            print(f"| work | {commit}, seconds | now | ratio | its quartiles | largest difference |")
            for name, work in chosen.items():
                ratios, seconds = [], []
                while len(seconds) <= FEWEST_ROUNDS or np.sum(seconds[1:]) < SECONDS:
                    before, want = earlier.submit(work, scratch).result()
                    after, got = now.submit(work, scratch).result()
                    ratios.append(after / before)
                    seconds.append((before, after))
                np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-6)
                difference = np.nanmax(np.abs(got - want) / (1 + np.abs(want)))
                low, middle, high = statistics.quantiles(ratios[1:])  # the first round compiles
                before, after = np.median(seconds[1:], axis=0)
                cells = f"{before:.3f} | {after:.3f} | {middle:.2f} | {low:.2f} to {high:.2f} | {difference:.0e}"
                print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
