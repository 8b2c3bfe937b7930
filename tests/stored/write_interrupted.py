"""Write the fixture of interrupted runs for a release: run it with that release's package, and zip the folder.

    python write_interrupted.py FOLDER

Each case holds its input, its job, `out` as the interruption left it, and `finished`, the output of a whole run.
"""

import itertools
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
import zarr

from dask_score import cli
from dask_score.engine import blocks, plan, prepare
from dask_score.output.parts import Parts

MODIFIED = 1_700_000_000  # the input's time is part of its fingerprint, and a zip file does not keep it

# For each case: the matrix's shape and chunks, the job's keys, and after how many blocks the run stops.
CASES = {
    "wide": ((60, 120), (60, 10), {"responses": {"ill": "binomial"}, "tests": ["score", "lrt", "welch"]}, 34),
    "tall": ((1200, 3), (100, 3), {"responses": {"ill": "binomial", "time": "gamma"}, "tests": ["score"]}, 7),
    "large": ((5200, 2), (1300, 2), {"responses": {"count": "poisson"}, "tests": ["score", "lrt"]}, 2),
    "shards": ((600, 8), (100, 4), {"responses": {"count": "negative_binomial"}, "tests": ["score", "lrt"]}, None),
    "covariates": (
        (600, 4),
        (100, 4),
        {
            "responses": {"ill": "binomial", "kind": "multinomial", "share": "beta", "time": "weibull"},
            "covariates": ["age", "site"],
            "tests": ["score", "lrt", "saddlepoint"],
        },
        9,
    ),
    "gaps": (
        (600, 4),
        (100, 4),
        {
            "responses": {"ill": "binomial", "height": "gaussian", "time": "weibull"},
            "covariates": ["age"],
            "tests": ["score", "pearson"],
        },
        4,
    ),
    "gaps-plain": (
        (600, 4),
        (100, 4),
        {"responses": {"ill": "binomial", "kind": "multinomial", "count": "poisson"}, "tests": ["score", "welch"]},
        4,
    ),
    "null-fit": ((1200, 3), (100, 3), {"responses": {"ill": "binomial"}, "covariates": ["age"]}, None),
}


def write_input(folder, name, shape, chunks, keys):
    rng, rows = np.random.default_rng(0), shape[0]
    X = rng.normal(size=shape).astype("float32")
    samples = pd.DataFrame(
        {
            "ill": rng.logistic(size=rows) < X[:, 0],
            "count": rng.negative_binomial(3, 1 / (1 + np.exp(X[:, 1] / 20))),
            "time": rng.weibull(2, rows).round(4) + 0.01,
            "kind": rng.choice(["a", "b", "c"], rows),
            "share": rng.beta(2, 3, rows).round(4),
            "height": rng.normal(170 + X[:, 1], 8).round(),
            "age": rng.integers(20, 80, rows),
            "site": rng.choice(["north", "south", "west"], rows),
        }
    )
    if name.startswith("gaps"):
        X[rng.random(shape) < [0.05, 0.0, 0.2, 0.01]] = np.nan
        samples["ill"] = samples.ill.where(rng.random(rows) > 0.05).astype(float)
    folder.mkdir(parents=True)
    zarr.create_array(folder / "x.zarr", data=X, chunks=chunks)
    samples[[*keys["responses"], *keys.get("covariates", [])]].to_parquet(folder / "samples.parquet")
    job = {"features": "x.zarr", "samples": "samples.parquet", **keys, "report": False, "output": "out"}
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False))
    for path in folder.rglob("*"):
        os.utime(path, (MODIFIED, MODIFIED))


def run(folder, *options):
    with suppress(SystemExit):
        cli.main(["run", str(folder / "job.yaml"), "--quiet", "--set", "cluster.workers=1", *options])


def run_until(folder, owner, method, is_time_to_stop):
    original = getattr(owner, method)

    def stopping(*arguments, **options):
        if is_time_to_stop(*arguments):
            raise OSError("interrupted")
        return original(*arguments, **options)

    setattr(owner, method, stopping)
    run(folder)
    setattr(owner, method, original)


def after_blocks(count):
    done = itertools.count()
    return lambda block, *_: block.tiles is not None and next(done) >= count


def main(root):
    plan._TASK_NANOSECONDS, plan._BLOCK_HEIGHT, prepare._BLOCK_CELLS = (1, 20e9), 100, 500
    for name, (shape, chunks, keys, stop) in CASES.items():
        folder = root / name
        write_input(folder, name, shape, chunks, keys)
        run(folder, "--set", "output=finished")
        if name == "shards":
            run(folder, "--shard", "0/3")
            run(folder, "--shard", "2/3")
        elif name == "null-fit":
            run_until(folder, Parts, "save", lambda _, part, value: part.startswith("null") and ".2-" in part)
        else:
            run_until(folder, blocks.Block, "summarise", after_blocks(stop))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
