"""The arguments of `screen` as the same `Inputs` that a job's files give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.job.check import validated
from dask_score.sources.columns import Columns
from dask_score.sources.features.missing_codes import with_missing_codes
from dask_score.sources.inputs import Inputs
from dask_score.sources.memory.anndata_object import is_anndata_object, obs_of, open_anndata_features
from dask_score.sources.memory.features import open_features
from dask_score.sources.memory.indexes import index_mismatch
from dask_score.sources.memory.objects import is_table, known, table_columns
from dask_score.sources.memory.samples import columns_of, open_samples
from dask_score.sources.samples.mixed_columns import Origin
from dask_score.sources.samples.recoding import ChosenColumns, column_uses, recoded
from dask_score.sources.samples.roles import Roles, resolved
from dask_score.sources.usual_codes import codes_in_features, codes_in_samples


def open_objects(
    X: Any,
    y: Any,
    *,
    family: Any = "binomial",
    event: Any = None,
    covariates: Any = None,
    weights: Any = None,
    groups: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    status: Any = None,
    categorical: Any = False,
    each_level: bool = False,
    missing_value: Any = None,
) -> Inputs:
    """Where X is a table, `y` and any other column may be a name, and is then no feature. For AnnData it is in obs.

    `offset`, `exposure`, `trials`, `status`, `each_level` and `event` go to every response that takes them.
    """
    spec = validated(config.Features, {"path": "X", "categorical": categorical, "missing_value": missing_value})
    annotated = X if is_anndata_object(X) else None
    X = known(X, "X") if annotated is None else obs_of(annotated)
    columns = _SampleObjects(X if is_table(X) else None)
    given = {"offset": offset, "exposure": exposure, "trials": trials, "status": status}
    roles = _choose_roles(columns, y, covariates, family, weights, groups, given, each_level, event)
    if mismatch := index_mismatch({"X": X} | columns.indexed):
        raise InputError(mismatch)

    # `categorical` may name covariates and responses too.
    declared = (
        [] if isinstance(spec.categorical, bool) else [name for name in spec.categorical if name in roles.columns]
    )
    feature_levels = spec.categorical
    if not isinstance(feature_levels, bool):
        feature_levels = [name for name in feature_levels if name not in declared] or False

    warnings: list[str] = []
    if annotated is None:
        features = open_features(X, columns.taken_from_table, feature_levels, warnings)
    else:
        features = open_anndata_features(annotated, feature_levels, warnings)
    features = with_missing_codes(features, spec.missing_codes)
    source = open_samples({name: columns.values[name] for name in roles.columns}, features.shape[0])
    uses = ChosenColumns.of(source, column_uses(roles, declared), roles.covariates)
    samples = recoded(source, uses, None, Origin("The samples", is_object=True), warnings)
    warnings += codes_in_features(features, 0, spec.missing_codes, "missing_value={}")
    warnings += codes_in_samples(samples, [*roles.responses, *roles.covariates], 0, [], None)
    return Inputs(
        features=features,
        samples=samples,
        responses=roles.responses,
        covariates=roles.covariates,
        fingerprint="",
        probes=[],
        notes=[],
        known_warnings=warnings,
        weights=roles.weights,
        groups=roles.groups,
        named_responses=roles.named_responses,
    )


class _SampleObjects:
    """Gathers the samples' columns, which come as values or as the names of a table's columns."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._keys = {} if table is None else table_columns(table)
        self._names = Columns(self._keys, "X")
        self.values: dict[str, Any] = {}
        self.indexed: dict[str, Any] = {}  # the arguments that came as values, for the check of their indexes
        self.taken_from_table: set[str] = set()

    def are_names(self, given: Any) -> bool:
        """A list of words may also be the values of a column, but those repeat."""
        if isinstance(given, str):
            return True
        if not isinstance(given, list | tuple) or (self._table is None and given):
            return False
        return all(isinstance(item, str) for item in given) and len(set(given)) == len(given)

    def is_pattern(self, name: str) -> bool:
        return self._names.is_pattern(name)

    def several(self, given: Any, role: str, prefix: str) -> list[str]:
        """The columns of `y` or `covariates`."""
        if given is None:
            return []
        if self.are_names(given):
            entries = [given] if isinstance(given, str) else given
            self._require_table(entries, role)
            reserved = set(self.values)
            found = [name for entry in entries for name in self._names.expand(entry, role, reserved)]
            return [self._from_table(name, role) for name in dict.fromkeys(found)]
        columns = columns_of(given, role, prefix)
        if both := columns.keys() & self.values.keys():
            raise InputError(f"{listing(sorted(both))} names a column of `{role}` and another. Rename or remove one.")
        self.values |= columns
        self.indexed[next(iter(columns)) if len(columns) == 1 else role] = given
        if isinstance(given, Mapping):
            self.indexed |= columns
        return list(columns)

    def one(self, given: Any, role: str) -> str | None:
        """The column of an option. A name is looked for among those of `y` and `covariates`, and then in X."""
        if given is None:
            return None
        if isinstance(given, str):
            if given in self.values:
                return given
            self._require_table([given], role)
            return self._from_table(self._names.find(given, role), role)
        columns = columns_of(given, role, role)
        if len(columns) != 1:
            raise InputError(f"{role} must be one column, but has {len(columns):,}.")
        ((name, values),) = columns.items()
        if name in self.values or name in self._keys:
            name = role
        while name in self.values or name in self._keys:
            name += "_"
        self.values[name] = self.indexed[name] = values
        return name

    def _require_table(self, names: Sequence[str], role: str) -> None:
        if self._table is None and names:
            raise InputError(f"{role} is the name {names[0]!r}, but X has no named columns. Pass the column's values.")

    def _from_table(self, name: str, role: str) -> str:
        if name in self.values and name not in self.taken_from_table:
            raise InputError(f"{name!r} names a column of `{role}` and another. Rename or remove one.")
        self.taken_from_table.add(name)
        self.values[name] = self._table[self._keys[name]]
        return name


def _choose_roles(
    columns: _SampleObjects,
    y: Any,
    covariates: Any,
    family: Any,
    weights: Any,
    groups: Any,
    options: Mapping[str, Any],
    each_level: bool,
    event: Any,
) -> Roles:
    # A pattern passes over the columns that have another part, so it goes last.
    is_pattern = columns.are_names(y) and any(map(columns.is_pattern, [y] if isinstance(y, str) else y))
    names = [] if is_pattern else columns.several(y, "y", "y")
    covariate_names = columns.several(covariates, "covariates", "covariate")
    shared: dict[str, Any] = {option: columns.one(given, option) for option, given in options.items()}
    weights_name = columns.one(weights, "weights")
    groups_name = columns.one(groups, "groups")
    sections = _own_sections(family, columns)
    if is_pattern:
        names = columns.several(y, "y", "y")
    if both := [name for name in names if name in covariate_names]:
        raise InputError(f"{listing(both)} names both a response and a covariate. Rename or remove one.")

    # A table of responses may hold their status, trials or weights as well.
    helpers = {*shared.values(), weights_name, groups_name}
    helpers.update(name for section in sections.values() for name in section.columns.values())
    names = [name for name in names if name in sections or name not in helpers]
    if not isinstance(family, Mapping):
        sections = dict.fromkeys(names, validated(config.Response, {"family": family}))
    if not names or set(sections) != set(names):
        raise InputError(
            f"y has the columns [{listing(names)}], but `family` names [{listing(sections)}]. "
            "Give each response a family."
        )
    shared |= {"each_level": each_level or None, "event": event}
    responses = _with_shared_options({name: sections[name] for name in names}, shared)
    available = Columns(columns.values, "the samples")
    responses = {name: resolved(name, response, available) for name, response in responses.items()}
    is_named = isinstance(family, Mapping) or (len(names) == 1 and not is_pattern)
    return Roles(responses, frozenset(names if is_named else ()), covariate_names, weights_name, groups_name)


def _own_sections(family: Any, columns: _SampleObjects) -> dict[str, config.Response]:
    """Where `family` gives each response its own, those as sections."""
    if not isinstance(family, Mapping):
        return {}
    sections = {}
    for name, given in family.items():
        keys = dict(given) if isinstance(given, Mapping) else {"family": given}
        keys |= {option: columns.one(keys[option], option) for option in config.COLUMN_OPTIONS if option in keys}
        sections[str(name)] = validated(config.Response, keys)
    return sections


def _with_shared_options(
    responses: dict[str, config.Response], shared: Mapping[str, Any]
) -> dict[str, config.Response]:
    """Give each option to the responses that take it and do not set it themselves."""
    for option, value in shared.items():
        if value is None:
            continue
        takers = {name: response for name, response in responses.items() if _takes(response, option)}
        if not takers and option == "event":
            raise InputError(
                "Only a binomial response without `trials` or `each_level`, or a `status`, has an `event`. Remove it."
            )
        if not takers:
            families = ", ".join(config.FAMILIES_TAKING[option])
            raise InputError(f"No response takes `{option}`, which is for {families}. Remove it, or change the family.")
        for name, response in takers.items():
            keys = {option: value} | response.model_dump(exclude_defaults=True)
            responses[name] = validated(config.Response, keys)
    return responses


def _takes(response: config.Response, option: str) -> bool:
    if option != "event":
        return response.family in config.FAMILIES_TAKING[option]
    is_binary = response.family == "binomial" and response.trials is None and not response.each_level
    return is_binary or response.status is not None
