"""What a column holds, from one pass that the checks then read."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_score.engine.preparation.coding import level_name, numbers, plain
from dask_score.errors import InputError
from dask_score.sources.text import is_text
from dask_score.stats.steps import Band, SampleStep

MOST_LEVELS = 1000


class Place(NamedTuple):
    value: float
    row: int  # from 0

    def __str__(self) -> str:
        return f"{self.value:.15g} in row {self.row + 1:,}"


@dataclass(frozen=True)
class Profile:
    count: int
    mean: float = 0.0
    lowest: Place = Place(math.inf, 0)  # noqa: RUF009
    highest: Place = Place(-math.inf, 0)  # noqa: RUF009
    fraction: Place | None = None  # the first value that is not whole
    levels: tuple[tuple[Any, int], ...] = ()  # with their counts; just past the limit, if there are too many

    @property
    def sorted_levels(self) -> list[Any]:
        return sorted(level for level, _ in self.levels)

    def merge(self, later: Profile) -> Profile:
        count, levels = self.count + later.count, Counter(dict(self.levels)) + Counter(dict(later.levels))
        return Profile(
            count,
            self.mean + (later.mean - self.mean) * (later.count / max(count, 1)),
            min(self.lowest, later.lowest),
            later.highest if later.highest.value > self.highest.value else self.highest,
            self.fraction or later.fraction,
            tuple(levels.items())[: MOST_LEVELS + 1],
        )


@dataclass(frozen=True)
class ProfileStep(SampleStep[Profile]):
    column: str
    categorical: bool = False
    less: str | None = None  # profile the column less this one

    @property
    def identity(self) -> Sequence[object]:
        return "profile", self.column, self.categorical, self.less

    @property
    def columns(self) -> list[str]:
        return [self.column] if self.less is None else [self.column, self.less]

    def summarise(self, band: Band) -> Profile:
        column = band.read(self.column)
        if is_text(column.type):
            return _of_text(column)
        values = numbers(column)
        if self.less is not None:
            values = values - numbers(band.read(self.less))
        known = values[~np.isnan(values)] if np.isnan(values.min()) else values
        if not len(known):
            return Profile(0)

        def first(where: np.ndarray) -> Place:
            row = int(where.argmax())
            return Place(float(values[row]), band.start + row)

        low, high = float(known.min()), float(known.max())
        at_low, at_high = values == low, values == high
        levels, fraction = dict[float, int](), None
        if self.categorical:
            levels = {low: int(np.count_nonzero(at_low)), high: int(np.count_nonzero(at_high))}
            if sum(levels.values()) < len(known):
                found = np.unique_counts(known)
                levels = dict(zip(found.values[: MOST_LEVELS + 1].tolist(), found.counts.tolist(), strict=False))
        elif (has_fraction := values > np.floor(values)).any():
            fraction = first(has_fraction)
        return Profile(len(known), float(known.mean()), first(at_low), first(at_high), fraction, tuple(levels.items()))


def _of_text(column: pa.ChunkedArray) -> Profile:
    counts, total = Counter[Any](), 0
    for chunk in column.chunks:
        found = (chunk if pa.types.is_dictionary(chunk.type) else plain(chunk)).value_counts()
        known = plain(found.field("values")).is_valid()
        levels, sizes = plain(found.field("values")).filter(known), found.field("counts").filter(known)
        total += int(sizes.to_numpy().sum())
        for level, size in zip(
            levels[: MOST_LEVELS + 1].to_pylist(), sizes[: MOST_LEVELS + 1].to_pylist(), strict=True
        ):
            counts[level] += size
    return Profile(total, levels=tuple(counts.items())[: MOST_LEVELS + 1])


@dataclass(frozen=True)
class Column:
    """A profile with what messages need. `role` starts a sentence."""

    role: str
    name: str
    kind: pa.DataType
    profile: Profile

    def __str__(self) -> str:
        return f"{self.role} {self.name!r}"

    def level_name(self, level: Any) -> str:
        return level_name(level, self.kind)

    def check_has_values(self, remedy: str) -> None:
        if not self.profile.count:
            raise InputError(f"{self} has no values: all are missing. {remedy}")
        for place in () if is_text(self.kind) else (self.profile.lowest, self.profile.highest):
            if math.isinf(place.value):
                raise InputError(f"{self} is {place}. Correct the value, or leave it empty.")

    def check_varies(self, remedy: str) -> None:
        self.check_has_values(remedy)
        profile = self.profile
        if len(profile.levels) == 1 or profile.lowest.value == profile.highest.value:
            only = self.level_name(profile.levels[0][0] if profile.levels else profile.lowest.value)
            raise InputError(f"{self} has only one value, {only!r}. {remedy}")

    def check_is_numeric(self, need: str, remedy: str = "Store it as numbers.") -> None:
        if is_text(self.kind) and self.profile.count:
            levels = [level for level, _ in self.profile.levels]
            words = [level for level in levels if not level.lstrip("-").replace(".", "", 1).isdigit()]
            raise InputError(f"{self} holds text, such as {(words or levels)[0]!r}, but {need}. {remedy}")
