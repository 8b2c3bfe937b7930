"""PLINK's text files: variants in .bim and .pvar, which are streamed, and samples in .fam and .psam."""

from __future__ import annotations

import bisect
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.sources.genotypes.base import FAMILY_ID, SAMPLE_ID, VARIANT_SCHEMA, variant_table
from dask_score.sources.reading.files import changed, reading
from dask_score.sources.reading.fingerprint import digest
from dask_score.storage import Location

_PIECE_BYTES = 2**19
_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_VARIANT_COLUMNS = ["ID", "CHROM", "POS", "ALT", "REF"]
_FAM_COLUMNS = [FAMILY_ID, SAMPLE_ID, "PAT", "MAT", "SEX"]
_ID_COLUMNS = (FAMILY_ID, SAMPLE_ID, "SID", "PAT", "MAT")
_SEXES = {"1": 1, "m": 1, "male": 1, "2": 2, "f": 2, "female": 2}
_MISSING_WORDS = ["na", "nan", "none", "-9"]


@dataclass(frozen=True)
class _Piece:
    """Whole lines of a file."""

    offset: int  # in its decompressed bytes
    first_line: int  # from 1
    lines: pa.Array  # trimmed, with blank ones and comments


def _pieces(location: Location, offset: int = 0, first_line: int = 1) -> Iterator[_Piece]:
    for text in _whole_lines(location, offset):
        try:
            lines = pc.split_pattern(pa.array([text.decode("utf-8-sig")], pa.string()), "\n").flatten()
        except UnicodeDecodeError as error:
            line = first_line + text.count(b"\n", 0, error.start)
            raise InputError(f"{location}: line {line:,} is not UTF-8 text. Copy or write the file again.") from None
        yield _Piece(offset, first_line, pc.ascii_trim_whitespace(lines))
        offset += len(text)
        first_line += len(lines) - 1


def _whole_lines(location: Location, offset: int) -> Iterator[bytes]:
    with reading(location), location.open() as file:
        if location.name.endswith(".zst"):
            stream = pa.CompressedInputStream(file, "zstd")
            to_skip = offset
        else:
            stream = file
            stream.seek(offset)
            to_skip = 0
        try:
            while to_skip and (skipped := stream.read(min(to_skip, _PIECE_BYTES))):
                to_skip -= len(skipped)
            rest = b""
            while data := stream.read(_PIECE_BYTES):
                text, newline, rest = (rest + data).rpartition(b"\n")
                if newline:
                    yield text + newline
        except OSError as error:
            if stream is file:
                raise
            raise InputError(f"{location} is cut short or damaged ({error}). Copy it again.") from None
        if rest:
            yield rest


def _is_record(lines: pa.Array) -> pa.Array:
    return pc.and_not(pc.not_equal(lines, ""), pc.starts_with(lines, "#"))


def _header(location: Location, starts: tuple[str, ...]) -> tuple[list[str] | None, int]:
    """The columns that a header names, if there is one, and the number of fields in the first record."""
    names = None
    with closing(_pieces(location)) as pieces:  # type: ignore[type-var]
        for piece in pieces:
            first = pc.index(_is_record(piece.lines), True).as_py()
            for line in (piece.lines if first < 0 else piece.lines[:first]).to_pylist():
                if line.startswith(starts):
                    names = line.removeprefix("#").split()
            if first >= 0:
                return names, len(piece.lines[first].as_py().split())
    raise InputError(f"{location} is empty. Copy or write it again.")


class _Records:
    """The lines of a piece that hold data, split at spaces and tabs."""

    def __init__(self, location: Location, piece: _Piece, count: int, allow_more: bool = False) -> None:
        self._location = location
        self._piece = piece
        self._is_record = _is_record(piece.lines)
        self._fields = pc.ascii_split_whitespace(piece.lines.filter(self._is_record))
        lengths = pc.list_value_length(self._fields)
        wrong = pc.less(lengths, count) if allow_more else pc.not_equal(lengths, count)
        if (record := pc.index(wrong, True).as_py()) >= 0:
            raise self.fault(record, f"has {lengths[record].as_py()} of {count} columns")

    def column(self, position: int) -> pa.Array:
        return pc.list_element(self._fields, position)

    def fault(self, record: int, what: str) -> InputError:
        line = self._piece.first_line + pc.indices_nonzero(self._is_record)[record].as_py()
        return InputError(f"{self._location}: line {line:,} {what}. Copy or write the file again.")


@dataclass(frozen=True)
class _Bookmark:
    first_variant: int
    offset: int
    first_line: int


class PlinkVariants:
    """Opening checks every line, and keeps only a bookmark for each piece."""

    def __init__(self, location: Location) -> None:
        self.location = location
        names, fields = _header(location, ("#CHROM",))
        self._has_header = names is not None
        # Without a header, the column of centimorgans is optional.
        self._columns = names or [name for name in _BIM_COLUMNS if name != "CM" or fields != 5]
        if absent := [name for name in _VARIANT_COLUMNS if name not in self._columns]:
            raise InputError(f"{location}: its header lacks {listing(absent)}. Write it again with plink2.")
        self._bookmarks: list[_Bookmark] = []
        self._count = 0
        for piece in _pieces(location):
            self._bookmarks.append(_Bookmark(self._count, piece.offset, piece.first_line))
            records = self._records(piece)
            self._count += len(self._positions(records))

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, stop: int) -> pa.Table:
        mark = self._bookmarks[bisect.bisect_right(self._bookmarks, start, key=lambda mark: mark.first_variant) - 1]
        tables, reached = [VARIANT_SCHEMA.empty_table()], mark.first_variant
        for piece in _pieces(self.location, mark.offset, mark.first_line):
            tables.append(self._table(self._records(piece)))
            reached += len(tables[-1])
            if reached >= stop:
                return pa.concat_tables(tables).slice(start - mark.first_variant, stop - start)
        raise changed(self.location)

    def _records(self, piece: _Piece) -> _Records:
        # An INFO column may hold spaces.
        return _Records(self.location, piece, len(self._columns), allow_more=self._has_header)

    def _table(self, records: _Records) -> pa.Table:
        name, chromosome, effect, other = (
            records.column(self._columns.index(column)) for column in ("ID", "CHROM", "ALT", "REF")
        )
        return variant_table(name, chromosome, self._positions(records), effect, other)

    def _positions(self, records: _Records) -> pa.Array:
        text = records.column(self._columns.index("POS"))
        try:
            return text.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
        try:
            return text.cast(pa.float64()).cast(pa.int64())  # R writes 100000 as 1e+05
        except pa.ArrowInvalid:
            is_whole = pc.match_substring_regex(text, r"^-?\d{1,18}$|^\d(\.\d+)?e\+0\d$")
            record = max(pc.index(is_whole, False).as_py(), 0)
            raise records.fault(record, f"has the position {text[record].as_py()!r}, not a whole number") from None


class SampleTables:
    """Reads .fam and .psam files as text. The files of all chromosomes are mostly copies, which share one table."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_content: dict[str, dict[str, pa.Array]] = {}

    def read(self, location: Location) -> dict[str, pa.Array]:
        with reading(location):
            content = digest(location.read())
        with self._lock:
            if content not in self._by_content:
                self._by_content[content] = _sample_columns(location)
            return self._by_content[content]


def _sample_columns(location: Location) -> dict[str, pa.Array]:
    names, fields = _header(location, ("#FID", "#IID"))
    if names is None:
        names = [*_FAM_COLUMNS, *(f"PHENO{number + 1}" for number in range(fields - len(_FAM_COLUMNS)))]
    if SAMPLE_ID not in names or len(set(names)) < len(names):
        raise InputError(f"{location}: its header must name IID, and no column twice. Write it again with plink2.")
    pieces = [_Records(location, piece, len(names)) for piece in _pieces(location)]
    columns = {
        name: pa.concat_arrays([records.column(position) for records in pieces]) for position, name in enumerate(names)
    }
    # PLINK 2 leaves the column out where every family is 0.
    return {FAMILY_ID: pa.repeat("0", len(columns[SAMPLE_ID]))} | columns


class PlinkSamples:
    """A .fam file's columns are named as PLINK 2 names them: FID, IID, PAT, MAT, SEX, PHENO1 and so on."""

    def __init__(self, location: Location, tables: SampleTables | None = None) -> None:
        self.where = str(location)
        self._text = (tables or SampleTables()).read(location)
        self.rows = len(self._text[SAMPLE_ID])
        self.names = list(self._text)

    def ids(self) -> pa.Table:
        return pa.table({name: self._text[name] for name in (FAMILY_ID, SAMPLE_ID)})

    def column(self, name: str, warnings: list[str]) -> pa.Array:
        """With PLINK's codes for missing: NA, nan, NONE, -9, and 0 in a column of cases and controls."""
        text = self._text[name]
        if name in _ID_COLUMNS:
            return text
        lower_case = pc.ascii_lower(text)
        if name == "SEX":
            return pa.array(_SEXES.values()).take(pc.index_in(lower_case, pa.array(_SEXES.keys())))
        text = pc.if_else(pc.is_in(lower_case, pa.array(_MISSING_WORDS)), None, text)
        try:
            numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return text
        missing = np.isnan(numbers) | (numbers == -9)
        if not np.isin(numbers[~missing], (0, 1, 2)).all():
            return pa.array(numbers, mask=missing)
        if zeros := np.count_nonzero(numbers == 0):
            warnings.append(
                f"{self.where}: {name} holds only 0, 1 and 2, so as in PLINK 1 is a control, 2 a case, and its "
                f"{zeros:,} zeros are missing. If they are data, put the column in a table under `samples`."
            )
        return pa.array(numbers, mask=missing | (numbers == 0)).cast(pa.int64())
