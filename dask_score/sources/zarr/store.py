"""Opens a Zarr store as features, with their names and the samples' IDs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.sources.anndata.sparse import SparseFeatures, open_sparse
from dask_score.sources.base import FeatureSource, default_names
from dask_score.sources.features.choice import KeptColumns, choose_features
from dask_score.sources.lines import read_lines
from dask_score.sources.text import as_text, rounded_label
from dask_score.sources.zarr.array import open_array
from dask_score.sources.zarr.dense import DenseFeatures, DenseMatrix, open_dense
from dask_score.sources.zarr.inventory import Inventory
from dask_score.sources.zarr.layout import (
    default_labels,
    find_labels,
    find_matrix,
    frame,
    is_anndata,
    named_columns,
    stored_shape,
)
from dask_score.sources.zarr.nodes import ANNOTATIONS, MATRIX, Node, is_zarr, open_root
from dask_score.sources.zarr.samples import ZarrSamples, open_zarr_samples
from dask_score.sources.zarr.vectors import Vector, open_vector
from dask_score.storage import Location

if TYPE_CHECKING:
    from dask_score.job import config

__all__ = ["ZarrInput", "ZarrSamples", "is_zarr", "open_zarr", "open_zarr_samples"]

Labels = Callable[[], pa.Array]


@dataclass(frozen=True)
class ZarrInput:
    features: FeatureSource
    ids: Labels | None  # reads the samples' IDs: those of `features.id`, or else the store's own
    fingerprint: str
    warnings: list[str]
    named: bool = False  # the features have names other than x0, x1, ...


def open_zarr(
    store: Location | Node,
    spec: config.Features,
    names: Location | None = None,
    ids: Location | None = None,
    *,
    reserved: Sequence[str] = (),
) -> ZarrInput:
    """`names` and `ids` are `spec.names` and `spec.id` read as paths; an array of the store takes precedence.

    Columns named in `reserved`, such as the responses of a converted table, are not features.
    """
    root = open_root(store)
    location = root.location
    node, path = find_matrix(root, spec.array)
    inventory = Inventory(spec.absent_chunks)
    labelled = _Store(root, node, path, spec, inventory)
    matrix = (open_dense if node.is_array else open_sparse)(node, spec.transpose, inventory)

    read_names = labelled.labels("names", spec.names, names)
    stored_names = None if read_names is None else _without_blanks(as_text(read_names()), location, inventory.warnings)
    every = KeptColumns(matrix.shape[1], stored_names)
    read_ids = labelled.labels("id", spec.single_id, ids)
    reserved = [*reserved, *spec.id_columns] if root.conversion else reserved
    columns = choose_features(every, spec.include, spec.exclude, reserved, location, inventory.warnings)
    inventory.note(spec.transpose, None if columns.kept is None else columns.kept.data)

    kind = f"{'AnnData in ' if is_anndata(root) else ''}{node.format_name}"
    features: FeatureSource
    if isinstance(matrix, DenseMatrix):
        is_converted_matrix = root.conversion is not None and path == MATRIX and not spec.transpose
        mark = (root.conversion or {}) if is_converted_matrix else {}
        annotations = {
            name: open_vector(root.require(f"{ANNOTATIONS}/{number}"), inventory.open)
            for number, name in enumerate(mark.get("annotations", []))
        }
        features = DenseFeatures(matrix, columns, kind, mark.get("widened", {}), annotations)
    else:
        features = SparseFeatures(matrix, columns, kind)
    return ZarrInput(features, read_ids, inventory.fingerprint, inventory.warnings, read_names is not None)


@dataclass(frozen=True)
class _Store:
    root: Node
    matrix: Node
    path: str
    spec: config.Features
    inventory: Inventory

    def labels(self, key: str, name: str | None, file: Location | None) -> Labels | None:
        """A reader of the features' names or the samples' IDs, as `key` is "names" or "id"."""
        axis = int((key == "names") != self.spec.transpose)
        if name is None:
            return self._own_labels(key, axis)
        if node := find_labels(self.root, self.path, axis, name):
            return self._from_array(key, axis, node)
        if key == "id" and self.root.conversion and name in (table := open_zarr_samples(self.root)).schema.names:
            reader = table.reader(range(table.rows), [name])
            return lambda: _spelled(pa.concat_tables(reader())[name].combine_chunks())
        if file is None or not file.exists():
            arrays = [] if self.root.is_array else list(named_columns(frame(self.root, self.path, axis) or self.root))
            raise InputError(
                f"`features.{key}`: {file or name} is no file, and no array of {self.root.location}. "
                f"Give a text file with one entry a line{f', or one of {listing(arrays)}' if arrays else ''}."
            )
        lines = read_lines(file, self.spec.encoding)
        self._check_count(key, axis, len(lines), file)
        self.inventory.note(key, file.read(), self.spec.encoding)
        return lambda: lines

    def _own_labels(self, key: str, axis: int) -> Labels | None:
        node = default_labels(self.root, self.path, axis)
        if node is not None and node.is_array and node.dimensions[0] == node.location.name:
            try:
                is_text = open_vector(node, open_array).unpack is None
            except InputError:
                return None
            # A coordinate of numbers may identify samples, but it makes poor names for features.
            if key == "names" and not is_text:
                return None
        return None if node is None else self._from_array(key, axis, node)

    def _from_array(self, key: str, axis: int, node: Node) -> Labels:
        vector: Vector = open_vector(node, self.inventory.open)
        self._check_count(key, axis, len(vector), node.location)
        (dimension,) = node.dimensions or (None,)
        along = self.matrix.dimensions or (None, None)
        if dimension is not None and dimension != along[axis] and dimension == along[1 - axis]:
            raise InputError(
                f"`features.{key}`: {node.location} lies along {dimension!r}, but the {_OWNERS[key]} lie along "
                f"{along[axis]!r}. Check `features.transpose`."
            )
        return lambda: _spelled(vector.whole())

    def _check_count(self, key: str, axis: int, count: int, place: Location) -> None:
        shape = stored_shape(self.matrix)
        if count == shape[axis]:
            return
        remedy = "Give one entry for each."
        if count == shape[1 - axis]:
            remedy = f"If features are stored as {'columns' if self.spec.transpose else 'rows'}, set "
            remedy += f"`features.transpose: {str(not self.spec.transpose).lower()}`."
        elif count == shape[axis] + 1:
            remedy = "If the first entry is a header, remove it."
        raise InputError(
            f"`features.{key}`: {place} has {count:,} entries, but {self.matrix.location} has "
            f"{shape[axis]:,} {_OWNERS[key]}. {remedy}"
        )


_OWNERS = {"names": "features", "id": "samples"}


def _spelled(labels: pa.Array) -> pa.Array:
    """As text, unless that would hide from a join that floats have lost digits."""
    return as_text(labels) if rounded_label(labels) is None else labels


def _without_blanks(names: pa.Array, place: Location, warnings: list[str]) -> pa.Array:
    blank = pc.equal(names.fill_null(""), "")
    if not blank.true_count:
        return names
    defaults = default_names(np.flatnonzero(blank.to_numpy(zero_copy_only=False)))
    warnings.append(f"{place}: features without a name are called by their position: {listing(defaults.to_pylist())}.")
    return pc.replace_with_mask(names, blank, defaults)
