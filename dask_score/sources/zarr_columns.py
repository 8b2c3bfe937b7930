"""Which columns of a stored matrix are features."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing, suggestion
from dask_score.sources.base import default_names

# Default names are made this many at a time, so that ten million of them never sit in memory.
_PIECE = 2**18


@dataclass(frozen=True)
class Positions:
    """Ascending positions of columns, at a bit each so that a task stays small."""

    start: int
    stop: int
    bits: bytes | None  # None: all from start to stop

    @classmethod
    def pack(cls, positions: np.ndarray) -> Positions:
        start, stop = (int(positions[0]), int(positions[-1]) + 1) if len(positions) else (0, 0)
        if stop - start == len(positions):
            return cls(start, stop, None)
        marks = np.zeros(stop - start, bool)
        marks[positions - start] = True
        return cls(start, stop, np.packbits(marks).tobytes())

    def unpack(self) -> np.ndarray:
        if self.bits is None:
            return np.arange(self.start, self.stop)
        return self.start + np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))


@dataclass(frozen=True)
class KeptColumns:
    stored: int  # how many columns the matrix has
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


def keep_columns(
    every: KeptColumns, include: Sequence[str] | None, exclude: Sequence[str], reserved: Sequence[str], place: object
) -> KeptColumns:
    """The rules of `columns.choose_features`, without a Python string for each of millions of names."""
    reserved = reserved if every.stored_names is not None else ()
    if include is None and not exclude and not reserved:
        return every
    keep = ~_by_name(every, reserved)[0]
    if include is not None:
        named, others = _by_name(every, include)
        matched, unmatched = _by_pattern(every, others)
        _refuse(unmatched, "features.include", every, place)
        keep = named | (keep & matched)
    named, others = _by_name(every, exclude)
    # A misspelt name would leave in the very column that was to go.
    _refuse([entry for entry in others if not _is_pattern(entry)], "features.exclude", every, place)
    keep &= ~(named | _by_pattern(every, others)[0])
    if not keep.any():
        raise InputError(
            f"{place}: no column is left as a feature. Check `features.include`, `features.exclude` and the responses."
        )
    return KeptColumns(every.stored, every.stored_names, None if keep.all() else np.flatnonzero(keep))


def _refuse(unmatched: Sequence[str], key: str, every: KeptColumns, place: object) -> None:
    if not unmatched:
        return
    if every.stored_names is None:
        hint = f" Its features are called x0 to x{every.stored - 1}; `features.names` gives them other names."
    else:
        some = every.names(0, 50_000).to_pylist()
        hint = suggestion(unmatched[0], some) or f" Its first features are {listing(some[:5])}."
    raise InputError(f"{key}: no column of {place} matches {unmatched[0]!r}.{hint}")


def _by_name(columns: KeptColumns, entries: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Mark the columns with these names, and list the other entries. Case counts unless nothing fits that way."""
    marks, left = np.zeros(len(columns), bool), list(entries)
    for spell in (lambda names: names, lambda names: pc.utf8_lower(pc.utf8_trim_whitespace(names))):
        wanted, found = spell(pa.array(left, pa.string())), set()
        for piece, names in _pieces(columns) if left else ():
            names = spell(names)
            hits = pc.is_in(names, wanted)
            marks[piece] |= hits.to_numpy(zero_copy_only=False)
            found.update(names.filter(hits).to_pylist())
        left = [entry for entry, name in zip(left, wanted.to_pylist(), strict=True) if name not in found]
    return marks, left


def _by_pattern(columns: KeptColumns, entries: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """As `_by_name`, for fnmatch patterns."""
    marks, left = np.zeros(len(columns), bool), list(entries)
    for ignore_case in (False, True):
        patterns, found = {entry: _regex(entry) for entry in left if _is_pattern(entry)}, set()
        for piece, names in _pieces(columns) if patterns else ():
            for entry, regex in patterns.items():
                with suppress(pa.ArrowInvalid):  # a range such as [z-a] matches nothing
                    hits = pc.match_substring_regex(names, regex, ignore_case=ignore_case)
                    if hits.true_count:
                        marks[piece] |= hits.to_numpy(zero_copy_only=False)
                        found.add(entry)
        left = [entry for entry in left if entry not in found]
    return marks, left


def _is_pattern(entry: str) -> bool:
    return any(mark in entry for mark in "*?[")


def _pieces(columns: KeptColumns) -> Iterator[tuple[slice, pa.Array]]:
    for start in range(0, len(columns), _PIECE):
        yield slice(start, start + _PIECE), columns.names(start, start + _PIECE)


def _regex(pattern: str) -> str:
    """An fnmatch pattern for Arrow's regular expressions, which cannot read what `fnmatch.translate` writes."""

    def translate(match: re.Match[str]) -> str:
        negation, members = match.groups()
        if members:
            return "[" + ("^" if negation else "") + re.sub(r"[\\\[\]^]", r"\\\g<0>", members) + "]"
        return {"*": ".*", "?": "."}.get(match[0], f"\\x{{{ord(match[0]):x}}}")

    return "(?s)^" + re.sub(r"\[(!?+)(.[^\]]*)\]|.", translate, pattern, flags=re.DOTALL) + "$"
