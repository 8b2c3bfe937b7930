"""Running the command in this process, and small jobs to run it on."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import yaml
import zarr

from dask_score import read_results
from dask_score.cli import commands as cli


@dataclass
class Ran:
    status: int
    out: str
    err: str


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        cli.main([str(argument) for argument in arguments])
    return Ran(ended.value.code, *capsys.readouterr())


@dataclass
class SmallJob:
    """Zarr features, of which the first two matter, with a few responses in Parquet."""

    folder: object
    rows: int = 600
    columns: int = 12
    chunks: tuple = (100, 3)

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.X = rng.normal(size=(self.rows, self.columns))
        eta = self.X[:, 0] - self.X[:, 1]
        self.samples = pd.DataFrame(
            {
                "y": (rng.logistic(size=self.rows) < eta).astype(int),
                "time": rng.weibull(2, self.rows) * np.exp(eta / 4),
                "age": rng.normal(50, 10, self.rows),
            }
        )
        self.folder.mkdir(exist_ok=True)
        self.path, self.output = self.folder / "job.yaml", self.folder / "out"
        self.write_features()
        self.samples.to_parquet(self.folder / "samples.parquet")
        self.write()

    def write_features(self):
        zarr.create_array(self.folder / "x.zarr", data=self.X, chunks=self.chunks, overwrite=True)

    def write(self, **keys):
        job = {"features": {"path": "x.zarr"}, "samples": {"path": "samples.parquet"}, "responses": {"y": "binomial"}}
        self.path.write_text(yaml.safe_dump({**job, "output": "out", "report": False, **keys}, sort_keys=False))
        return self.path

    def results(self):
        return read_results(self.output)

    def record(self):
        return json.loads((self.output / "run.json").read_text())

    def parts(self):
        return sorted(self.output.glob("parts/*/strip*"))
