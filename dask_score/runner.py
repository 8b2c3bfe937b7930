"""A job from start to end: sources → plan → null models → scan → selection → output."""

from __future__ import annotations

import errno
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from typing import Any

from dask.utils import format_bytes

from dask_score.clusters.cluster import check_workers, open_cluster
from dask_score.engine.executor import Distributed, Executor, Threads
from dask_score.engine.mapreduce import Checkpoints
from dask_score.engine.plan import Layout, Needs, Planner
from dask_score.engine.prepare import Prepared, Request, prepare
from dask_score.engine.screening import Scan
from dask_score.errors import RunError
from dask_score.job.config import Job
from dask_score.job.load import describe_job, reading_identity
from dask_score.output import record as records
from dask_score.output.folder import FORMAT_VERSION, RECORD, OutputFolder, job_key
from dask_score.output.parts import Parts
from dask_score.output.results import Results
from dask_score.output.table import RowMaker
from dask_score.progress import Progress
from dask_score.sources.inputs import Inputs, open_inputs
from dask_score.stats.selection import Rule
from dask_score.storage import Location

_HELD_SAMPLE_BYTES = 192 * 2**20
_SETUP = "setup"


def _open(job: Job, base: Location, staging: Location) -> Inputs:
    return open_inputs(job, base, staging, min(_HELD_SAMPLE_BYTES, (job.cluster.memory or 2**40) // 8))


def _request(job: Job, inputs: Inputs) -> Request:
    responses = {name: (response.family, response.event) for name, response in inputs.responses.items()}
    return Request(responses, inputs.covariates, job.tests, job.features.missing, inputs.features.missing_code)


def _planner(inputs: Inputs, prepared: Prepared, executor: Executor) -> Planner:
    needs = Needs.of(prepared.study, inputs.samples, prepared.columns)
    return Planner(inputs.features, needs, executor, resumable=True)


def _identity(job: Job, inputs: Inputs) -> dict[str, Any]:
    """All that the parts depend on. Keys at their defaults are left out, so that a new key keeps old parts valid."""
    return {
        "input": inputs.fingerprint,
        **reading_identity(job),
        "responses": _request(job, inputs).responses,
        "covariates": inputs.covariates,
        "tests": job.tests,
    }


def _describe_input(inputs: Inputs) -> dict[str, Any]:
    features, (rows, columns) = inputs.features, inputs.features.shape
    size = round(rows * columns * features.cell_bytes)
    return {
        "fingerprint": inputs.fingerprint,
        "description": features.description,
        "samples": rows,
        "features": columns,
        "bytes": size,
    }


def _input_line(inputs: Inputs) -> str:
    (rows, columns), size = inputs.features.shape, format_bytes(_describe_input(inputs)["bytes"])
    return f"{rows:,} samples × {columns:,} features, {size} ({inputs.features.description})"


def _response_lines(prepared: Prepared, most: int = 10) -> list[str]:
    lines = []
    for model in prepared.study.models[:most]:
        facts = records.describe_response(model, prepared)
        counts = ", ".join(f"{count:,} {level!r}" for level, count in (facts["levels"] or {}).items())
        event = f"; the event is {facts['event']!r}" if facts["event"] else ""
        lines.append(
            f"{model.response.name}: {facts['family']}, {facts['n']:,} samples{f' ({counts})' * bool(counts)}{event}"
        )
    rest = len(prepared.study.models) - most
    return lines + [f"and {rest:,} more responses"] * (rest > 0)


def plan_job(job: Job, base: Location, progress: Progress) -> list[tuple[str, str]]:
    """Check the job and fit its null models here, without a cluster and without writing to the output."""
    output = OutputFolder(Location(job.output, job.storage_options))
    output.check_is_ours()
    threads = Threads(job.cluster.workers, job.cluster.memory)
    executor: Executor = threads
    if job.cluster.type not in (None, "threads"):
        executor = Executor(
            job.cluster.workers or threads.workers,
            threads.memory,
            threads.memory_is_stated,
            False,
            f"{job.cluster.type} cluster",
        )
    with tempfile.TemporaryDirectory() as scratch:
        inputs = _open(job, base, Location(scratch))
        identity = _identity(job, inputs)
        parts = Parts(output.parts_folder(identity), progress.note)
        prepared, stored = parts.load(_SETUP) or (
            prepare(_request(job, inputs), inputs.samples, threads, Checkpoints()),
            None,
        )
        plan = _planner(inputs, prepared, executor).plan(stored)
    for note in (*inputs.notes, *prepared.notes):
        progress.note(note)
    progress.warn([*inputs.warnings, *Scan(inputs.features, inputs.samples, prepared, plan).warnings()])
    done = _parts_done(parts, plan.layout)
    if changes := output.changes(identity):
        done = f"none: the output holds a job whose {' and '.join(changes)} differed, so a run needs --overwrite"
    return [
        ("input", _input_line(inputs)),
        *(("response", line) for line in _response_lines(prepared)),
        ("tests", ", ".join(job.tests)),
        ("workers", f"{executor.description}, {format_bytes(executor.memory)} each"),
        *plan.describe(),
        ("parts done", done),
        ("output", str(output.location)),
    ]


def _parts_done(parts: Parts, layout: Layout) -> str:
    names = [(name, parts.names(name)) for name in layout.strip_names]
    strips = sum(name in found for name, found in names)
    blocks = sum(
        layout.row_blocks if name in found else sum(f"{name}.0-" in part for part in found) for name, found in names
    )
    total = layout.strips * layout.row_blocks
    return f"{blocks:,} of {total:,} blocks scanned, {strips:,} of {layout.strips:,} strips finished"


class _Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.seconds[phase], self._last = now - self._last, now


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


def run_job(
    job: Job, base: Location, progress: Progress, shard: tuple[int, int] | None = None, overwrite: bool = False
) -> dict[str, Any] | None:
    """Run or resume the job, and return what run.json holds. A shard leaves only parts, and returns nothing."""
    watch, output = _Stopwatch(), OutputFolder(Location(job.output, job.storage_options))
    with _explaining_full_disk(output.location), output.claimed(shard is not None, progress.note), ExitStack() as stack:
        inputs = _open(job, base, output.staging)
        identity = _identity(job, inputs)
        parts = Parts(stack.enter_context(output.begun(identity, overwrite)), progress.note)
        for line in (_input_line(inputs), *inputs.notes):
            progress.note(line)
        watch.lap("open")
        scan = _scan(job, inputs, parts, progress, shard, watch)
        warnings = [*inputs.warnings, *(scan.warnings() if shard is None else ())]
        if shard is not None:
            progress.warn(warnings)
            return None

        rule, study = Rule(job.select.adjust, job.select.alpha, job.select.top_k), scan.prepared.study
        with output.publishing(identity) as draft:
            results = Results(study.series, RowMaker(inputs.features), parts, scan.plan.layout.strip_names, rule)
            summaries = results.write(draft)
            watch.lap("results")
            warnings += records.untested_features(summaries)
            for summary in summaries.values():
                records.complete_comparison(summary, scan.seconds)
            record = {
                "format_version": FORMAT_VERSION,
                "job_key": job_key(identity),
                "job": describe_job(job),
                "input": _describe_input(inputs),
                "covariates": inputs.covariates,
                "selection": {"adjust": rule.adjust, "alpha": rule.level, "top_k": rule.top_k},
                "responses": {
                    model.response.name: records.describe_response(model, scan.prepared)
                    | summaries[model.response.name]
                    for model in study.models
                },
                "notes": [*inputs.notes, *scan.prepared.notes],
                "warnings": warnings,
                "parts": scan.parts,
                "projected_memory": scan.plan.peak_bytes,
                "versions": records.versions(),
                "timings": watch.seconds | {"total": sum(watch.seconds.values())},
                "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            }
            (draft / RECORD).write(f"{records.to_json(record)}\n".encode())
        output.staging.remove()
        if job.report:
            _try_report(output.location, warnings)
    return record


def _scan(
    job: Job, inputs: Inputs, parts: Parts, progress: Progress, shard: tuple[int, int] | None, watch: _Stopwatch
) -> Scan:
    setup, spec = parts.load(_SETUP), job.cluster
    if setup and all(name in parts.names(name) for name in setup[1].strip_names):
        # Only the selection is left, which is not worth a wait in a queue.
        spec = spec.model_copy(update={"type": "threads"})
    with open_cluster(spec, progress.note) as client:
        executor: Executor = Threads(spec.workers, spec.memory)
        if client is not None:
            check_workers(client, inputs.probes)
            executor = Distributed(client, spec.memory, spec.timeout)
        watch.lap("cluster")

        if setup is None:
            prepared = prepare(_request(job, inputs), inputs.samples, executor, parts)
            setup = parts.agree(_SETUP, (prepared, _planner(inputs, prepared, executor).plan().layout))
        prepared, layout = setup
        for line in (*_response_lines(prepared), *prepared.notes):
            progress.note(line)
        watch.lap("null_models")

        plan = _planner(inputs, prepared, executor).plan(layout)
        scan = Scan(inputs.features, inputs.samples, prepared, plan, progress.advance)
        works = scan.works(shard)
        with progress.tracking(sum(map(scan.size, works)), f"{', '.join(job.tests)} on {executor.description}"):
            scan.run(works, executor, parts)
        watch.lap("scan")
    return scan


def _try_report(output: Location, warnings: list[str]) -> None:
    try:
        from dask_score.report import write_report

        write_report(output)
    except Exception as error:
        warnings.append(
            f"The results are complete, but the report failed ({type(error).__name__}: {error}). "
            f"`dask-score report {output}` tries again."
        )
