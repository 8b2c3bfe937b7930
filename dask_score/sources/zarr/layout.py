"""Where a store keeps its matrix and the columns beside it: plain and xarray groups, AnnData, and conversions."""

from __future__ import annotations

from dask_score.errors import InputError, listing, suggestion
from dask_score.sources.anndata.sparse import SPARSE_ENCODINGS
from dask_score.sources.zarr.nodes import COLUMNS, FEATURE_NAMES, MATRIX, Node
from dask_score.sources.zarr.vectors import values_node


def stored_shape(node: Node) -> tuple[int, ...]:
    """The shape of a dense or sparse array; () for any other group."""
    shape = node.attributes.get("shape") if node.encoding in SPARSE_ENCODINGS else node.document.get("shape")
    return tuple(shape) if isinstance(shape, list) else ()


def is_anndata(root: Node) -> bool:
    if root.encoding == "anndata":
        return True
    obs = root.child("obs")  # before version 0.8 the root had no mark
    return obs is not None and obs.encoding == "dataframe"


def default_matrix(root: Node) -> str | None:
    """X, or else the group's only matrix."""
    if (node := root.child(MATRIX)) and len(stored_shape(node)) == 2:
        return MATRIX
    matrices = _matrices(root)
    return matrices[0] if len(matrices) == 1 else None


def find_matrix(root: Node, array: str | None) -> tuple[Node, str]:
    """The matrix that `features.array` means, and its path within the store."""
    if root.is_array or root.encoding in SPARSE_ENCODINGS:
        if array not in (None, root.location.name):
            raise InputError(f"{root.location} is an array, so it has no member {array!r}. Remove `features.array`.")
        node = root
        path = ""
    else:
        node, path = _member_matrix(root, array)
    shape = stored_shape(node)
    if len(shape) != 2:
        found = f"has the shape {shape}" if node.is_array else "is a group"
        raise InputError(f"{node.location} {found}. Name a 2-D array of samples × features in `features.array`.")
    if 0 in shape:
        raise InputError(f"{node.location} is empty: its shape is {shape}. Check the path.")
    return node, path


def _member_matrix(root: Node, array: str | None) -> tuple[Node, str]:
    path = default_matrix(root) if array is None else array.strip("/")
    for candidate in (path, f"layers/{path}") if path else ():
        if node := root.child(candidate):
            return node, candidate
    matrices = _matrices(root)
    if not matrices:
        raise InputError(f"{root.location} holds no 2-D array. Give the array's path in `features.array`.")
    fault = "holds several 2-D arrays." if array is None else f"has no array {array!r}.{suggestion(array, matrices)}"
    raise InputError(f"{root.location} {fault} Set `features.array` to one of {listing(matrices)}.")


def _matrices(root: Node) -> list[str]:
    nodes = dict(root.members)
    for name in ("layers", "raw"):
        if name in root.members and not root.members[name].is_array:
            nodes |= {f"{name}/{inner}": node for inner, node in root.members[name].members.items()}
    if root.encoding == "MuData" and (modalities := root.child("mod")):
        nodes |= {f"mod/{name}/X": node for name, data in modalities.members.items() if (node := data.child(MATRIX))}
    return [name for name, node in nodes.items() if len(stored_shape(node)) == 2]


def owner(root: Node, path: str) -> tuple[Node, str]:
    """The innermost AnnData that holds the matrix at `path`, such as a modality of MuData, and the path from there."""
    steps = path.split("/")
    for depth in range(len(steps) - 1, 0, -1):
        group = root.child("/".join(steps[:depth]))
        if group is not None and is_anndata(group):
            return group, "/".join(steps[depth:])
    return root, path


def frame(root: Node, path: str, axis: int) -> Node | None:
    """AnnData's table for one axis of the matrix at `path`: obs for axis 0, var for axis 1."""
    root, path = owner(root, path)
    if not is_anndata(root):
        return None
    frames = {
        "raw": ("obs", "raw/var"),
        "obsm": ("obs", ""),
        "obsp": ("obs", "obs"),
        "varm": ("var", ""),
        "varp": ("var", "var"),
        "uns": ("", ""),
    }.get(path.partition("/")[0], ("obs", "var"))
    return root.child(frames[axis])


def default_labels(root: Node, path: str, axis: int) -> Node | None:
    """The names or IDs that the store itself gives to one axis of the matrix at `path`."""
    if root.conversion is not None:
        return root.child(FEATURE_NAMES) if axis == 1 else named_columns(root).get(root.conversion.get("id") or "")
    if table := frame(root, path, axis):
        return table.child(table.index_name or "")
    matrix = root.child(path)
    dimension = matrix.dimensions[axis] if matrix and matrix.is_array else None
    coordinate = root.child(f"{path.rpartition('/')[0]}/{dimension}") if dimension else None
    return coordinate if coordinate and values_node(coordinate) else None


def find_labels(root: Node, path: str, axis: int, name: str) -> Node | None:
    """The column of names or IDs that a job means by `name`."""
    data, inner_path = owner(root, path)
    if name in ("obs", "obs_names") and is_anndata(data):
        return default_labels(data, MATRIX, 0)
    if name in ("var", "var_names") and is_anndata(data):
        return default_labels(data, inner_path, 1)
    if root.conversion is not None and (column := named_columns(root).get(name)):
        return column
    table = frame(root, path, axis)
    if data is not root and name.startswith(("obs/", "var/")):  # the root's tables have rows of their own
        return data.child(name)
    return (table.child(name) if table else None) or root.child(f"{path.rpartition('/')[0]}/{name}") or root.child(name)


def named_columns(group: Node) -> dict[str, Node]:
    """The 1-D columns of a group by name."""
    if group.conversion is not None:
        # They are numbered, because a column's name must not become part of a path.
        names = group.conversion.get("columns", [])
        group.children([f"{COLUMNS}/{number}" for number in range(len(names))])
        return {name: group.require(f"{COLUMNS}/{number}") for number, name in enumerate(names)}
    if group.encoding == "dataframe":
        group.children(group.column_names)
        nodes = {name: group.require(name) for name in group.column_names}
    else:
        nodes = group.members
    return {name: node for name, node in nodes.items() if values_node(node)}
