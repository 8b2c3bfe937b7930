"""A head start for the command's local cluster: its workers fork from one process that has done their imports."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def shielded_from_ctrl_c() -> Iterator[None]:
    """Threads and processes started here, and those that they start, leave Ctrl-C to the client, which closes them."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its first start would lift the shield
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_fork_server() -> None:
    """Call it early, so that its imports overlap the client's own.

    It keeps the environment of this moment for the life of the process, which suits the command but not a library.
    """
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    import dask

    forkserver.set_forkserver_preload(["dask_score.clusters.preload"])
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with shielded_from_ctrl_c():
        forkserver.ensure_running()
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
