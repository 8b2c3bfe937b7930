"""Find a CSV file's delimiter, header and column names from its first lines."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.sources.columns import Columns
from dask_score.sources.csv.text import Text, guess_code_page, open_text
from dask_score.sources.csv.values import MISSING_TEXT
from dask_score.storage import Location

# The name given to an unnamed first column, in which R and pandas write their row labels.
ROW_NAMES = "row_names"

_DELIMITERS = "\t;|, "
_NO_DELIMITER = "\x1f"
_HEAD_LINES = 60
_HEAD_BYTES = 2**22
NUMBER = re.compile(r"\s*[-+]?(\d+([.,]\d+)?|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Header:
    delimiter: str  # a space stands for any run of spaces and tabs
    fields: list[str | None]  # a name for each field of a row; None for the empty fields that pad a row's end
    lines: int  # how many lines precede the data
    line_bytes: int  # the length of a typical line
    has_row_names: bool
    uncertain: frozenset[str]  # names whose spelling rests on a guess of the code page
    first_rows: list[list[str]]  # as text

    @property
    def names(self) -> list[str]:
        return [name for name in self.fields if name is not None]


@dataclass(frozen=True)
class Record:
    fields: list[str]
    line: int  # its last line, from 1


def squeeze(data: bytes) -> bytes:
    """Leave one space between the fields of space-separated lines, and none around them."""
    if not data.startswith(b" ") and not any(odd in data for odd in (b"  ", b"\t", b"\n ", b" \n", b" \r")):
        return data
    if b'"' in data:
        data = re.sub(rb'("[^"\n]*")|[ \t]+', lambda found: found[1] or b" ", data)
    else:
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").replace(b" \r", b"\r").removeprefix(b" ")


def records(data: bytes, delimiter: str) -> Iterator[Record]:
    """The records that are not blank, read slowly: for the head of a file, and to place a fault."""
    text = (squeeze(data) if delimiter == " " else data).decode("utf-8", "surrogateescape")
    reader = csv.reader(io.StringIO(re.sub(r"\r+\n", "\n", text), newline=""), delimiter=delimiter)
    with suppress(csv.Error):  # a wrong delimiter makes fields longer than the module allows
        for fields in reader:
            if any(field.strip() for field in fields) or fields == [""]:
                yield Record(fields, reader.line_num)


def read_header(location: Location, options: config.TableOptions) -> Header:
    header = read_header_of_part(location, options)
    if header is None:
        raise InputError(f"{location}: the file has no rows below a header. Check the path.")
    return header


def read_header_of_part(location: Location, options: config.TableOptions) -> Header | None:
    """None for a file of at most one line, as writers leave for an empty partition."""
    with open_text(location, options.encoding) as text:
        head = _head(text)
    delimiter = options.delimiter
    skipped = 0
    if declared := re.match(rb'"?sep=([\t -~])"?[^\w\n]*\n', head):  # Excel's own convention
        delimiter = delimiter or declared[1].decode()
        head = head[declared.end() :]
        skipped = 1
    # Of leading comments only the last can be the header, as in PLINK's and NumPy's files.
    if comments := re.match(rb"(?:(?:#.*|[ \t\r]*)\n)+(?=#)", head):
        head = head[comments.end() :]
        skipped += comments[0].count(b"\n")
    delimiter = delimiter or _find_delimiter(head)
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise InputError(f"{location}: the delimiter {delimiter!r} is not usable. Give one character, such as ';'.")
    rows = list(islice(records(head, delimiter), _HEAD_LINES))
    if len(rows) < 2:
        return None
    width, _ = _usual_width(rows)
    at = _find_header(rows, width, location)
    typed = [_clean(name) for name in rows[at].fields]
    body = [row.fields for row in rows[at + 1 :]]
    if delimiter == " " and typed[0] == "#":
        del typed[0]
    fields, has_row_names = _name_fields([guess_code_page(name) for name in typed], body, width)
    uncertain = frozenset(guess_code_page(name) for name in typed if guess_code_page(name) != name)
    line_bytes = len(head) // head.count(b"\n")
    first_rows = [row for row in body if len(row) == len(fields)]
    header = Header(delimiter, fields, skipped + rows[at].line, line_bytes, has_row_names, uncertain, first_rows)
    Columns(header.names, location).refuse_repeats()
    return header


def only_line(location: Location, options: config.TableOptions) -> str:
    """The text of a file that has no rows below its header."""
    with open_text(location, options.encoding) as text:
        return guess_code_page(_head(text).decode("utf-8", "surrogateescape"))


def _head(text: Text) -> bytes:
    head = b""
    while (rows := len(re.findall(rb"(?m)^[^#\s].*\n|^[ \t]+\S.*\n", head))) < _HEAD_LINES:
        most_bytes = _HEAD_BYTES if rows > 4 else 16 * _HEAD_BYTES  # a few rows are needed, however long
        if len(head) >= most_bytes or not (more := text.lines(max(2**16, len(head)))):
            break
        head += more
    return head


def _clean(name: str) -> str:
    name = name.strip().lstrip("\ufeff")
    return name[1:-1].strip() if len(name) > 1 and name[0] == name[-1] == '"' else name


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The most common number of fields above one, and how many records have it."""
    widths = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _values(fields: list[str]) -> int:
    """How many of the first fields are numbers, or say that one is missing."""
    return sum(bool(NUMBER.fullmatch(field) or (field and field in MISSING_TEXT)) for field in fields[:200])


def _find_delimiter(head: bytes) -> str:
    ranks = {}
    for delimiter in _DELIMITERS:
        if delimiter.encode() not in head or (delimiter == " " and ("\t" in ranks or ";" in ranks)):
            continue
        rows = list(islice(records(head, delimiter), _HEAD_LINES))
        width, agreeing = _usual_width(rows)
        if agreeing * 2 < min(len(rows), 10) or len(rows) < 2 or len(rows[-1].fields) == len(rows[-2].fields) == 1:
            continue
        # One name over values such as 1,5 is a single column with decimal commas.
        if delimiter == "," and width == 2 and len(rows[0].fields) == 1 and _values(rows[1].fields) == 2:
            continue
        values = sum(_values(row.fields) for row in rows)
        # And one name over phrases is a single column of text.
        if delimiter != " " or values or len(rows[0].fields) > 1:
            ranks[delimiter] = (agreeing == len(rows), values, agreeing)
    return max(ranks, key=ranks.__getitem__, default=_NO_DELIMITER)


def _find_header(rows: list[Record], width: int, location: Location) -> int:
    """Pass over titles and notes: lines with too few fields, or with the true header right below them."""
    for at, row in enumerate(rows[:-1]):
        fields = row.fields
        below = rows[at + 1].fields
        filled = sum(bool(field.strip()) for field in fields)
        size = len(fields)
        if fields[0] == "#":
            size -= 1
        if len(fields) > width and not fields[-1].strip():  # a delimiter ends the line
            size -= 1
        if size not in (width, width - 1) or (width > 1 and len(fields) > 1 and not "".join(fields[1:]).strip()):
            continue
        has_numbers = any(_values(later.fields) for later in rows[at + 2 :])
        names_below = len(below) == width and not _values(below)
        if size == width and not fields[0]:  # the column of row names has no name
            filled += 1
        fuller_below = sum(bool(field.strip()) for field in below) > filled
        if names_below and has_numbers and (fuller_below or fields[0].startswith("#")):
            continue
        if names_below and width == 2 and size == 1:
            continue
        if (
            at
            and _values(fields)
            and len(rows[at - 1].fields) > max(2, width // 2)
            and not _values(rows[at - 1].fields)
        ):
            break
        return at
    first = next((row for row in rows if len(row.fields) > 1), rows[0])
    raise InputError(
        f"{location}: no header names the {width} fields of its rows (line {first.line} has {len(first.fields)}). "
        "Give each column one name in the first line, or set `delimiter`."
    )


def _name_fields(names: list[str], body: list[list[str]], width: int) -> tuple[list[str | None], bool]:
    def is_empty(field: int) -> bool:
        return not any(row[field].strip() for row in body if len(row) == width)

    if len(names) == width - 1:
        # Either every row ends with a delimiter, or R's write.table left the row labels without a name.
        names = [*names, ""] if is_empty(width - 1) else ["", *names]
    fields: list[str | None] = [
        name or (None if is_empty(field) else f"unnamed_{field + 1}") for field, name in enumerate(names[:width])
    ]
    has_row_names = width > 1 and fields[0] in ("unnamed_1", "Unnamed: 0")
    if has_row_names and fields[0] == "unnamed_1":
        fields[0] = ROW_NAMES
    return fields, has_row_names
