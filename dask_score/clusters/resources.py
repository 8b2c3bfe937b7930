"""The cores and memory that this process may use: the least that the machine, a cgroup or a batch system grants."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Of SLURM, PBS Pro, Torque, SGE and LSF. The first that is set counts.
_CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")


def in_worker_task() -> bool:
    """Whether this thread is running a task of a `distributed` worker."""
    return hasattr(getattr(sys.modules.get("distributed.utils"), "thread_state", None), "key")


def granted_cores() -> int:
    if in_worker_task():
        return 1
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(max(1, quota[0] // quota[1]))
    return min([*limits, *_variables(*_CORE_VARIABLES)[:1]])


def granted_memory() -> int:
    """In bytes."""
    limits = [_machine_memory()]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    cores = [*_variables("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"), 1][0]
    mebibytes = _variables("SLURM_MEM_PER_NODE") or [each * cores for each in _variables("SLURM_MEM_PER_CPU")]
    return min(limits + [size * 2**20 for size in mebibytes])


def _machine_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return psutil.virtual_memory().total


def _variables(*names: str) -> list[int]:
    return _positive([os.environ.get(name, "") for name in names])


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
