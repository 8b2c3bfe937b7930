"""A screen of Python objects: the same steps as a job's, with nothing on disk."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa

from dask_score.clusters.cluster import check_workers, open_cluster
from dask_score.engine.executor import Distributed, Executor, Threads
from dask_score.engine.mapreduce import Checkpoints
from dask_score.engine.plan import Needs, Planner
from dask_score.engine.prepare import Request, prepare
from dask_score.engine.screening import Scan
from dask_score.job import config
from dask_score.job.load import test_names, validated
from dask_score.output.table import RowMaker
from dask_score.sources.memory import open_objects
from dask_score.stats import selection
from dask_score.stats.outcome import Outcome
from dask_score.stats.study import Findings


def screen_objects(
    X: Any,
    y: Any,
    covariates: Any,
    *,
    family: Any,
    event: Any,
    tests: Any,
    features: dict[str, Any],
    select: dict[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """The result table and the warnings. `features` and `select` hold keys of the job file's sections."""
    gaps, chosen = validated(config.Features, {"path": "X", **features}), validated(config.Select, select)
    inputs = open_objects(X, y, family=family, event=event, covariates=covariates, missing_value=gaps.missing_value)
    source, samples, warnings = inputs.features, inputs.samples, inputs.warnings
    responses = {name: (response.family, response.event) for name, response in inputs.responses.items()}
    request = Request(responses, inputs.covariates, test_names(tests), gaps.missing, source.missing_code)

    found: dict[int, Findings] = {}
    with open_cluster(config.Cluster(), lambda message: None) as client:
        if client is not None:
            check_workers(client, [])
        executor: Executor = Threads() if client is None else Distributed(client)
        prepared = prepare(request, samples, executor, Checkpoints())
        plan = Planner(source, Needs.of(prepared.study, samples, prepared.columns), executor, resumable=False).plan()
        scan = Scan(source, samples, prepared, plan, on_findings=found.__setitem__)
        scan.run(scan.works(), executor, Checkpoints())

    rule, rows, tables = selection.Rule(chosen.adjust, chosen.alpha, chosen.top_k), RowMaker(source), []
    for position, series in enumerate(prepared.study.series):
        outcome = Outcome.join([found[strip].outcomes[position] for strip in range(len(found))])
        tables.append(rows(series, 0, outcome, *selection.select(outcome.neg_log10_p, rule, series.model.count)))
    return pa.concat_tables(tables).to_pandas(use_threads=False), warnings + scan.warnings()
