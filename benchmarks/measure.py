"""Timing, memory, and the rows of a table."""

from __future__ import annotations

import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import dask_score
from dask_score.clusters.resources import granted_cores

HEADER = "| work | seconds | against | seconds | ratio |\n|---|---:|---|---:|---:|"


@dataclass(frozen=True)
class Timing:
    seconds: float
    result: Any


def race(*ways: Callable[[], Any], rounds: int = 7, warm: bool = True) -> list[Timing]:
    """The median time of each way. They take turns, so that drift in the machine's speed hits them all."""
    seconds: list[list[float]] = [[] for _ in ways]
    results: list[Any] = [None] * len(ways)
    os.sync()  # so that no write-back of the data just made runs beside the timings
    for _ in range(rounds + warm):
        for index, way in enumerate(ways):
            results[index] = None
            started = time.perf_counter()
            results[index] = way()
            seconds[index].append(time.perf_counter() - started)
    return [Timing(statistics.median(times[warm:]), result) for times, result in zip(seconds, results, strict=True)]


def two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    decimals = 1 - math.floor(math.log10(abs(rounded))) if rounded else 0
    return f"{rounded:,.{max(decimals, 0)}f}"


def row(work: str, seconds: float, peer: str, peer_seconds: float) -> str:
    ratio = seconds / peer_seconds
    return f"| {work} | {two_digits(seconds)} | {peer} | {two_digits(peer_seconds)} | {two_digits(ratio)} |"


def on_all_cores(function: Callable[[Any], Any], pieces: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(granted_cores()) as pool:
        return list(pool.map(function, pieces))


def agree(got: Any, want: Any, rtol: float = 1e-7) -> None:
    np.testing.assert_allclose(got, want, rtol=rtol, atol=rtol, equal_nan=False)


def run_afresh(job: Mapping[str, Any]) -> Path:
    shutil.rmtree(job["output"], ignore_errors=True)
    return Path(dask_score.run({"report": False, **job}))


_WITH_PEAK = """
import atexit, re, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
from dask_score.cli.commands import main
main()
"""


def peak_of_command(*arguments: Any) -> int:
    """Run `dask-score` with these arguments, and return its peak resident memory in bytes."""
    ran = subprocess.run(
        [sys.executable, "-c", _WITH_PEAK, *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if ran.returncode:
        raise RuntimeError(ran.stderr)
    return 1024 * int(ran.stdout.split()[-1])
