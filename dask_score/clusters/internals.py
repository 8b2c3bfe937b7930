"""What we use of `distributed` beyond its documented interface. Each use has one function here, and a test."""

from __future__ import annotations

import logging
import sys
from contextlib import AbstractContextManager
from typing import Any

SILENT = logging.CRITICAL + 1


def in_worker_task() -> bool:
    """Whether this thread is running a task of a worker. It does not import `distributed` to find out."""
    utilities = sys.modules.get("distributed.utils")
    return utilities is not None and hasattr(getattr(utilities, "thread_state", None), "key")


def silenced_logs() -> AbstractContextManager[None]:
    from distributed.utils import silence_logging_cmgr

    return silence_logging_cmgr(SILENT)


def has_host_and_port(address: str) -> bool:
    from distributed.comm import get_address_host_port

    try:
        _, port = get_address_host_port(address, strict=True)
    except (ValueError, NotImplementedError):
        return False
    return bool(port < 2**16)


def dashboard_port(cluster: Any) -> int:
    return int(cluster.scheduler.http_server.port)


def add_job(cluster: Any) -> None:
    """It starts when the cluster is next awaited."""
    cluster.worker_spec.update(cluster.new_worker_spec())


def jobs_of(cluster: Any) -> dict[Any, list[str]]:
    """Each job, started or not, with the names that its workers have."""
    return {
        job: [f"{job}{suffix}" for suffix in description.get("group", [""])]
        for job, description in cluster.worker_spec.items()
    }


def connected_workers(cluster: Any) -> set[str]:
    """Their names. Call it on the cluster's event loop."""
    return {str(worker.name) for worker in cluster.scheduler.workers.values()}


def mark_jobs_failed(cluster: Any) -> None:
    """dask-jobqueue leaves the status of a job that the queue refused as it was, which stalls the cluster's closing."""
    from distributed import Status

    for job in cluster.workers.values():
        job.status = Status.failed
