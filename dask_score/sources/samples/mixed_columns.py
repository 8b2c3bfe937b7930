"""Sample columns of text that may be numbers among words, such as ages with Stata's `.a` for a missing one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, as_yaml, listing
from dask_score.sources.base import SampleSource
from dask_score.sources.csv.values import find_decimal, read_cells
from dask_score.sources.samples.held import pieces
from dask_score.sources.samples.row_filter import plain_spelling
from dask_score.sources.text import as_text, decoded

_MOST_DISTINCT = 64  # of numbers and of words, which is plenty to judge by
_CELLS_WITHOUT_NUMBERS = 2**20  # after so many words, a column is taken to be plain text
_MANY_NUMBERS = 30
_FEW_LABELS = 12
_MOST_COUNTED_LABELS = 50  # such as chromosomes, which are numbered from 1
_SAYS_MISSING = re.compile(
    r"n[acdkrs]|n[aiu]n|nil|null|none|dk|dnk|rf|ref|unk|blank|empty|absent|void|inf|error|pending|tbd"
    r"|(miss|unkn|unsure|undef|unspec|unavail|unansw|refus|declin|skip|invalid|illegible|withh|not|no_|dont).*"
)


class Use(Enum):
    """What the job does with a column."""

    NUMBERS = "numbers"  # an offset, a weight, or a response of counts or measurements
    EITHER = "either"  # a covariate
    LEVELS = "levels"  # a categorical response or a status
    LABELS = "labels"  # groups, and whatever the job declares categorical


@dataclass(frozen=True)
class Origin:
    """Where a table of samples came from, and what the job says about it."""

    where: str
    codes: Sequence[str] = ()  # `samples.missing_value`
    categorical: Sequence[str] = ()  # `samples.categorical`
    key: str = "samples"  # of its section, such as samples.1 for the second of several
    decimal: str | None = None
    is_csv: bool = False  # its types were not stored, but read from its values
    is_object: bool = False  # a Python caller gave it, and has no job file to mend


@dataclass
class Contents:
    """The distinct values of a text column in the rows that are kept, without the declared codes."""

    numbers: set[float] = field(default_factory=set)
    words: dict[str, None] = field(default_factory=dict)  # in order of appearance
    number_cells: int = 0
    word_cells: int = 0
    has_ignored_words: bool = False  # declared codes, or words in rows that are left out
    decimal: str | None = None

    @property
    def are_numbers(self) -> bool:
        """Only words that do not count made this column text. Numbers that were stored as text are labels."""
        return bool(self.numbers) and not self.words and self.has_ignored_words

    @property
    def are_labels(self) -> bool:
        """As in 1 to 22, X and Y: the numbers are no measurements, and the words are names that do not say missing."""
        if not all(number >= 0 and number.is_integer() for number in self.numbers):
            return False
        most = _MOST_COUNTED_LABELS if min(self.numbers) <= 1 else _FEW_LABELS
        are_names = all(re.fullmatch(r"\w+", word) and not _SAYS_MISSING.fullmatch(word.lower()) for word in self.words)
        return len(self.numbers) <= most and are_names


def is_code(labels: pa.Array, codes: Sequence[str]) -> np.ndarray:
    if not codes:
        return np.zeros(len(labels), bool)
    spelled = plain_spelling(pa.array(codes, labels.type))
    return pc.is_in(plain_spelling(labels), spelled).to_numpy(zero_copy_only=False)


def read_contents(samples: SampleSource, column: str, kept: np.ndarray | None, origin: Origin) -> Contents:
    contents = Contents(decimal=origin.decimal)
    for rows, values in pieces(samples, column):
        if kept is not None:
            _add(contents, values.filter(~kept[rows]), origin, are_kept=False)
            values = values.filter(kept[rows])
        _add(contents, values, origin, are_kept=True)
        is_plain_text = not contents.numbers and contents.word_cells >= _CELLS_WITHOUT_NUMBERS
        if is_plain_text or len(contents.words) >= _MOST_DISTINCT:
            break
    return contents


def _add(contents: Contents, values: pa.ChunkedArray, origin: Origin, are_kept: bool) -> None:
    if len(values) == values.null_count:
        return
    counted = values.drop_null().value_counts()
    labels = pc.utf8_trim_whitespace(as_text(decoded(counted.field("values"))).fill_null(""))
    counts = counted.field("counts").to_numpy()
    is_declared = is_code(labels, origin.codes)
    is_number = np.zeros(len(labels), bool)
    is_word = ~is_number
    numbers = np.zeros(len(labels))
    if origin.is_csv or pc.any(pc.match_substring_regex(labels, r"\d")).as_py():
        contents.decimal = contents.decimal or find_decimal(labels, ",")
        cells = read_cells(labels, contents.decimal, origin.decimal is not None)
        numbers = cells.values
        is_number = cells.number
        is_word = ~(cells.number | cells.missing) if origin.is_csv else ~cells.number
    is_ignored = is_word & is_declared if are_kept else is_word
    if is_ignored.any():
        contents.has_ignored_words = True
    if not are_kept:
        return
    is_number = is_number & ~is_declared
    is_word = is_word & ~is_declared
    contents.number_cells += int(counts[is_number].sum())
    contents.word_cells += int(counts[is_word].sum())
    if len(contents.numbers) < _MOST_DISTINCT:
        contents.numbers.update(numbers[is_number][:_MOST_DISTINCT].tolist())
    contents.words.update(dict.fromkeys(labels.filter(is_word)[:_MOST_DISTINCT].to_pylist()))


def check_contents(column: str, contents: Contents, use: Use, is_typed_as_levels: bool, origin: Origin) -> list[str]:
    """Refuse a column that is most likely numbers with undeclared codes, and warn of one that may be."""
    numbers, words = contents.numbers, list(contents.words)
    place = f"{origin.where}: the column {column!r}"
    if not words:
        if use is Use.EITHER and len(numbers) >= _MANY_NUMBERS and not is_typed_as_levels:
            remedy = _as_levels(column, origin)
            return [f"{place} holds numbers as text, so each is a level. Store it as numbers, or {remedy}."]
        return []
    if not numbers or len(words) >= _MOST_DISTINCT:
        return []

    fault = f"{place} holds numbers, such as {min(numbers):.15g}, and also {listing(words)}."
    if origin.is_object:
        remedy = "If the words mean missing, convert the column with `pandas.to_numeric(..., errors='coerce')`."
    else:
        remedy = (
            f"If the words mean missing, set `{origin.key}.missing_value: {as_yaml([*origin.codes, *words[:30]])}`."
        )
    if use is Use.NUMBERS:
        remedy += " Otherwise write them as plain numbers."
    else:
        remedy += f" If all are levels, {_as_levels(column, origin)}."

    is_mostly_numbers = origin.is_csv and contents.number_cells > contents.word_cells
    # Words with digits, such as 3+ or <5, go with numbers as the levels of a scale.
    has_codes = len(numbers) > max(len(words), 2) and not all(re.search(r"\d", word) for word in words)
    may_be_levels = is_typed_as_levels or contents.are_labels
    if use is Use.NUMBERS or is_mostly_numbers or (use is Use.EITHER and has_codes and not may_be_levels):
        raise InputError(f"{fault} {remedy}")
    return [f"{fault} Each was read as a level. {remedy}"] if len(numbers) > 1 else []


def _as_levels(column: str, origin: Origin) -> str:
    if origin.is_object:
        return f"pass `categorical=[{column!r}]`"
    return f"set `{origin.key}.categorical: {as_yaml([*origin.categorical, column])}`"
