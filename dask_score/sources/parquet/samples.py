"""Responses, covariates and IDs from Parquet, read by row range."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dask_score.errors import InputError
from dask_score.sources.base import SampleReader, SampleSource, value_bytes
from dask_score.sources.parquet.features import read_bands
from dask_score.sources.parquet.file import ColumnFetcher, ColumnRead, open_parquet
from dask_score.sources.parquet.table import BAND_ROWS, MERGED_ROWS, ParquetTable, Run
from dask_score.sources.reading.files import InputFile
from dask_score.sources.tables.tiles import cast_numbers, is_numeric
from dask_score.sources.text import as_text, is_text, is_uuid

READ_COPIES = 3  # a band as stored and as decoded, and the one before it
_WINDOW_BYTES = 2**23  # fetched ahead from remote files
_MERGED_CELLS = 2**19  # short row groups are read together only up to this size


@dataclass(frozen=True)
class _RowReader:
    # For each file: the leaves of its stored columns, and the values of those that its Hive folders stand for.
    files: list[tuple[InputFile, list[Run], dict[str, int], dict[str, object]]]
    rows: range
    schema: pa.Schema

    def __call__(self) -> Iterator[pa.Table]:
        def reads(number: int) -> list[ColumnRead]:
            _, runs, leaves, _ = self.files[number]
            return [ColumnRead(run.groups, list(leaves.values())) for run in runs if leaves and not run.is_tall]

        ahead = ColumnFetcher([file for file, *_ in self.files], reads, _WINDOW_BYTES)
        for file, runs, leaves, constants in self.files:
            for run in runs:
                with open_parquet(file, run.is_tall) as opened:
                    if leaves:
                        for _, band in read_bands(opened, run, list(leaves.values()), self.rows, ahead):
                            yield self._typed(band, constants, band.num_rows)
                    else:
                        own = range(max(run.rows.start, self.rows.start), min(run.rows.stop, self.rows.stop))
                        for start in own[:: 2**17]:
                            yield self._typed(None, constants, min(2**17, own.stop - start))

    def _typed(self, band: pa.Table, constants: dict[str, object], height: int) -> pa.Table:
        columns = []
        for field in self.schema:
            if field.name in constants:
                column = pa.repeat(pa.scalar(constants[field.name], field.type), height)
            elif pa.types.is_dictionary(field.type):
                column = cast_numbers(band[field.name], field.type.value_type).dictionary_encode()
            elif is_numeric(field.type):
                column = cast_numbers(band[field.name], field.type)
            elif is_uuid(band[field.name].type):
                column = as_text(band[field.name])
            else:
                column = band[field.name].cast(field.type)
            columns.append(column)
        return pa.table(columns, schema=self.schema)


class ParquetSamples(SampleSource):
    """These columns of the table. Those in `ids` may be of any type that has a spelling."""

    def __init__(self, table: ParquetTable, columns: Sequence[str], ids: Sequence[str] = ()) -> None:
        self.table = table
        self.description = str(table.where)
        self.rows = table.rows
        self.row_edges = table.row_edges
        self.schema = pa.schema([(name, self._type(name, name in ids)) for name in columns])

    def _type(self, name: str, is_id: bool) -> pa.DataType:
        kind = self.table.types[name]
        is_label = is_id or name in self.table.spelled
        if is_text(kind) or is_uuid(kind) or (is_label and (pa.types.is_temporal(kind) or pa.types.is_decimal(kind))):
            return pa.string()
        if not is_numeric(kind):
            raise InputError(
                f"{self.table.where}: the column {name!r} is of type {kind}. Store it as numbers, booleans or text."
            )
        if pa.types.is_null(kind) or pa.types.is_decimal(kind) or kind == pa.float16():
            kind = pa.float64()
        return pa.dictionary(pa.int32(), kind) if name in self.table.categorical and not is_id else kind

    def level_order(self, column: str) -> list[Any] | None:
        return self.table.level_order(column)

    def is_categorical(self, column: str) -> bool:
        return column in self.table.categorical or pa.types.is_dictionary(self.table.types[column])

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        table = self.table
        stored = [name for name in columns if name not in table.partitions]
        folders = [name for name in columns if name in table.partitions]
        leaves = {layout: {name: layout.leaves[name] for name in stored} for layout in set(table.layouts)}
        files = []
        for number, runs in table.runs(rows, _merged_rows(columns)):
            constants = {name: table.partitions[name][number].as_py() for name in folders}
            files.append((table.files[number], runs, leaves[table.layouts[number]], constants))
        return _RowReader(files, rows, pa.schema([self.schema.field(name) for name in columns]))

    def reading_bytes(self, rows: int, columns: Sequence[str]) -> int:
        table = self.table
        stored = [name for name in columns if name not in table.partitions]
        # A row group is decoded whole, even for a few of its rows.
        height = min(table.rows, rows + 2 * table.tallest, BAND_ROWS, max(table.tallest, _merged_rows(columns)))
        bands = READ_COPIES * height * sum(max(value_bytes(self.schema.field(name).type), 4) for name in columns)
        ahead = table.fetched_bytes(rows, self.row_bytes(stored), _WINDOW_BYTES + bands // READ_COPIES)
        return ahead + bands + len(stored) * table.streaming_bytes(stored)


def _merged_rows(columns: Sequence[str]) -> int:
    return min(MERGED_ROWS, _MERGED_CELLS // max(len(columns), 1))
