"""From the names and patterns in a job to the columns of an input."""

from __future__ import annotations

import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from dask_score import config
from dask_score.errors import InputError, listing, suggestion


def folded(name: str) -> str:
    """The name without case, padding, or the # with which PLINK starts a header."""
    return unicodedata.normalize("NFKC", name).strip().lstrip("#").casefold()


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
            hint = suggestion(name, self.names) or f" Its columns are {listing(self.names, 8)}."
            raise InputError(f"{key}: {self.where} has no column {name!r}.{hint}")
        return found[0]

    def is_pattern(self, name: str) -> bool:
        return any(mark in name for mark in "*?[") and not self.alike(name)

    def match(self, pattern: str) -> list[str]:
        """The columns that fit the pattern; case counts unless nothing fits that way."""
        for flags in (re.NOFLAG, re.IGNORECASE):
            fits = re.compile(fnmatch.translate(pattern), flags).match
            if found := [name for name in self.position if fits(name.strip())]:
                return found
        return []

    def expand(self, name: str, key: str, reserved: Collection[str] = ()) -> list[str]:
        """The columns that a name or pattern stands for, at least one. Patterns pass over `reserved`."""
        if not self.is_pattern(name):
            return [self.find(name, key)]
        if found := [column for column in self.match(name) if column not in reserved]:
            return found
        free = [column for column in self.names if column not in reserved]
        raise InputError(f"{key}: no column of {self.where} matches {name!r}. The choice is {listing(free, 8)}.")

    def refuse_repeats(self) -> None:
        if len(self.position) < len(self.names):
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise InputError(f"{self.where}: more than one column is named {listing(repeated)}. Rename them.")


def choose_features(
    names: Sequence[str], include: Sequence[str] | None, exclude: Sequence[str], reserved: Iterable[str], where: object
) -> np.ndarray:
    """The ascending positions of the features among `names`.

    `reserved` (responses, covariates, the ID) are features only where `include` gives their exact name.
    """
    columns = Columns(names, where)
    taken = {column for name in reserved for column in columns.alike(name)}
    if include is None:
        chosen = set(columns.names) - taken
    else:
        chosen = {column for name in include for column in columns.expand(name, "features.include", taken)}
    for name in exclude:
        # A misspelt name would leave in the very column that was to go.
        chosen -= set(columns.match(name) if columns.is_pattern(name) else [columns.find(name, "features.exclude")])
    if not chosen:
        raise InputError(
            f"{where}: no column is left as a feature. Check `features.include`, `features.exclude` and the responses."
        )
    return np.flatnonzero([name in chosen for name in columns.names])


def choose_model(
    job: config.Job, columns: Columns, reserved: Collection[str]
) -> tuple[dict[str, config.Response], list[str]]:
    """The job's responses and covariates under the samples' own names. An exact name wins over a pattern."""
    named: dict[str, config.Response] = {}
    for name, response in job.responses.items():
        if not columns.is_pattern(name):
            column = columns.find(name, "responses")
            if column in named:
                raise InputError(f"responses: the column {column!r} is given twice. Keep one.")
            named[column] = response
    taken = {*reserved, *named}
    covariates = list(dict.fromkeys(c for name in job.covariates for c in columns.expand(name, "covariates", taken)))
    if both := [column for column in covariates if column in named]:
        raise InputError(f"covariates: {listing(both)} is also a response. Remove it from one of the two.")

    responses: dict[str, config.Response] = {}
    taken = {*reserved, *covariates}
    for name, response in job.responses.items():
        for column in columns.expand(name, "responses", taken):
            model = named.get(column, response)
            if responses.setdefault(column, model) != model:
                raise InputError(
                    f"responses: {column!r} matches {name!r} and a pattern with another family or event. "
                    "Give that column by its name."
                )
    return responses, covariates
