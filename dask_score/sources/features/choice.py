"""Which columns of an input are features, without a Python string for each of millions of names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.sources.base import FeatureSource, default_names
from dask_score.sources.columns import Columns, fitting, may_be_alike
from dask_score.storage import has_wildcard

# Default names are made this many at a time, so that ten million of them never sit in memory.
_PIECE = 2**18
_NAMES_FOR_HINTS = 50_000


@dataclass(frozen=True)
class KeptColumns:
    stored: int  # how many columns the input has
    stored_names: pa.Array | None = None  # None: x0, x1, ...
    kept: np.ndarray | None = None  # None: all

    def __len__(self) -> int:
        return self.stored if self.kept is None else len(self.kept)

    def positions(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start, min(stop, self.stored)) if self.kept is None else self.kept[start:stop]

    def names(self, start: int, stop: int) -> pa.Array:
        positions = self.positions(start, stop)
        if self.stored_names is None:
            return default_names(positions)
        return self.stored_names.take(positions).cast(pa.string())

    def edges(self, stored_edges: np.ndarray) -> np.ndarray:
        """Edges between stored columns as edges between features."""
        return stored_edges if self.kept is None else np.unique(np.searchsorted(self.kept, stored_edges))


@dataclass(frozen=True, kw_only=True)
class _ColumnsOfSource(KeptColumns):
    source: FeatureSource

    def names(self, start: int, stop: int) -> pa.Array:
        return self.source.names(start, min(stop, self.stored))


def every_column(source: FeatureSource) -> KeptColumns:
    """All its features. Their names are read when asked for, and not held."""
    return _ColumnsOfSource(source.shape[1], pa.array([], pa.string()), source=source)


def choose_features(
    every: KeptColumns,
    include: Sequence[str] | None,
    exclude: Sequence[str],
    reserved: Sequence[str],
    where: object,
    warnings: list[str],
) -> KeptColumns:
    """`reserved` (responses, covariates, the ID) are features only where `include` gives their name."""
    if every.stored_names is None:
        reserved = ()
    if include is None and not exclude and not reserved:
        return every
    search = _Search(every, where, [*reserved, *(include or ()), *exclude])
    taken = {column for name in reserved for column in search.near.alike(name)}
    free = ~search.marks(taken)
    keep = free if include is None else search.chosen(include, "features.include", free)
    excluded = search.chosen(exclude, "features.exclude")
    keep = keep & ~excluded
    if not keep.any():
        raise InputError(
            f"{where}: no column is left as a feature. Check `features.include`, `features.exclude` and the responses."
        )
    # The gene CAT need not be another table's covariate "cat".
    lost = sorted(name for name in taken - {*reserved} if not excluded[search.at[name][0]])
    if include is None and lost:
        warnings.append(
            f"{where}: columns named like a response, covariate or ID but for case or padding were not screened: "
            f"{listing(lost)}. List them under `features.exclude` to silence this, or under `features.include` "
            "with '*' to screen them."
        )
    return KeptColumns(every.stored, every.stored_names, None if keep.all() else np.flatnonzero(keep))


def named_features(features: KeptColumns, entries: Sequence[str], where: object) -> np.ndarray:
    """Marks the features that the names and patterns of `features.categorical` stand for."""
    try:
        return _Search(features, where, entries).chosen(entries, "features.categorical", np.ones(len(features), bool))
    except InputError as error:
        raise InputError(f"{error} Only features count here: covariates go under `samples.categorical`.") from None


class _Search:
    """Arrow finds the few columns that the job's entries may name, and `Columns` then decides among those."""

    def __init__(self, every: KeptColumns, where: object, entries: Sequence[str]) -> None:
        self._every = every
        self._where = where
        self.at: dict[str, list[int]] = {}
        exact = pa.array(entries, pa.string())
        for start, names in self._pieces() if entries else ():
            self._note(start, names, pc.is_in(names, exact))
        if others := [entry for entry in entries if entry not in self.at]:
            for start, names in self._pieces():
                self._note(start, names, may_be_alike(names, others))
        self.near = Columns(self.at, where)

    def marks(self, names: set[str]) -> np.ndarray:
        marks = np.zeros(len(self._every), bool)
        marks[[position for name in names for position in self.at[name]]] = True
        return marks

    def chosen(self, entries: Sequence[str], key: str, free: np.ndarray | None = None) -> np.ndarray:
        """Mark what the entries stand for. Given `free`, patterns must match, and match only there."""
        patterns = [entry for entry in entries if self.near.is_pattern(entry)]
        # Even in `exclude`: a misspelt name would leave in the very column that was to go.
        marks = self.marks({self._find(entry, key) for entry in entries if not self.near.is_pattern(entry)})
        for pattern in patterns:
            found = self._match(pattern)
            if free is not None and not (found := found & free).any():
                self._refuse(pattern, key, free)
            marks |= found
        return marks

    def _find(self, name: str, key: str) -> str:
        if not self.near.alike(name):
            self._refuse(name, key)
        return self.near.find(name, key)

    def _match(self, pattern: str) -> np.ndarray:
        return fitting(lambda: (names for _, names in self._pieces()), pattern)

    def _refuse(self, entry: str, key: str, free: np.ndarray | None = None) -> NoReturn:
        every = self._every
        if every.stored_names is None:
            raise InputError(
                f"{key}: no column of {self._where} matches {entry!r}. Its features are called x0 to "
                f"x{every.stored - 1}; `features.names` gives them other names."
            )
        names = every.names(0, _NAMES_FOR_HINTS)
        names = names if free is None else names.filter(free[:_NAMES_FOR_HINTS])
        some = Columns(names.to_pylist(), self._where)
        raise some.unmatched(entry, key) if has_wildcard(entry) else some.unknown(entry, key)

    def _note(self, start: int, names: pa.Array, hits: pa.Array) -> None:
        offsets = pc.indices_nonzero(hits)
        for offset, name in zip(offsets.to_pylist(), names.take(offsets).to_pylist(), strict=True):
            self.at.setdefault(name, []).append(start + offset)

    def _pieces(self) -> Iterator[tuple[int, pa.Array]]:
        for start in range(0, len(self._every), _PIECE):
            yield start, self._every.names(start, start + _PIECE)
