"""`samples.where`: which rows of a table have the wanted values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, as_yaml, suggestion
from dask_score.job.values import YES_OR_NO
from dask_score.sources.base import SampleSource
from dask_score.sources.samples.held import pieces
from dask_score.sources.text import as_text, composed, decoded, is_text, one_array

_MOST_VALUES_SHOWN = 20


def rows_kept(
    samples: SampleSource, where: Mapping[str, Sequence[str]], place: str, warnings: list[str]
) -> np.ndarray | None:
    """Marks the rows that have one of the wanted values in every column named; None if no column is."""
    if not where:
        return None
    kept = np.ones(samples.rows, bool)
    for column, wanted in where.items():
        kept &= _rows_with(samples, column, wanted, place, warnings)
    if not kept.any():
        raise InputError(
            f"samples.where: no row of {place} has the wanted values in all of {as_yaml(list(where))} at once. "
            "Allow more values, or name fewer columns."
        )
    return kept


def plain_spelling(words: pa.Array) -> pa.Array:
    """One spelling for text that means the same: without padding, 2020 for 2020.0, and true for TRUE."""
    words = composed(pc.utf8_trim_whitespace(words))
    words = pc.replace_substring_regex(words, r"^(-?\d+)\.0+$", r"\1")
    lower = pc.ascii_lower(words)
    return pc.if_else(pc.is_in(lower, pa.array(["true", "false"], words.type)), lower, words)


def as_stored(typed: Sequence[str], kind: pa.DataType) -> pa.Array:
    """Values typed in a job, as a column of numbers or booleans would hold them. Null for those that it cannot."""
    return pa.array([_one_as_stored(text.strip(), kind) for text in typed], kind)


def _one_as_stored(text: str, kind: pa.DataType) -> Any:
    if pa.types.is_boolean(kind):
        return {**YES_OR_NO, "1": True, "0": False}.get(text.lower())
    try:
        number = float(text)
    except ValueError:
        return None
    if not pa.types.is_integer(kind):
        return number
    if not number.is_integer():
        return None
    whole = int(text) if text.lstrip("+-").isdigit() else int(number)  # a float would round a long one
    limits = np.iinfo(kind.to_pandas_dtype())
    return whole if limits.min <= whole <= limits.max else None


def _rows_with(
    samples: SampleSource, column: str, wanted: Sequence[str], place: str, warnings: list[str]
) -> np.ndarray:
    marks = np.zeros(samples.rows, bool)
    found = np.zeros(len(wanted), bool)
    present: set[str] = set()
    near_misses: set[str] = set()
    for rows, values in pieces(samples, column):
        encoded = one_array(decoded(values)).dictionary_encode()
        labels = encoded.dictionary
        if is_text(labels.type):
            spelled = plain_spelling(as_text(labels))
            sought = plain_spelling(pa.array(wanted, pa.string()))
            near_misses.update(_near_misses(spelled, sought))
        else:
            spelled = labels
            sought = as_stored(wanted, labels.type)
        is_wanted = pc.is_in(spelled, sought)
        marks[rows] = is_wanted.take(encoded.indices).fill_null(False).to_numpy(zero_copy_only=False)
        found |= pc.is_in(sought, spelled).to_numpy(zero_copy_only=False)
        if len(present) <= _MOST_VALUES_SHOWN:
            present.update(as_text(labels[: _MOST_VALUES_SHOWN + 2]).drop_null().to_pylist())
    if not found.all():
        absent = wanted[int(found.argmin())]
        shown = sorted(present)[:_MOST_VALUES_SHOWN]
        more = " and more" if len(present) > len(shown) else ""
        raise InputError(
            f"samples.where: no row of {place} has {absent!r} in column {column!r}. "
            f"Its values are {as_yaml(shown)}{more}.{suggestion(absent, shown)}"
        )
    if near_misses:
        warnings.append(
            f"samples.where leaves out the rows of {place} that have {as_yaml(sorted(near_misses)[:5])} in column "
            f"{column!r}. If that is another spelling of a wanted value, list it too."
        )
    return marks


def _near_misses(present: pa.Array, sought: pa.Array) -> list[str]:
    """Values that differ from a wanted one only by case, the width of their letters or a last full stop."""

    def loose(words: pa.Array) -> pa.Array:
        return pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(words, "NFKD")), ".")

    is_near = pc.and_not(pc.is_in(loose(present), loose(sought)), pc.is_in(present, sought))
    return present.filter(is_near)[:_MOST_VALUES_SHOWN].to_pylist()
