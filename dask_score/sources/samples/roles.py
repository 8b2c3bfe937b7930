"""Which of the samples' columns play which part in a job."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.sources.columns import Columns
from dask_score.sources.text import composed_word


@dataclass(frozen=True)
class Roles:
    """All names are the samples' own, with patterns expanded."""

    responses: dict[str, config.Response]
    named_responses: frozenset[str]  # those that were asked for one by one, and so must be tested
    covariates: list[str]
    weights: str | None
    groups: str | None

    @property
    def columns(self) -> list[str]:
        """Each column that has a part, once."""
        options = [name for response in self.responses.values() for name in response.columns.values()]
        names = [*self.responses, *self.covariates, *options, self.weights, self.groups]
        return [name for name in dict.fromkeys(names) if name is not None]


def choose_roles(job: config.Job, columns: Columns, reserved: Collection[str]) -> Roles:
    """An exact name wins over a pattern, and patterns pass over `reserved` and columns that have another part."""
    weights = None if job.weights is None else columns.find(job.weights, "weights")
    groups = None if job.groups is None else columns.find(job.groups, "groups")
    entries = {name: resolved(name, response, columns) for name, response in job.responses.items()}
    options = [name for response in entries.values() for name in response.columns.values()]
    reserved = {*reserved, *options, *(name for name in (weights, groups) if name is not None)}

    named: dict[str, config.Response] = {}
    for name, response in entries.items():
        if not columns.is_pattern(name):
            column = columns.find(name, "responses")
            if column in named:
                raise InputError(f"responses: the column {column!r} is given twice. Keep one.")
            named[column] = response
    taken = {*reserved, *named}
    covariates = [column for name in job.covariates for column in columns.expand(name, "covariates", taken)]
    covariates = list(dict.fromkeys(covariates))
    if both := [column for column in covariates if column in named]:
        raise InputError(f"covariates: {listing(both)} is also a response. Remove it from one of the two.")

    responses: dict[str, config.Response] = {}
    taken = {*reserved, *covariates}
    for name, response in entries.items():
        for column in columns.expand(name, "responses", taken):
            model = named.get(column, response)
            if responses.setdefault(column, model) != model:
                raise InputError(
                    f"responses: {column!r} matches {name!r} and a pattern with another family or other options. "
                    "Give that column by its name."
                )
    return Roles(responses, frozenset(named), covariates, weights, groups)


def resolved(name: str, response: config.Response, columns: Columns) -> config.Response:
    """The response with the real names of its other columns, and its levels spelt as the readers spell them."""
    changes: dict[str, object] = {}
    for option, given in response.columns.items():
        changes[option] = column = columns.find(given, f"responses.{name}.{option}")
        if column in columns.alike(name):
            raise InputError(f"responses.{name}: `{option}` is the response itself. Name another column.")
    if response.event is not None:
        changes["event"] = composed_word(response.event)
    if response.levels is not None:
        changes["levels"] = [composed_word(level) for level in response.levels]
    return response.model_copy(update=changes) if changes else response
