"""The format of a part: a ZIP of raw arrays, each with its checksum, and a JSON tree that says what they make up.

Stored parts name these records and their fields, so renaming one needs a migration here.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dask_score.engine.blocks import Timed
from dask_score.engine.coding import Coding, Profile
from dask_score.engine.plan import Layout
from dask_score.engine.prepare import Prepared
from dask_score.stats.fitting.likelihood import Curvature
from dask_score.stats.model.design import Covariate, Design, DesignFit, Spread
from dask_score.stats.model.model import NullModel, Response
from dask_score.stats.onepass.moments import Moments
from dask_score.stats.outcome import Outcome
from dask_score.stats.steps import Summaries
from dask_score.stats.study import Findings, Series, Study

_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Timed, Summaries, Moments, Curvature, Spread, Profile, Findings, Outcome),
        *(Prepared, Coding, Layout, Study, Series, NullModel, Response, Design, DesignFit, Covariate),
    )
}
_TREE = "tree.json"

# What reading a part that is cut short or garbled can raise.
DAMAGE = (
    zipfile.BadZipFile,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    NotImplementedError,
    RuntimeError,
    OverflowError,
)


def _flatten(value: Any, arrays: dict[int, tuple[int, np.ndarray]]) -> Any:
    if isinstance(value, np.ndarray):
        return {
            "array": arrays.setdefault(id(value), (len(arrays), value))[0],
            "dtype": value.dtype.str,
            "shape": value.shape,
        }
    if dataclasses.is_dataclass(value):
        fields = {field.name: _flatten(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"fields": {key: _flatten(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def encode(value: Any) -> bytes:
    arrays: dict[int, tuple[int, np.ndarray]] = {}
    tree, out = _flatten(value, arrays), io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(_TREE, json.dumps(tree))
        for index, array in arrays.values():
            archive.writestr(str(index), array.tobytes())
    return out.getvalue()


def digest(value: Any) -> str:
    arrays: dict[int, tuple[int, np.ndarray]] = {}
    found = hashlib.sha256(json.dumps(_flatten(value, arrays)).encode())
    for _, array in arrays.values():
        found.update(array.tobytes())
    return found.hexdigest()[:12]


def decode(data: bytes) -> Any:
    archive = zipfile.ZipFile(io.BytesIO(data))
    return _build(json.loads(archive.read(_TREE)), cache(archive.read))


def _build(node: Any, read: Callable[[str], bytes]) -> Any:
    if isinstance(node, list):
        return tuple(_build(item, read) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.frombuffer(read(str(node["array"])), node["dtype"]).reshape(node["shape"])
    fields = {key: _build(item, read) for key, item in node["fields"].items()}
    return _RECORDS[node["record"]](**fields) if "record" in node else fields
