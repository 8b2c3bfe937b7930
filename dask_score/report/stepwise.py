"""The model of a stepwise search, as values that the template turns into a forest plot and its tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_score.output.effects import Effect, model_effects
from dask_score.report import scales


@dataclass(frozen=True)
class Whisker:
    """An effect and its interval, placed between 0 and 1."""

    low: float
    middle: float
    high: float


@dataclass(frozen=True)
class Term:
    row: Mapping[str, Any]  # of model.csv
    effect: Effect | None  # None for a feature with several slopes
    whisker: Whisker | None


@dataclass(frozen=True)
class StepView:
    facts: Mapping[str, Any]  # its entry in run.json
    height: float  # of its −log₁₀ p, between 0 and 1


@dataclass(frozen=True)
class SearchView:
    terms: list[Term]
    axis: scales.Scale | None  # of the forest plot, if any term has an effect
    steps: list[StepView]
    level: float  # the height of `alpha`
    evidence_title: str


def view_of_search(response: Mapping[str, Any]) -> SearchView:
    search, effects = response["stepwise"], model_effects(response)
    axis = _axis([effect for effect in effects if effect], bool(response.get("ratio")))
    terms = [
        Term(row, effect, _whisker(effect, axis) if effect and axis else None)
        for row, effect in zip(search["model"], effects, strict=True)
    ]
    level = -math.log10(search["alpha"])
    strengths = [step["neg_log10_p"] or 0.0 for step in search["steps"]]
    evidence = scales.significance(max([level, 1.0, *strengths]))
    steps = [
        StepView(step, float(evidence.place(strength)))
        for step, strength in zip(search["steps"], strengths, strict=True)
    ]
    return SearchView(terms, axis, steps, float(evidence.place(level)), evidence.title)


def _axis(effects: list[Effect], is_ratio: bool) -> scales.Scale | None:
    if not effects:
        return None
    # One very wide interval must not flatten the others, so it may run off the axis.
    reach = 3 * max(abs(effect.slope) for effect in effects) or math.inf
    low = max(min(0.0, *(effect.interval[0] for effect in effects)), -reach)
    high = min(max(0.0, *(effect.interval[1] for effect in effects)), reach)
    margin = 0.08 * (high - low) or 1.0
    if is_ratio:
        return scales.ratios(low - margin, high + margin)
    return scales.linear("", low - margin, high + margin)


def _whisker(effect: Effect, axis: scales.Scale) -> Whisker:
    low, high = effect.interval
    return Whisker(*(min(max(float(axis.place(value)), 0.0), 1.0) for value in (low, effect.slope, high)))
