"""The one mechanism: summarise a block, merge over rows, finish.

A statistic is a *program*: a generator that yields a `Step` whenever it needs a pass over the data, and is sent
that pass's merged `Summary`. It does not know whether the pass ran in memory, from disk or across a cluster.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass
class Band:
    """Consecutive samples. `read` gives a response or covariate as float64: levels as 0, 1, ..., missing as NaN."""

    start: int
    count: int
    decode: Callable[[str], Any]
    _remembered: dict[Hashable, Any] = field(default_factory=dict)

    def read(self, column: str) -> Any:
        return self.remember(("column", column), lambda: self.decode(column))

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]


class Summary(Protocol):
    def merge(self, later: Self) -> Self: ...


class Collector(Protocol):
    def add(self, values: Any, offset: int) -> None:
        """Take in a tile (samples × features) whose first column is this far into the strip."""

    def summary(self) -> Any: ...


class Step(Protocol):
    @property
    def label(self) -> str:
        """What the pass is for, in progress lines and timings."""

    @property
    def wanted(self) -> np.ndarray:
        """Which features of the strip the pass needs."""

    def start(self, band: Band) -> Collector: ...


Program = Generator[Step, Any, T]


@dataclass(frozen=True)
class _Ready:
    value: Any

    def add(self, values: Any, offset: int) -> None:
        """There are no features to take in."""

    def summary(self) -> Any:
        return self.value


class SampleStep:
    """A step that needs no features."""

    label = "null"
    wanted = np.zeros(0, dtype=bool)

    def summarise(self, band: Band) -> Any:
        raise NotImplementedError

    def start(self, band: Band) -> Collector:
        return _Ready(self.summarise(band))


@dataclass(frozen=True)
class Summaries:
    members: tuple[Any, ...]

    def merge(self, later: Summaries) -> Summaries:
        return Summaries(tuple(a.merge(b) for a, b in zip(self.members, later.members, strict=True)))


@dataclass(frozen=True)
class _Collectors:
    members: list[Collector]

    def add(self, values: Any, offset: int) -> None:
        for member in self.members:
            member.add(values, offset)

    def summary(self) -> Summaries:
        return Summaries(tuple(member.summary() for member in self.members))


@dataclass(frozen=True)
class Steps:
    """Several steps that share one read."""

    members: tuple[Step, ...]

    @property
    def label(self) -> str:
        return self.members[0].label

    @property
    def wanted(self) -> np.ndarray:
        return np.logical_or.reduce([member.wanted for member in self.members])

    def start(self, band: Band) -> Collector:
        return _Collectors([member.start(band) for member in self.members])


def together(programs: Sequence[Program[T]]) -> Program[list[T]]:
    """Run the programs side by side, so that each pass serves all that are still running."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(programs)))
    while True:
        steps = {}
        for index, reply in replies.items():
            try:
                steps[index] = programs[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not steps:
            return [results[index] for index in range(len(programs))]
        summaries = yield Steps(tuple(steps.values()))
        replies = dict(zip(steps, summaries.members, strict=True))
