"""The pipeline on a job's files, with an output folder that keeps its parts: `run` and `plan`."""

from __future__ import annotations

import errno
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.utils import format_bytes

from dask_score.clusters.cluster import has_worker_processes
from dask_score.engine.executor import Executor, Threads
from dask_score.engine.preparation.prepare import Prepared
from dask_score.engine.screening import Shard
from dask_score.errors import InputError, RunError
from dask_score.job.config import FAMILIES_TAKING, Cluster, Job, Response
from dask_score.job.load import describe_job, reading_identity
from dask_score.output import record as records
from dask_score.output.folder import OutputFolder
from dask_score.output.parts import Parts
from dask_score.pipeline import Analysis, Pipeline, connected
from dask_score.progress import Progress
from dask_score.publishing import Stopwatch, describe_input, publish, try_report
from dask_score.sources.inputs import Inputs, open_inputs
from dask_score.storage import Location

_HELD_SAMPLE_BYTES = 192 * 2**20
_SENT_SAMPLE_BYTES = 8 * 2**20  # held samples travel with each task, so workers read larger ones for themselves
_MOST_RESPONSE_LINES = 10


def _open(job: Job, base: Location, staging: Location) -> Inputs:
    most = _SENT_SAMPLE_BYTES if has_worker_processes(job.cluster) else _HELD_SAMPLE_BYTES
    return open_inputs(job, base, staging, min(most, (job.cluster.memory or 2**40) // 8))


def job_identity(job: Job, inputs: Inputs) -> dict[str, Any]:
    """All that the parts depend on. Its form is a part of the stored format, and its digest names their folder.

    What a job does not use is left out, so that a new key keeps old parts valid.
    """
    robust = "robust" if job.variance == "robust" and inputs.weights is None and inputs.groups is None else None
    return {
        "input": inputs.fingerprint,
        **reading_identity(job),
        "responses": {name: _response_identity(response) for name, response in inputs.responses.items()},
        "covariates": inputs.covariates,
        "tests": job.tests,
        **_given(weights=inputs.weights, groups=inputs.groups, variance=robust),
    }


def _response_identity(response: Response) -> list[Any]:
    options = _given(**{option: getattr(response, option) for option in FAMILIES_TAKING})
    return [response.family, response.event, options] if options else [response.family, response.event]


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None and value is not False}


def _input_line(inputs: Inputs) -> str:
    (rows, columns), size = inputs.features.shape, format_bytes(describe_input(inputs)["bytes"])
    return f"{rows:,} samples × {columns:,} features, {size} ({inputs.features.description})"


def _response_lines(prepared: Prepared) -> list[str]:
    lines, models = [], prepared.study.models
    for model in models[:_MOST_RESPONSE_LINES]:
        facts = records.describe_response(model, prepared)
        line = f"{model.response.name}: {facts['family']}, {facts['n']:,} samples"
        if facts["levels"]:
            line += f" ({', '.join(f'{count:,} {level!r}' for level, count in facts['levels'].items())})"
        if facts["status"]:
            line += f" ({facts['events']:,} events, {facts['censored']:,} censored)"
        if facts["groups"]:
            line += f" in {facts['groups']:,} groups"
        if facts["event"]:
            line += f"; the event is {facts['event']!r}"
        lines.append(f"{line}; robust variance" if model.samples.robust else line)
    if len(models) > _MOST_RESPONSE_LINES:
        lines.append(f"and {len(models) - _MOST_RESPONSE_LINES:,} more responses")
    return lines


def plan_job(job: Job, base: Location, progress: Progress) -> list[tuple[str, str]]:
    """Check the job and fit its null models here, without a cluster and without changing the output."""
    output = OutputFolder(Location(job.output, job.storage_options))
    output.check_is_ours()
    threads = Threads(job.cluster.workers, job.cluster.memory)
    executor: Executor = threads
    if job.cluster.type not in (None, "threads"):
        workers, description = job.cluster.workers or threads.workers, f"{job.cluster.type} cluster"
        executor = Executor(workers, threads.memory, threads.memory_is_stated, False, description)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = _open(job, base, Location(scratch))
        identity = job_identity(job, inputs)
        parts = Parts(output.parts_folder(identity), progress.note, read_only=True)
        pipeline = Pipeline(inputs, Analysis.of(job), parts, progress)
        pipeline.set_up(executor, fitting_on=threads)
    for note in pipeline.notes:
        progress.note(note)
    progress.warn(pipeline.warnings())
    done = _parts_done(parts, pipeline)
    if changes := output.changes(identity):
        done = f"none: the output holds a job whose {' and '.join(changes)} differed, so a run needs --overwrite"
    return [
        ("input", _input_line(inputs)),
        *(("response", line) for line in _response_lines(pipeline.prepared)),
        ("tests", ", ".join(job.tests)),
        ("workers", f"{executor.description}, {format_bytes(executor.memory)} each"),
        *pipeline.plan.describe(),
        ("parts done", done),
        ("output", str(output.location)),
    ]


def _parts_done(parts: Parts, pipeline: Pipeline) -> str:
    grid = pipeline.plan.grid
    names, down = list(map(grid.strip_name, range(grid.strips))), len(pipeline.data.row_blocks(grid))
    strips = sum(map(parts.is_finished, names))
    blocks = sum(down if parts.is_finished(name) else parts.scanned_blocks(name) for name in names)
    return f"{blocks:,} of {grid.strips * down:,} blocks scanned, {strips:,} of {grid.strips:,} strips finished"


@contextmanager
def _explaining_full_disk(output: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise RunError(
            f"No space is left for {output}. Finished parts are kept: make room and run the job again."
        ) from error


def _cluster_for(job: Job, pipeline: Pipeline, parts: Parts) -> Cluster:
    """Where only the selection is left, that is not worth a wait in a queue."""
    setup = pipeline.stored_setup
    if setup is None or job.stepwise is not None or job.select.details:
        return job.cluster
    is_scanned = all(parts.is_finished(setup.grid.strip_name(strip)) for strip in range(setup.grid.strips))
    return job.cluster.model_copy(update={"type": "threads"}) if is_scanned else job.cluster


def run_job(
    job: Job, base: Location, progress: Progress, shard: Shard | None = None, overwrite: bool = False
) -> dict[str, Any] | None:
    """Run or resume the job, and return what run.json holds. A shard leaves only parts, and returns nothing."""
    watch, output = Stopwatch(), OutputFolder(Location(job.output, job.storage_options))
    with _explaining_full_disk(output.location), output.claimed(shard is not None, progress.note), ExitStack() as stack:
        inputs = _open(job, base, output.staging)
        identity = job_identity(job, inputs)
        parts = Parts(stack.enter_context(output.begun(identity, overwrite)), progress.note)
        pipeline = Pipeline(inputs, Analysis.of(job), parts, progress)
        for line in (_input_line(inputs), *inputs.notes):
            progress.note(line)
        watch.lap("open")

        with ExitStack() as cluster:
            executor = cluster.enter_context(connected(_cluster_for(job, pipeline, parts), inputs, progress))
            watch.lap("cluster")
            pipeline.set_up(executor, shards=1 if shard is None else shard[1])
            for line in (*_response_lines(pipeline.prepared), *pipeline.prepared.notes):
                progress.note(line)
            watch.lap("null_models")
            scan = pipeline.scan(executor, shard)
            watch.lap("scan")
            if shard is not None:
                progress.warn(inputs.warnings)
                return None
            if job.stepwise is not None:
                pipeline.search(executor)
                watch.lap("stepwise")
            if not job.select.details:
                cluster.close()  # writing the results needs no workers
            record = publish(pipeline, scan, executor, output, identity, describe_job(job), watch)
        output.staging.remove()
        if job.report:
            try_report(output.location, record["warnings"])
    _check_something_was_tested(record["responses"], output.location)
    return record


def _check_something_was_tested(responses: dict[str, Any], output: Location) -> None:
    """After the results are written, since they give each feature's status."""
    if len(records.responses_without_a_test(responses)) == len(responses):
        why = records.why_untested(next(iter(responses.values())))
        raise InputError(f"No feature could be tested. {why} The results in {output} give each feature's status.")
