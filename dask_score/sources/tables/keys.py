"""Which columns of a table may hold IDs, judging by its first lines or its footer."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pyarrow as pa

from dask_score.sources.csv.header import Header
from dask_score.sources.csv.values import MISSING_TEXT
from dask_score.sources.parquet.file import open_parquet
from dask_score.sources.parquet.table import ParquetTable
from dask_score.sources.text import is_text, is_uuid, value_type

_MOST_COLUMNS_JUDGED = 2048
_FRACTION = re.compile(r"[-+]?(\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?|[\d.,]+[eE]-\d+)")

# How likely a column is to be an ID, or a part of one: the lower, the likelier.
_UNIQUE_TEXT, _UNIQUE_NUMBERS, _REPEATED_TEXT, _REPEATED_NUMBERS = range(4)


def csv_keys(header: Header) -> list[str]:
    """The likeliest first."""
    ranks = {}
    for position in _from_the_ends(len(header.fields)):
        name = header.fields[position]
        cells = [row[position].strip() for row in header.first_rows]
        if name is None or name in header.uncertain or not cells:
            continue
        if any(cell in MISSING_TEXT or _FRACTION.fullmatch(cell) for cell in cells):
            continue
        is_number = cells[0].lstrip("-").replace(".", "").isdigit()
        if len(set(cells)) == len(cells):
            ranks[name] = _UNIQUE_NUMBERS if is_number else _UNIQUE_TEXT
        else:
            ranks[name] = _REPEATED_NUMBERS if is_number else _REPEATED_TEXT
    return sorted(ranks, key=ranks.__getitem__)


def parquet_keys(table: ParquetTable) -> list[str]:
    """The likeliest first."""
    names = [name for name in table.types if name not in table.partitions]
    text = [name for name in names if is_text(table.types[name]) or is_uuid(table.types[name])]
    ranks = dict.fromkeys((text[position] for position in _from_the_ends(len(text))), _REPEATED_TEXT)
    with open_parquet(table.files[0]) as opened:
        group = opened.footer.row_group(0)
        for name in (names[position] for position in _from_the_ends(len(names))):
            chunk = group.column(table.layouts[0].leaves[name])
            kind = value_type(table.types[name])
            if name in ranks and chunk.total_uncompressed_size > 3 * group.num_rows:  # a few labels take less
                ranks[name] = _UNIQUE_TEXT
            if not pa.types.is_integer(kind) and not pa.types.is_floating(kind):
                continue
            statistics = chunk.statistics if kind != pa.float16() else None
            if statistics is None or not statistics.has_min_max:
                if pa.types.is_integer(kind):
                    ranks[name] = _REPEATED_NUMBERS
            elif (
                not statistics.null_count and float(statistics.min).is_integer() and float(statistics.max).is_integer()
            ):
                has_room = statistics.max - statistics.min + 1 >= group.num_rows
                ranks[name] = _UNIQUE_NUMBERS if has_room else _REPEATED_NUMBERS
    return sorted(ranks, key=ranks.__getitem__)


def _from_the_ends(count: int) -> Iterator[int]:
    """Positions, the outer ones first: IDs mostly stand there."""
    for step in range(min(count, _MOST_COLUMNS_JUDGED)):
        yield count - 1 - step // 2 if step % 2 else step // 2
