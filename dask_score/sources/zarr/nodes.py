"""The arrays and groups of a Zarr 2 or 3 store, as their metadata files describe them."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dask_score.errors import InputError
from dask_score.sources.files import reading
from dask_score.storage import Location

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")

# What `convert` writes: the attribute that holds its format version and completion mark, and its members.
CONVERSION_MARK = "dask_score"
CONVERSION_VERSION = 1
MATRIX, FEATURE_NAMES, COLUMNS = "X", "feature_names", "columns"


@dataclass(frozen=True)
class Node:
    """An array or a group."""

    location: Location
    document: dict[str, Any]  # the metadata, without the attributes
    attributes: dict[str, Any]
    is_index: bool = False  # it labels the rows of one of AnnData's tables

    @property
    def is_array(self) -> bool:
        return "shape" in self.document

    @property
    def encoding(self) -> str | None:
        """What AnnData keeps here, such as "csr_matrix" or "categorical"."""
        return self.attributes.get("encoding-type")

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        """The names that xarray gives an array's axes."""
        names = self.document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(names or [None] * len(self.document.get("shape", ())))

    @property
    def conversion(self) -> dict[str, Any] | None:
        """The mark of a store that `convert` wrote."""
        mark = self.attributes.get(CONVERSION_MARK)
        return mark if isinstance(mark, dict) else None

    def child(self, path: str) -> Node | None:
        steps = path.strip("/").split("/")
        if self.is_array or {"", ".", ".."} & set(steps) or any(len(step.encode()) > 255 for step in steps):
            return None
        node = find_node(self.location / "/".join(steps))
        is_index = self.encoding == "dataframe" and path == self.attributes.get("_index")
        return replace(node, is_index=True) if node and is_index else node

    def require(self, path: str) -> Node:
        node = self.child(path)
        if node is None:
            raise InputError(f"{self.location}: its member {path!r} is missing. Copy or write the store again.")
        return node

    @cached_property
    def members(self) -> dict[str, Node]:
        names = [name for name in self.location.children() if name != "zarr.json" and not name.startswith(".z")]
        return {name: node for name in names if (node := self.child(name))}


def is_zarr(location: Location) -> bool:
    with reading(location):
        return any((location / name).exists() for name in METADATA_FILES)


def find_node(location: Location) -> Node | None:
    for name in METADATA_FILES:
        document = _read_json(location / name)
        if document is not None:
            # A consolidated copy of the members' metadata may be stale; their own files are not.
            document.pop("consolidated_metadata", None)
            attributes = document.pop("attributes", None) if name == "zarr.json" else _read_json(location / ".zattrs")
            return Node(location, document, attributes or {})
    return None


def open_root(location: Location) -> Node:
    """The array or group that a job names. An unfinished conversion is refused."""
    root = find_node(location)
    if root is None:
        fault = "holds no zarr.json, .zarray or .zgroup" if location.exists() else "does not exist"
        raise InputError(f"{location} {fault}. Give the folder of a Zarr array or group.")
    if root.conversion is not None:
        if root.conversion.get("version") != CONVERSION_VERSION:
            raise InputError(
                f"{location} was converted in format version {root.conversion.get('version')}, and this dask-score "
                f"reads version {CONVERSION_VERSION}. Upgrade dask-score, or convert the source again."
            )
        if not root.conversion.get("complete"):
            raise InputError(f"{location} is an unfinished conversion. Wait for `dask-score convert`, or run it again.")
    return root


def _read_json(location: Location) -> dict[str, Any] | None:
    with reading(location):
        try:
            document = json.loads(location.read())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
            document = None
    if not isinstance(document, dict):
        raise InputError(f"{location} is damaged: it is not Zarr metadata. Copy or write the store again.")
    return document
