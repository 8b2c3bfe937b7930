"""Stores far larger than the disk, made by hard-linking a few real chunks, and their known answers."""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from benchmarks.in_memory import score_by_algebra
from benchmarks.measure import agree
from benchmarks.stored import CODECS
from dask_score import read_results, screen


def _repeat(folder: Path, name: str, values: np.ndarray, chunks: Any, shape: Any, codec: str) -> None:
    array = zarr.open_group(folder).create_array(name, data=values, chunks=chunks, compressors=CODECS[codec])
    real = array.cdata_shape
    array.resize(shape)
    for index in itertools.product(*map(range, array.cdata_shape)):
        target, source = (folder.joinpath(name, "c", *map(str, place)) for place in (index, np.mod(index, real)))
        if target != source:
            target.parent.mkdir(exist_ok=True)
            os.link(source, target)


@dataclass
class Repeated:
    """A float32 matrix of `shape` that repeats a random one of `real` shape, with its binary response."""

    folder: Path
    shape: tuple[int, int]
    real: tuple[int, int]
    chunks: tuple[int, int]
    codec: str = "blosc-lz4"
    missing: str | None = None  # if given, there are 10 covariates, and 1% of the values are gaps

    def __post_init__(self) -> None:
        rng = np.random.default_rng(6)
        X, y = rng.standard_normal(self.real, dtype=np.float32), rng.integers(0, 2, self.real[0], dtype=np.int8)
        samples: dict[str, np.ndarray] = {"y": y}
        if self.missing is None:
            parts = np.array_split(X, 10, axis=1)
            statistics = np.concatenate([score_by_algebra(part.astype(float), y) for part in parts])
        else:
            Z = rng.standard_normal((len(y), 10), dtype=np.float32)
            X.ravel()[rng.integers(0, X.size, X.size // 100)] = np.nan
            samples |= {f"z{number}": column for number, column in enumerate(Z.T)}
            statistics = screen(X, y, covariates=Z, missing=self.missing).statistic.to_numpy()
        _repeat(self.folder / "data.zarr", "X", X, self.chunks, self.shape, self.codec)
        for name, column in samples.items():
            chunks = (min(self.real[0], 10 * self.chunks[0]),)
            _repeat(self.folder / "data.zarr", name, column, chunks, self.shape[:1], self.codec)
        # Repeating the rows multiplies the score statistic; repeating the columns repeats it.
        self.want = np.resize(statistics, self.shape[1]) * self.shape[0] / self.real[0]
        self.bytes = 4 * self.shape[0] * self.shape[1]
        self.output = self.folder / "out"
        self.job: dict[str, Any] = {
            "features": {"path": str(self.folder / "data.zarr"), "missing": self.missing or "drop"},
            "responses": {"y": "binomial"},
            "covariates": [name for name in samples if name != "y"],
            "output": str(self.output),
        }

    def check(self) -> None:
        agree(read_results(self.output).statistic, self.want, 2e-6)
