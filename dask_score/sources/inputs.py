"""Open a job's inputs: its features, and the columns of its samples row for row with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError, as_yaml
from dask_score.job import config
from dask_score.sources.annotations.features import with_annotations
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.columns import Columns
from dask_score.sources.features.categorical import features_with_levels
from dask_score.sources.features.missing_codes import with_missing_codes
from dask_score.sources.formats import open_input
from dask_score.sources.protocol import Input, InputRequest
from dask_score.sources.reading.fingerprint import digest
from dask_score.sources.samples.held import TableSamples
from dask_score.sources.samples.recoding import column_uses
from dask_score.sources.samples.roles import Roles, choose_roles
from dask_score.sources.samples.table import SampleTable
from dask_score.sources.usual_codes import codes_in_features, codes_in_samples
from dask_score.storage import Location, in_background


@dataclass(frozen=True)
class Inputs:
    features: FeatureSource  # with its `missing_code` set
    samples: SampleSource  # row for row with the features; it has every column that is named below
    responses: dict[str, config.Response]  # by the samples' own column names, in their options too; patterns expanded
    covariates: list[str]
    fingerprint: str  # changes when an input file does, but not when the inputs are moved
    probes: list[Location]  # what every worker must be able to see
    notes: list[str]
    known_warnings: list[str]
    weights: str | None = None
    groups: str | None = None
    named_responses: frozenset[str] = frozenset()  # not those from a pattern, or from a table of many
    coming_warnings: Callable[[], list[str]] = list  # waits for a check that runs beside the job

    @property
    def warnings(self) -> list[str]:
        return [*self.known_warnings, *self.coming_warnings()]


def open_inputs(job: config.Job, base: Location, staging: Location, hold_bytes: int) -> Inputs:
    """Open and check the inputs. `base` is the job file's folder; rewritten inputs go to `staging`.

    Samples that decode to at most `hold_bytes` are loaded once; larger ones are read by row range.
    """
    own = _open(job, job.features, base, staging)
    tables = []
    for number, section in enumerate(job.sample_tables):
        key = f"samples.{number}" if len(job.sample_tables) > 1 else "samples"
        is_own = section.path in (None, job.features.path)
        opened = own if is_own else _open(job, section, base, staging)
        tables.append(SampleTable(section, key, opened, job.features, own))
    ids = [name for table in tables for name in _id_columns(job, table)]
    roles = _assign_roles(job, tables, ids)

    reserved = [*roles.columns, *ids, *(name for table in tables for name in table.where)]
    own_columns = [name for table in tables if table.is_shared for name in table.uses]
    feature_ids = list(dict.fromkeys(name for table in tables for name in table.feature_ids))
    features = features_with_levels(own, job.features, reserved, own_columns, feature_ids)
    if 0 in features.shape:
        rows, columns = features.shape
        raise InputError(f"{own.where} has {rows:,} samples and {columns:,} features, so there is nothing to test.")
    features = with_missing_codes(features, job.features.missing_codes)
    for table in tables:
        table.open(roles.covariates, hold_bytes)
    sides = [own, *(table.input for table in tables if not table.is_shared)]
    fingerprint = digest([side.facts for side in sides])

    kept = None
    # Tables that pair by position go first, so that the rows which they leave out need no IDs.
    for table in sorted(tables, key=lambda table: table.is_joined):
        kept = table.pair(features.shape[0], kept, roles.responses)
    samples = _gathered(tables, kept, staging, hold_bytes)
    features = with_annotations(features, own, job, base)

    warnings = [warning for side in sides for warning in side.warnings]
    warnings += [warning for table in tables for warning in table.warnings]
    first_row = 0 if kept is None else int(kept.argmax())
    check = partial(codes_in_features, features, first_row, job.features.missing_codes, "features.missing_value: {}")
    if features.is_remote:  # a large chunk takes as long to come as all that the scan asks for at once
        coming = in_background(check)
    else:
        coming, warnings = list, warnings + check()
    for table in tables:
        names = [name for name in (*roles.responses, *roles.covariates) if name in table.uses]
        setting = table.origin.key + ".missing_value: {}"
        warnings += codes_in_samples(samples, names, first_row, table.origin.codes, setting)
    return Inputs(
        features=features,
        samples=samples,
        responses=roles.responses,
        covariates=roles.covariates,
        fingerprint=fingerprint,
        probes=list(dict.fromkeys(probe for side in sides for probe in side.probes)),
        notes=[note for table in tables for note in table.notes],
        known_warnings=list(dict.fromkeys(warnings)),
        coming_warnings=coming,
        weights=roles.weights,
        groups=roles.groups,
        named_responses=roles.named_responses,
    )


def _open(job: config.Job, spec: config.Features | config.Samples, base: Location, staging: Location) -> Input:
    locations = [Location(path, job.storage_options) for path in spec.path or []]
    key_prefix = "features." if isinstance(spec, config.Features) else "samples."
    return open_input(InputRequest(locations, spec, base, staging, job.features.absent_chunks, key_prefix))


def _id_columns(job: config.Job, table: SampleTable) -> list[str]:
    if not table.is_shared:
        return table.ids
    return [*(column for name in job.features.id_columns for column in table.input.columns.alike(name)), *table.ids]


def _assign_roles(job: config.Job, tables: Sequence[SampleTable], ids: Sequence[str]) -> Roles:
    """Find the job's columns among those of all the tables, and tell each table which it must give."""
    columns = tables[0].input.columns
    if len(tables) > 1:
        names = dict.fromkeys(name for table in tables for name in table.input.columns.names)
        columns = Columns(names, " or ".join(str(table.input.columns.where) for table in tables))
    labels = [name for table in tables for name in table.input.labels]
    filters = [name for table in tables for name in table.where]
    roles = choose_roles(job, columns, {*labels, *ids, *filters})

    uses = column_uses(roles, {name for table in tables for name in table.categorical})
    owners = {name: _owner(name, tables) for name in uses}
    has_filter = bool(filters)
    for table in tables:
        table.expect({name: use for name, use in uses.items() if owners[name] is table}, has_filter)
    return roles


def _owner(name: str, tables: Sequence[SampleTable]) -> SampleTable:
    holders = [table for table in tables if name in table.input.columns.position]
    if len(holders) > 1 and not any(name in table.ids for table in holders):  # joined IDs are the same in all
        raise InputError(
            f"samples: both {holders[0].input.where} and {holders[1].input.where} have the column {as_yaml(name)}. "
            "Rename or remove it in one of them."
        )
    return holders[0]


def _gathered(
    tables: Sequence[SampleTable], kept: np.ndarray | None, staging: Location, hold_bytes: int
) -> SampleSource:
    givers = [table for table in tables if table.uses]
    if len(givers) == 1:
        return givers[0].finish(kept, staging, hold_bytes)
    columns: dict[str, pa.ChunkedArray] = {}
    orders: dict[str, list[Any]] = {}
    for table in givers:
        source = table.finish(kept, staging, None)
        assert isinstance(source, TableSamples)
        columns |= {name: source.table[name] for name in table.uses}
        orders |= {name: order for name in table.uses if (order := source.level_order(name))}
    samples = TableSamples(pa.table(columns), " and ".join(table.input.where for table in givers), orders)
    samples.kept = kept
    return samples
