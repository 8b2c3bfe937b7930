"""Checks the covariates, and fits a design for each set of samples."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

from dask_score.engine.preparation.coding import Coding
from dask_score.engine.preparation.passes import SamplePasses, SampleProgram
from dask_score.engine.preparation.profiles import MOST_LEVELS, Column
from dask_score.errors import InputError, as_yaml, listing
from dask_score.stats.model.design import Covariate, Design, DesignFit, Mask, fit_design, written_width


def candidates_of(column: Column, coding: Coding) -> list[Covariate]:
    """The covariate, or the indicators of all its levels, which it adds to the coding."""
    name, profile = column.name, column.profile
    column.check_varies("It is redundant: remove it from `covariates`.")
    if not profile.levels:
        return [Covariate(name, name, None, profile.mean, profile.highest.value - profile.lowest.value)]
    if len(profile.levels) > MOST_LEVELS:
        raise InputError(
            f"{column} has over {MOST_LEVELS:,} levels, such as {profile.levels[0][0]!r}. Merge its levels, or store "
            "it as numbers if that is what it holds. If it names donors or clusters, remove it from `covariates` and "
            f"write `groups: {as_yaml(name)}`."
        )
    coding.levels[name] = levels = tuple(profile.sorted_levels)
    return [Covariate(name, f"{name}={column.level_name(level)}", code) for code, level in enumerate(levels)]


def describe(columns: Sequence[Column], rows: int, warnings: list[str]) -> list[str]:
    """A note on how each covariate is read. Gaps that cost many samples, and levels that look alike, are warned of."""
    kinds = []
    for column in columns:
        levels, gaps = column.profile.levels, rows - column.profile.count
        kind = f"{len(levels)} levels" if levels else "a number"
        kinds.append(f"{column.name} ({kind}, {gaps:,} missing)" if gaps else f"{column.name} ({kind})")
        if gaps > 0.1 * rows:
            warnings.append(f"{column} is missing in {gaps:,} of {rows:,} samples, which are left out of every test.")
        spellings = defaultdict(list)
        for level, _ in levels:
            spellings[unicodedata.normalize("NFKC", str(level)).casefold().strip()].append(level)
        if alike := next((own for own in spellings.values() if len(own) > 1), None):
            warnings.append(f"{column} has the separate levels {listing(alike)}. If they are one, spell it one way.")
    shown = [*kinds[:20], "..."] if len(kinds) > 20 else kinds
    return [f"Covariates: {', '.join(shown)}"] if kinds else []


def design_program(
    mask: Mask, candidates: Sequence[Covariate], owner: str = "", has_references: bool = False
) -> SampleProgram[DesignFit]:
    columns = [*(covariate.column for covariate in candidates), *mask.columns]
    return SampleProgram(
        partial(fit_design, mask, candidates, owner, has_references), columns, written_width(candidates)
    )


def fit_designs(
    passes: SamplePasses, coding: Coding, candidates: Sequence[Covariate], shared: Mask, masks: Iterable[Mask]
) -> dict[Mask, DesignFit]:
    """`shared` is the mask of the samples that have every covariate, on which the covariates are checked."""
    masks = list(dict.fromkeys([shared, *masks]))
    if not candidates:
        return {mask: DesignFit(Design.empty(mask), passes.samples.rows, ()) for mask in masks}
    fits = dict(zip(masks, passes.run("design", [design_program(m, candidates) for m in masks], coding), strict=True))
    if fits[shared].count <= fits[shared].design.width + 2:
        raise InputError(
            f"{listing(dict.fromkeys(covariate.column for covariate in candidates))} make "
            f"{fits[shared].design.width:,} columns or more, too many for the {fits[shared].count:,} samples that "
            "have them all. Use fewer covariates, or ones with fewer levels or gaps."
        )
    for label, others in fits[shared].redundant[:1]:
        why = f"it follows from {listing(others)}" if others else "it is constant where all covariates are observed"
        raise InputError(
            f"Covariate {label!r} is redundant: {why}. Remove {'one of them' if others else 'it'} from `covariates`."
        )
    return fits
