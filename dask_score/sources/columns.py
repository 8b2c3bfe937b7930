"""From the names and patterns in a job to the columns of an input."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing, suggestion
from dask_score.storage import has_wildcard


def folded(name: str) -> str:
    """The name without case, padding, or the # with which PLINK starts a header."""
    return unicodedata.normalize("NFKC", name).strip().lstrip("#").casefold()


def may_be_alike(names: pa.Array, wanted: Sequence[str]) -> pa.Array:
    """Marks at least those names that are `folded` like a wanted one. Arrow folds only ASCII the same way."""
    plain = pc.ascii_lower(pc.ascii_ltrim(pc.ascii_trim_whitespace(names), "#"))
    alike = pc.is_in(plain, pa.array([folded(name) for name in wanted], pa.string()))
    return pc.or_(alike, pc.invert(pc.string_is_ascii(names)))


def fitting(pieces: Callable[[], Iterable[pa.Array]], pattern: str) -> np.ndarray:
    """Marks the names, which come in pieces, that fit the pattern; case counts unless nothing fits that way."""
    for ignore_case in (False, True):
        marks = np.concatenate([_fits(names, _regex(pattern), ignore_case) for names in pieces()])
        if marks.any():
            break
    return marks


def _fits(names: pa.Array, regex: str, ignore_case: bool) -> np.ndarray:
    try:
        hits = pc.match_substring_regex(pc.utf8_trim_whitespace(names), regex, ignore_case=ignore_case)
    except pa.ArrowInvalid:  # a range such as [z-a] matches nothing
        return np.zeros(len(names), bool)
    return hits.to_numpy(zero_copy_only=False)


def _regex(pattern: str) -> str:
    """An fnmatch pattern for Arrow's regular expressions, which cannot read what `fnmatch.translate` writes."""

    def translate(match: re.Match[str]) -> str:
        negation, members = match.groups()
        if members:
            return "[" + ("^" if negation else "") + re.sub(r"[\\\[\]^]", r"\\\g<0>", members) + "]"
        return {"*": ".*", "?": "."}.get(match[0], f"\\x{{{ord(match[0]):x}}}")

    return "(?s)^" + re.sub(r"\[(!?+)(.[^\]]*)\]|.", translate, pattern, flags=re.DOTALL) + "$"


class Columns:
    """The column names of one input. `where` names the input in messages, and `key` the job's setting."""

    def __init__(self, names: Iterable[str], where: object) -> None:
        self.names = list(names)
        self.where = where

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self.position:
            spellings.setdefault(folded(name), []).append(name)
        return spellings

    def alike(self, name: str) -> list[str]:
        """The column of this name, or else those that differ from it only by case or padding."""
        return [name] if name in self.position else self._spellings.get(folded(name), [])

    def find(self, name: str, key: str) -> str:
        """The real name of the one column that the job means."""
        found = self.alike(name)
        if len(found) > 1:
            raise InputError(f"{key}: {name!r} could be {listing(found)} in {self.where}. Spell it exactly.")
        if not found:
            raise self.unknown(name, key)
        return found[0]

    def is_pattern(self, name: str) -> bool:
        return has_wildcard(name) and not self.alike(name)

    def expand(self, name: str, key: str, reserved: Collection[str] = ()) -> list[str]:
        """The columns that a name or pattern stands for, at least one. Patterns pass over `reserved`."""
        if not self.is_pattern(name):
            return [self.find(name, key)]
        names = pa.array(list(self.position), pa.string())
        fitted = names.filter(fitting(lambda: [names], name)).to_pylist()
        if found := [column for column in fitted if column not in reserved]:
            return found
        raise self.unmatched(name, key, reserved)

    def unknown(self, name: str, key: str) -> InputError:
        hint = suggestion(name, self.names) or f" Its columns are {listing(self.names, 8)}."
        if key == "features.id":
            hint += " If its rows are features, use `dask-score convert --transpose`, and leave `features.id` out."
        return InputError(f"{key}: {self.where} has no column {name!r}.{hint}")

    def unmatched(self, pattern: str, key: str, reserved: Collection[str] = ()) -> InputError:
        free = [column for column in self.names if column not in reserved]
        return InputError(f"{key}: no column of {self.where} matches {pattern!r}. The choice is {listing(free, 8)}.")

    def refuse_repeats(self) -> None:
        if len(self.position) < len(self.names):
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise InputError(f"{self.where}: more than one column is named {listing(repeated)}. Rename them.")
