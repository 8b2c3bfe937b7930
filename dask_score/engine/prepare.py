"""Everything that needs only the samples: checking them, the covariates' designs, and the null models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from dask_score.engine import coding
from dask_score.engine.blocks import Timed
from dask_score.engine.executor import Executor
from dask_score.engine.mapreduce import Checkpoints, Listener, Work, make_block, map_reduce
from dask_score.engine.plan import cut, edges_digest
from dask_score.errors import InputError, listing
from dask_score.sources.base import SampleSource
from dask_score.stats.families import FAMILIES
from dask_score.stats.fitting.null import fit_null
from dask_score.stats.model.design import Covariate, Design, fit_design
from dask_score.stats.model.model import Response
from dask_score.stats.steps import Program, Step
from dask_score.stats.study import Series, Study

_BLOCK_CELLS = 2**22  # responses, covariates and what is derived from them, in one task
_BAND_CELLS = 2**19  # and in memory at one time
_UNLIKELY_EVENTS = {
    "control",
    "controls",
    "ctrl",
    "healthy",
    "normal",
    "unaffected",
    "survived",
    "good",
    "stayed",
    "remission",
}


@dataclass(frozen=True)
class Request:
    """What to test. Each response has its family and, if it was named, its event."""

    responses: Mapping[str, tuple[str, str | None]]
    covariates: Sequence[str]
    tests: Sequence[str]
    missing: str = "drop"
    missing_value: float | None = None


@dataclass(frozen=True)
class Prepared:
    study: Study
    coding: coding.Coding
    columns: tuple[str, ...]
    level_names: dict[str, tuple[str, ...]]  # of the categorical responses
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _tests_of(request: Request, notes: list[str]) -> dict[str, list[str]]:
    """The tests that apply to each response."""
    if "welch" in request.tests and request.covariates:
        raise InputError(
            "The welch test cannot adjust for covariates. Remove it from `tests`, or remove the covariates."
        )
    takes = {"welch": ("binomial", "multinomial"), "saddlepoint": ("binomial",)}
    takes["pearson"] = tuple(name for name in FAMILIES if name != "multinomial")
    tests = {
        name: [test for test in request.tests if family in takes.get(test, FAMILIES)]
        for name, (family, _) in request.responses.items()
    }
    for test in request.tests:
        if others := [name for name in tests if test not in tests[name]]:
            kinds = "any but multinomial" if test == "pearson" else " or ".join(takes[test])
            if len(others) == len(tests) or not all(tests[name] for name in others):
                raise InputError(
                    f"The {test} test is for {kinds} responses, and {others[0]!r} is "
                    f"{request.responses[others[0]][0]}. Use the score test or the lrt."
                )
            notes.append(f"The {test} test is for {kinds} responses, so it skips {listing(others)}.")
    return tests


def _once(step: Step) -> Program[Any]:
    return (yield step)


@dataclass(frozen=True)
class _Errand:
    start: Callable[[], Program[Any]]
    columns: Sequence[str]
    width: int  # the columns of its design


class _SamplePasses(Listener):
    def __init__(self, samples: SampleSource, executor: Executor, checkpoints: Checkpoints) -> None:
        self.samples, self.executor, self.checkpoints = samples, executor, checkpoints
        self._results: dict[str, Any] = {}

    def run(self, stage: str, errands: Sequence[_Errand], decode: Callable[[pa.Table, str], Any]) -> list[Any]:
        works = [self._work(f"{stage}-{index}", errand, decode) for index, errand in enumerate(errands)]
        # A fit that is one short task is not worth a part.
        checkpoints = Checkpoints() if all(work.whole for work in works) else self.checkpoints
        map_reduce(works, self.executor, checkpoints, self, at_once=max(len(works), 1))
        return [self._results.pop(work.name) for work in works]

    def _work(self, name: str, errand: _Errand, decode: Callable[[pa.Table, str], Any]) -> Work:
        columns = list(dict.fromkeys(errand.columns))
        edges = cut(self.samples.row_edges, self.samples.rows, _BLOCK_CELLS // (1 + errand.width // 2), 1.5)
        whole = len(edges) == 2
        hold = whole and 8 * self.samples.rows * (len(columns) + errand.width + 4) < min(
            self.executor.memory // 4, 2**26
        )

        band_rows = max(2**10, _BAND_CELLS // (2 + errand.width))

        def block(index: int) -> Any:
            rows = range(edges[index], edges[index + 1])
            return make_block(rows, 0, decode, hold, self.samples.reader(rows, columns), None, band_rows)

        return Work(f"{name}-{edges_digest(edges)}", errand.start, block, len(edges) - 1, whole)

    def finished(self, work: Work, result: Timed, reused: bool) -> None:
        self._results[work.name] = result.value


def prepare(request: Request, samples: SampleSource, executor: Executor, checkpoints: Checkpoints) -> Prepared:
    notes, warnings = list[str](), list[str]()
    tests, passes = _tests_of(request, notes), _SamplePasses(samples, executor, checkpoints)
    names = (*request.responses, *request.covariates)
    kinds = {name: samples.schema.field(name).type for name in names}
    categorical = {name for name, (family, _) in request.responses.items() if FAMILIES[family].categorical}
    categorical |= {name for name in request.covariates if pa.types.is_dictionary(kinds[name])}
    errands = [_Errand(partial(_once, coding.ProfileStep(name, name in categorical)), [name], 0) for name in names]
    profiles = dict(zip(names, passes.run("profile", errands, coding.undecoded), strict=True))

    levels: dict[str, tuple[Any, ...]] = {}
    level_names: dict[str, tuple[str, ...]] = {}
    responses: dict[tuple[str, str], Response] = {}
    for name, (family, event) in request.responses.items():
        profile = profiles[name]
        if name in categorical:
            levels[name] = coding.response_levels(name, family, event, profile, kinds[name])
            level_names[name] = tuple(coding.level_name(level, kinds[name]) for level in levels[name])
            if family == "binomial" and event is None and level_names[name][1].strip().lower() in _UNLIKELY_EVENTS:
                notes.append(
                    f"{name}: the event is {level_names[name][1]!r}, because it sorts last. "
                    f"For the other sign, write `{name}: {{family: binomial, event: {level_names[name][0]}}}`."
                )
        responses[name, family] = coding.checked_response(name, family, profile, kinds[name])
        if "pearson" in tests[name] and name in categorical:
            responses[name, "gaussian"] = Response(name, "gaussian", 1, 0.0)
        elif "pearson" in tests[name]:
            responses[name, "gaussian"] = coding.checked_response(name, "gaussian", profile, kinds[name])
    candidates: list[Covariate] = []
    for name in request.covariates:
        covariates, found = coding.checked_covariates(name, profiles[name], kinds[name])
        candidates += covariates
        levels |= {name: found} if found else {}

    notes += coding.describe_covariates({name: profiles[name] for name in request.covariates}, samples.rows, warnings)

    decode = coding.Coding(levels)
    shared = tuple(name for name in request.covariates if profiles[name].count < samples.rows)
    required = {name: (*shared, name) if profiles[name].count < samples.rows else shared for name in request.responses}
    designs = _fit_designs(passes, decode, request, candidates, shared, required, warnings)
    errands = [
        _Errand(partial(fit_null, response, designs[name]), [name, *request.covariates], designs[name].width)
        for (name, _), response in responses.items()
    ]
    models = dict(zip(responses, passes.run("null", errands, decode), strict=True))

    series = tuple(
        Series(test, models[name, "gaussian" if test == "pearson" else family])
        for name, (family, _) in request.responses.items()
        for test in tests[name]
    )
    own = tuple(models[name, family] for name, (family, _) in request.responses.items())
    code = math.nan if request.missing_value is None else float(request.missing_value)
    study = Study(series, own, request.missing, code)
    return Prepared(study, decode, names, level_names, tuple(notes), tuple(warnings))


def _fit_designs(
    passes: _SamplePasses,
    decode: coding.Coding,
    request: Request,
    candidates: Sequence[Covariate],
    shared: tuple[str, ...],
    required: Mapping[str, tuple[str, ...]],
    warnings: list[str],
) -> dict[str, Design]:
    """Each response's design. Responses without gaps of their own share one."""
    if not candidates:
        return {name: Design.empty(columns) for name, columns in required.items()}
    sets = list(dict.fromkeys([shared, *required.values()]))
    errands = [
        _Errand(partial(fit_design, columns, candidates), [*request.covariates, *columns], len(candidates))
        for columns in sets
    ]
    fits = dict(zip(sets, passes.run("design", errands, decode), strict=True))
    if fits[shared].count <= fits[shared].design.width + 2:
        raise InputError(
            f"{listing(request.covariates)} make {fits[shared].design.width:,} columns or more, too many for the "
            f"{fits[shared].count:,} samples that have them all. "
            "Use fewer covariates, or ones with fewer levels or gaps."
        )
    for label, others in fits[shared].redundant[:1]:
        why = f"it follows from {listing(others)}" if others else "it is constant where all covariates are observed"
        raise InputError(
            f"Covariate {label!r} is redundant: {why}. Remove {'one of them' if others else 'it'} from `covariates`."
        )
    for name, columns in required.items():
        if fits[columns].redundant and fits[columns].count:
            labels = listing(label for label, _ in fits[columns].redundant)
            warnings.append(
                f"{name}: covariate {labels} is redundant among this response's samples, and is left out for it."
            )
    return {name: fits[columns].design for name, columns in required.items()}
