"""Rewrites a table or an array as well-chunked Zarr.

The group holds the numbers as X, their names, and beside them the IDs and any columns that are not numbers.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from dask_score.conversion.steps import Request, copy_columns, copy_names, locate, warn, write_ids
from dask_score.conversion.table import from_table
from dask_score.conversion.zarr_rechunk import copy_blocks
from dask_score.conversion.zarr_writer import GroupWriter, check_destination, writing_group
from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.sources.anndata.sparse import SparseFeatures
from dask_score.sources.npy import NpyFeatures
from dask_score.sources.zarr.nodes import open_root
from dask_score.sources.zarr.store import is_zarr, open_zarr, open_zarr_samples
from dask_score.storage import Location


def convert(
    source: str,
    destination: str,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    transpose: bool = False,
    array: str | None = None,
    names: str | None = None,
    id: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> str:
    """Convert CSV, Parquet, .npy or Zarr, out of core, and return a sentence that says what was written.

    The options mean what they mean under `features` in a job. In a CSV file whose rows are features (`transpose`),
    `names` is the column of their names, and the header gives the samples' IDs.
    """
    origin, target = (locate(path, storage_options or {}) for path in (source, destination))
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is {decimal!r}. Give '.' or ','.")
    _refuse_overlap(origin, target)
    check_destination(target, overwrite)
    options = {"array": array, "names": names, "id": id, "encoding": encoding, "decimal": decimal}
    options["delimiter"] = "\t" if delimiter in ("tab", "\\t") else delimiter
    spec = config.Features.model_validate({"path": [origin.url], "transpose": transpose, **options})
    request = Request(origin, spec, partial(writing_group, target, overwrite))
    if is_zarr(origin):
        group = _from_zarr(request)
    elif array is not None:
        raise InputError(f"--array is {array!r}, but {origin} is not a Zarr group. Check the path, or leave it out.")
    else:
        group = _from_npy(request) if origin.name.lower().endswith(".npy") else from_table(request)
    beside = f" Kept beside them: {listing(group.columns)}." if group.columns else ""
    return f"Wrote {target}: {group.description}.{beside}"


def _refuse_overlap(source: Location, target: Location) -> None:
    first, second = (f"{os.path.realpath(p.path) if p.is_local else p.url.rstrip('/')}/" for p in (source, target))
    if first.startswith(second) or second.startswith(first):
        raise InputError(f"{target} and the source {source} lie within one another. Choose another destination.")


def _from_zarr(request: Request) -> GroupWriter:
    spec = request.spec
    opened = open_zarr(request.source, spec, request.file(spec.names), request.file(spec.id))
    features, rows = opened.features, opened.features.shape[0]
    if isinstance(features, SparseFeatures):
        raise InputError(f"{request.source} is sparse, and would grow if converted. Name it in the job as it is.")
    samples, columns = None, []
    with suppress(InputError):  # the store has no columns beside its matrix
        samples = open_zarr_samples(request.source, rows, transpose=spec.transpose)
        columns = samples.stored_columns if samples.rows == rows else []
    for message in dict.fromkeys(opened.warnings + (samples.warnings(columns, "warn") if samples else [])):
        warn(message)
    with request.writing() as group:
        copy_blocks(features, group)
        if opened.named:
            copy_names(features, group)
        own_id = spec.id or (open_root(request.source).conversion or {}).get("id")
        id_name = _id_name(own_id if own_id in columns else None, columns)
        if samples is not None:
            copy_columns(samples, [name for name in columns if name != id_name], group)
        if opened.ids is not None:
            write_ids(id_name, opened.ids(), group)
    return group


def _from_npy(request: Request) -> GroupWriter:
    features = NpyFeatures(request.source, request.spec.transpose)
    ids, names = (
        request.lines("id", features.shape[0], "samples"),
        request.lines("names", features.shape[1], "features"),
    )
    with request.writing() as group:
        copy_blocks(features, group)
        if names is not None:
            group.feature_names().append(names)
        if ids is not None:
            write_ids("id", ids, group)
    return group


def _id_name(name: str | None, taken: Sequence[str]) -> str:
    if name is None:
        name = "id"
        while name in taken:
            name += "_"
    return name
