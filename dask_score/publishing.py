"""From a pipeline that has scanned to the files of its output folder."""

from __future__ import annotations

import time
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any

from dask_score.engine.executor import Executor
from dask_score.engine.screening import Scan
from dask_score.output import record as records
from dask_score.output.folder import FORMAT_VERSION, MODEL, RECORD, OutputFolder, job_key
from dask_score.output.model_table import describe_search, model_table
from dask_score.output.results import Results, write_csv
from dask_score.output.table import RowMaker
from dask_score.pipeline import Pipeline
from dask_score.sources.inputs import Inputs
from dask_score.stats.study import Findings
from dask_score.storage import Location


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.seconds[phase] = now - self._last
        self._last = now


def describe_input(inputs: Inputs) -> dict[str, Any]:
    rows, columns = inputs.features.shape
    return {
        "fingerprint": inputs.fingerprint,
        "description": inputs.features.description,
        "samples": rows,
        "features": columns,
        "bytes": round(rows * columns * inputs.features.cell_bytes),
    }


def publish(
    pipeline: Pipeline,
    scan: Scan[Findings],
    executor: Executor,
    output: OutputFolder,
    identity: Mapping[str, Any],
    job: Mapping[str, Any],
    watch: Stopwatch,
) -> dict[str, Any]:
    """Write the tables and run.json, in place of any earlier ones, and return what run.json holds."""
    prepared, features, rule = pipeline.prepared, pipeline.inputs.features, pipeline.analysis.rule
    details = partial(pipeline.details, executor) if pipeline.analysis.select.details else None
    with output.publishing(identity) as draft:
        strips = (findings.outcomes for _, findings in pipeline.strips())
        summaries = Results(prepared.study.series, RowMaker(features), strips, rule, details).write(draft)
        if pipeline.search_rules is not None:
            models = model_table(pipeline.searches, features)
            write_csv(models.schema, [models], draft / MODEL)
        watch.lap("results")

        responses = {}
        for model in prepared.study.models:
            name = model.response.name
            records.complete_comparison(summaries[name], scan.seconds)
            responses[name] = records.describe_response(model, prepared) | summaries[name]
            if pipeline.search_rules is not None:
                responses[name]["stepwise"] = describe_search(
                    name, pipeline.searches[name], pipeline.search_rules, features
                )
        record = {
            "format_version": FORMAT_VERSION,
            "job_key": job_key(identity),
            "job": job,
            "input": describe_input(pipeline.inputs),
            "covariates": pipeline.inputs.covariates,
            "selection": {"adjust": rule.adjust, "alpha": rule.level, "top_k": rule.top_k, "direction": rule.direction},
            "responses": responses,
            "skipped_responses": prepared.skipped,
            "notes": pipeline.notes,
            "warnings": pipeline.warnings(summaries),
            "parts": scan.parts,
            "projected_memory": pipeline.plan.peak_bytes,
            "versions": records.versions(),
            "timings": watch.seconds | {"total": sum(watch.seconds.values())},
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        (draft / RECORD).write(f"{records.to_json(record)}\n".encode())
    return record


def try_report(output: Location, warnings: list[str]) -> None:
    try:
        from dask_score.report import write_report

        write_report(output)
    except Exception as error:
        warnings.append(
            f"The results are complete, but the report failed ({type(error).__name__}: {error}). "
            f"`dask-score report {output}` tries again."
        )
