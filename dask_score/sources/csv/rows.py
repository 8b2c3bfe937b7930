"""Cut a CSV file's data into pieces of whole rows, and say where a row stands."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from dask_score.errors import InputError
from dask_score.sources.csv.header import Header, records, squeeze
from dask_score.sources.csv.text import MAX_LINE_BYTES, Text, open_text
from dask_score.storage import Location

# The first piece is read cell by cell, to learn the types, so it is short.
FIRST_PIECE_BYTES = 2**17
PIECE_BYTES = 4 * 2**20
# Each piece costs some time for each column, so a wide file gets larger pieces.
_PIECE_LINES = 200
_LARGEST_PIECE_BYTES = 48 * 2**20


@dataclass(frozen=True)
class Piece:
    data: bytes  # UTF-8; blank rows are empty lines
    hollow_rows: int  # rows of nothing but delimiters that stood above other rows
    guessed: bool  # it was not UTF-8, and its code page is a guess


def summary_label(data: bytes) -> str | None:
    """The label of the last row, if it reads like a spreadsheet's totals and no other row here has it."""
    above, _, last = data.rstrip().rpartition(b"\n")
    label = re.match(rb'(?i)"?((grand )?totals?|sum|mean|average):?"?(?=[,;|\t ])', last)
    return label[1].decode() if label and b"\n" + label[0] not in b"\n" + above else None


class Rows:
    def __init__(self, location: Location, encoding: str | None, header: Header) -> None:
        self._location = location
        self._encoding = encoding
        self._header = header
        delimiter = re.escape(header.delimiter.encode())
        self._blank = re.compile(rb'\n(?:[ \t%s]|"")(?:[ \t%s]|"")*\r*(?=\n)' % (delimiter, delimiter))
        if len(header.fields) == 1:  # here "" is how pandas writes a missing value
            self._blank = re.compile(rb"\n[ \t]+\r*(?=\n)")
        self._quoted = re.compile(rb'(?<![^\n%s])"[^"]*+(?:""[^"]*+)*+("?)' % delimiter)

    def __iter__(self) -> Iterator[Piece]:
        size = min(max(PIECE_BYTES, _PIECE_LINES * self._header.line_bytes), _LARGEST_PIECE_BYTES)
        with open_text(self._location, self._encoding) as text:
            self._skip_header(text)
            data = self._whole_rows(text, FIRST_PIECE_BYTES)
            while data:
                mended = text.utf8(data)
                yield Piece(*self._without_blanks(mended), guessed=len(mended) != len(data))
                data = self._whole_rows(text, size)

    def place(self, row: int, starts: list[int]) -> str:
        """Say where this row (from 0) stands. `starts` holds the first row of each piece so far."""
        line = self._header.lines
        for piece, start, stop in zip(self, starts, [*starts[1:], row + 1], strict=False):
            if row < stop:
                for record in islice(records(piece.data, self._header.delimiter), row - start, None):
                    return f"row {row + 1:,} (line {line + record.line})"
                break
            line += piece.data.count(b"\n")
        return f"row {row + 1:,}"

    def _skip_header(self, text: Text) -> None:
        left = self._header.lines
        while left and (data := text.lines(2**16)):
            *skipped, rest = data.split(b"\n", left)
            left -= len(skipped)
            text.put_back(rest)

    def _whole_rows(self, text: Text, size: int) -> bytes:
        """Whole lines, and more of them while a quoted field is still open."""
        data = text.lines(size)
        data = squeeze(data) if self._header.delimiter == " " else data
        while (opening := self._open_quote(data)) is not None:
            if start := self._row_start(data, opening):
                text.put_back(data[start:])
                return data[:start]
            more = text.lines(max(size, len(data)))
            if not more or len(data) > MAX_LINE_BYTES:
                shown = data[opening : opening + 40].decode(errors="replace").splitlines()[0]
                raise InputError(f"{self._location}: the quote that opens {shown!r} is never closed. Remove it.")
            data += squeeze(more) if self._header.delimiter == " " else more
        return data

    def _open_quote(self, data: bytes) -> int | None:
        # An odd count alone proves nothing: a quote inside a field, as in 5" disk, opens none.
        if b'"' in data and data.count(b'"') % 2:
            return next((found.start() for found in self._quoted.finditer(data) if not found[1]), None)
        return None

    def _row_start(self, data: bytes, position: int) -> int:
        start = data.rfind(b"\n", 0, position) + 1
        while (earlier := self._open_quote(data[:start])) is not None:
            start = data.rfind(b"\n", 0, earlier) + 1
        return start

    def _without_blanks(self, data: bytes) -> tuple[bytes, int]:
        first = self._blank.match(b"\n" + data[: data.find(b"\n") + 1])
        if not first and not self._blank.search(data):
            return data, 0
        data = b"\n" + data
        delimiter = self._header.delimiter.encode()
        above_rows = self._blank.findall(data.rstrip(b' \t\r\n"' + delimiter))
        return self._blank.sub(b"\n", data)[1:], sum(delimiter in row for row in above_rows)
