"""What is asked for, and which tests can serve each response."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from dask_score.errors import InputError, listing
from dask_score.job.config import Response, is_robust
from dask_score.stats.families import FAMILIES
from dask_score.stats.methods import registry


@dataclass(frozen=True)
class Request:
    responses: Mapping[str, Response]
    covariates: Sequence[str] = ()
    tests: Sequence[str] = ("score",)
    missing: str = "drop"
    missing_code: float = math.nan
    weights: str | None = None
    groups: str | None = None
    variance: str | None = None
    # Those that came from a pattern or a table of many, and are skipped if they cannot be tested.
    unnamed: Collection[str] = field(default=frozenset())

    def is_robust(self, response: Response) -> bool:
        return is_robust(response.family, self.variance, self.weights is not None, self.groups is not None)

    def options_of(self, response: Response) -> list[str]:
        has = {
            registry.COVARIATES: bool(self.covariates),
            registry.OFFSET: response.offset is not None or response.exposure is not None,
            registry.TRIALS: response.trials is not None,
            registry.STATUS: response.status is not None,
            registry.ROBUST: self.is_robust(response),
        }
        return [option for option, is_given in has.items() if is_given]


def _obstacle(test: str, request: Request, response: Response) -> str | None:
    """Why the test cannot take the response, in words that follow its name."""
    method, options = registry.TESTS[test], request.options_of(response)
    if response.family not in method.families:
        return f"is for {method.family_words} responses"
    if registry.ROBUST in options and FAMILIES[response.family].has_risk_sets:
        return "has no robust variance for cox, and so no `weights` or `groups`"
    for option in options:
        if option == registry.ROBUST and option not in method.options:
            return "has no robust variance, which `weights`, `groups` and the quasi families imply"
        if option not in method.options:
            return f"cannot adjust for {option}" if option == registry.COVARIATES else f"takes no {option}"
    return None


def tests_of(request: Request, notes: list[str]) -> dict[str, list[str]]:
    """The tests that apply to each response. A test or a response that is left with nothing is refused."""
    obstacles = {
        name: {test: _obstacle(test, request, response) for test in request.tests}
        for name, response in request.responses.items()
    }
    tests = {name: [test for test, obstacle in own.items() if obstacle is None] for name, own in obstacles.items()}
    for test in request.tests:
        skipped = defaultdict(list)
        for name in tests:
            if obstacle := obstacles[name][test]:
                skipped[obstacle].append(name)
        is_unused = not any(test in own for own in tests.values())
        for obstacle, names in skipped.items():
            if stranded := [name for name in names if is_unused or not tests[name]]:
                raise _refusal(test, obstacle, request, stranded[0])
            notes.append(f"The {test} test {obstacle}, so it skips {listing(names)}.")
    return tests


def _refusal(test: str, obstacle: str, request: Request, name: str) -> InputError:
    response = request.responses[name]
    able = [other for other in ("score", "lrt") if not _obstacle(other, request, response)]
    remedy = f"Remove it from `tests`, and use the {' or the '.join(able)} test." if able else "Remove those keys."
    return InputError(f"The {test} test {obstacle}, so it cannot test {name!r}, which is {response.family}. {remedy}")


class Refusals:
    """The responses that cannot be tested. Named ones stop the job, all at once; the others are skipped."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}
        self._named: list[str] = []

    def add(self, name: str, reason: str, is_named: bool) -> None:
        self.reasons[name] = reason
        if is_named:
            self._named.append(reason)

    def check(self, tested: int) -> None:
        reasons = self._named or ([] if tested else list(self.reasons.values()))
        if len(reasons) == 1:
            raise InputError(reasons[0])
        if reasons:
            shown = reasons if self._named else reasons[:5]
            raise InputError("\n- ".join([f"{len(reasons):,} responses cannot be tested:", *shown]))

    def warnings(self) -> list[str]:
        if not self.reasons:
            return []
        first = next(iter(self.reasons.values()))
        return [f"Skipped {listing(self.reasons)}, which cannot be tested; run.json has each reason. {first}"]
