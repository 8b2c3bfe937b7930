"""Where one response's stepwise search stands, and how a round of tests moves it on. Nothing here reads data.

It is forward-backward selection with early dropping (Borboudakis and Tsamardinos 2019), with score tests for its LRTs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from dask_score.stats.methods.given_others import Estimates, GivenOthers
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.tested import Indicators
from dask_score.stats.outcome import Outcome

FORWARD, BACKWARD, DONE = "forward", "backward", "done"
_STAND_INS = 10  # the most that are named for one feature
_TIE = 1e-10  # p-values whose logarithms are relatively this close differ by rounding alone


@dataclass(frozen=True)
class SearchRules:
    alpha: float
    max_features: int
    runs: int

    @property
    def least_evidence(self) -> float:
        return -math.log10(self.alpha)


@dataclass(frozen=True)
class Candidates:
    """Features and their latest tests, in ascending order of the features."""

    features: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    neg_log10_p: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, outcome: Outcome) -> Candidates:
        return cls(features, outcome.statistic, outcome.df, outcome.neg_log10_p, outcome.feature_mean)

    @classmethod
    def join(cls, pieces: Sequence[Candidates]) -> Candidates:
        whole = cls(*(np.concatenate([getattr(piece, field.name) for piece in pieces]) for field in fields(cls)))
        return whole.take(np.argsort(whole.features, kind="stable"))

    def take(self, chosen: np.ndarray) -> Candidates:
        return Candidates(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def passing(self, rules: SearchRules) -> Candidates:
        return self.take(self.neg_log10_p >= rules.least_evidence)

    def __len__(self) -> int:
        return len(self.features)


@dataclass(frozen=True)
class Member:
    """A feature in the model."""

    feature: int
    name: str
    mean: float  # which fills its gaps
    test: GivenOthers  # on entering, until the backward step tests it given all the others
    indicators: Indicators | None = None  # if it is categorical


@dataclass(frozen=True)
class Move:
    run: int
    action: str  # add or remove
    feature: int
    neg_log10_p: float
    candidates: int  # tested in this step
    remaining: int
    stand_in_count: int = 0  # features that dropped out when this one entered
    stand_ins: tuple[tuple[int, float], ...] = ()  # the best of them, each with its −log₁₀ p until then


@dataclass(frozen=True)
class Search:
    null: NullModel  # with the members as further covariates
    members: tuple[Member, ...] = ()
    moves: tuple[Move, ...] = ()
    phase: str = FORWARD
    run: int = 1
    survivors: Candidates | None = None  # None at the start of a run, when all features are candidates
    separating: Member | None = None  # it ended the search, and no model with it has a finite fit
    estimates: Estimates | None = None  # once it is done
    warnings: tuple[str, ...] = ()

    def after_tests(self, passing: Candidates, rules: SearchRules) -> Search:
        """Drop the candidates that no longer pass. They are the stand-ins of the feature that entered last."""
        passing = passing.take(~np.isin(passing.features, [member.feature for member in self.members]))
        moves = self.moves
        if self.survivors is not None:
            passing = passing.take(np.isin(passing.features, self.survivors.features))
            dropped = self.survivors.take(~np.isin(self.survivors.features, passing.features))
            best = dropped.take(np.argsort(-dropped.neg_log10_p, kind="stable")[:_STAND_INS])
            stand_ins = tuple(zip(best.features.tolist(), best.neg_log10_p.tolist(), strict=True))
            moves = (*moves[:-1], replace(moves[-1], stand_in_count=len(dropped), stand_ins=stand_ins))
        search = replace(self, survivors=passing, moves=moves)
        return search if len(passing) else search.after_run(rules)

    def best(self) -> int:
        """Its position among the survivors. Ties go to the lower index."""
        assert self.survivors is not None
        evidence = self.survivors.neg_log10_p
        return int(np.argmax(evidence >= evidence.max() * (1 - _TIE)))

    def without_best(self) -> Search:
        assert self.survivors is not None
        return replace(self, survivors=self.survivors.take(np.arange(len(self.survivors)) != self.best()))

    def with_member(self, member: Member, null: NullModel | None, tested: int, rules: SearchRules) -> Search:
        """`member` is the best survivor, and `null` the model with it, if that has a finite fit."""
        search = self.without_best()
        assert search.survivors is not None
        move = Move(self.run, "add", member.feature, member.test.neg_log10_p, tested, len(search.survivors))
        search = replace(search, moves=(*self.moves, move))
        if null is None:
            warning = (
                f"{self.null.response.name}: {member.name!r} separates the response or leaves it no variation, which "
                "ends the stepwise search. It has no finite estimate, and the others' figures are those without it."
            )
            return replace(search, separating=member, phase=BACKWARD, survivors=None).warned(warning)
        search = replace(search, members=(*self.members, member), null=null)
        has_more = len(search.survivors or ()) and len(search.members) < rules.max_features
        return search if has_more else search.after_run(rules)

    def warned(self, warning: str) -> Search:
        return self if warning in self.warnings else replace(self, warnings=(*self.warnings, warning))

    def after_run(self, rules: SearchRules) -> Search:
        """A run that added nothing would only be repeated by the next."""
        added = any(move.run == self.run for move in self.moves)
        if added and self.run < rules.runs and len(self.members) < rules.max_features:
            return replace(self, run=self.run + 1, survivors=None)
        return replace(self, phase=BACKWARD, survivors=None)

    def after_backward_tests(self, tests: Sequence[GivenOthers], rules: SearchRules) -> Search:
        """Remove the weakest member if it does not pass; its null model must then be fitted again."""
        members = [replace(member, test=test) for member, test in zip(self.members, tests, strict=True)]
        evidence = np.nan_to_num([test.neg_log10_p for test in tests], nan=np.inf)
        if not members or evidence.min() >= rules.least_evidence:
            return replace(self, members=tuple(members), phase=DONE)
        weakest = members.pop(int(evidence.argmin()))
        move = Move(self.run, "remove", weakest.feature, weakest.test.neg_log10_p, len(tests), len(members))
        return replace(self, members=tuple(members), moves=(*self.moves, move))
