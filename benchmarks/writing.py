"""`convert` with zarr-python's encoding of chunks, against the shortest way by hand."""

from __future__ import annotations

import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numcodecs
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import zarr

from benchmarks.measure import agree, race, two_digits
from dask_score.conversion.store import convert
from dask_score.conversion.zarr_writer import ArrayWriter

_by_library = ArrayWriter.encoded


def _by_hand(writer: ArrayWriter, values: np.ndarray) -> bytes:
    if values.ndim == 1:
        return _by_library(writer, values)
    if values.shape != writer.chunks:
        padded = np.zeros(writer.chunks, writer.dtype, "F")
        padded[: values.shape[0], : values.shape[1]] = values
        values = padded
    return numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE).encode(values.ravel("F"))


def _convert(source: Path, target: Path, encoded: Callable[..., bytes], spent: list[float]) -> None:
    shutil.rmtree(target, ignore_errors=True)
    started = time.process_time()
    with mock.patch.object(ArrayWriter, "encoded", encoded):
        convert(str(source), str(target))
    spent.append(time.process_time() - started)


def against_zarr_python(scratch: Path, rows: int = 200_000) -> Iterator[str]:
    X = np.random.default_rng(9).standard_normal((rows, 500), dtype=np.float32)
    np.save(scratch / "x.npy", X)
    table = pa.table({f"x{column}": X[:, column] for column in range(X.shape[1])})
    pq.write_table(table, scratch / "x.parquet", row_group_size=20_000, use_dictionary=False)
    pyarrow.csv.write_csv(table.slice(0, rows // 5), scratch / "x.csv")
    yield "| source | seconds by hand | zarr-python | ratio | processor seconds by hand | zarr-python | ratio |"
    yield "|---|---:|---:|---:|---:|---:|---:|"
    for name in ("x.npy", "x.parquet", "x.csv"):
        own_spent: list[float] = []
        library_spent: list[float] = []
        ours, library = race(
            partial(_convert, scratch / name, scratch / "ours", _by_hand, own_spent),
            partial(_convert, scratch / name, scratch / "library", _by_library, library_spent),
            rounds=7,
        )
        for target in ("ours", "library"):
            agree(zarr.open_array(scratch / target / "X", mode="r")[:100], X[:100], 1e-6)
        own, other = statistics.median(own_spent[1:]), statistics.median(library_spent[1:])
        cells = ours.seconds, library.seconds, ours.seconds / library.seconds, own, other, own / other
        yield f"| {name[1:]} | {' | '.join(map(two_digits, cells))} |"
