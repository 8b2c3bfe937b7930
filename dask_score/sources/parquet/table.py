"""Parquet files as one table: columns matched by name, row groups in order."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError, listing
from dask_score.sources.columns import Columns
from dask_score.sources.parquet.file import BUFFER_BYTES, open_parquet, with_footers
from dask_score.sources.parquet.ranges import STREAM_BYTES
from dask_score.sources.reading.files import InputFile
from dask_score.sources.runs import covering_parts
from dask_score.sources.tables.tiles import is_numeric, tile_type

# A row group taller than this is streamed, in bands of this height.
BAND_ROWS = 2**17
# Short row groups are read together up to this height.
MERGED_ROWS = 2**15
# Most writers close a page, and give up a dictionary, once it has passed 1 MiB.
_USUAL_PAGE_BYTES = 5 * 2**18
_FILES_ASKED_FOR_LEVELS = 16
_CODE_BYTES = 2
_DICTIONARY_BYTES = 2**16
_LARGEST_CODED_CHUNK = 2**21
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")
# How Python, R and Spark spell numbers in a folder's name. A code such as 007 or 12E4 is none of these.
_KEY_TYPES = (
    (r"-?(0|[1-9]\d{0,17})", pa.int64()),
    (r"-?((0|[1-9]\d{0,14})(\.\d+)?|[1-9](\.\d+)?[eE][-+]\d+|[1-9]\.\d+[eE]\d+|(?i:inf(inity)?|nan))", pa.float64()),
)


@dataclass(frozen=True)
class Run:
    """Consecutive row groups of one file that are read together, and the table's rows that they hold."""

    groups: range
    rows: range

    @property
    def is_tall(self) -> bool:
        return len(self.rows) > BAND_ROWS


@dataclass(frozen=True, eq=False)
class FileColumns:
    """The columns of one or more files."""

    types: dict[str, pa.DataType]
    leaves: dict[str, int]


def largest_coded_chunk(rows: int) -> int:
    """The most bytes of a column in a row group that we decode ourselves. They are held, and again decompressed."""
    return min(_CODE_BYTES * rows + _DICTIONARY_BYTES, _LARGEST_CODED_CHUNK)


class ParquetTable:
    """Where the files were staged from CSV, `originals` are the user's own, one for each."""

    def __init__(self, files: Sequence[InputFile], where: object, originals: Sequence[InputFile] = ()) -> None:
        self.where = where
        self._originals = dict(zip(files, originals or files, strict=True))
        self.files: list[InputFile] = []
        self.layouts: list[FileColumns] = []  # one for each file, shared where the files agree
        self.index: set[str] = set()  # columns that label the rows, and so are no features
        self.categorical: set[str] = set()
        self.spelled: set[str] = set()  # columns that the job takes as labels, so that dates will do
        self.footer_cells = 0  # the most column chunks that one footer describes
        groups: list[tuple[int, int, int]] = []
        schema = None
        self.is_remote = not all(file.location.is_local for file in files)
        for file in with_footers(files):
            with open_parquet(file) as opened:
                footer = opened.footer
                own = opened.reader.schema_arrow
            heights = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
            if not any(heights):
                continue
            if schema is not None and own.equals(schema):
                self.layouts.append(self.layouts[-1])
            else:
                schema = own
                Columns(own.names, file.location).refuse_repeats()
                self.layouts.append(_file_columns(own, footer.num_columns))
                self._note_pandas(own)
            groups += [(len(self.files), group, height) for group, height in enumerate(heights)]
            self.files.append(file)
            self.footer_cells = max(self.footer_cells, footer.num_columns * (len(heights) + 2))
        if not self.files:
            raise InputError(f"{where}: the table has no rows. Check the path.")
        self._groups = np.array(groups)
        self._edges = np.concatenate([[0], np.cumsum(self._groups[:, 2])])
        self.row_edges = np.unique(self._edges)
        self.rows = int(self._edges[-1])
        self.tallest = int(self._groups[:, 2].max())
        self.band_rows = min(self.rows, BAND_ROWS, max(self.tallest, MERGED_ROWS))
        self.types = self._match_columns()
        self.partitions = self._read_partitions()
        self.types.update({name: values.type for name, values in self.partitions.items()})

    def runs(self, rows: range, merged_rows: int = MERGED_ROWS) -> list[tuple[int, list[Run]]]:
        """For each file that holds some of these rows: its number, and the row groups to read."""
        if not rows:
            return []
        parts = covering_parts(self._edges, rows)
        entries = zip(self._groups[parts].tolist(), self._edges[parts].tolist(), strict=True)
        files = []
        for number, own in groupby(entries, key=lambda entry: entry[0][0]):
            runs: list[Run] = []
            for (_, group, height), start in own:
                if runs and len(runs[-1].rows) + height <= merged_rows:
                    earlier = runs.pop()
                    runs.append(Run(range(earlier.groups.start, group + 1), range(earlier.rows.start, start + height)))
                elif height:
                    runs.append(Run(range(group, group + 1), range(start, start + height)))
            files.append((number, runs))
        return files

    def fetched_bytes(self, rows: int, row_bytes: int, most: int) -> int:
        """What a reader of so many rows may have fetched ahead. A dictionary and its codes can outgrow the values."""
        return min(2 * (rows + 2 * self.tallest) * row_bytes, most) if self.is_remote else 0

    def streaming_bytes(self, names: Sequence[str], stored_bytes: int = 4) -> int:
        """What each of these columns holds while a tall row group is streamed, judging by the tallest one."""
        if self.tallest <= BAND_ROWS or not names:
            return 0
        number, run = self._tallest_run()
        leaves = [self.layouts[number].leaves[name] for name in names]
        group = run.groups.start
        page = 0
        with open_parquet(self.files[number], streaming=True) as opened:
            chunks = opened.footer.row_group(group)
            sizes = {leaf: chunks.column(leaf).total_uncompressed_size for leaf in leaves}
            for leaf in sorted(sizes, key=sizes.__getitem__)[-4:]:
                chunk = chunks.column(leaf)
                dictionary = chunk.data_page_offset - (chunk.dictionary_page_offset or chunk.data_page_offset)
                page = max(page, opened.page_bytes(group, leaf), dictionary)
        page = min(max(page, _USUAL_PAGE_BYTES), max(sizes.values()))
        # A page as stored and as decompressed, the dictionary, and one band with its null levels.
        ahead = STREAM_BYTES if self.is_remote else 0
        return ahead + 3 * page + BUFFER_BYTES + BAND_ROWS * (max(stored_bytes, 4) + 4)

    def value_bytes(self, names: Sequence[str]) -> list[float]:
        """What each of these columns takes for one row of a band, judging by the tallest row group."""
        if not names:
            return []
        number, run = self._tallest_run()
        with open_parquet(self.files[number]) as opened:
            group = opened.footer.row_group(run.groups.start)
            chunks = [group.column(self.layouts[number].leaves[name]) for name in names]
            sizes = np.array([chunk.total_uncompressed_size for chunk in chunks], float)
        # Arrow gives every band of a categorical its whole dictionary, which is all that the codes do not take.
        is_categorical = np.array([pa.types.is_dictionary(self.types[name]) for name in names])
        dictionaries = is_categorical * (sizes - _CODE_BYTES * len(run.rows))
        return np.maximum(sizes / len(run.rows), 2 * dictionaries / self.band_rows).tolist()

    def level_order(self, name: str) -> list[Any] | None:
        """The levels of an ordered categorical of text, which writers put in order into each dictionary page."""
        kind = self.types[name]
        if not (pa.types.is_dictionary(kind) and kind.ordered):
            return None
        orders = []
        for file, layout in zip(self.files[:_FILES_ASKED_FOR_LEVELS], self.layouts, strict=False):
            with open_parquet(file, streaming=True) as opened:
                first = next(opened.stream(0, [layout.leaves[name]], BAND_ROWS), None)
            if first is not None and layout.types[name] == kind:
                orders.append(first.column(0).chunk(0).dictionary.to_pylist())
        longest: list[Any] = max(orders, key=len, default=[])
        agree = all([level for level in longest if level in set(order)] == order for order in orders)
        return longest if agree else None

    def _tallest_run(self) -> tuple[int, Run]:
        """The tallest row group, with the number of its file."""
        tallest = int(np.argmax(np.diff(self.row_edges)))
        ((number, (run,)),) = self.runs(range(*self.row_edges[tallest : tallest + 2]))
        return number, run

    def _note_pandas(self, schema: pa.Schema) -> None:
        self.index.update(filter(_UNNAMED_INDEX.fullmatch, schema.names))
        try:
            pandas = json.loads((schema.metadata or {}).get(b"pandas", b"{}"))
            self.index.update(name for name in pandas.get("index_columns", []) if isinstance(name, str))
            # Parquet itself forgets that a column of numbers was categorical.
            self.categorical.update(
                column["field_name"] for column in pandas.get("columns", []) if column["pandas_type"] == "categorical"
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            pass  # pandas could not use this note either

    def _match_columns(self) -> dict[str, pa.DataType]:
        first = self.layouts[0].types
        types = dict(first)
        for layout, file in dict(zip(self.layouts, self.files, strict=True)).items():
            if layout.types is first:
                continue
            extra = [name for name in layout.types if name not in first and name not in self.index]
            absent = [name for name in first if name not in layout.types and name not in self.index]
            if extra or absent:
                faults = [f"{verb} {listing(names)}" for verb, names in (("has", extra), ("lacks", absent)) if names]
                raise InputError(
                    f"{file.location}: unlike {self.files[0].label}, it {' and '.join(faults)}. "
                    "Give all files the same columns, or leave this one out."
                )
            # pandas stores an index only in those files where it is not a plain range.
            types = {
                name: kind if kind == layout.types[name] else self._widen(name, kind, layout, file)
                for name, kind in types.items()
                if name in layout.types
            }
        return types

    def _widen(self, name: str, known: pa.DataType, layout: FileColumns, file: InputFile) -> pa.DataType:
        other = layout.types[name]
        if pa.types.is_null(known) or pa.types.is_null(other):
            return known if pa.types.is_null(other) else other
        if is_numeric(known) and is_numeric(other):
            return tile_type([known, other])
        if not is_numeric(known) and not is_numeric(other):
            return known
        # Writers give a column without values any type they like.
        for numeric in (True, False):
            if self._is_empty(name, numeric):
                return known if is_numeric(known) != numeric else other
        raise InputError(
            f"{self._originals[file].location}: the column {name!r} is {other} here, but {known} in another file. "
            "Store it with one type."
        )

    def _is_empty(self, name: str, numeric: bool) -> bool:
        """Whether the column holds only nulls in all files that store it as numbers, or in all that do not."""
        for file, layout in zip(self.files, self.layouts, strict=True):
            if name in layout.types and is_numeric(layout.types[name]) == numeric:
                with open_parquet(file, streaming=True) as opened:
                    for group in range(opened.footer.num_row_groups):
                        pieces = opened.stream(group, [layout.leaves[name]], BAND_ROWS)
                        if any(piece.column(0).null_count < piece.num_rows for piece in pieces):
                            return False
        return True

    def _read_partitions(self) -> dict[str, pa.Array]:
        """The columns that Hive folders stand for, with one value for each file."""
        folders = [file.partitions for file in self.files]
        partitions = {}
        for name in dict.fromkeys(name for folder in folders for name in folder if name not in self.types):
            texts = [folder.get(name) for folder in folders]
            values = pa.array(texts, pa.string())
            for pattern, kind in _KEY_TYPES:
                if all(text is None or re.fullmatch(pattern, text, re.ASCII) for text in texts):
                    values = values.cast(kind)
                    break
            partitions[name] = values
        return partitions


def _file_columns(schema: pa.Schema, leaves: int) -> FileColumns:
    types = dict(zip(schema.names, schema.types, strict=True))
    starts = range(leaves) if leaves == len(types) else accumulate(map(_leaf_count, types.values()), initial=0)
    return FileColumns(types, dict(zip(types, starts, strict=False)))


def _leaf_count(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(child).type) for child in range(kind.num_fields)) or 1
