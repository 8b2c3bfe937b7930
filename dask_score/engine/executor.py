"""Where tasks run: on Dask's threads, or on a `distributed` cluster. Either way, few are in flight at one time."""

from __future__ import annotations

import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import dask
import dask.threaded
import numpy as np
from threadpoolctl import ThreadpoolController

from dask_score.clusters.resources import granted_cores, granted_memory
from dask_score.errors import RunError, counted
from dask_score.sources.reading.fetching import LOOKAHEAD_BYTES, Lookahead

_GRAPH_TASKS = 64  # for each thread, in one graph
_UNLIMITED_WORKER_BYTES = 2**32  # what a worker that states no limit is taken to have
_KEPT_BYTES = 2**25  # of freed memory, for each thread
_HEADCOUNT_SECONDS = 2.0  # between counts of a cluster's workers
_thread = threading.local()


@dataclass(frozen=True)
class Task:
    """Arguments may be `Delayed`. `deliver` takes the result in the client's process, one task at a time."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    deliver: Callable[[Any], None]
    read_ahead: Callable[[], None] = lambda: None  # called while the task waits, if it will run in this process

    @property
    def is_lazy(self) -> bool:
        return any(dask.is_dask_collection(argument) for argument in self.arguments)


class _OneBlasThread:
    """Dask owns the cores. The limit is process-wide, so it holds until the last task in the process has ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_granted_memory = cache(granted_memory)
_controller = cache(ThreadpoolController)
_one_blas_thread = _OneBlasThread()


@cache
def _keep_freed_memory() -> None:
    """glibc gives freed memory back to the system, and a new array's pages then cost more than its values.

    Once a large array has been freed, it keeps up to twice that size at hand. Other allocators take no notice.
    """
    np.empty(_KEPT_BYTES // 2, dtype=np.uint8)


@contextmanager
def computing() -> Iterator[None]:
    _keep_freed_memory()
    # Features that cannot be tested pass through the arithmetic as NaN, and get a status afterwards.
    with _one_blas_thread, np.errstate(all="ignore"):
        yield


def _compute(function: Callable[..., Any], *arguments: Any) -> Any:
    with computing():
        return function(*arguments)


def stop_if_cancelled() -> None:
    """Long tasks call this now and then, so that Ctrl-C need not wait for them."""
    if getattr(_thread, "cancelled", None) is not None and _thread.cancelled.is_set():
        raise CancelledError


@dataclass
class Executor:
    """As it stands, it describes a cluster that is not running, which is enough to make a plan."""

    workers: int  # tasks that run at one time
    memory: int  # for each of them, in bytes
    memory_is_stated: bool
    shares_memory: bool  # tasks run in this process
    description: str

    @property
    def lookahead_bytes(self) -> int:
        """What waiting tasks may fetch. It comes out of the share of memory that a plan does not give to tasks."""
        return min(LOOKAHEAD_BYTES, self.workers * self.memory // 8) if self.shares_memory else 0

    def run(self, tasks: Iterable[Task]) -> None:
        raise NotImplementedError


def _configured_threads() -> int | None:
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    threads: int | None = dask.config.get("num_workers", None)
    return threads


def _call_in_order(calls: Sequence[Callable[[], None]], pool: ThreadPoolExecutor) -> None:
    """Dask starts independent tasks in descending order of their keys."""
    graph = {f"block-{len(calls) - index:06d}": (call,) for index, call in enumerate(calls)}
    dask.threaded.get(graph, list(graph), pool=pool)


class Threads(Executor):
    shares_memory = True

    def __init__(self, workers: int | None = None, memory: int | None = None) -> None:
        cores = granted_cores()
        self.workers = min(workers or _configured_threads() or cores, cores)
        self.memory = memory or _granted_memory() // self.workers
        self.memory_is_stated = memory is not None
        self.description = counted(self.workers, "thread")

    def run(self, tasks: Iterable[Task]) -> None:
        tasks = iter(tasks)
        lock = threading.Lock()
        cancelled = threading.Event()

        def work(task: Task, *arguments: Any) -> None:
            _thread.cancelled = cancelled
            with np.errstate(all="ignore"):
                result = task.function(*arguments)
                with lock:
                    task.deliver(result)

        with (
            computing(),
            ThreadPoolExecutor(self.workers, "dask-score") as pool,
            Lookahead(self.lookahead_bytes) as lookahead,
        ):
            try:
                while wave := list(itertools.islice(tasks, _GRAPH_TASKS * self.workers)):
                    with lookahead.queueing():
                        for task in wave:
                            task.read_ahead()
                    if any(task.is_lazy for task in wave):
                        lazy = [dask.delayed(partial(work, task), name="block")(*task.arguments) for task in wave]
                        dask.compute(*lazy, scheduler="threads", pool=pool)
                    elif len(wave) == 1:
                        (task,) = wave
                        task.deliver(task.function(*task.arguments))
                    else:
                        _call_in_order([partial(work, task, *task.arguments) for task in wave], pool)
            finally:
                cancelled.set()


class Distributed(Executor):
    shares_memory = False

    def __init__(self, client: Any, memory: int | None = None, patience: float = 600.0) -> None:
        self.client = client
        self.patience = patience
        workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        self.workers = max(1, sum(worker["nthreads"] for worker in workers))
        threads = max((worker["nthreads"] for worker in workers), default=1)
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        if memory:
            limits.append(memory)
        self.memory = min(limits, default=_UNLIMITED_WORKER_BYTES) // threads
        self.memory_is_stated = memory is not None
        self.description = counted(len(workers), "worker")

    def run(self, tasks: Iterable[Task]) -> None:
        from distributed import KilledWorker

        tasks = iter(tasks)
        running: dict[Any, Task] = {}  # by their futures
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        last_counted = last_staffed = time.monotonic()
        try:
            while True:
                # Enough to keep every thread busy, and for an adaptive cluster to see that it should grow.
                for task in itertools.islice(tasks, max(0, 2 * self.workers + 2 - len(running))):
                    future = self._submit(task)
                    running[future] = task
                    future.add_done_callback(finished.put)
                if not running:
                    return
                done = _drain(finished)
                with computing():
                    for future, result in zip(done, self.client.gather(done), strict=True):
                        running.pop(future).deliver(result)
                        future.release()
                if time.monotonic() - last_counted > _HEADCOUNT_SECONDS:
                    last_counted = time.monotonic()
                    threads = sum(self.client.nthreads().values())
                    self.workers = max(threads, 1)
                    if threads:
                        last_staffed = last_counted
                    elif last_counted - last_staffed > self.patience:
                        raise RunError(
                            f"The cluster has had no workers for {self.patience:g} s. Finished parts are kept: "
                            "start workers and run the job again."
                        )
        except KilledWorker as error:
            raise RunError(
                "Workers kept dying on one block, most likely for want of memory. Finished parts are kept: "
                "raise `cluster.memory` and run the job again."
            ) from error
        except CancelledError as error:
            raise RunError(
                "The scheduler was lost or cancelled the work. Finished parts are kept: run the job again."
            ) from error
        finally:
            with suppress(Exception):
                for future in running:
                    future.release()

    def _submit(self, task: Task) -> Any:
        if task.is_lazy:
            return self.client.compute(
                dask.delayed(partial(_compute, task.function), name="dask-score")(*task.arguments)
            )
        # As one opaque callable, so that Dask neither searches nor hashes the arguments.
        return self.client.submit(_Call(task.function, task.arguments), pure=False)


@dataclass(frozen=True, repr=False)
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    __name__ = "dask_score"

    def __call__(self) -> Any:
        return _compute(self.function, *self.arguments)


def _drain(finished: queue.SimpleQueue[Any]) -> list[Any]:
    done = []
    with suppress(queue.Empty):
        done.append(finished.get(timeout=0.5))
        while True:
            done.append(finished.get_nowait())
    return done
