"""A stepwise search among 2,000 features, of which 20 are true and have nine copies each, beside the lasso."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from benchmarks.measure import peak_of_command, race, run_afresh, two_digits

ROWS = 200_000
COLUMNS = 2_000
TRUE = 20
COPIES = 9
CORRELATION = 0.7
CHUNKS = (10_000, 200)
SLOPE = 0.2

# In a process of its own, for its peak memory. The penalty is the universal one, at which a null feature rarely
# enters: the standard deviation of its score, times √(2 log d). A search for the penalty would cost many such fits.
_LASSO = """
import json, re, sys, time
import numpy as np, pandas as pd, sklearn, zarr
from sklearn.linear_model import LogisticRegression

started = time.perf_counter()
X, y = zarr.open_array(sys.argv[1])[:], pd.read_parquet(sys.argv[2])["y"].to_numpy()
penalty = np.sqrt(len(y) * y.var() * 2 * np.log(X.shape[1]))
named = {} if tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8) else {"penalty": "l1"}
fit = LogisticRegression(C=1 / penalty, l1_ratio=1, solver="saga", tol=1e-2, random_state=0, **named).fit(X, y)
seconds = time.perf_counter() - started
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps({"seconds": seconds, "peak": peak, "kept": np.flatnonzero(fit.coef_[0]).tolist()}))
"""


def write_data(folder: Path, rows: int) -> np.ndarray:
    """Returns the true features. They and their copies are scattered over all chunks."""
    rng = np.random.default_rng(16)
    places = rng.choice(COLUMNS, (TRUE, 1 + COPIES), replace=False)
    true, copies = places[:, 0], places[:, 1:]
    slopes = SLOPE * rng.choice([-1, 1], TRUE)
    codec = zarr.codecs.ZstdCodec(level=1)
    array = zarr.create_array(folder / "x.zarr", shape=(rows, COLUMNS), dtype="f4", chunks=CHUNKS, compressors=codec)
    y = np.empty(rows, dtype=np.int8)
    for top in range(0, rows, CHUNKS[0]):
        band = rng.standard_normal((min(CHUNKS[0], rows - top), COLUMNS), dtype=np.float32)
        band[:, copies] = CORRELATION * band[:, true, None] + np.sqrt(1 - CORRELATION**2) * band[:, copies]
        array[top : top + len(band)] = band
        y[top : top + len(band)] = rng.logistic(size=len(band)) < band[:, true] @ slopes
    pd.DataFrame({"y": y}).to_parquet(folder / "samples.parquet")
    return true


def job_in(folder: Path, stepwise: bool) -> dict[str, Any]:
    return {
        "features": str(folder / "x.zarr"),
        "samples": str(folder / "samples.parquet"),
        "responses": {"y": "binomial"},
        "stepwise": stepwise,
        "report": False,
        "output": str(folder / ("searched" if stepwise else "screened")),
    }


def _peak(job: dict[str, Any], folder: Path) -> int:
    shutil.rmtree(job["output"])
    (folder / "job.yaml").write_text(json.dumps(job))
    return peak_of_command("run", folder / "job.yaml")


def against_the_lasso(scratch: Path) -> Iterator[str]:
    true = write_data(scratch, ROWS)
    screening, searching = job_in(scratch, stepwise=False), job_in(scratch, stepwise=True)
    screen, search = race(partial(run_afresh, screening), partial(run_afresh, searching), rounds=3)

    def row(work: str, seconds: float, peak: int, kept: Any) -> str:
        found = np.isin(true, kept).sum()
        times = f"{two_digits(seconds)} | {two_digits(seconds / screen.seconds)}"
        return f"| {work} | {times} | {two_digits(peak / 2**20)} | {found} | {len(kept) - found} |"

    yield f"| work | seconds | screens | peak, MiB | true features, of {TRUE} | others |"
    yield "|---|---:|---:|---:|---:|---:|"
    selected = pd.read_csv(screen.result / "selected.csv")["feature_index"]
    yield row("one screen", screen.seconds, _peak(screening, scratch), selected)
    model = pd.read_csv(search.result / "model.csv")["feature_index"]
    yield row("stepwise", search.seconds, _peak(searching, scratch), model)
    command = [sys.executable, "-c", _LASSO, screening["features"], screening["samples"]]
    lasso = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    yield row("scikit-learn's L1 logistic regression, one penalty", lasso["seconds"], lasso["peak"], lasso["kept"])
