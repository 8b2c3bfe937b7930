"""Open a job's inputs: its features, and its responses and covariates row for row with them."""

from __future__ import annotations

from dataclasses import dataclass

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.sources.annotations.features import with_annotations
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.columns import choose_model
from dask_score.sources.fingerprint import digest
from dask_score.sources.formats import open_input
from dask_score.sources.held import TableSamples
from dask_score.sources.join import Ids, check_order, join_samples, likely_ids
from dask_score.sources.parquet.samples import READ_COPIES, ParquetSamples
from dask_score.sources.protocol import Input, InputRequest
from dask_score.sources.tables.input import load
from dask_score.sources.tables.staging import stage_samples
from dask_score.sources.widening import with_stored_codes
from dask_score.storage import Location

# Samples in taller row groups than this are rewritten before they are read lazily.
TALLEST_SAMPLE_GROUP = 2**21
# So are those whose reader would take more than holding them may, unless it takes less than this.
_CHEAP_READER_BYTES = 2**24
# Where the job names no IDs, this many rows are searched for IDs that contradict pairing by position.
ORDER_CHECK_ROWS = 2**20


@dataclass(frozen=True)
class Inputs:
    features: FeatureSource
    samples: SampleSource  # row for row with the features
    responses: dict[str, config.Response]  # by the samples' own column names, patterns expanded
    covariates: list[str]
    fingerprint: str  # changes when an input file does, but not when the inputs are moved
    probes: list[Location]  # what every worker must be able to see
    notes: list[str]
    warnings: list[str]


def open_inputs(job: config.Job, base: Location, staging: Location, hold_bytes: int) -> Inputs:
    """Open and check the inputs. `base` is the job file's folder; rewritten inputs go to `staging`.

    Samples that decode to at most `hold_bytes` are loaded once; larger ones are read by row range.
    """
    shared = job.samples.path in (None, job.features.path)
    left = _open(job, job.features, base, staging)
    right = left if shared else _open(job, job.samples, base, staging)
    sample_id = right.columns.find(job.samples.id, "samples.id") if job.samples.id else None
    own_ids = right.columns.alike(job.features.id) if shared and job.features.id else []
    ids = [*own_ids, *([sample_id] if sample_id else [])]
    responses, covariates = choose_model(job, right.columns, {*right.labels, *ids})
    model = [*responses, *covariates]

    pairs = [] if shared else _id_columns(job, left, right, sample_id)
    features = left.features(job.features, [*model, *ids], model if shared else [], [name for name, _ in pairs])
    samples = right.samples(model, [name for _, name in pairs], hold_bytes)
    notes: list[str] = []
    warnings: list[str] = []
    if sample_id and not shared:
        table = load(samples, [*model, sample_id])
        sample_ids = Ids(table[sample_id], f"{right.where}, column {sample_id!r}")
        joined = join_samples(left.ids(pairs[0][0], features.shape[0]), sample_ids, table.select(model))
        samples, notes, warnings = TableSamples(joined.table, samples.description), joined.notes, joined.warnings
    else:
        _check_lengths(left, features.shape[0], right, samples.rows)
        if not shared:
            warnings = _check_positions(left, right, samples, pairs)
        samples = _hold(samples, model, staging, hold_bytes)
    sides = [left] if shared else [left, right]
    return Inputs(
        features=with_annotations(with_stored_codes(features, job.features.missing_value), left, job, base),
        samples=samples,
        responses=responses,
        covariates=covariates,
        fingerprint=digest([side.facts for side in sides]),
        probes=list(dict.fromkeys(probe for side in sides for probe in side.probes)),
        notes=notes,
        warnings=list(dict.fromkeys([*left.warnings, *right.warnings, *warnings])),
    )


def _open(job: config.Job, spec: config.Features | config.Samples, base: Location, staging: Location) -> Input:
    locations = [Location(path, job.storage_options) for path in spec.path or []]
    key_prefix = "features." if isinstance(spec, config.Features) else "samples."
    return open_input(InputRequest(locations, spec, base, staging, job.features.absent_chunks, key_prefix))


def _id_columns(job: config.Job, left: Input, right: Input, sample_id: str | None) -> list[tuple[str, str]]:
    """The pair of columns to join on; or, where the job names none, the pairs that may hold IDs all the same."""
    feature_ids = left.find_ids([job.features.id] if job.features.id else [], 1)
    if sample_id and feature_ids:
        return [(feature_ids[0], sample_id)]
    if sample_id or job.features.id:
        given, absent, side = ("samples", "features", left) if sample_id else ("features", "samples", right)
        raise InputError(
            f"{given}.id is set, but {absent}.id is not. Set {absent}.id to the IDs of {side.where} to join on them, "
            f"or remove {given}.id to pair the rows by position."
        )
    return [
        (first, second)
        for first, second in likely_ids(left.id_columns, left.labels, right.columns, right.labels)
        if left.can_be_id(first) and right.can_be_id(second) and not left.is_excluded(first, job.features)
    ]


def _check_lengths(left: Input, feature_rows: int, right: Input, sample_rows: int) -> None:
    if feature_rows != sample_rows:
        blank = " (blank rows do not count: write NA in them)" if left.is_csv or right.is_csv else ""
        raise InputError(
            f"{left.where} has {feature_rows:,} samples, but {right.where} has {sample_rows:,}{blank}. "
            "Give both the same rows, or set `features.id` and `samples.id` to join them."
        )


def _check_positions(left: Input, right: Input, samples: SampleSource, pairs: list[tuple[str, str]]) -> list[str]:
    """Look for signs that two inputs of the same length are in different orders."""
    warnings = []
    rows = min(samples.rows, ORDER_CHECK_ROWS)
    for first, second in pairs:
        ids = Ids(load(samples, [second], rows)[second], f"{right.where}, column {second!r}")
        remedy = f"To join on them, set `samples.id: {second}`" + left.id_remedy(first)
        warnings += check_order(left.ids(first, rows), ids, remedy, same_name=second in right.columns.alike(first))
    for side in (left, right):
        if doubt := side.doubt_about_order():
            warnings.append(f"Rows were paired by position, but {doubt}. Join on `features.id` and `samples.id`.")
    return warnings


def _hold(samples: SampleSource, model: list[str], staging: Location, hold_bytes: int) -> SampleSource:
    # Holding spares short blocks from decoding a long row group again and again. It must not grow with the samples.
    small = samples.rows <= TALLEST_SAMPLE_GROUP and samples.rows * samples.row_bytes(model) <= hold_bytes
    if isinstance(samples, TableSamples) or small:
        return TableSamples(load(samples, model), samples.description)
    if isinstance(samples, ParquetSamples):
        samples = ParquetSamples(samples.table, model)
        allowed = max(hold_bytes, _CHEAP_READER_BYTES)
        if samples.table.tallest > TALLEST_SAMPLE_GROUP or samples.reading_bytes(samples.rows, model) > allowed:
            return stage_samples(samples, staging, allowed // READ_COPIES)
    return samples
