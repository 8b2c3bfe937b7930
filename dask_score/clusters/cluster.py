"""The cluster that a job asks for: starting or reaching it, waiting for its workers, and checking them."""

from __future__ import annotations

import json
import os
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from dask_score.clusters import internals, jobqueue
from dask_score.clusters.forking import shielded_from_ctrl_c
from dask_score.clusters.resources import granted_cores, granted_memory
from dask_score.clusters.settings import LOCAL_SETTINGS, http_options, tls_security
from dask_score.errors import InputError, RunError, listing
from dask_score.job.config import Cluster
from dask_score.storage import Location, redact

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["check_workers", "granted_cores", "granted_memory", "open_cluster"]

Say = Callable[[str], None]

_PATIENCE = 2.0  # seconds before a wait is mentioned
_REMINDER = 60.0  # seconds between further mentions
_CLOSING_SECONDS = 20.0


@contextmanager
def open_cluster(spec: Cluster, say: Say) -> Iterator[Client | None]:
    """A client with workers, or None for threads. Closes what it started, and nothing else."""
    if spec.type in (None, "threads"):
        active = _active_client() if spec.type is None else None
        if active:
            _wait_for_workers(active, 1, spec, say, "of the active Dask client", "Scale the cluster up")
        yield active
        return
    with ExitStack() as stack:
        # Faults reach the user as one error. Dask's own logs would add tracebacks and the arguments of tasks.
        stack.enter_context(internals.silenced_logs())
        if spec.type == "local":
            yield _start_local(spec, say, stack)
        elif spec.type == "remote":
            yield _reach_remote(spec, say, stack)
        else:
            yield _start_queue(spec, say, stack)


def has_worker_processes(spec: Cluster) -> bool:
    """Whether `open_cluster` will give a client."""
    return bool(_active_client()) if spec.type is None else spec.type != "threads"


def check_workers(client: Client, probes: Sequence[Location]) -> None:
    """Refuse a cluster on which dask-score is absent or differs, or a worker of which cannot see the probes."""
    from dask_score import __version__

    # A function of the standard library, since one of ours would crash a worker that lacks the package.
    query = (pkgutil.resolve_name, "dask_score:__version__")
    found = {f"The worker {address}": answer for address, answer in client.run(*query, on_error="return").items()}
    try:
        found["The scheduler"] = client.run_on_scheduler(*query)  # it unpickles each task
    except Exception as error:
        found["The scheduler"] = error
    for process, answer in found.items():
        # Other errors say nothing of the version: a worker has left, or the scheduler may not run functions.
        if isinstance(answer, str | ImportError) and answer != __version__:
            version = f"dask-score {answer}" if isinstance(answer, str) else "no dask-score"
            raise RunError(
                f"{process} has {version}, and this process has {__version__}. "
                "Install the same version for the scheduler and every worker, and restart them."
            )
    # A worker that leaves meanwhile is no fault: its work would go to the others.
    answers = client.run(_first_unseen, list(probes), on_error="ignore")
    if blind := {address: fault for address, fault in answers.items() if fault}:
        raise InputError(
            f"{next(iter(blind.values()))} on {len(blind)} of {len(answers)} workers ({listing(blind, 2)}). "
            "Use a shared file system with the same path on every host, or a URL that the workers may read."
        )


async def _first_unseen(probes: list[Location]) -> str | None:
    import asyncio

    for probe in probes:
        try:
            # In a thread, so that slow storage does not stop the worker's heartbeat.
            if not await asyncio.to_thread(probe.exists):
                return f"{probe} cannot be seen"
        except Exception as error:
            reason = error if isinstance(error, InputError) else type(error).__name__
            return f"{probe} cannot be reached ({reason})"
    return None


def _active_client() -> Client | None:
    # A task that waited for tasks of its own would hold the thread that they need.
    if "distributed" not in sys.modules or internals.in_worker_task():
        return None
    from distributed import Client

    with suppress(ValueError):
        return Client.current()
    return None


def _start_local(spec: Cluster, say: Say, stack: ExitStack) -> Client:
    import dask
    from distributed import LocalCluster

    from dask_score.clusters import preload  # noqa: F401  (the client needs it too, and would now only wait)

    cores = granted_cores()
    workers = min(spec.workers or cores, cores)
    if workers < (spec.workers or 0):
        say(f"Starting {workers} of the {spec.workers} workers asked for: one for each core granted.")
    stack.enter_context(dask.config.set(LOCAL_SETTINGS))
    # Dask sets its workers' variables, such as OMP_NUM_THREADS, in this process too.
    for name in [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]:
        stack.callback(_restore_variable, name, os.environ.get(name))

    def create() -> Any:
        return LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=True,
            memory_limit=spec.memory or granted_memory() // workers,
            host="127.0.0.1",
            dashboard_address=None,  # and so the workers' HTTP ports follow `host`
            scheduler_kwargs=http_options(spec),
            silence_logs=internals.SILENT,
        )

    try:
        cluster, client = _own_cluster(create, spec, say, stack)
        cluster.sync(jobqueue.grow, cluster, workers, callback_timeout=spec.timeout)
    except (RuntimeError, OSError) as error:
        raise RunError(
            f"The local cluster did not start: {_reason(error)}. "
            'In a script, call dask_score under `if __name__ == "__main__":`; or use `cluster.type: threads`.'
        ) from error
    _wait_for_workers(client, workers, spec, say, "of the local cluster", "Use `cluster.type: threads`")
    return client


def _start_queue(spec: Cluster, say: Say, stack: ExitStack) -> Client:
    import dask

    # A task is not to blame when its worker's walltime ends.
    stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 10}))
    options = jobqueue.queue_options(spec, stack)
    cluster, client = _own_cluster(lambda: jobqueue.create(spec, options), spec, say, stack)
    stack.enter_context(jobqueue.jobs_kept(cluster, spec, options["processes"], say))
    remedy = (
        f"Look at the queue and at the logs in {os.path.abspath(options['log_directory'])}, "
        "check that the nodes can reach this host (`cluster.options.interface`)"
    )
    _wait_for_workers(client, 1, spec, say, f"from the {str(spec.type).upper()} queue", remedy)
    return client


def _own_cluster(create: Callable[[], Any], spec: Cluster, say: Say, stack: ExitStack) -> tuple[Any, Client]:
    from distributed import Client

    with shielded_from_ctrl_c():
        cluster = create()
        stack.callback(_close, cluster)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close, client)
    if spec.dashboard:
        say(f"Dashboard: http://127.0.0.1:{internals.dashboard_port(cluster)}/status")
    return cluster, client


def _reach_remote(spec: Cluster, say: Say, stack: ExitStack) -> Client:
    from distributed import Client, Security

    address = spec.address or _address_in_file(spec, say)
    if "://" not in address:
        scheme = "tls" if spec.tls else "tcp"
        address = f"{scheme}://{address}"
    shown = redact(address)
    if shown != address or not internals.has_host_and_port(address):
        raise InputError(f"The scheduler's address {shown!r} is not of the form tcp://host:8786 or tls://host:8786.")
    security: Any = tls_security(spec.tls) if spec.tls else Security()
    encrypted = address.startswith(("tls", "wss"))
    if encrypted and not security.tls_ca_file:
        raise InputError(f"{shown} speaks TLS. Give `cluster.tls` with its `ca_file`, `cert` and `key`.")
    if security.require_encryption and not encrypted:
        raise InputError(f"{shown} is not encrypted, but TLS is configured. Use tls://, or remove `cluster.tls`.")
    say(f"Connecting to the scheduler at {shown}, for up to {spec.timeout:g} s.")
    try:
        client = Client(address, security=security, timeout=spec.timeout, set_as_default=False)
    except OSError as error:
        trust = " and trusts these certificates" if encrypted else ""
        raise RunError(
            f"No connection to a scheduler at {shown}: {_reason(error)}. "
            f"Check that it runs there{trust}, or raise `cluster.timeout`."
        ) from error
    stack.callback(_close, client)
    _wait_for_workers(client, spec.workers or 1, spec, say, f"at {shown}", "Start them with `dask worker`")
    return client


def _address_in_file(spec: Cluster, say: Say) -> str:
    file = Location(str(spec.scheduler_file))
    for _ in _waiting(spec.timeout, say, lambda: f"the scheduler to write {file}"):
        # A scheduler that is starting may have written half of it.
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(file.read())["address"])
    raise RunError(
        f"{file} gave no scheduler's address within {spec.timeout:g} s. "
        "Start `dask scheduler --scheduler-file` with that path, or raise `cluster.timeout`."
    )


def _wait_for_workers(client: Client, wanted: int, spec: Cluster, say: Say, where: str, remedy: str) -> None:
    present = 0
    demand = None

    def awaited() -> str:
        return f"workers {where}: {present} of {wanted} needed to start"

    try:
        for _ in _waiting(spec.timeout, say, awaited):
            if (present := len(client.nthreads())) >= wanted:
                return
            # An adaptive cluster starts workers only when it has a task.
            demand = demand or client.submit(int, pure=False)
    except OSError as error:
        raise RunError(f"The scheduler was lost while waiting for workers {where}. Start it again.") from error
    if not present:
        raise RunError(f"No workers {where} within {spec.timeout:g} s. {remedy}, or raise `cluster.timeout`.")
    say(f"Starting with {present} of {wanted} workers; the others can join later.")


def _waiting(seconds: float, say: Say, awaited: Callable[[], str]) -> Iterator[None]:
    """Yield for each new attempt until the time is up, and say now and then what is awaited."""
    start = time.monotonic()
    next_word = _PATIENCE
    yield
    while (waited := time.monotonic() - start) < seconds:
        if waited >= next_word:
            say(f"Waiting up to {seconds - waited:.0f} s more for {awaited()}.")
            next_word += _REMINDER
        time.sleep(0.1)
        yield


def _close(resource: Any) -> None:
    # A fault in closing must hide neither finished results nor the error that ended the run.
    with suppress(Exception):
        resource.close(timeout=_CLOSING_SECONDS)


def _restore_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _reason(error: BaseException) -> str:
    return redact(str(error).strip().partition("\n")[0].rstrip(".")) or type(error).__name__
