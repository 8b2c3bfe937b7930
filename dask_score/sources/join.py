"""Pair the samples with the features' rows: by ID, or by position after checking that nothing speaks against it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.sources.columns import Columns, folded
from dask_score.sources.text import as_labels, as_text, rounded_label

_ID_NAME = re.compile(
    r"(.*[ _.-])?([ei]?id|barcode|accession)|(sample|patient|subject|participant|individual|cell)[ _.-]?(id|name|no)?"
)


@dataclass(frozen=True)
class Ids:
    """One side's IDs. `where` names the file and column for messages."""

    values: pa.Array | pa.ChunkedArray
    where: str


@dataclass(frozen=True)
class Joined:
    table: pa.Table  # row for row with the features
    notes: list[str]
    warnings: list[str]


def join_samples(features: Ids, samples: Ids, table: pa.Table) -> Joined:
    """Reorder the samples' `table` to the features' rows. Rows that no sample matches are null."""
    left, right = _checked(features), _checked(samples)
    rows = pc.index_in(left, value_set=right)
    matched = len(left) - rows.null_count
    if not matched:
        raise InputError(
            f"No ID of {features.where} ({_examples(left)}) is in {samples.where} ({_examples(right)}). "
            f"{_near_miss(left, right) or 'Check `features.id` and `samples.id`.'}"
        )
    table = table.combine_chunks().take(rows)
    notes = [f"Matched {matched:,} IDs, of {len(left):,} in the features and {len(right):,} in the samples."]
    used = np.zeros(len(right), bool)
    used[rows.drop_null().to_numpy()] = True
    alone_left, alone_right = left.filter(rows.is_null()), right.filter(~used)
    sides = [
        f"{len(alone):,} of {side.where} ({_examples(alone)})"
        for alone, side in ((alone_left, features), (alone_right, samples))
        if len(alone)
    ]
    warning = f"IDs without a match are left out: {' and '.join(sides)}. {_near_miss(alone_left, alone_right)}"
    return Joined(table, notes, [warning.strip()] if sides else [])


def likely_ids(
    features: Columns, feature_labels: Collection[str], samples: Columns, sample_labels: Collection[str]
) -> list[tuple[str, str]]:
    """Pairs of columns that may both hold the samples' IDs, judging by their names and places."""

    def candidates(columns: Columns, labels: Collection[str]) -> list[str]:
        return [name for name in columns.names if name in labels or _ID_NAME.fullmatch(folded(name))][:4]

    pairs = [(a, b) for a in candidates(features, feature_labels) for b in candidates(samples, sample_labels)]
    pairs += [(first, name) for first in features.names[:1] for name in samples.alike(first)]
    return list(dict.fromkeys(pairs))


def check_order(features: Ids, samples: Ids, remedy: str, same_name: bool) -> list[str]:
    """Refuse to pair by position where two columns label the same samples in different orders."""
    left, right = _comparable(features.values), _comparable(samples.values)
    if left is None or right is None or not _is_key(left) or not _is_key(right):
        return []
    # One side may have been read as numbers.
    plain_left, plain_right = (pc.replace_substring_regex(ids, r"^0+|\.0+$", "") for ids in (left, right))
    rows = pc.index_in(plain_left, value_set=plain_right)
    moved = pc.not_equal(rows, np.arange(len(left)))
    if plain_left.equals(plain_right):
        return []
    # Row numbers from 0 against IDs from 1 share nearly all their values, and mean nothing by it.
    if pc.any(moved).as_py() and (same_name or not rows.null_count):
        row = pc.index(pc.not_equal(plain_left, plain_right), True).as_py()
        raise InputError(
            f"{features.where} and {samples.where} hold the same IDs in different orders (row {row + 1:,} has "
            f"{left[row].as_py()!r} and {right[row].as_py()!r}), so rows cannot pair by position. {remedy}"
        )
    if same_name:
        return [f"Rows were paired by position, although {features.where} and {samples.where} differ. {remedy}"]
    return []


def _comparable(values: pa.Array | pa.ChunkedArray) -> pa.Array | None:
    """The IDs as trimmed text; None for fractions, whose spelling is lost."""
    values = as_labels(values)
    return None if pa.types.is_floating(values.type) else pc.utf8_trim_whitespace(as_text(values, large=True))


def _is_key(ids: pa.Array) -> bool:
    return not ids.null_count and len(ids.unique()) == len(ids)


def _checked(ids: Ids) -> pa.Array:
    text = _comparable(ids.values)
    if text is None:
        raise InputError(f"{ids.where}: these IDs are not whole numbers. Store them as text.")
    if (rounded := rounded_label(ids.values)) is not None:
        raise InputError(f"{ids.where}: IDs such as {rounded:.0f} lose digits as floats. Store them as text.")
    if (row := pc.index(pc.equal(text.fill_null(""), ""), True).as_py()) >= 0:
        raise InputError(f"{ids.where}: row {row + 1:,} has no ID. Give it one, or remove the row.")
    first = pc.index_in(text, value_set=text).to_numpy()
    if len(again := np.flatnonzero(first != np.arange(len(text)))):
        row = int(again[0])
        more = f", and {len(again) - 1:,} more rows repeat an ID" if len(again) > 1 else ""
        raise InputError(
            f"{ids.where}: the ID {text[row].as_py()!r} is in rows {first[row] + 1:,} and {row + 1:,}{more}. "
            "Keep one row for each sample."
        )
    return text


def _examples(ids: pa.Array) -> str:
    return listing(ids[:3].to_pylist()) + (", ..." if len(ids) > 3 else "")


def _near_miss(left: pa.Array, right: pa.Array) -> str:
    """Point out IDs that would match but for case, punctuation, leading zeros or a trailing .0."""

    def loose(ids: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(pc.utf8_lower(ids), r"^[x0]+|\.0+$|[-_. ]", "")

    rows = pc.index_in(loose(left[:1000]), value_set=loose(right[:1_000_000]))
    if (at := pc.index(rows.is_valid(), True).as_py()) < 0:
        return ""
    return (
        f"IDs are compared as text, so {left[at].as_py()!r} is not {right[rows[at].as_py()].as_py()!r}: "
        "spell them alike in both."
    )
