"""A screen of Python objects: the same steps as a job's, with nothing on disk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from dask_score.clusters.cluster import check_workers, open_cluster
from dask_score.engine.executor import Distributed, Executor, Threads
from dask_score.engine.mapreduce import Checkpoints
from dask_score.engine.plan import Needs, Planner
from dask_score.engine.prepare import Request, prepare
from dask_score.engine.screening import Scan
from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.job.load import test_names, validated
from dask_score.output.table import RowMaker
from dask_score.sources.memory.features import open_features
from dask_score.sources.memory.samples import check_indexes, columns_of, open_samples
from dask_score.stats import selection
from dask_score.stats.outcome import Outcome
from dask_score.stats.study import Findings


def _responses(names: list[str], family: str | Mapping[str, Any], event: Any) -> dict[str, tuple[str, str | None]]:
    given: dict[str, Any] = (
        {str(name): value for name, value in family.items()}
        if isinstance(family, Mapping)
        else dict.fromkeys(names, family)
    )
    if not names or set(given) != set(names):
        raise InputError(
            f"y has the columns [{listing(names)}], but `family` names [{listing(given)}]. Give each response a family."
        )
    checked = {
        name: validated(config.Response, given[name] if isinstance(given[name], Mapping) else {"family": given[name]})
        for name in names
    }
    if event is not None and not any(response.family == "binomial" for response in checked.values()):
        raise InputError("Only a binomial response has an `event`. Remove it.")
    shared = None if event is None else str(event)
    return {
        name: (one.family, one.event or shared if one.family == "binomial" else None) for name, one in checked.items()
    }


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
    responses, adjusters = columns_of(y, "y", "y"), columns_of(covariates, "covariates", "covariate")
    if both := responses.keys() & adjusters.keys():
        raise InputError(f"{listing(both)} names both a response and a covariate. Rename or remove one.")
    request = Request(
        _responses(list(responses), family, event), list(adjusters), test_names(tests), gaps.missing, gaps.missing_value
    )
    check_indexes(X, responses | adjusters)
    warnings: list[str] = []
    source = open_features(X, gaps.missing_value, warnings)
    samples = open_samples(responses | adjusters, source.shape[0])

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
