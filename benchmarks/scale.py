"""Growth with size, and clusters. Every process binds to 127.0.0.1."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from distributed import Client

from benchmarks.measure import HEADER, peak_of_command, race, row, run_afresh, two_digits
from benchmarks.repeated import Repeated
from dask_score.clusters.resources import granted_cores
from dask_score.engine import plan


def _record(store: Repeated) -> dict[str, Any]:
    return json.loads((store.output / "run.json").read_text())


def _command(store: Repeated, **keys: Any) -> int:
    shutil.rmtree(store.output, ignore_errors=True)
    (store.folder / "job.yaml").write_text(json.dumps({**store.job, "report": False, **keys}))
    return peak_of_command("run", store.folder / "job.yaml")


def growth(scratch: Path) -> Iterator[str]:
    series = [
        ([(5_000_000, 40), (50_000_000, 40)], (1_000_000, 40), (100_000, 40)),
        ([(200_000, 2000), (2_000_000, 2000), (200_000, 20_000)], (200_000, 500), (10_000, 500)),
        ([(200, 1_000_000), (200, 10_000_000)], (200, 100_000), (200, 10_000)),
    ]
    yield "| samples × features | seconds | peak, MiB | projected, MiB |\n|---|---:|---:|---:|"
    for shapes, real, chunks in series:
        for shape in shapes:
            store = Repeated(scratch / "growth", shape, real, chunks)
            (timing,) = race(partial(_command, store), rounds=1)
            store.check()
            projected = _record(store)["projected_memory"]
            if timing.result > projected:
                raise AssertionError(f"{shape}: a peak of {timing.result} bytes is over the projected {projected}")
            cells = two_digits(timing.seconds), two_digits(timing.result / 2**20), two_digits(projected / 2**20)
            yield f"| {shape[0]:,} × {shape[1]:,} | {' | '.join(cells)} |"
            shutil.rmtree(store.folder)


def local_cluster(scratch: Path) -> Iterator[str]:
    store = Repeated(scratch, (1_000_000, 4000), (200_000, 2000), (10_000, 500), codec="zstd")
    threads, local = race(
        partial(_command, store), partial(_command, store, cluster={"type": "local", "workers": 2}), rounds=3
    )
    store.check()
    yield HEADER
    yield row("16 GB of zstd Zarr on a `local` cluster of two workers", local.seconds, "threads", threads.seconds)


@contextmanager
def _cluster(scratch: Path) -> Iterator[tuple[Client, psutil.Process]]:
    """A scheduler and one worker for each core, each a process of its own, with Dask's default spilling."""
    common = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        str(scratch / "scheduler.json"),
    ]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "2GiB", "--local-directory", str(scratch)]
    with ExitStack() as stack:
        processes = []
        for arguments in (["scheduler", "--port", "0"], *[worker] * granted_cores()):
            processes.append(
                stack.enter_context(
                    subprocess.Popen([sys.executable, "-m", "dask", *arguments, *common], stderr=subprocess.DEVNULL)
                )
            )
            stack.callback(processes[-1].terminate)
        client = stack.enter_context(Client(scheduler_file=str(scratch / "scheduler.json")))
        client.wait_for_workers(granted_cores(), timeout=60)
        yield client, psutil.Process(processes[0].pid)


def scheduler_cost(scratch: Path) -> Iterator[str]:
    """Blocks as wide as those of a large job but very short, so that what is left is the cost of a task."""
    shape, chunks = (200_000, plan._LARGE_BLOCK_WIDTH), (250, plan._LARGE_BLOCK_WIDTH)
    yield "| job | scheduler, ms a task | client, ms a task | a large job's task, s | cores kept busy |"
    yield "|---|---:|---:|---:|---:|"
    with _cluster(scratch) as (_, scheduler):
        for label, missing in (("plain", None), ("10 covariates, 1% missing", "mean")):
            store = Repeated(scratch / label, shape, (5000, shape[1]), chunks, missing=missing)
            processes = scheduler, psutil.Process()
            run_afresh(store.job)
            with patch.object(plan, "_BLOCK_BYTES", 10**6), patch.object(plan, "_BLOCK_HEIGHT", chunks[0]):
                before = [sum(process.cpu_times()[:2]) for process in processes]
                run_afresh(store.job)
                spent = np.subtract([sum(process.cpu_times()[:2]) for process in processes], before)
            store.check()
            costs = spent / _record(store)["parts"]["computed"]
            seconds = _longest_task_seconds(scratch / f"large {label}", missing)
            cells = map(two_digits, (*costs * 1000, seconds, seconds / costs.max()))
            yield f"| {label} | {' | '.join(cells)} |"


def _longest_task_seconds(folder: Path, missing: str | None) -> float:
    """The cells to which the planner lets a block grow, times a cell's measured time on one worker."""
    store = Repeated(folder, (10**6, 2000), (100_000, 1000), (10_000, 500), missing=missing)
    with patch.object(plan.Planner, "plan", autospec=True, side_effect=plan.Planner.plan) as planning:
        run_afresh(store.job)
    store.check()
    seconds = _record(store)["timings"]["scan"] * granted_cores()
    return float(planning.call_args.args[0].longest_cells * seconds / (store.shape[0] * store.shape[1]))


def _worker_facts(dask_worker: Any) -> tuple[int, int]:
    """The bytes ever spilled, and the peak memory."""
    import re

    spilled = sum(value for key, value in dask_worker.data.cumulative_metrics.items() if key == ("disk-write", "bytes"))
    return spilled, 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def terabyte(scratch: Path) -> Iterator[str]:
    cases = [
        ((2_000_000, 1000), (500_000, 500), (10_000, 500), "drop"),
        ((250_000, 10**6), (250_000, 1000), (10_000, 500), "mean"),
    ]
    yield "| samples × features | gaps | minutes | GB/s | tasks | worker peak, MiB | spilled | network |"
    yield "|---|---|---:|---:|---:|---:|---:|---:|"
    for shape, real, chunks, missing in cases:
        store = Repeated(scratch / "large", shape, real, chunks, missing=missing)
        with _cluster(scratch) as (client, _):
            sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            (timing,) = race(partial(run_afresh, store.job), rounds=1, warm=False)
            traffic = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent) / store.bytes
            spilled, peak = map(max, zip(*client.run(_worker_facts).values(), strict=True))
        store.check()
        cells = [
            two_digits(timing.seconds / 60),
            two_digits(store.bytes / timing.seconds / 1e9),
            two_digits(_record(store)["parts"]["computed"]),
            two_digits(peak / 2**20),
            f"{spilled:.0f} B",
            f"{two_digits(100 * traffic)}%",
        ]
        yield f"| {shape[0]:,} × {shape[1]:,} | `{missing}` | {' | '.join(cells)} |"
        shutil.rmtree(store.folder)
