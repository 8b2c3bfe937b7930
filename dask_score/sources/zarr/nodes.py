"""The arrays and groups of a Zarr 2 or 3 store, as their metadata files describe them."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dask_score.errors import InputError
from dask_score.sources.reading.files import has_table_name, reading
from dask_score.sources.zarr.archive import zip_root
from dask_score.storage import Location, gather

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")

# What `convert` writes: the attribute that holds its format version and completion mark, and its members.
CONVERSION_MARK = "dask_score"
CONVERSION_VERSION = 1
MATRIX = "X"
FEATURE_NAMES = "feature_names"
COLUMNS = "columns"
ANNOTATIONS = "annotations"

# The versions of AnnData's encodings that are read here. Another may lay out its members differently.
_ENCODING_VERSIONS = {
    "dataframe": ("0.1.0", "0.2.0", "0.3.0"),
    "dict": ("0.1.0", "0.2.0"),
    "categorical": ("0.2.0",),
    **dict.fromkeys(["csr_matrix", "csc_matrix"], ("0.1.0",)),
    **dict.fromkeys(["nullable-integer", "nullable-boolean", "nullable-string-array"], ("0.1.0",)),
}


@dataclass(frozen=True)
class _Numbering:
    """Since anndata 0.14, a table or mapping may number its members, and keep their names in a list."""

    prefix: str
    names_attribute: str
    names_array: str  # for a list that is too long for an attribute


_NUMBERINGS = {
    ("dataframe", "0.3.0"): _Numbering("column", "df:columns", "columns"),
    ("dict", "0.2.0"): _Numbering("item", "dict:keys", "keys"),
}


@dataclass(frozen=True)
class Node:
    """An array or a group."""

    location: Location
    document: dict[str, Any]  # the metadata, without the attributes
    attributes: dict[str, Any]
    metadata_file: str = "zarr.json"
    root: Node | None = None  # the group that it was reached from
    path: str = ""  # from there
    is_mask: bool = False  # it marks the gaps of one of AnnData's nullable columns
    _children: dict[str, Node | None] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def is_array(self) -> bool:
        return "shape" in self.document

    @property
    def format_name(self) -> str:
        return f"Zarr {self.document.get('zarr_format')}"

    def own_array(self) -> Any:
        """The `ZarrArray` of a node that is stored in another format, which has no files to list."""
        return None

    @property
    def encoding(self) -> str | None:
        """What AnnData keeps here, such as "csr_matrix" or "categorical"."""
        kind = self.attributes.get("encoding-type")
        version = self.attributes.get("encoding-version")
        if version is not None and version not in _ENCODING_VERSIONS.get(str(kind), [version]):
            raise InputError(
                f"{self.location} is AnnData's {kind} in version {version}, which this dask-score cannot read. "
                "Upgrade dask-score, or write the file again with an earlier anndata."
            )
        return kind

    @property
    def index_name(self) -> str | None:
        """The column that labels the rows of one of AnnData's tables."""
        if self._numbered_keys is None:
            return self.attributes.get("_index")
        number = self.attributes.get("df:index")
        return None if number is None else list(self._numbered_keys)[number]

    @property
    def column_names(self) -> list[str]:
        """All columns of such a table, its index included."""
        if self._numbered_keys is None:
            return [self.index_name or "_index", *self.attributes.get("column-order", [])]
        return list(self._numbered_keys)

    @cached_property
    def _numbered_keys(self) -> dict[str, str] | None:
        """Where each member is stored, by its name; None if that is under its name."""
        from dask_score.sources.zarr.array import open_array
        from dask_score.sources.zarr.vectors import open_vector

        numbering = _NUMBERINGS.get((str(self.encoding), str(self.attributes.get("encoding-version"))))
        if numbering is None:
            return None
        names = self.attributes.get(numbering.names_attribute)
        if names is None:
            listed = self._stored_child(numbering.names_array, numbering.names_array)
            if listed is None:
                raise InputError(f"{self.location}: the names of its members are missing. Copy the store again.")
            names = open_vector(listed, open_array).whole().to_pylist()
        keys: dict[str, str] = {}
        for number, name in enumerate(names):
            is_index = number == self.attributes.get("df:index")
            if is_index and (not name or names.count(name) > 1):
                name = "_index"
            if name in keys:
                raise InputError(f"{self.location}: more than one column is named {name!r}. Rename them.")
            keys[name] = f"{numbering.prefix}_{number}"
        return keys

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
        if self.is_array:
            return None
        if self._numbered_keys is not None and path in self._numbered_keys:  # such a name may hold a slash
            return self._stored_child(self._numbered_keys[path], path)
        steps = path.strip("/").split("/")
        if {"", ".", ".."} & set(steps) or any(len(step.encode()) > 255 for step in steps):
            return None
        if len(steps) > 1 and (group := self.child(steps[0])):
            return group.child("/".join(steps[1:]))
        return self._stored_child("/".join(steps), "/".join(steps)) if self._numbered_keys is None else None

    def _stored_child(self, key: str, name: str) -> Node | None:
        if key not in self._children:
            node = self._find_child(key)
            self._children[key] = node and replace(node, root=self.root or self, path=f"{self.path}/{name}".lstrip("/"))
        return self._children[key]

    def _find_child(self, key: str) -> Node | None:
        return find_node(self.location / key, self.metadata_file)

    def children(self, paths: list[str]) -> list[Node | None]:
        """Like `child`, with all requests at once."""
        return [self.child(path) for path in paths] if self.location.is_local else gather(self.child, paths)

    def require(self, path: str) -> Node:
        node = self.child(path)
        if node is None:
            raise InputError(f"{self.location}: its member {path!r} is missing. Copy or write the store again.")
        return node

    @cached_property
    def members(self) -> dict[str, Node]:
        names = [name for name in self._member_names() if name != "zarr.json" and not name.startswith(".z")]
        return {name: node for name, node in zip(names, self.children(names), strict=True) if node}

    def _member_names(self) -> list[str]:
        if self._numbered_keys is not None:
            return list(self._numbered_keys)
        if not self.location.is_web:
            with suppress(PermissionError, NotImplementedError):
                return self.location.children()
        if (paths := _consolidated_paths(self.root or self)) is not None:
            prefix = f"{self.path}/".lstrip("/")
            return sorted({path.removeprefix(prefix).partition("/")[0] for path in paths if path.startswith(prefix)})
        with suppress(PermissionError, NotImplementedError):
            if names := (self.location / "").children():  # the links on a web server's page for the folder
                return names
        raise InputError(
            f"{self.location}: this storage cannot list the group's arrays, and the group has no consolidated "
            "metadata. Add that with `zarr.consolidate_metadata`, or allow listing; or give the path of one array."
        )


def _consolidated_paths(root: Node) -> list[str] | None:
    """The members by the group's consolidated metadata. It may be stale, so it serves only for their names."""
    if root.metadata_file == "zarr.json":
        consolidated = (_read_json(root.location / "zarr.json") or {}).get("consolidated_metadata")
    else:
        consolidated = _read_json(root.location / ".zmetadata")
    return list(consolidated.get("metadata", ())) if consolidated else None


def is_zarr(location: Location) -> bool:
    return find_root(location) is not None


def find_root(location: Location) -> Node | None:
    """The array or group at a path that a job names, or in the zip file there."""
    global _last_found
    if location.is_local:
        return find_node(zip_root(location) or location)
    # Each request takes time, and a URL that is signed for one file is refused for any other.
    if has_table_name(location.name):
        return None
    # Telling the format and opening it ask about the same object in turn. An equal one may come after a change.
    last = _last_found
    if last is None or last[0] is not location:
        last = _last_found = location, find_node(zip_root(location) or location)
    return last[1]


_last_found: tuple[Location, Node | None] | None = None


def find_node(location: Location, likely_file: str | None = None) -> Node | None:
    """`likely_file` is the metadata file of the group above, whose members are nearly always of its own format."""
    files = [*METADATA_FILES, ".zattrs"]
    documents: dict[str, dict[str, Any] | None] = {}

    def read(names: list[str]) -> None:
        documents.update(zip(names, gather(lambda name: _read_json(location / name), names), strict=True))

    def document_of(name: str) -> dict[str, Any] | None:
        if name not in documents:
            read([name] if location.is_local else [file for file in files if file not in documents])
        return documents[name]

    if likely_file == "zarr.json":
        read([likely_file])
    for name in METADATA_FILES:
        if (document := document_of(name)) is not None:
            document.pop("consolidated_metadata", None)
            attributes = document.pop("attributes", None) if name == "zarr.json" else document_of(".zattrs")
            return Node(location, document, attributes or {}, name)
    return None


def open_root(location: Location | Node) -> Node:
    """The array or group that a job names, unless it is open already. An unfinished conversion is refused."""
    if isinstance(location, Node):
        return location
    root = find_root(location)
    if root is None:
        with reading(location):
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
        except PermissionError:
            if location.hides_absence():
                return None
            raise
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
            document = None
    if not isinstance(document, dict):
        raise InputError(f"{location} is damaged: it is not Zarr metadata. Copy or write the store again.")
    return document
