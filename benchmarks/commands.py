"""Start-up, the report and `convert`."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import zarr

import dask_score
from benchmarks.measure import HEADER, agree, peak_of_command, race, row, two_digits
from dask_score.report import write_report
from dask_score.simulate import simulate
from dask_score.storage import Location


def _python(*arguments: Any) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def _run_again(job: Path) -> None:
    shutil.rmtree(job.with_name("results"), ignore_errors=True)
    _python("-m", "dask_score", "run", job)


def commands(scratch: Path) -> Iterator[str]:
    tiny = simulate(str(scratch / "tiny"), rows=500, features=20, signals=2)

    imports, usage, job = race(
        partial(_python, "-c", "import dask.array, zarr, numba"),
        partial(_python, "-m", "dask_score", "--help"),
        partial(_run_again, tiny),
    )
    yield HEADER
    yield row("`--help`", usage.seconds, "`import dask.array, zarr, numba`", imports.seconds)
    yield row("a job of 500 × 20, with its report", job.seconds, "that import", imports.seconds)

    outputs = [dask_score.run(simulate(str(scratch / str(d)), rows=200, features=d)) for d in (1_000_000, 1000)]
    large, small = race(*(partial(write_report, Location(str(output))) for output in outputs))
    size = (Path(outputs[0]) / "report.html").stat().st_size
    yield row(f"the report of 1,000,000 features ({size / 1e3:.0f} kB)", large.seconds, "that of 1,000", small.seconds)

    jobs = [simulate(str(scratch / f"wide-{d}"), rows=1000, features=d, format="parquet") for d in (50_000, 5000)]
    wide, narrow = race(*(partial(_run_again, job) for job in jobs), rounds=3)
    yield row("a job on Parquet of 1,000 × 50,000", wide.seconds, "1,000 × 5,000", narrow.seconds)

    values = np.random.default_rng(5).standard_normal((10_000, 200)).round(6)
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(list(values.T), [f"x{j}" for j in range(200)]), text)
    header, _, body = text.getvalue().to_pybytes().partition(b"\n")
    for gigabytes in (0.1, 1):
        source, store = scratch / "table.csv", scratch / "table.zarr"
        with source.open("wb") as file:
            file.writelines([header, b"\n", *[body] * round(gigabytes * 1e9 / len(body))])
        ours, bare = race(
            partial(peak_of_command, "convert", source, store, "--overwrite"),
            partial(
                _python,
                "-c",
                "import sys, pyarrow.csv as csv; [len(batch) for batch in csv.open_csv(sys.argv[1])]",
                source,
            ),
            rounds=3,
        )
        agree(zarr.open_array(store / "X", mode="r")[-len(values) :], values, 1e-15)
        work = f"`convert` of a {gigabytes:g} GB CSV (peak {two_digits(ours.result / 2**20)} MiB)"
        yield row(work, ours.seconds, "pyarrow's streaming read, as a process too", bare.seconds)
