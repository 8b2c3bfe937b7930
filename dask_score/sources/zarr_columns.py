"""Which columns of a stored matrix are features."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, suggestion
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
) -> tuple[KeptColumns, list[str]]:
    """Apply `include` and `exclude`, and leave out the reserved names. Returns the columns and any warnings."""
    if include is None and not exclude and not reserved:
        return every, []
    keep, unmatched = (np.ones(len(every), bool), []) if include is None else _matching(every, include)
    if unmatched:
        hint = suggestion(unmatched[0], every.names(0, 50_000).to_pylist())
        if every.stored_names is None:
            hint = " Its features are called x0, x1, ...: name them with `features.names`."
        raise InputError(f"{place}: {unmatched[0]!r} in `features.include` matches no feature.{hint or ' Remove it.'}")
    excluded, unmatched = _matching(every, exclude)
    keep &= ~excluded
    if every.stored_names is not None:
        keep &= ~_named(every, reserved)[0]
    if not keep.any():
        raise InputError(f"{place}: no feature is left. Check `features.include` and `features.exclude`.")
    warnings = [f"{place}: {entry!r} in `features.exclude` matches no feature." for entry in unmatched]
    return KeptColumns(every.stored, every.stored_names, None if keep.all() else np.flatnonzero(keep)), warnings


def _matching(columns: KeptColumns, entries: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Mark the columns that the entries match, and list the entries that match none. An exact name is no pattern."""
    marks, found = _named(columns, entries)
    patterns = {entry: _regex(entry) for entry in entries if entry not in found and re.search(r"[*?\[]", entry)}
    for piece, names in _pieces(columns) if patterns else ():
        for entry, regex in patterns.items():
            try:
                hits = pc.match_substring_regex(names, regex).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:  # such as the range [z-a], which matches nothing
                continue
            marks[piece] |= hits
            if hits.any():
                found.add(entry)
    return marks, [entry for entry in entries if entry not in found]


def _named(columns: KeptColumns, entries: Sequence[str]) -> tuple[np.ndarray, set[str]]:
    marks, found = np.zeros(len(columns), bool), set[str]()
    wanted = pa.array(list(entries), pa.string())
    for piece, names in _pieces(columns) if entries else ():
        hits = pc.is_in(names, wanted)
        marks[piece] = hits.to_numpy(zero_copy_only=False)
        found.update(names.filter(hits).to_pylist())
    return marks, found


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
