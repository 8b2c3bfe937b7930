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

import psutil
from distributed import Client

from benchmarks.measure import HEADER, peak_of_command, race, row, run_afresh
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
    yield "| samples × features | seconds | growth | peak, MiB | growth | projected, MiB |"
    yield "|---|---:|---:|---:|---:|---:|"
    for shapes, real, chunks in series:
        first = None
        for shape in shapes:
            store = Repeated(scratch / "growth", shape, real, chunks)
            (timing,) = race(partial(_command, store), rounds=3)
            store.check()
            projected, first = _record(store)["projected_memory"], first or timing
            if timing.result > projected:
                raise AssertionError(f"{shape}: a peak of {timing.result} bytes is over the projected {projected}")
            ratios = [
                f"{a / b:.2f}" * (timing is not first)
                for a, b in ((timing.seconds, first.seconds), (timing.result, first.result))
            ]
            cells = (
                f"{timing.seconds:.2f}",
                ratios[0],
                f"{timing.result / 2**20:.0f}",
                ratios[1],
                f"{projected / 2**20:.0f}",
            )
            yield f"| {shape[0]:,} × {shape[1]:,} | {' | '.join(cells)} |"
            shutil.rmtree(store.folder)


def local_cluster(scratch: Path) -> Iterator[str]:
    store = Repeated(scratch, (1_000_000, 4000), (200_000, 2000), (10_000, 500), codec="zstd")
    threads, local = race(
        partial(_command, store), partial(_command, store, cluster={"type": "local", "workers": 2}), rounds=5
    )
    store.check()
    yield HEADER
    yield row("16 GB of zstd Zarr on a `local` cluster of two workers", local.seconds, "threads", threads.seconds, 1.15)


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
    """Many tiny blocks, so that what is left is the cost of a task."""
    store = Repeated(scratch, (2_000_000, 250), (20_000, 250), (1000, 250))
    with _cluster(scratch) as (_, scheduler):
        run_afresh(store.job)
        with patch.object(plan, "_BLOCK_BYTES", 10**6):
            processes = {"scheduler": scheduler, "client, which merges and commits the parts": psutil.Process()}
            before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
            run_afresh(store.job)
            spent = {name: sum(process.cpu_times()[:2]) - before[name] for name, process in processes.items()}
    store.check()
    yield "| process | processor time for a task, ms |\n|---|---:|"
    yield from (
        f"| {name} | {1000 * seconds / _record(store)['parts']['computed']:.2f} |" for name, seconds in spent.items()
    )


def _worker_facts(dask_worker: Any) -> tuple[int, int]:
    """The bytes ever spilled, and the peak memory."""
    import re

    spilled = sum(value for key, value in dask_worker.data.cumulative_metrics.items() if key == ("disk-write", "bytes"))
    return spilled, 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def terabyte(scratch: Path) -> Iterator[str]:
    pairs = [
        ([(250_000, 10_000), (250_000, 1_000_000)], (250_000, 1000), (10_000, 500)),
        ([(10**7, 250), (10**9, 250)], (10**6, 250), (20_000, 250)),
    ]
    yield "| samples × features | GB | seconds | GB/s | against 10 GB | tasks | worker peak, MiB | spilled | network |"
    yield "|---|---:|---:|---:|---:|---:|---:|---:|---:|"
    for shapes, real, chunks in pairs:
        rates = []
        with _cluster(scratch) as (client, _):
            for shape in shapes:
                store = Repeated(scratch / "large", shape, real, chunks)
                small, sent = not rates, psutil.net_io_counters(pernic=True)["lo"].bytes_sent
                runs = 6 if small else 1
                (timing,) = race(partial(run_afresh, store.job), rounds=runs - small, warm=small)
                traffic = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent) / runs / store.bytes
                store.check()
                spilled, peak = map(max, zip(*client.run(_worker_facts).values(), strict=True))
                rates.append(store.bytes / timing.seconds / 1e9)
                cells = [
                    f"{store.bytes / 1e9:,.0f}",
                    f"{timing.seconds:.3g}",
                    f"{rates[-1]:.2f}",
                    f"{rates[-1] / rates[0]:.2f}" * (not small),
                ]
                cells += [
                    f"{_record(store)['parts']['computed']:,}",
                    f"{peak / 2**20:.0f}",
                    f"{spilled:.0f} B",
                    f"{traffic:.3%}",
                ]
                yield f"| {shape[0]:,} × {shape[1]:,} | {' | '.join(cells)} |"
                shutil.rmtree(store.folder)
