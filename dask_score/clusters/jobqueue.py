"""Workers from a SLURM, PBS, SGE or LSF queue, through dask-jobqueue."""

from __future__ import annotations

import inspect
import math
import os
import shlex
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dask_score.clusters import internals
from dask_score.clusters.settings import WORKER_SETTINGS, http_options, temporary_tls, tls_security
from dask_score.errors import InputError, RunError, counted, suggestion
from dask_score.job.config import Cluster
from dask_score.job.syntax import shown_key
from dask_score.job.values import as_list
from dask_score.storage import redact

LOG_FOLDER = "dask-score-workers"
_TLS_FOLDER = "~/.cache/dask-score"  # nodes share the home folder more often than any other
_LISTS = ("job_script_prologue", "job_extra_directives", "job_directives_skip", "worker_extra_args")
_OURS = {"n_workers": "workers", "dashboard_address": "dashboard", "host": "options.scheduler_options.host"}
_RESTART_SECONDS = 10.0  # a job's nanny gets this long to restart a worker that died


def queue_options(spec: Cluster, stack: ExitStack) -> dict[str, Any]:
    """The cluster class's arguments: the job's options, then the site's Dask configuration, then safe defaults."""
    import dask

    _check_names(spec)

    def chosen(name: str, default: Any = None) -> Any:
        site = dask.config.get(f"jobqueue.{spec.options.get('config_name', spec.type)}.{name}", None)
        if spec.options.get(name) is not None:
            return spec.options[name]
        return default if site is None else site

    options = {**spec.options, **{name: as_list(chosen(name, [])) for name in _LISTS}}
    # One process in a job, with a thread for each core: the kernels release the GIL.
    processes = options["processes"] = chosen("processes", 1)
    cores = options["cores"] = chosen("cores", processes)
    if not (isinstance(processes, int) and isinstance(cores, int) and 1 <= processes <= cores):
        raise InputError(
            "`cluster.options`: `cores` and `processes` must be whole numbers, with a core for each process."
        )
    if not spec.options.get("memory"):
        options["memory"] = spec.memory * processes if spec.memory else chosen("memory")
    if options["memory"] is None:
        raise InputError(f"A {spec.type} cluster needs `cluster.memory`, such as 4GiB, to ask the queue for.")
    options.setdefault("job_name", "dask-score-worker")
    options.setdefault("silence_logs", internals.SILENT)
    options["log_directory"] = chosen("log_directory", LOG_FOLDER)
    options["scheduler_options"] = {**http_options(spec), **chosen("scheduler_options", {})}
    no_dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options["worker_extra_args"] = [*no_dashboard, *options["worker_extra_args"]]
    settings = (f"DASK_{key.upper().replace('.', '__')}={value}" for key, value in WORKER_SETTINGS.items())
    options["python"] = " ".join(["env", *settings, chosen("python", shlex.quote(sys.executable))])
    if options.pop("security", True) is not False:
        folder = os.path.expanduser(os.path.expandvars(chosen("shared_temp_directory", _TLS_FOLDER)))
        tls = spec.tls or stack.enter_context(temporary_tls(os.path.abspath(folder)))
        for _, path in tls:
            if path and shlex.quote(path) != path:  # dask-jobqueue puts it in the script as it is
                raise InputError(
                    f"{path}: a TLS file's path must have no space or special character. "
                    "Move it, or set `cluster.options.shared_temp_directory`."
                )
        options |= {"security": tls_security(tls), "protocol": "tls://"}
    return options


def create(spec: Cluster, options: dict[str, Any]) -> Any:
    """A running scheduler without jobs."""
    cluster_class = _cluster_class(spec)
    command = shlex.split(cluster_class.job_cls.submit_command)[0]
    if not shutil.which(command):
        raise RunError(f"`{command}` is not on the PATH. Run on a host that can submit, or use `cluster.type: local`.")
    try:
        return cluster_class(**options)
    except (ValueError, TypeError) as error:
        raise InputError(f"`cluster.options`: dask-jobqueue refused them: {_first_line(error)}") from None
    except (RuntimeError, OSError) as error:
        raise RunError(f"The scheduler did not start: {_first_line(error)}. Check `cluster.options`.") from None


async def grow(cluster: Any, size: int) -> None:
    """As `scale`, but a failure to start is raised, where `scale` would only log it."""
    for _ in range(size - len(internals.jobs_of(cluster))):
        internals.add_job(cluster)
    await cluster


@contextmanager
def jobs_kept(cluster: Any, spec: Cluster, processes: int, say: Callable[[str], None]) -> Iterator[None]:
    """Submit the jobs, and another for each one whose workers have gone, as at the end of its walltime."""
    jobs = math.ceil((spec.workers or 1) / processes)
    try:
        cluster.sync(grow, cluster, jobs, callback_timeout=spec.timeout)
    except (RuntimeError, ValueError, OSError) as error:
        internals.mark_jobs_failed(cluster)
        answer = " ".join(str(error).rpartition("stderr:")[2].split()) or "no answer"
        raise RunError(f"The queue refused a worker's job: {redact(answer)[:300]}. Check `cluster.options`.") from None
    queue = str(spec.type).upper()
    say(f"Submitted {counted(jobs, f'{queue} job')} for workers.")
    last_seen: dict[str, float] = {}

    async def replace_ended() -> None:
        connected = internals.connected_workers(cluster)
        now = time.monotonic()
        for job, workers in internals.jobs_of(cluster).items():
            if connected.intersection(workers):
                last_seen[job] = now
        # A job that was never seen is still in the queue.
        if ended := [job for job, seen in last_seen.items() if now - seen > _RESTART_SECONDS]:
            say(f"Replacing {counted(len(ended), 'worker job')} that ended.")
            for job in ended:
                del last_seen[job]
                # Before the old one goes, so that its name is not used again: Dask would cancel that job too.
                internals.add_job(cluster)
            await cluster.scale_down(ended)
        await grow(cluster, jobs)

    def keep() -> None:
        pause = 1.0
        while not done.wait(pause):
            pause = 30.0
            with suppress(Exception):  # a queue that refuses now is asked again, less often
                cluster.sync(replace_ended)
                pause = 1.0

    done = threading.Event()
    keeper = threading.Thread(target=keep, name="dask-score job keeper", daemon=True)
    keeper.start()
    try:
        yield
    finally:
        done.set()
        keeper.join(_RESTART_SECONDS)


def _cluster_class(spec: Cluster) -> Any:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(f"A {spec.type} cluster needs dask-jobqueue. Install dask-score's `jobqueue` extra.") from None
    if on_ctrl_c is not None and signal.getsignal(signal.SIGINT) is not on_ctrl_c:
        signal.signal(signal.SIGINT, on_ctrl_c)  # the import makes Ctrl-C exit with status 0, as if the run were done
    return getattr(dask_jobqueue, f"{str(spec.type).upper()}Cluster")


def _check_names(spec: Cluster) -> None:
    """dask-jobqueue's own message for an unknown option prints the values of all the others."""
    cluster_class = _cluster_class(spec)
    classes = (cluster_class, cluster_class.job_cls, cluster_class.job_cls.__base__)
    valid = {name for one in classes for name in inspect.signature(one.__init__).parameters}
    valid -= {"self", "scheduler", "loop", "asynchronous", "job_kwargs", "base_class_kwargs"}
    for name in spec.options:
        if name in _OURS:
            raise InputError(f"`cluster.options.{name}`: use `cluster.{_OURS[name]}` instead.")
        if name not in valid:
            unknown = f"{cluster_class.__name__} has no option {shown_key(name)!r}"
            raise InputError(f"`cluster.options`: {unknown}.{suggestion(name, valid)}")
    if not isinstance(spec.options.get("scheduler_options") or {}, dict):
        raise InputError("`cluster.options.scheduler_options` must be a section of `key: value` lines.")


def _first_line(error: Exception) -> str:
    return redact(str(error).partition("\n")[0])
