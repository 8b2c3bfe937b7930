"""Responses and covariates as people store them, turned into numbers, after one pass that checks them."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError, listing
from dask_score.sources.text import is_text
from dask_score.stats.families import FAMILIES
from dask_score.stats.model.design import Covariate
from dask_score.stats.model.model import Response
from dask_score.stats.steps import Band, SampleStep

MOST_COVARIATE_LEVELS = 1000
MOST_RESPONSE_LEVELS = 100
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_string_view(kind):
        kind = pa.large_string()
    elif pa.types.is_decimal(kind) or pa.types.is_null(kind) or (pa.types.is_boolean(kind) and column.null_count):
        kind = pa.float64()
    return column if kind == column.type else column.cast(kind)


def _numbers(column: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(_plain(column).to_numpy(), dtype=float)


def undecoded(table: pa.Table, name: str) -> pa.ChunkedArray:
    return table.column(name)


@dataclass(frozen=True)
class Coding:
    levels: dict[str, tuple[Any, ...]]  # for each categorical column, in the order of their codes

    def __call__(self, table: pa.Table, name: str) -> np.ndarray:
        column, levels = table.column(name), self.levels.get(name)
        if levels is not None and is_text(column.type):
            import pyarrow.compute as pc

            return _numbers(pc.index_in(_plain(column), value_set=pa.array(levels)))
        values = _numbers(column)
        if levels is None or levels == tuple(range(len(levels))):
            return values
        order = np.argsort(levels)
        codes = order[np.searchsorted(np.array(levels)[order], values).clip(max=len(levels) - 1)]
        return np.where(np.isnan(values), np.nan, codes)


@dataclass(frozen=True)
class Profile:
    """What a column holds. A place is a value and its row."""

    count: int
    mean: float = 0.0
    lowest: tuple[float, int] = (math.inf, 0)
    highest: tuple[float, int] = (-math.inf, 0)
    fraction: tuple[float, int] | None = None  # the first value that is not whole
    levels: tuple[tuple[Any, int], ...] = ()  # with their counts; just past the limit, if there are too many

    def merge(self, later: Profile) -> Profile:
        count, levels = self.count + later.count, Counter(dict(self.levels)) + Counter(dict(later.levels))
        return Profile(
            count,
            self.mean + (later.mean - self.mean) * (later.count / max(count, 1)),
            min(self.lowest, later.lowest),
            later.highest if later.highest[0] > self.highest[0] else self.highest,
            self.fraction or later.fraction,
            tuple(levels.items())[: MOST_COVARIATE_LEVELS + 1],
        )


@dataclass(frozen=True)
class ProfileStep(SampleStep):
    column: str
    categorical: bool

    def summarise(self, band: Band) -> Profile:
        column = band.read(self.column)
        if is_text(column.type):
            counts = _plain(column).drop_null().value_counts()[: MOST_COVARIATE_LEVELS + 1].to_pylist()
            return Profile(
                len(column) - _plain(column).null_count, levels=tuple((c["values"], c["counts"]) for c in counts)
            )
        values = _numbers(column)
        known = values[~np.isnan(values)] if np.isnan(values.min()) else values
        if not len(known):
            return Profile(0)

        def place(where: np.ndarray) -> tuple[float, int] | None:
            row = int(where.argmax())
            return (float(values[row]), band.start + row) if where[row] else None

        low, high = float(known.min()), float(known.max())
        at_low, at_high, levels = values == low, values == high, dict[float, int]()
        if self.categorical:
            levels = {low: int(np.count_nonzero(at_low)), high: int(np.count_nonzero(at_high))}
            if sum(levels.values()) < len(known):
                found = np.unique_counts(known)
                levels = dict(
                    zip(found.values[: MOST_COVARIATE_LEVELS + 1].tolist(), found.counts.tolist(), strict=False)
                )
        ends: Any = place(at_low), place(at_high)
        fraction = None if self.categorical else place(values > np.floor(values))
        return Profile(len(known), float(known.mean()), ends[0], ends[1], fraction, tuple(levels.items()))


def level_name(level: Any, kind: pa.DataType) -> str:
    if isinstance(level, str):
        return level
    return str(bool(level)) if pa.types.is_boolean(kind) else f"{level:.15g}"


def _check_varies(role: str, name: str, profile: Profile, kind: pa.DataType, remedy: str) -> None:
    if not profile.count:
        raise InputError(f"{role} {name!r} has no values: all are missing. {remedy}")
    for value, row in () if is_text(kind) else (profile.lowest, profile.highest):
        if math.isinf(value):
            raise InputError(f"{role} {name!r} is {value} in row {row + 1:,}. Correct the value, or leave it empty.")
    if len(profile.levels) == 1 or profile.lowest[0] == profile.highest[0]:
        only = level_name(profile.levels[0][0] if profile.levels else profile.lowest[0], kind)
        raise InputError(f"{role} {name!r} has only one value, {only!r}. {remedy}")


def response_levels(name: str, family: str, event: str | None, profile: Profile, kind: pa.DataType) -> tuple[Any, ...]:
    """A categorical response's levels: the reference first, and for a binomial one the event last."""
    _check_varies("Response", name, profile, kind, "Choose a response that varies.")
    levels = sorted(level for level, _ in profile.levels)
    if len(levels) > (2 if family == "binomial" else MOST_RESPONSE_LEVELS):
        if len(levels) > MOST_RESPONSE_LEVELS:
            raise InputError(
                f"Response {name!r} has over {MOST_RESPONSE_LEVELS} different values, such as "
                f"{listing([level_name(level, kind) for level in levels[:3]])}, so it is not {family}. "
                "Choose a family for counts or measurements, such as poisson or gaussian."
            )
        rarest_first = sorted(profile.levels, key=lambda pair: pair[1])
        shown = ", ".join(f"{level_name(level, kind)!a} ({count:,})" for level, count in rarest_first[:6])
        raise InputError(
            f"Response {name!r} is binomial but has {len(levels)} levels: {shown}{', ...' * (len(levels) > 6)}. "
            "Leave missing values empty and spell each level one way, or use another family, such as "
            f"{'multinomial' if is_text(kind) or len(levels) < 10 else 'gaussian or poisson'}."
        )
    if event is None:
        return tuple(levels)
    wanted: Any = event.strip().lower()
    if not is_text(kind):
        with suppress(ValueError):
            wanted = _TRUTH[wanted] if wanted in _TRUTH else float(wanted)
    matches = [level for level in levels if level == event] or [
        level for level in levels if (level.strip().lower() if isinstance(level, str) else level) == wanted
    ]
    if len(matches) != 1:
        names = listing(level_name(level, kind) for level in levels)
        raise InputError(f"Response {name!r} has no level {event!r}. Set `event` to one of {names}.")
    return tuple(sorted(levels, key=lambda level: level == matches[0]))


def checked_response(name: str, family_name: str, profile: Profile, kind: pa.DataType) -> Response:
    family = FAMILIES[family_name]
    if family.categorical:
        return Response(name, family_name, len(profile.levels) - 1, 0.0)
    if is_text(kind) and profile.count:
        words = [level for level, _ in profile.levels if not level.lstrip("-").replace(".", "", 1).isdigit()]
        raise InputError(
            f"Response {name!r} holds text, such as {(words or profile.levels[0])[0]!r}, but {family_name} needs "
            f"{family.domain}. Store it as numbers, or use the binomial or multinomial family."
        )
    _check_varies("Response", name, profile, kind, "Choose a response that varies.")
    faults = [place for place in (profile.lowest, profile.highest) if not family.allows(place[0])]
    if family.counts and profile.fraction:
        faults.append(profile.fraction)
    if faults:
        raise InputError(
            f"Response {name!r} is {faults[0][0]:.15g} in row {faults[0][1] + 1:,}, but {family_name} needs "
            f"{family.domain}. Correct the value, leave it empty if it is missing, or choose another family."
        )
    if family.least_squares:
        return Response(name, family_name, 1, profile.mean, profile.mean, profile.highest[0] - profile.lowest[0])
    return Response(name, family_name, 1, profile.highest[0])


def checked_covariates(
    name: str, profile: Profile, kind: pa.DataType
) -> tuple[list[Covariate], tuple[Any, ...] | None]:
    """The covariate, or the indicators of all its levels; and those levels."""
    _check_varies("Covariate", name, profile, kind, "It is redundant: remove it from `covariates`.")
    if not profile.levels:
        return [Covariate(name, name, None, profile.mean, profile.highest[0] - profile.lowest[0])], None
    if len(profile.levels) > MOST_COVARIATE_LEVELS:
        raise InputError(
            f"Covariate {name!r} has over {MOST_COVARIATE_LEVELS:,} levels, such as {profile.levels[0][0]!r}. "
            "Merge its levels, store it as numbers if that is what it holds, or remove it from `covariates`."
        )
    levels = tuple(sorted(level for level, _ in profile.levels))
    return [Covariate(name, f"{name}={level_name(level, kind)}", code) for code, level in enumerate(levels)], levels


def describe_covariates(profiles: dict[str, Profile], rows: int, warnings: list[str]) -> list[str]:
    """A note on how each covariate is read. Gaps that cost many samples, and levels that look alike, are warned of."""
    kinds = []
    for name, profile in profiles.items():
        gaps = rows - profile.count
        kind = f"{len(profile.levels)} levels" if profile.levels else "a number"
        kinds.append(f"{name} ({kind}{f', {gaps:,} missing' * bool(gaps)})")
        if gaps > 0.1 * rows:
            warnings.append(
                f"Covariate {name!r} is missing in {gaps:,} of {rows:,} samples, which are left out of every test."
            )
        spellings = defaultdict(list)
        for level, _ in profile.levels:
            spellings[unicodedata.normalize("NFKC", str(level)).casefold().strip()].append(level)
        if alike := next((levels for levels in spellings.values() if len(levels) > 1), None):
            warnings.append(
                f"Covariate {name!r} has the separate levels {listing(alike)}. If they are one, spell it one way."
            )
    return [f"Covariates: {', '.join(kinds[:20])}{', ...' * (len(kinds) > 20)}"] if kinds else []
