"""Jobs that could wait for their storage: a slow object store, and a disk whose files are not in the page cache."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from zarr.codecs import BloscCodec

from benchmarks.measure import agree, race, run_afresh, two_digits
from benchmarks.slow_store import slow_store
from dask_score import read_results

ROWS = 100_000
COLUMNS = 2000
PARQUET_COLUMNS = 500
PARQUET_FILES = 100


@dataclass(frozen=True)
class Case:
    label: str
    features: str
    keys: dict[str, Any] = field(default_factory=dict)

    def job(self, root: object, output: Path, **keys: Any) -> dict[str, Any]:
        paths = {"features": f"{root}/{self.features}", "samples": f"{root}/samples.parquet", "output": output}
        return {**paths, "responses": {"y": "binomial"}, **self.keys, **keys}

    def files(self, folder: Path) -> list[Path]:
        path = folder / self.features
        files = [path] if path.is_file() else [file for file in sorted(path.rglob("*")) if file.is_file()]
        return [*files, folder / "samples.parquet"]


CASES = [
    Case("Zarr, chunks of 10,000 × 500", "large"),
    Case("Zarr, chunks of 2,500 × 100", "small"),
    Case("the same chunks in shards of 25,000 × 1,000", "sharded"),
    Case("one Parquet file of 500 columns", "one.parquet"),
    Case("the same in 100 files", "many"),
    Case("Zarr, chunks of 2,500 × 100, 10 covariates, 1% missing", "gaps", {"covariates": "z*"}),
]


def write_inputs(folder: Path) -> None:
    rng = np.random.default_rng(8)
    X = rng.standard_normal((ROWS, COLUMNS), dtype=np.float32)
    (folder / "many").mkdir(parents=True)
    samples = pd.DataFrame(rng.standard_normal((ROWS, 10))).add_prefix("z").assign(y=rng.integers(0, 2, ROWS))
    samples.to_parquet(folder / "samples.parquet")
    write = partial(zarr.create_array, data=X, compressors=BloscCodec(cname="lz4"))
    write(folder / "large", chunks=(10_000, 500))
    write(folder / "small", chunks=(2500, 100))
    write(folder / "sharded", chunks=(2500, 100), shards=(25_000, 1000))
    table = pa.table({f"x{column}": X[:, column] for column in range(PARQUET_COLUMNS)})
    pq.write_table(table, folder / "one.parquet", row_group_size=ROWS // 10)
    for number, start in enumerate(range(0, ROWS, ROWS // PARQUET_FILES)):
        pq.write_table(table.slice(start, ROWS // PARQUET_FILES), folder / f"many/{number}.parquet")
    X.ravel()[rng.integers(0, X.size, X.size // 100)] = np.nan
    write(folder / "gaps", chunks=(2500, 100))


def _pieces(files: list[Path], size: int) -> list[tuple[Path, int, int]]:
    sizes = {file: file.stat().st_size for file in files}
    return [(file, start, min(start + size, end)) for file, end in sizes.items() for start in range(0, end, size)]


def fetch_all(options: dict[str, Any], root: Path, files: list[Path]) -> None:
    """With s3fs at its best: 32 connections, no request but the ranged GET, and large files in pieces."""
    import s3fs

    store = s3fs.S3FileSystem(**options, config_kwargs={"max_pool_connections": 32})

    def fetch(piece: tuple[Path, int, int]) -> None:
        file, start, stop = piece
        store.cat_file(str(file.relative_to(root)), start=start, end=stop)

    with ThreadPoolExecutor(32) as pool:
        list(pool.map(fetch, _pieces(files, 2**23)))


def run_as_new(job: dict[str, Any], files: list[Path]) -> Path:
    """A process remembers Parquet footers, unless the files seem to have changed."""
    for file in files:
        os.utime(file)
    return run_afresh(job)


def _in_seconds(*times: float) -> str:
    return " | ".join(f"{two_digits(seconds)} s" for seconds in times)


def remote(scratch: Path) -> Iterator[str]:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    root = scratch / "served"
    folder = root / "bucket"
    write_inputs(folder)
    yield "| features | from the store | fetching alone | from disk | over their sum | requests | at once | fetched |"
    yield "|---|---:|---:|---:|---:|---:|---:|---:|"
    with slow_store(root) as store:
        for case in CASES:
            files = case.files(folder)
            from_store = partial(
                run_as_new, case.job("s3://bucket", scratch / "a", storage_options=store.options), files
            )
            from_disk = partial(run_as_new, case.job(folder, scratch / "b"), files)
            ours, fetching, local = race(
                from_store, partial(fetch_all, store.options, root, files), from_disk, rounds=3
            )
            agree(read_results(ours.result).statistic, read_results(local.result).statistic)
            store.traffic()
            from_store()
            traffic = store.traffic()
            share = traffic.bytes / sum(file.stat().st_size for file in files)
            yield (
                f"| {case.label} | {_in_seconds(ours.seconds, fetching.seconds, local.seconds)} "
                f"| {two_digits(ours.seconds / (fetching.seconds + local.seconds))} | {traffic.requests:,} "
                f"| {traffic.most_at_once} | {share:.0%} |"
            )


def evict(files: list[Path]) -> None:
    for file in files:
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_all(files: list[Path]) -> None:
    def read(piece: tuple[Path, int, int]) -> None:
        file, start, stop = piece
        with file.open("rb", buffering=0) as opened:
            os.preadv(opened.fileno(), [pa.allocate_buffer(stop - start)], start)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(read, _pieces(files, 2**23)))


def _seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cold(scratch: Path) -> Iterator[str]:
    folder = scratch / "inputs"
    write_inputs(folder)
    os.sync()  # only pages that have been written out can be evicted
    yield "| features | cold job | warm job | cold read by 16 threads | over the larger |"
    yield "|---|---:|---:|---:|---:|"
    for case in CASES:
        files = case.files(folder)
        job = partial(run_as_new, case.job(folder, scratch / "out"), files)
        job()
        rounds = []
        for _ in range(5):
            evict(files)
            cold_job = _seconds(job)
            warm_job = _seconds(job)
            evict(files)
            rounds.append((cold_job, warm_job, _seconds(partial(read_all, files))))
        cold_job, warm_job, bare = map(statistics.median, zip(*rounds, strict=True))
        ratio = cold_job / max(warm_job, bare)
        yield f"| {case.label} | {_in_seconds(cold_job, warm_job, bare)} | {two_digits(ratio)} |"
