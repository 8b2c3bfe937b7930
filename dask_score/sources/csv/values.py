"""What the cells of a CSV file mean: numbers, booleans, words, or nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING_TEXT = frozenset(
    ["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "#NA", "#NULL!", "<NA>", "\\N", ".", "?"]
)
# Among numbers these mean missing too, in any case. Among words, "None", "Na" and "-" may well be levels.
MISSING_NUMBER = frozenset(
    [text.lower() for text in MISSING_TEXT] + ["none", "-", "--", "–", "—", "..", "-nan", "n.a.", "nil", "missing"]
)

_EXPONENT = r"([eE][-+]?\d+)?"
_GAP = "[ '’\u00a0\u202f]"
# A number with a unit sign, a bound or separators that cannot be trusted: never a level, and never read.
_DECORATED = r"^[-+(<>≤≥=$€£ \x{a0}]*(\d*[.,]?\d+|\d{1,3}([.,' ]\d{3})+([.,]\d+)?)" + _EXPONENT + r"[-%$€£) \x{a0}]*$"


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _among(cells: pa.Array, texts: frozenset[str] | list[str]) -> np.ndarray:
    return pc.is_in(cells, pa.array(sorted(texts), cells.type)).to_numpy(zero_copy_only=False)


def trim(cells: pa.Array) -> pa.Array:
    """Remove padding, and the quotes that padding hid from the parser."""
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, '"')).as_py():
        cells = pc.replace_substring_regex(cells, r'^"([^"]*)"$', r"\1")
    return cells


def as_words(cells: pa.Array) -> pa.Array:
    """Trimmed cells, with null for the missing."""
    return pc.if_else(_among(cells, MISSING_TEXT), pa.scalar(None, cells.type), cells)


def first_non_ascii(batch: pa.RecordBatch) -> str | None:
    for column in batch.columns:
        if pa.types.is_string(column.type) and (row := pc.index(pc.string_is_ascii(column), False).as_py()) >= 0:
            return column[row].as_py()[:40]
    return None


def find_decimal(cells: pa.Array, delimiter: str) -> str | None:
    """The decimal mark that most of these trimmed cells prove, if any does. 1,234 proves nothing."""
    votes = {}
    for mark, other in (".,", ",."):
        proof = _matches(cells, rf"^[-+−]?(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+{_EXPONENT}$")
        # Only files with semicolons are apt to use the point for thousands.
        if proof.any() and (mark == "," or delimiter == ";"):
            proof = proof & ~_matches(cells, rf"^[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
        votes[mark] = int(proof.sum())
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


@dataclass(frozen=True)
class Cells:
    """What each cell is. A cell that is none of these is a word."""

    values: np.ndarray  # of numbers and booleans
    number: np.ndarray
    boolean: np.ndarray
    missing: np.ndarray
    decorated: np.ndarray


def read_cells(cells: pa.Array, decimal: str | None, stated: bool) -> Cells:
    """Classify trimmed cells. With no decimal mark known, only whole numbers are numbers.

    A lone thousands separator, as in 1,234, is trusted only where the job has `stated` the decimal mark.
    """
    lower = pc.utf8_lower(cells)
    missing = _among(lower, MISSING_NUMBER)
    digits = r"\d+" if decimal is None else rf"\d+[{decimal}]?\d*|[{decimal}]\d+"
    forms = [rf"({digits}){_EXPONENT}", "inf(inity)?", rf"[1-9]\d{{0,2}}({_GAP}\d{{3}})+"]
    if decimal:
        fraction = rf"([{decimal}]\d+)"
        other = "." if decimal == "," else ","
        forms[-1] += f"{fraction}?"
        after_thousands = f"{fraction}?" if stated else fraction
        forms.append(rf"[1-9]\d{{0,2}}([{other}]\d{{3}})+{after_thousands}")
    number = _matches(lower, f"^[-+−]?({'|'.join(forms)})$")
    values = np.zeros(len(cells))
    values[number] = _parse(lower.filter(number), decimal)
    boolean = np.zeros_like(number)
    decorated = np.zeros_like(number)
    if (rest := ~(number | missing)).any():
        words = lower.filter(rest)
        boolean[rest] = _among(words, ["true", "false"])
        values[rest] = _among(words, ["true"])
        decorated[rest] = _matches(words, _DECORATED)
    return Cells(values, number, boolean, missing, decorated)


def _parse(numbers: pa.Array, decimal: str | None) -> np.ndarray:
    if decimal == ",":
        numbers = pc.replace_substring(pc.replace_substring(numbers, ".", ""), ",", ".")
    try:
        return numbers.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        numbers = pc.replace_substring_regex(pc.replace_substring(numbers, "−", "-"), f",|{_GAP}", "")
        return numbers.cast(pa.float64()).to_numpy()


class Tally:
    """For each column, how many cells of each kind the file has shown so far."""

    def __init__(self, columns: int) -> None:
        self.numbers, self.booleans, self.decorated, self.words = np.zeros((4, columns), np.int64)
        # For each column with a cell that is no number: that cell's row, from 0, and its text.
        self.first_stray: dict[int, tuple[int, str]] = {}

    def add(self, columns: np.ndarray, cells: Cells, texts: pa.Array, first_row: int) -> None:
        """Count the cells of these columns, which stand one column after the other."""
        stray = ~(cells.number | cells.missing).reshape(len(columns), -1)
        booleans = cells.boolean.reshape(stray.shape).sum(1)
        decorated = cells.decorated.reshape(stray.shape).sum(1)
        self.numbers[columns] += cells.number.reshape(stray.shape).sum(1)
        self.booleans[columns] += booleans
        self.decorated[columns] += decorated
        self.words[columns] += stray.sum(1) - booleans - decorated
        for at in np.flatnonzero(stray.any(1)).tolist():
            if (column := int(columns[at])) not in self.first_stray:
                row = int(stray[at].argmax())
                self.first_stray[column] = first_row + row, texts[at * stray.shape[1] + row].as_py()

    @property
    def is_number(self) -> np.ndarray:
        """Mostly numbers, or wholly missing."""
        others = self.words + self.booleans
        return (self.numbers + self.decorated > others) | (others == 0)

    @property
    def is_boolean(self) -> np.ndarray:
        return (self.booleans > 0) & (self.numbers + self.decorated + self.words == 0)
