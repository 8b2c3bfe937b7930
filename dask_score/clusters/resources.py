"""The cores and memory that this process may use: the least that the machine, a cgroup or a batch system grants."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from dask_score.clusters.internals import in_worker_task

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Of SLURM, PBS Pro, Torque, SGE and LSF. The first that is set counts.
_CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")


def granted_cores() -> int:
    if in_worker_task():
        return 1
    limits = [_machine_cores(), *_core_quotas()]
    if from_batch_system := _first_variable(*_CORE_VARIABLES):
        limits.append(from_batch_system)
    return min(limits)


@cache
def _core_quotas() -> list[int]:
    """They are read once, since every call of `screen` asks."""
    quotas = []
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            allowed, period = quota
            quotas.append(max(1, allowed // period))
    return quotas


def granted_memory() -> int:
    """In bytes."""
    limits = [_machine_memory()]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    if mebibytes := _first_variable("SLURM_MEM_PER_NODE"):
        limits.append(mebibytes * 2**20)
    elif mebibytes := _first_variable("SLURM_MEM_PER_CPU"):
        cores = _first_variable("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or 1
        limits.append(cores * mebibytes * 2**20)
    return min(limits)


def _machine_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _machine_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return psutil.virtual_memory().total


def _first_variable(*names: str) -> int | None:
    limits = _positive([os.environ.get(name, "") for name in names])
    return limits[0] if limits else None


def _numbers(*files: Path) -> list[int]:
    try:
        return _positive([word for file in files for word in file.read_text().split()])
    except OSError:
        return []


def _positive(words: list[str]) -> list[int]:
    """Leaves out "max", -1 and 0, which all mean no limit."""
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, since batch systems put the limit on a parent."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                path = Path(group.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / folder for folder in (path, *path.parents))
