"""The one mechanism: summarise a block, merge over rows, finish.

A statistic is a *program*: a generator that yields a `Step` whenever it needs a pass over the data, and is sent
that pass's merged `Summary`. It does not know whether the pass ran in memory, from disk or across a cluster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, Self, TypeVar, cast

import numpy as np

from dask_score.stats.tiles import TileValues


class Summary(Protocol):
    def merge(self, later: Self) -> Self: ...


T = TypeVar("T")
S = TypeVar("S", bound=Summary)


@dataclass
class Band:
    """Consecutive samples. `read` gives a response or covariate as float64: levels as 0, 1, ..., missing as NaN."""

    start: int
    count: int
    decode: Callable[[str], Any]
    of_all_strips: dict[Hashable, Any] | None = None  # where they share a process, and there is room
    # Tiles, by their columns in the strip, in which a step has found every value observed and finite.
    gapless_tiles: set[range] = field(default_factory=set)
    _for_all_passes: dict[Hashable, Any] = field(default_factory=dict)
    _for_this_pass: dict[Hashable, Any] = field(default_factory=dict)

    def read(self, column: str) -> Any:
        return self.remember(("column", column), lambda: self.decode(column))

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A value that no feature or parameter changes. A band that is held keeps it for later passes."""
        return _kept(self._for_all_passes if self.of_all_strips is None else self.of_all_strips, key, compute)

    def share(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A value that several steps of one pass need."""
        return _kept(self._for_this_pass, key, compute)

    def share_with_strips(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The same, if no feature changes it."""
        return _kept(self._for_this_pass if self.of_all_strips is None else self.of_all_strips, key, compute)

    def end_pass(self) -> None:
        self._for_this_pass.clear()


def _kept(values: dict[Hashable, Any], key: Hashable, compute: Callable[[], T]) -> T:
    """Two threads may both compute it, and then the first one's stands."""
    return cast(T, values[key] if key in values else values.setdefault(key, compute()))


class Collector(ABC, Generic[S]):
    """Summarises one block. It is shown each band in turn, and after each band that band's tiles."""

    @abstractmethod
    def begin(self, band: Band) -> None: ...

    @abstractmethod
    def add(self, values: TileValues, first_column: int) -> None:
        """Take in a tile (samples × features) whose first column is this far into the strip."""

    @abstractmethod
    def summary(self) -> S: ...


class Step(ABC, Generic[S]):
    """One pass over a strip, which gives a summary of type S."""

    label: str  # what the pass is for, in timings

    @property
    @abstractmethod
    def wanted(self) -> np.ndarray:
        """Which features of the strip the pass needs."""

    @property
    @abstractmethod
    def identity(self) -> Sequence[object]:
        """Words, numbers and arrays that differ wherever two steps of one job could give different summaries."""

    @property
    def order(self) -> Sequence[str]:
        """What the rows of its summary hold, where its arrays' names do not say."""
        return ()

    @abstractmethod
    def collector(self) -> Collector[S]: ...


Program = Generator[Step[Any], Any, T]


def summary_of(step: Step[S]) -> Program[S]:
    """Make the pass: `summary = yield from summary_of(step)`."""
    return cast(S, (yield step))


def without_a_pass(value: T) -> Program[T]:
    yield from ()
    return value


def marks(width: int, columns: np.ndarray) -> np.ndarray:
    marked = np.zeros(width, dtype=bool)
    marked[columns] = True
    return marked


def merged(earlier: S | None, later: S) -> S:
    return later if earlier is None else earlier.merge(later)


@dataclass(frozen=True)
class Sums:
    """Named arrays that add up over samples."""

    arrays: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def merge(self, later: Sums) -> Sums:
        return Sums({name: array + later[name] for name, array in self.arrays.items()})


class SampleStep(Step[S]):
    """A step that needs no features."""

    label = "null"

    @property
    def wanted(self) -> np.ndarray:
        return np.zeros(0, dtype=bool)

    @abstractmethod
    def summarise(self, band: Band) -> S: ...

    def collector(self) -> Collector[S]:
        return _SampleCollector(self)


class _SampleCollector(Collector[S]):
    def __init__(self, step: SampleStep[S]) -> None:
        self._step = step
        self._summary: S | None = None

    def begin(self, band: Band) -> None:
        self._summary = merged(self._summary, self._step.summarise(band))

    def add(self, values: TileValues, first_column: int) -> None:
        """There are no features to take in."""

    def summary(self) -> S:
        assert self._summary is not None
        return self._summary


@dataclass(frozen=True)
class Summaries:
    members: tuple[Any, ...]

    def merge(self, later: Summaries) -> Summaries:
        return Summaries(tuple(a.merge(b) for a, b in zip(self.members, later.members, strict=True)))


class _Collectors(Collector[Summaries]):
    def __init__(self, members: list[Collector[Any]]) -> None:
        self._members = members

    def begin(self, band: Band) -> None:
        for member in self._members:
            member.begin(band)

    def add(self, values: TileValues, first_column: int) -> None:
        for member in self._members:
            member.add(values, first_column)

    def summary(self) -> Summaries:
        return Summaries(tuple(member.summary() for member in self._members))


class Steps(Step[Summaries]):
    """Several steps that share one read."""

    def __init__(self, members: Sequence[Step[Any]]) -> None:
        self.members = tuple(members)
        self.label = self.members[0].label

    @property
    def wanted(self) -> np.ndarray:
        wanted = [member.wanted for member in self.members]
        of_features = [own for own in wanted if len(own)]
        return np.logical_or.reduce(of_features or wanted)

    @property
    def identity(self) -> Sequence[object]:
        return [member.identity for member in self.members]

    @property
    def order(self) -> Sequence[str]:
        return next((member.order for member in self.members if member.order), ())

    def collector(self) -> Collector[Summaries]:
        return _Collectors([member.collector() for member in self.members])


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
        summaries = yield from summary_of(Steps(list(steps.values())))
        replies = dict(zip(steps, summaries.members, strict=True))
