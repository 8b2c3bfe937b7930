"""Stream a CSV file as typed record batches."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NoReturn, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dask_score.errors import InputError, as_yaml, listing
from dask_score.job import config
from dask_score.sources.csv.header import Header, read_header, records
from dask_score.sources.csv.rows import Rows, summary_label
from dask_score.sources.csv.values import Cells, Tally, as_words, find_decimal, first_non_ascii, read_cells, trim
from dask_score.storage import Location

T = TypeVar("T")

_NUMBER, _BOOLEAN, _WORDS, _VERBATIM = range(4)
_TEXT_KINDS = (_WORDS, _VERBATIM)
_TYPES = {_NUMBER: pa.float64(), _BOOLEAN: pa.bool_(), _WORDS: pa.string(), _VERBATIM: pa.string()}
_MOST_MISSING_SPELLINGS = 24


class TypesChanged(InputError):
    """The end of the file has overturned the types that its head suggested. `CsvStream.feed` then starts again."""


@dataclass(frozen=True)
class WordColumns:
    """The columns that are not typed by the majority of their cells."""

    labels: frozenset[str] = frozenset()  # text, even where all their cells are numbers
    mixed: frozenset[str] = frozenset()  # text if any cell is a word, which is otherwise an error among numbers


NO_WORD_COLUMNS = WordColumns()


@dataclass
class CsvFindings:
    """What was doubtful in a file that could be read all the same."""

    hollow_rows: int = 0  # skipped rows of nothing but delimiters, above other rows
    guessed_text: str | None = None  # a value whose spelling rests on a guess of the code page
    summary_label: str | None = None  # of a last row that may be no sample

    def warnings(self, location: Location) -> list[str]:
        warnings = []
        if self.guessed_text:
            warnings.append(
                f"{location} is not UTF-8, and was read as cp1252, which gives {self.guessed_text!r}. "
                "Set `encoding` beside its path to confirm or correct this."
            )
        if self.summary_label:
            warnings.append(
                f"{location}: the last row starts with {self.summary_label!r} and was read as a sample. "
                "If it sums up the others, remove it."
            )
        return warnings


class CsvStream:
    """Record batches of float64, boolean and string columns, in the file's order, with null for missing.

    The head of the file suggests `schema` and every cell is then checked against it, so a file is nearly always
    parsed once. Batches count only once the iteration has ended without an error: read them through `feed`.
    """

    schema: pa.Schema
    findings: CsvFindings  # complete at the end

    def __init__(
        self,
        location: Location,
        options: config.TableOptions,
        header: Header,
        columns: Collection[str],
        text: Collection[str],
        words: WordColumns,
    ) -> None:
        self.header = header
        self._location = location
        self._rows = Rows(location, options.encoding, header)
        self._stated = options.decimal is not None
        self._decimal: str | None = options.decimal
        wanted = set(columns)
        self._names = [name for name in header.names if name in wanted]
        if uncertain := [name for name in self._names if name in header.uncertain]:
            raise InputError(
                f"{location}: the header is not UTF-8, so names such as {listing(uncertain, 2)} depend on the code "
                "page. If they look right, set `encoding: cp1252` beside its path; else name the file's own."
            )
        verbatim = {*text, header.names[0]} if header.has_row_names else set(text)
        self._kinds = np.array([_VERBATIM if name in verbatim else _WORDS for name in self._names])
        self._is_label = np.array([name in words.labels for name in self._names], bool)
        self._is_mixed = np.array([name in words.mixed for name in self._names], bool)
        self._fields = [f"\0{field}" if name is None else name for field, name in enumerate(header.fields)]
        self._padding = [field for field, name in zip(self._fields, header.fields, strict=True) if name is None]
        # Arrow builds a search tree of these for each column, so it is told only those that the file uses.
        self._missing = {"", "NA"}
        self._as_text = self._conversion([pa.string()] * len(self._names))
        self._start()
        for piece in self._rows:
            self._starts.append(0)
            if (table := self._split(piece.data)).num_rows:
                self._classify(table, np.flatnonzero(self._kinds != _VERBATIM))
                break
        self._adopt(self._verdict())

    def feed(self, consume: Callable[[CsvStream], T]) -> T:
        """Return `consume(self)`. If the types change, it is called again, and must start its output afresh."""
        try:
            return consume(self)
        except TypesChanged:
            return consume(self)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        self._start()
        last = b""
        for piece in self._rows:
            self._starts.append(self._row)
            self.findings.hollow_rows += piece.hollow_rows
            if piece.data.isspace():
                continue
            batch = self._read_quickly(piece.data)
            if batch is None:
                batch = self._read_carefully(piece.data)
            self._row += batch.num_rows
            if piece.guessed and not self.findings.guessed_text:
                self.findings.guessed_text = first_non_ascii(batch)
            last = piece.data
            yield batch
        self.findings.summary_label = summary_label(last)
        verdict = self._verdict()
        if not self._doubted:
            self._refuse_strays(verdict)
        if self._doubted or (verdict != self._kinds).any():
            self._adopt(verdict)
            raise TypesChanged(f"{self._location}: its first rows gave the wrong types. Read it again.")

    def _start(self) -> None:
        self._tally = Tally(len(self._names))
        self.findings = CsvFindings()
        self._row = 0
        self._starts: list[int] = []
        self._doubted = False  # values such as 1,234 went unread before a later one showed the decimal mark

    def _verdict(self) -> np.ndarray:
        tally = self._tally
        is_text = self._is_label | (self._is_mixed & (tally.words + tally.decorated > 0))
        cases = [self._kinds == _VERBATIM, is_text, tally.is_number, tally.is_boolean]
        return np.select(cases, [_VERBATIM, _WORDS, _NUMBER, _BOOLEAN], _WORDS)

    def _adopt(self, kinds: np.ndarray) -> None:
        self._kinds = kinds
        types = [_TYPES[kind] for kind in kinds.tolist()]
        self.schema = pa.schema(zip(self._names, types, strict=True))
        self._typed = self._conversion(types)

    def _conversion(self, types: list[pa.DataType]) -> arrow_csv.ConvertOptions:
        return arrow_csv.ConvertOptions(
            column_types=dict(zip(self._names, types, strict=True)) | dict.fromkeys(self._padding, pa.string()),
            include_columns=self._names + self._padding,
            null_values=[""],
            true_values=["TRUE", "True", "true"],
            false_values=["FALSE", "False", "false"],
            check_utf8=False,
        )

    def _parse(self, data: bytes, conversion: arrow_csv.ConvertOptions) -> pa.Table:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=self._fields),
            arrow_csv.ParseOptions(delimiter=self.header.delimiter, newlines_in_values=True),
            conversion,
        )
        for field in self._padding:
            cells = trim(table[field].combine_chunks())
            if (row := pc.index(pc.not_equal(cells, ""), True).as_py()) >= 0:
                place = self._rows.place(self._row + row, self._starts)
                raise InputError(
                    f"{self._location}: {place} has {cells[row].as_py()[:40]!r} in column {int(field[1:]) + 1}, "
                    "which has no name. Name that column in the header."
                )
        return table.select(range(len(self._names))) if self._padding else table

    def _split(self, data: bytes) -> pa.Table:
        """The wanted columns as text."""
        try:
            return self._parse(data, self._as_text)
        except pa.ArrowInvalid as error:
            self._refuse_shape(data, error)

    def _read_quickly(self, data: bytes) -> pa.RecordBatch | None:
        """Arrow's own conversion; None if it meets a cell that does not fit its column."""
        self._typed.null_values = sorted(self._missing)
        # While the mark is unknown, a value with either one must fail here.
        self._typed.decimal_point = self._decimal or "\x01"
        try:
            table = self._parse(data, self._typed)
        except pa.ArrowInvalid:
            return None
        columns = table.columns
        present = table.num_rows - np.array([column.null_count for column in columns])
        self._tally.numbers += np.where(self._kinds == _NUMBER, present, 0)
        self._tally.booleans += np.where(self._kinds == _BOOLEAN, present, 0)
        if np.isin(self._kinds, _TEXT_KINDS).any():
            self._classify(table, np.flatnonzero(self._kinds == _WORDS))
            table = pa.table(self._with_text(columns), schema=self.schema)
        return table.combine_chunks().to_batches()[0]

    def _read_carefully(self, data: bytes) -> pa.RecordBatch:
        table = self._split(data)
        columns = table.columns
        rows = table.num_rows
        typed = np.flatnonzero(self._kinds != _VERBATIM)
        if cells := self._classify(table, typed):
            arrays = {
                _NUMBER: pa.array(cells.values, mask=~cells.number),
                _BOOLEAN: pa.array(cells.values != 0, mask=~cells.boolean),
            }
            for at, (column, kind) in enumerate(zip(typed.tolist(), self._kinds[typed].tolist(), strict=True)):
                if kind in arrays:
                    columns[column] = arrays[kind].slice(at * rows, rows)
        return pa.table(self._with_text(columns), schema=self.schema).combine_chunks().to_batches()[0]

    def _with_text(self, columns: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
        for column in np.flatnonzero(np.isin(self._kinds, _TEXT_KINDS)).tolist():
            cells = trim(columns[column].combine_chunks())
            columns[column] = as_words(cells) if self._kinds[column] == _WORDS else cells
        return columns

    def _classify(self, table: pa.Table, columns: np.ndarray) -> Cells | None:
        """Look at each cell of these text columns, all in one array so that width costs nothing, and count them."""
        if not len(columns):
            return None
        raw = pa.concat_arrays([chunk for column in columns.tolist() for chunk in table.column(column).chunks])
        texts = trim(raw)
        if self._decimal is None:
            self._decimal = find_decimal(texts, self.header.delimiter)
            self._doubted = self._decimal is not None and bool(self._tally.decorated.any())
        cells = read_cells(texts, self._decimal, self._stated)
        self._tally.add(columns, cells, texts, self._row)
        spellings = raw.filter(cells.missing).unique()
        self._missing.update(spellings[: max(0, _MOST_MISSING_SPELLINGS - len(self._missing))].to_pylist())
        return cells

    def _refuse_strays(self, verdict: np.ndarray) -> None:
        strays = [(*cell, column) for column, cell in self._tally.first_stray.items() if verdict[column] == _NUMBER]
        if not strays:
            return
        row, text, column = min(strays)
        place = f"{self._location}: {self._rows.place(row, self._starts)}, column {self._names[column]!r}"
        if not self._stated and re.fullmatch(r"[-+]?[\d.,]*[.,]\d+", text):
            raise InputError(
                f"{place}: {text[:40]!r} is ambiguous: its mark may stand for decimals or for thousands. "
                "Set `decimal: '.'` or `decimal: ','` beside the file's path."
            )
        others = f" {len(strays) - 1:,} more columns have such values." if len(strays) > 1 else ""
        raise InputError(
            f"{place}: {text[:40]!r} is not a plain number, in a column of numbers. "
            f"Correct it, write NA if it is missing, or leave the column out of the job.{others} In a response or "
            f"covariate, `samples.missing_value: {as_yaml([text[:40]])}` takes it for missing. If all values are "
            f"levels, set `categorical: {as_yaml([self._names[column]])}` under `samples` or `features`."
        )

    def _refuse_shape(self, data: bytes, error: Exception) -> NoReturn:
        width = len(self._fields)
        for row, record in enumerate(records(data, self.header.delimiter), self._row):
            if (found := len(record.fields)) != width:
                fault = f"has {found} fields, not {width}: "
                if found < width:
                    fault += f"it ends before column {self.header.fields[found] or found + 1!r}. Complete or remove it."
                else:
                    fault += f"it goes on after column {self.header.names[-1]!r}. Quote values that hold the delimiter."
                raise InputError(f"{self._location}: {self._rows.place(row, self._starts)} {fault}") from None
        reason = str(error).splitlines()[0][:160]
        raise InputError(f"{self._location}: {reason}. Check the file's quotes, or set `delimiter`.") from None


def stream_csv(
    location: Location,
    options: config.TableOptions,
    columns: Collection[str] | None = None,
    text: Collection[str] = (),
    header: Header | None = None,
    words: WordColumns = NO_WORD_COLUMNS,
) -> CsvStream:
    """Stream these columns (default: all; real names, as `read_header` gives them), in bounded memory.

    Columns in `text`, such as IDs, stay as they are written but for padding, and so do R's row names.
    """
    header = header or read_header(location, options)
    return CsvStream(location, options, header, header.names if columns is None else columns, text, words)
