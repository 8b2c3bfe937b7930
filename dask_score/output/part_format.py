"""The format of a part: a ZIP of raw arrays, each with its checksum, and part.json, which says what they make up.

part.json is {"format": 2, "content": NODE}. A node is a JSON value, a list of nodes, or one of

    {"record": KIND, "fields": {NAME: NODE}}                  KIND and NAME as `RECORDS` lists them
    {"entries": {KEY: NODE}}                                  a mapping
    {"array": MEMBER, "dtype": ..., "shape": ..., "order": "C" or "F"}     the member is named by its path in the tree
    {"sparse": [DATA, INDICES, POINTERS], "shape": ...}       compressed columns

The names in `RECORDS` are the format, and the classes are free to change. To rename an attribute, write
"stored name=attribute". A new field needs a default, which parts without it get. Anything else needs a new version.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Literal

import numpy as np

from dask_score.engine.blocks import Timed
from dask_score.engine.grid import Grid
from dask_score.engine.preparation.coding import Coding, Indicator, Numbering
from dask_score.engine.preparation.prepare import Prepared, Setup
from dask_score.engine.preparation.profiles import Place, Profile
from dask_score.engine.search.state import Candidates, Member, Move, Search
from dask_score.engine.search.stepwise import Round
from dask_score.output import part_format_1
from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.fitting.deciding import Decided
from dask_score.stats.methods.given_others import Estimates, GivenOthers
from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.model.design import Covariate, Design, DesignFit, Mask
from dask_score.stats.model.model import CodedResponse, NullModel
from dask_score.stats.model.samples import Samples
from dask_score.stats.model.tested import Indicators
from dask_score.stats.onepass.moments import Moments
from dask_score.stats.onepass.within_groups import GroupSums
from dask_score.stats.onepass.within_levels import LevelSums, StripLevelSums
from dask_score.stats.outcome import Outcome
from dask_score.stats.steps import Summaries, Sums
from dask_score.stats.study import Findings, Series, Study

VERSION = 2

RECORDS: dict[str, tuple[Callable[..., Any], str]] = {
    "timed": (Timed, "value seconds"),
    # Summaries of blocks
    "summaries": (Summaries, "members"),
    "sums": (Sums, "arrays"),
    "moments": (Moments, "set_of total centre unit linear squared higher absent infinite"),
    "group sums": (GroupSums, "shift sums absent totals counts null"),
    "sums within levels": (StripLevelSums, "feature keys sums too_many"),
    "strip level sums": (StripLevelSums.of_features, "features"),  # the same feature by feature, which is only read
    "level sums": (LevelSums, "keys sums too_many"),
    "curvature": (Curvature, "gain gradient matrix quartic"),
    "co-moments": (CoMoments, "count mean scatter"),
    "profile": (Profile, "count mean lowest highest fraction levels"),
    "place": (Place, "value row"),
    # Results of strips
    "findings": (Findings, "outcomes fragile sparse_levels"),
    "outcome": (Outcome, "n statistic df df_resid estimate std_error neg_log10_p status feature_mean"),
    # The setup
    "setup": (Setup, "prepared grid"),
    "grid": (Grid, "row_edges column_edges"),
    "prepared": (Prepared, "study coding level_names notes warnings event_names skipped"),
    "coding": (Coding, "levels indicators numberings"),
    "indicator": (Indicator, "column level"),
    "numbering": (Numbering, "column by_risk_sets status"),
    "study": (Study, "series models missing code"),
    "series": (Series, "test model"),
    "null model": (
        NullModel,
        "response samples parameters baseline_hazard count statistic_means information dispersion dispersion_error "
        "level_counts group_count score_products log_likelihood unbounded",
    ),
    "response": (CodedResponse, "name family=family_name column levels typical origin unit against_rest"),
    "samples": (Samples, "design offset exposure trials status weight weight_unit group group_codes robust"),
    "design": (Design, "mask covariates mean whitening owner"),
    "design fit": (DesignFit, "design count redundant"),
    "mask": (Mask, "required positive left_out numbered"),
    "covariate": (Covariate, "column label level origin unit"),
    "decided": (Decided, "levels samples remaining"),
    # The stepwise search
    "round": (Round, "number searches"),
    "search": (Search, "null members moves phase run survivors separating estimates warnings"),
    "candidates": (Candidates, "features statistic df neg_log10_p mean"),
    "member": (Member, "feature name mean test indicators"),
    "indicators": (Indicators, "keys column_of count"),
    "move": (Move, "run action feature neg_log10_p candidates remaining stand_in_count stand_ins"),
    "test given others": (GivenOthers, "statistic df neg_log10_p"),
    "estimates": (Estimates, "estimate std_error"),
}
_INDEX = "part.json"
# A ZIP's last record: how it starts, where it counts the members, and the count at which it stops.
_END_OF_ZIP = b"PK\x05\x06"
_MEMBER_COUNT = slice(10, 12)
_MOST_COUNTED = 0xFFFF


class DamagedPartError(Exception):
    """It is cut short or garbled."""


class UnknownFormatError(Exception):
    """It is whole, but this release cannot tell what it holds. The argument says what is unknown."""


@cache
def _attributes(fields: str) -> dict[str, str]:
    """By their stored names."""
    return {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}


def _order(array: np.ndarray) -> Literal["C", "F"]:
    """It is kept because BLAS rounds by it, and a resumed run must give the same bits."""
    return "F" if np.isfortran(array) else "C"


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[int, tuple[str, np.ndarray]] = {}  # by identity, so that a shared one is stored once
        self._kinds = {cls: kind for kind, (cls, _) in RECORDS.items()}

    def node(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            member = self.arrays.setdefault(id(value), (path, value))[0]
            return {"array": member, "dtype": value.dtype.str, "shape": value.shape, "order": _order(value)}
        if (kind := self._kinds.get(type(value))) is not None:
            attributes = _attributes(RECORDS[kind][1]).items()
            fields = {name: self.node(getattr(value, own), f"{path}/{name}") for name, own in attributes}
            return {"record": kind, "fields": fields}
        if isinstance(value, dict):
            items = enumerate(value.items())  # a key may be the user's text, which is no name for a member
            return {"entries": {key: self.node(item, f"{path}/{at}") for at, (key, item) in items}}
        if isinstance(value, tuple | list):
            return [self.node(item, f"{path}/{at}") for at, item in enumerate(value)]
        if hasattr(value, "tocsc"):
            matrix = value.tocsc()
            return {"sparse": self.node([matrix.data, matrix.indices, matrix.indptr], path), "shape": matrix.shape}
        return value.item() if isinstance(value, np.generic) else value


def encode(value: object, step: object = None) -> bytes:
    """`step` is kept beside a summary for people to read. For the one pass, it gives the order of the multipliers."""
    writer, out = _Writer(), io.BytesIO()
    index = {"format": VERSION, "step": step, "content": writer.node(value, "content")}
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for member, array in writer.arrays.values():
            archive.writestr(member, array.tobytes(_order(array)))
    return out.getvalue()


def digest(identity: object) -> str:
    """Of words, numbers and arrays. It is longer than format 1's, so that the two never meet in a name."""
    found = hashlib.sha256()

    def take_array(value: np.ndarray | np.generic) -> object:
        found.update(value.tobytes())
        return value.shape

    found.update(json.dumps(identity, default=take_array).encode())
    return found.hexdigest()[:16]


def _members(data: bytes) -> dict[str, bytes]:
    """Reading checks each member's checksum. None covers the list of members, so that is checked here."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = {entry.filename: archive.read(entry) for entry in archive.infolist()}
    except MemoryError:
        raise
    except Exception as error:  # a garbled header can name any codec, and each has errors of its own
        raise DamagedPartError from error
    stated = int.from_bytes(data[data.rfind(_END_OF_ZIP) :][_MEMBER_COUNT], "little")
    if not members or min(len(members), _MOST_COUNTED) != stated:
        raise DamagedPartError
    return members


def decode(data: bytes) -> Any:
    members = _members(data)
    if not members.keys() & {_INDEX, part_format_1.INDEX}:
        raise UnknownFormatError("its layout")

    def array(node: Mapping[str, Any]) -> np.ndarray:
        return np.frombuffer(members[str(node["array"])], node["dtype"]).reshape(
            node["shape"], order=node.get("order", "C")
        )

    try:
        if _INDEX not in members:
            return part_format_1.build(json.loads(members[part_format_1.INDEX]), array)
        index = json.loads(members[_INDEX])
        if index["format"] != VERSION:
            raise UnknownFormatError(f"format {index['format']}")
        return _build(index["content"], array)
    except (KeyError, TypeError, ValueError) as error:
        raise UnknownFormatError(f"its contents ({type(error).__name__}: {error})") from error


def _build(node: Any, array: Callable[[Mapping[str, Any]], np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_build(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node)
    if "entries" in node:
        return {key: _build(item, array) for key, item in node["entries"].items()}
    if "sparse" in node:
        from scipy import sparse

        return sparse.csc_array(_build(node["sparse"], array), shape=tuple(node["shape"]))
    cls, fields = RECORDS[node["record"]]
    return cls(**{_attributes(fields)[name]: _build(item, array) for name, item in node["fields"].items()})
