"""Write the fixture of interrupted runs for a release: run it with that release's package, and zip the folder.

    python write_interrupted.py FOLDER

Each case holds its input, its job, `out` as the interruption left it, and `finished`, the output of a whole run.
The fixture of format 1 came from an earlier form of this file, with the package of commit 12a26c3.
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

from dask_score.cli import commands
from dask_score.engine import blocks, plan
from dask_score.engine.preparation import passes

MODIFIED = 1_700_000_000  # the input's time is part of its fingerprint, and a zip file does not keep it

# For each case: the matrix's shape and chunks, the job's keys, and after how many blocks the run stops.
CASES = {
    "gaps-large": (
        (5200, 4),
        (1300, 4),
        {"responses": {"ill": "binomial"}, "covariates": ["age", "site"], "tests": ["score"]},
        2,
    ),
    "groups": (
        (600, 4),
        (100, 4),
        {"responses": {"count": {"family": "poisson", "exposure": "time"}}, "weights": "share", "groups": "site"},
        3,
    ),
    "survival": ((600, 4), (100, 4), {"responses": {"count": {"family": "cox", "status": "ill"}}}, 1),
    "levels": ((600, 4), (100, 4), {"responses": {"count": "ordinal"}, "covariates": ["site"]}, 3),
    "search": ((600, 4), (100, 4), {"responses": {"ill": "binomial", "height": "gaussian"}, "stepwise": True}, 12),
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
    features = {"path": "x.zarr"}
    if name == "levels":
        X[:, 2] = X[:, 2].round()
        features["categorical"] = ["x2"]
    folder.mkdir(parents=True)
    zarr.create_array(folder / "x.zarr", data=X, chunks=chunks)
    samples[[column for column in samples if repr(column) in repr(keys)]].to_parquet(folder / "samples.parquet")
    job = {"features": features, "samples": "samples.parquet", **keys, "report": False, "output": "out"}
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False))
    for path in folder.rglob("*"):
        os.utime(path, (MODIFIED, MODIFIED))


def run(folder, *options):
    with suppress(SystemExit):
        commands.main(["run", str(folder / "job.yaml"), "--quiet", "--set", "cluster.workers=1", *options])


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
    return lambda block, *_: block.has_features and next(done) >= count


def main(root):
    plan._TASK_NANOSECONDS, plan._BLOCK_HEIGHT, passes._BLOCK_CELLS = (1, 20e9), 100, 500
    for name, (shape, chunks, keys, stop) in CASES.items():
        folder = root / name
        write_input(folder, name, shape, chunks, keys)
        run(folder, "--set", "output=finished")
        run_until(folder, blocks.Block, "summarise", after_blocks(stop))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
