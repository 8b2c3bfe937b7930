"""From a request to a study: check the samples, code them, and fit each response's null model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dask_score.engine.checkpoints import Checkpoints
from dask_score.engine.executor import Executor
from dask_score.engine.grid import Grid
from dask_score.engine.preparation import covariates
from dask_score.engine.preparation.coding import Coding, Numbering, derived_name
from dask_score.engine.preparation.numbering import numbered
from dask_score.engine.preparation.passes import SamplePasses, SampleProgram, attempt
from dask_score.engine.preparation.profiles import Column, Profile, ProfileStep
from dask_score.engine.preparation.request import Refusals, Request, tests_of
from dask_score.engine.preparation.responses import CheckedResponse, ResponseChecker, other_profiles, own_profile
from dask_score.errors import InputError, as_yaml, counted, listing
from dask_score.sources.samples.extra_columns import WithExtraColumns
from dask_score.stats.fitting.deciding import deciding_levels
from dask_score.stats.fitting.null import fit_null
from dask_score.stats.methods.registry import TESTS
from dask_score.stats.model.design import Covariate, Design, Mask
from dask_score.stats.model.model import CodedResponse, Model, NullModel
from dask_score.stats.model.samples import Samples
from dask_score.stats.steps import summary_of
from dask_score.stats.study import Series, Study


@dataclass(frozen=True)
class Prepared:
    study: Study
    coding: Coding
    level_names: dict[str, tuple[str, ...]]  # of the categorical responses
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    event_names: dict[str, str] = field(default_factory=dict)  # of the responses that have a status
    skipped: dict[str, str] = field(default_factory=dict)  # responses that cannot be tested, with the reasons


@dataclass(frozen=True)
class Setup:
    """What all runs and shards of a job must agree on."""

    prepared: Prepared
    grid: Grid


@dataclass(frozen=True)
class _Pending:
    """A response on its way to a null model."""

    checked: CheckedResponse
    samples: Samples
    tests: Sequence[str]
    is_named: bool

    @property
    def name(self) -> str:
        return self.checked.coded.name

    @property
    def model(self) -> Model:
        return Model(self.checked.coded, self.samples, np.zeros(0))

    def coded_for(self, test: str) -> CodedResponse:
        return self.checked.as_least_squares if TESTS[test].by_least_squares else self.checked.coded

    def with_design(self, design: Design) -> _Pending:
        return replace(self, samples=replace(self.samples, design=design))


def prepare(request: Request, samples: WithExtraColumns, executor: Executor, checkpoints: Checkpoints) -> Prepared:
    return _Preparation(request, samples, SamplePasses(samples, executor, checkpoints)).run()


def null_program(response: CodedResponse, samples: Samples, earlier: NullModel | None = None) -> SampleProgram:  # type: ignore[type-arg]
    """It gives the null model, or the reason why there is none."""
    start = partial(attempt, partial(fit_null, response, samples, earlier))
    return SampleProgram.of(Model(response, samples, np.zeros(0)), start)


class _Preparation:
    def __init__(self, request: Request, samples: WithExtraColumns, passes: SamplePasses) -> None:
        self.request, self.samples, self.passes = request, samples, passes
        self.coding, self.refusals = Coding(), Refusals()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.profiles: dict[ProfileStep, Profile] = {}

    def run(self) -> Prepared:
        request, samples = self.request, self.samples
        tests = tests_of(request, self.notes)
        self._profile("profile", self._profile_steps())
        checked = self._checked_responses()
        adjusters = [self._column("Covariate", self._covariate_step(name)) for name in request.covariates]
        if not checked:
            self.refusals.check(tested=0)
        candidates = [covariate for column in adjusters for covariate in covariates.candidates_of(column, self.coding)]
        kept_rows = samples.rows if samples.kept is None else int(np.count_nonzero(samples.kept))
        self.notes += covariates.describe(adjusters, kept_rows, self.warnings)

        shared = self._shared_samples(adjusters)
        pending = [
            _Pending(own, self._samples_of(name, own, shared), tests[name], self._is_named(name))
            for name, responses in checked.items()
            for own in responses
        ]
        pending = self._without_deciding_levels(pending, candidates)
        pending = self._with_designs(pending, candidates, shared.design.mask)
        series, models = self._fit_null_models(pending)
        self.refusals.check(tested=len(models))
        tested = [own for own in pending if own.name not in self.refusals.reasons]
        return Prepared(
            Study(series, models, request.missing, request.missing_code),
            self.coding,
            level_names={own.name: own.checked.level_names for own in tested if own.checked.level_names},
            event_names={own.name: own.checked.event_name for own in tested if own.checked.event_name},
            notes=tuple(self.notes),
            warnings=(*self.refusals.warnings(), *self.warnings),
            skipped=self.refusals.reasons,
        )

    def _is_named(self, name: str) -> bool:
        return name not in self.request.unnamed and not self.request.responses[name].each_level

    def _covariate_step(self, name: str) -> ProfileStep:
        return ProfileStep(name, categorical=pa.types.is_dictionary(self.samples.schema.field(name).type))

    def _profile_steps(self) -> list[ProfileStep]:
        request = self.request
        steps = [own_profile(name, response) for name, response in request.responses.items()]
        steps += map(self._covariate_step, request.covariates)
        steps += [step for response in request.responses.values() for step in other_profiles(response)]
        return list(dict.fromkeys(steps + ([] if request.weights is None else [ProfileStep(request.weights)])))

    def _profile(self, stage: str, steps: Sequence[ProfileStep]) -> None:
        programs = [SampleProgram(partial(summary_of, step), step.columns) for step in steps]
        self.profiles.update(zip(steps, self.passes.run(stage, programs, None), strict=True))

    def _column(self, role: str, step: ProfileStep) -> Column:
        return Column(role, step.column, self.samples.schema.field(step.column).type, self.profiles[step])

    def _checked_responses(self) -> dict[str, list[CheckedResponse]]:
        checker = ResponseChecker(self._column, self.samples.rows, self.samples.level_order, self.coding, self.notes)
        checked = {}
        for name, response in self.request.responses.items():
            try:
                checked[name] = checker.check(name, response)
            except InputError as error:
                self.refusals.add(name, str(error), name not in self.request.unnamed)

        excesses = [ProfileStep(name, less=self.request.responses[name].trials) for name in checked]
        excesses = [step for step in excesses if step.less is not None]
        self._profile("successes", excesses)
        for step in excesses:
            if (most := self.profiles[step].highest).value > 0:
                reason = (
                    f"Response {step.column!r} has more successes than its trials {step.less!r} in row "
                    f"{most.row + 1:,}. Correct the row; `trials` must count successes and failures together."
                )
                self.refusals.add(step.column, reason, step.column not in self.request.unnamed)
                del checked[step.column]
        return checked

    def _shared_samples(self, adjusters: Sequence[Column]) -> Samples:
        """What all responses have in common: the weights, the groups, and the samples that lack none of these."""
        request, rows = self.request, self.samples.rows
        required = [column.name for column in adjusters if column.profile.count < rows]
        from_zero, shared = [], Samples(Design.empty(Mask()))
        if request.weights is not None:
            weights = self._column("The weight", ProfileStep(request.weights))
            _check_weights(weights)
            shared = replace(shared, weight=weights.name, weight_unit=weights.profile.mean)
            if weights.profile.count < rows or weights.profile.lowest.value == 0:
                from_zero.append(weights.name)
        numbers = []
        if request.groups is not None:
            name = derived_name("number", request.groups)
            self.coding.numberings[name] = Numbering(request.groups)
            codes = numbered(self.samples, self.coding, name)
            if codes.max() < 1:
                fault = "a single group" if codes.max() == 0 else "no values"
                raise InputError(
                    f"The column {request.groups!r} of `groups` has {fault}, and the robust test compares groups. "
                    "Name the column that tells them apart, or remove `groups`."
                )
            shared = replace(shared, group=name, group_codes=int(codes.max()) + 1)
            numbers = [name] if codes.min() < 0 else []
        return replace(shared, design=Design.empty(Mask(tuple(required), tuple(from_zero), numbered=tuple(numbers))))

    def _samples_of(self, name: str, checked: CheckedResponse, shared: Samples) -> Samples:
        own = checked.samples
        samples = replace(
            own,
            design=Design.empty(shared.design.mask.and_also(own.design.mask)),
            weight=shared.weight,
            weight_unit=shared.weight_unit,
            group=shared.group,
            group_codes=shared.group_codes,
            robust=self.request.is_robust(self.request.responses[name]),
        )
        if not Model(checked.coded, samples, np.zeros(0)).family.has_risk_sets:
            return samples
        group = derived_name("risk set", name)
        self.coding.numberings[group] = Numbering(name, by_risk_sets=True, status=own.status)
        return replace(
            samples, group=group, group_codes=int(numbered(self.samples, self.coding, group).max(initial=0)) + 1
        )

    def _without_deciding_levels(self, pending: list[_Pending], candidates: Sequence[Covariate]) -> list[_Pending]:
        level_counts = dict(Counter(covariate.column for covariate in candidates if covariate.level is not None))
        labels = {(covariate.column, covariate.level): covariate.label for covariate in candidates}
        at_risk = [own for own in pending if level_counts and own.model.family.limits(own.checked.coded.levels)]
        programs = [
            SampleProgram(partial(deciding_levels, own.model, level_counts), [*own.model.columns, *level_counts])
            for own in at_risk
        ]
        changed = {}
        for own, found in zip(at_risk, self.passes.run("limits", programs, self.coding), strict=True):
            if found.levels and not found.remaining:
                column = found.levels[0][0]
                reason = (
                    f"Covariate {column!r} decides the response {own.name!r} at every level, which leaves nothing to "
                    f"test. If it names donors or clusters, remove it from `covariates` and write "
                    f"`groups: {as_yaml(column)}`."
                )
                self.refusals.add(own.name, reason, own.is_named)
            elif found.levels:
                changed[own.name] = own.with_design(Design.empty(replace(own.model.mask, left_out=found.levels)))
                self.warnings.append(
                    f"{own.name}: left out the {counted(found.samples, 'sample')} at "
                    f"{listing(labels[level] for level in found.levels)}, where the covariate decides the response. "
                    "They say nothing about any feature."
                )
        pending = [changed.get(own.name, own) for own in pending if own.name not in self.refusals.reasons]
        if not pending:
            self.refusals.check(tested=0)
        return pending

    def _with_designs(self, pending: list[_Pending], candidates: Sequence[Covariate], shared: Mask) -> list[_Pending]:
        """Responses with the same samples share a design."""
        fits = covariates.fit_designs(self.passes, self.coding, candidates, shared, (own.model.mask for own in pending))
        column_of = {covariate.label: covariate.column for covariate in candidates}
        for own in pending:
            mask = own.model.mask
            labels = [label for label, _ in fits[mask].redundant if column_of[label] not in dict(mask.left_out)]
            if labels and fits[mask].count:
                self.warnings.append(
                    f"{own.name}: covariate {listing(labels)} is redundant among this response's samples, "
                    "and is left out for it."
                )
        return [own.with_design(fits[own.model.mask].design) for own in pending]

    def _fit_null_models(self, pending: Sequence[_Pending]) -> tuple[tuple[Series, ...], tuple[NullModel, ...]]:
        """Each test's series, and each response's model in its own family."""
        wanted = {coded: own for own in pending for coded in (own.checked.coded, *map(own.coded_for, own.tests))}
        programs = [null_program(coded, own.samples) for coded, own in wanted.items()]
        fits = dict(zip(wanted, self.passes.run("null", programs, self.coding), strict=True))
        for coded, own in wanted.items():
            if isinstance(fits[coded], str) and own.name not in self.refusals.reasons:
                self.refusals.add(own.name, fits[coded], own.is_named)
        tested = [own for own in pending if own.name not in self.refusals.reasons]
        series = tuple(Series(test, fits[own.coded_for(test)]) for own in tested for test in own.tests)
        return series, tuple(fits[own.checked.coded] for own in tested)


def _check_weights(weights: Column) -> None:
    weights.check_has_values("Remove `weights`, or name another column.")
    weights.check_is_numeric("it must hold numbers")
    if weights.profile.lowest.value < 0:
        raise InputError(
            f"{weights} is {weights.profile.lowest}, but must not be negative. "
            "Correct it, or give 0 to leave the sample out."
        )
    if weights.profile.highest.value == 0:
        raise InputError(
            f"{weights} is zero throughout, which leaves out every sample. Remove `weights`, or correct them."
        )
