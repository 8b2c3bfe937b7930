"""Every test of every response on one strip of features."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_score.stats.cautions import fragile_features, may_be_fragile
from dask_score.stats.fitting import expansion
from dask_score.stats.methods.classical import pearson_test, welch_test
from dask_score.stats.methods.lrt import likelihood_ratio_test
from dask_score.stats.methods.saddlepoint import saddlepoint_test
from dask_score.stats.methods.score import score_test
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.features import Features
from dask_score.stats.onepass.lines import Lines, unique_models
from dask_score.stats.onepass.scan import ScanStep
from dask_score.stats.outcome import Outcome
from dask_score.stats.steps import Program, together

_ITERATIVE = {"lrt": likelihood_ratio_test, "saddlepoint": saddlepoint_test}


@dataclass(frozen=True)
class Series:
    """One test of one response. For Pearson's test the model is the response's least-squares one."""

    test: str
    model: NullModel

    @property
    def response(self) -> str:
        return self.model.response.name


@dataclass(frozen=True)
class Findings:
    outcomes: tuple[Outcome, ...]  # one for each series
    fragile: dict[str, int]  # for a response with rare events: the features whose test hangs on very few of them


@dataclass(frozen=True)
class Study:
    series: tuple[Series, ...]
    models: tuple[NullModel, ...]  # each response in its own family
    missing: str  # drop, mean or error
    code: float  # the value that means missing, or NaN

    @cached_property
    def lines(self) -> Lines:
        by_level = unique_models([series.model for series in self.series if series.test == "welch"])
        scored = unique_models([series.model for series in self.series if series.test != "welch"])
        return Lines(scored, by_level)

    @property
    def iterates(self) -> bool:
        """Whether more than one pass is certain to be needed."""
        return any(series.test in _ITERATIVE and not series.model.family.least_squares for series in self.series)

    @cached_property
    def _tests(self) -> dict[str, list[str]]:
        tests = defaultdict(list)
        for series in self.series:
            tests[series.response].append(series.test)
        return tests

    def tests_of(self, model: NullModel) -> list[str]:
        return self._tests[model.response.name]

    def screen(self, strip_width: int) -> Program[Findings]:
        rare = [model for model in self.models if may_be_fragile(model, self.tests_of(model))]
        expands = any(series.test == "lrt" and expansion.applies(series.model) for series in self.series)
        highest_power = expansion.ORDER if expands else 4 if rare else 2
        moments = yield ScanStep(self.lines, strip_width, self.code, self.missing == "error", highest_power)
        features = Features(self.lines, moments, self.code, fill_gaps=self.missing == "mean")
        found = yield from together([score_test(model, features) for model in self.lines.models])
        scores = {score.model.key: score for score in found}

        outcomes: dict[int, Outcome] = {}
        for position, series in enumerate(self.series):
            if series.test == "welch":
                outcomes[position] = welch_test(series.model, features)
            elif series.test not in _ITERATIVE:
                score = scores[series.model.key]
                outcomes[position] = pearson_test(score) if series.test == "pearson" else score.outcome()
        for test, program in _ITERATIVE.items():
            chosen = {
                position: scores[series.model.key] for position, series in enumerate(self.series) if series.test == test
            }
            outcomes.update(
                zip(chosen, (yield from together([program(score) for score in chosen.values()])), strict=True)
            )

        fragile = {model.response.name: int(np.count_nonzero(fragile_features(model, features))) for model in rare}
        return Findings(tuple(outcomes[position] for position in range(len(self.series))), fragile)
