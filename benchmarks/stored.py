"""Whole jobs on 200,000 × 2,000 float32 in Zarr and Parquet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from zarr.codecs import BloscCodec, ZstdCodec

from benchmarks.in_memory import score_by_algebra
from benchmarks.measure import HEADER, agree, on_all_cores, race, row, run_afresh
from dask_score import read_results, screen

ROWS, COLUMNS, CHUNKS = 200_000, 2000, (10_000, 500)
CODECS = {"zstd": ZstdCodec(), "blosc-lz4": BloscCodec(cname="lz4"), "uncompressed": None}


def read_zarr(path: Path) -> None:
    array = zarr.open_array(path, mode="r")
    on_all_cores(lambda index: array.blocks[index].size, itertools.product(*map(range, array.cdata_shape)))


def read_parquet(path: Path) -> None:
    footer = pq.read_metadata(path)
    groups = range(footer.num_row_groups)
    on_all_cores(
        lambda group: len(pq.ParquetFile(path, metadata=footer).read_row_group(group, use_threads=False)), groups
    )


def read_with_zarrs(path: Path) -> None:
    with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        read_zarr(path)


def read_with_tensorstore(path: Path) -> None:
    import tensorstore

    array = tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}).result()
    corners = itertools.product(range(0, ROWS, CHUNKS[0]), range(0, COLUMNS, CHUNKS[1]))
    on_all_cores(lambda at: array[at[0] : at[0] + CHUNKS[0], at[1] : at[1] + CHUNKS[1]].read().result().size, corners)


def formats(scratch: Path) -> Iterator[str]:
    rng = np.random.default_rng(4)
    X = rng.standard_normal((ROWS, COLUMNS), dtype=np.float32)
    samples = pd.DataFrame(rng.integers(0, 2, (ROWS, 100), dtype=np.int8)).add_prefix("y")
    covariates = pd.DataFrame(rng.standard_normal((ROWS, 10))).add_prefix("z")
    samples.join(covariates).to_parquet(scratch / "samples.parquet")
    y = samples["y0"].to_numpy()

    def job(features: str, **keys: Any) -> Any:
        paths = {"features": scratch / features, "samples": scratch / "samples.parquet"}
        return partial(
            run_afresh, {**paths, "responses": {"y0": "binomial"}, "output": scratch / f"out-{'-'.join(keys)}", **keys}
        )

    want = screen(X, y).statistic
    yield HEADER
    for name, codec in CODECS.items():
        zarr.create_array(scratch / name, data=X, chunks=CHUNKS, compressors=codec)
        ours, bare = race(job(name), partial(read_zarr, scratch / name), rounds=5)
        agree(read_results(ours.result).statistic, want)
        yield row(
            f"score, {name} Zarr",
            ours.seconds,
            "zarr-python's bare read",
            bare.seconds,
        )

        for library, read in (("zarrs", read_with_zarrs), ("tensorstore", read_with_tensorstore)):
            if find_spec(library) and name == "blosc-lz4":
                ours, other = race(job(name), partial(read, scratch / name), rounds=5)
                yield row("", ours.seconds, f"the bare read with {library}", other.seconds)

    table = pa.Table.from_arrays(list(X.T), [f"x{j}" for j in range(COLUMNS)])
    pq.write_table(table, scratch / "x.parquet", row_group_size=ROWS // 10)
    del table
    ours, bare = race(job("x.parquet"), lambda: read_parquet(scratch / "x.parquet"), rounds=5)
    agree(read_results(ours.result).statistic, want)
    yield row("score, Parquet", ours.seconds, "pyarrow's bare read", bare.seconds)

    one, algebra, lrt, many, adjusted = race(
        job("zstd"),
        lambda: score_by_algebra(da.from_zarr(scratch / "zstd"), y).compute(),
        job("zstd", tests="lrt"),
        job("zstd", responses={"y*": "binomial"}),
        job("zstd", covariates="z*"),
        rounds=5,
    )
    agree(algebra.result, want)
    agree(read_results(lrt.result).statistic[:20], screen(X[:, :20], y, tests="lrt").statistic)
    agree(read_results(many.result).query("response == 'y99'").statistic, screen(X, samples["y99"]).statistic)
    agree(read_results(adjusted.result).statistic[:20], screen(X[:, :20], y, covariates=covariates).statistic)
    yield row("score, zstd Zarr", one.seconds, "`dask.array` algebra", algebra.seconds)
    yield row("logistic LRT, zstd Zarr", lrt.seconds, "the score test", one.seconds)
    yield row("100 binomial responses, zstd Zarr", many.seconds, "one response", one.seconds)
    yield row("10 covariates, zstd Zarr", adjusted.seconds, "none", one.seconds)
