"""The Parquet or CSV files that a job names as its features or its samples."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.sources.base import SampleSource, few_at_a_time
from dask_score.sources.columns import Columns
from dask_score.sources.csv.header import read_header
from dask_score.sources.csv.stream import Findings, stream_csv
from dask_score.sources.feature_choice import KeptColumns, choose_features
from dask_score.sources.files import InputFile, list_files
from dask_score.sources.held import TableSamples
from dask_score.sources.join import Ids
from dask_score.sources.parquet.features import ParquetFeatures
from dask_score.sources.parquet.samples import ParquetSamples
from dask_score.sources.parquet.table import ParquetTable
from dask_score.sources.protocol import Input, InputRequest
from dask_score.sources.tables.staging import stage_csv, staged_findings
from dask_score.sources.tables.tiles import is_numeric
from dask_score.sources.text import is_text
from dask_score.sources.widening import StoredFeatures
from dask_score.storage import Location

# How many times larger than its file a CSV may become in memory: compressed, and with "0," as a float64.
_CSV_GROWTH = 20


def load(samples: SampleSource, columns: Sequence[str], rows: int | None = None) -> pa.Table:
    """The first rows of these columns, or all of them."""
    span, loaded = range(samples.rows if rows is None else rows), dict[str, pa.ChunkedArray]()
    for names in few_at_a_time(list(dict.fromkeys(columns))):
        table = pa.concat_tables(samples.reader(span, names)()).combine_chunks()
        loaded.update(zip(table.column_names, table.columns, strict=True))
    return pa.table(loaded)


def open_table(request: InputRequest) -> TableInput:
    return TableInput(request.locations, request.section, request.staging)


class TableInput(Input):
    """Opening reads only footers or headers. A CSV file is parsed later, once its needed columns are known."""

    labels: set[str]  # a stored index or row names: never features

    def __init__(self, locations: Sequence[Location], options: config.TableOptions, staging: Location) -> None:
        files = list_files(locations)
        self.where = str(locations[0]) + (f" (first of {len(locations)})" if len(locations) > 1 else "")
        self.facts: list[object] = [file.identity for file in files]
        self.warnings: list[str] = []
        self._options = options
        self._staging = staging
        self._hollow_rows = 0
        self._table: ParquetTable | None = None
        if not (files := [file for file in files if file.size]):
            raise InputError(f"{self.where}: the file is empty. Check the path, or copy it again.")
        self._partition_keys = list(dict.fromkeys(key for file in files for key in file.partitions))
        self.is_csv = not files[0].is_parquet()
        if odd := next((file for file in files[1:] if file.is_parquet() == self.is_csv), None):
            raise InputError(
                f"{odd.location}: this file and {files[0].label} are of different formats. "
                "Give only Parquet or only CSV files, with a pattern such as *.parquet."
            )
        if self.is_csv:
            self._read_headers(files)
        else:
            self._table = ParquetTable(files, self.where)
            self._columns = Columns(self._table.types, self.where)
            self.labels = self._table.index

    @property
    def columns(self) -> Columns:
        return self._columns

    @property
    def id_columns(self) -> Columns:
        return self._columns

    @property
    def probes(self) -> list[Location]:
        """The first and last of the files that workers read."""
        files = self._table.files if self._table else []
        return [file.location for file in files[:1] + files[-1:]]

    def find_ids(self, names: Sequence[str], count: int) -> list[str]:
        return [self.columns.find(name, "features.id") for name in names]

    def can_be_id(self, name: str) -> bool:
        return self._table is None or is_numeric(self._table.types[name]) or is_text(self._table.types[name])

    def is_excluded(self, name: str, spec: config.Features) -> bool:
        return any(name in self.columns.alike(excluded) for excluded in spec.exclude)

    def id_remedy(self, name: str) -> str:
        return f" and `features.id: {name}`. If they are no IDs, add {name!r} to `features.exclude`."

    def doubt_about_order(self) -> str | None:
        if self._hollow_rows:
            return f"{self._hollow_rows:,} rows of {self.where} hold nothing but delimiters and were skipped"
        if self._partition_keys:
            return f"{self.where} is partitioned by {listing(self._partition_keys)}, which reorders its rows"
        return None

    def features(
        self, spec: config.Features, reserved: Sequence[str], model: Sequence[str], ids: Sequence[str]
    ) -> StoredFeatures:
        """The numeric columns that the job chooses. The `model` and `ids` columns will be asked for later."""
        own_ids = self.find_ids([spec.id] if spec.id else [], 1)
        reserved = [*reserved, *self.labels, *own_ids]
        every = KeptColumns(len(self.columns.names), pa.array(self.columns.names, pa.string()))
        chosen = choose_features(every, spec.include, spec.exclude, reserved, self.where, self.warnings)
        positions = chosen.positions(0, len(chosen))
        names = [self.columns.names[position] for position in positions.tolist()]
        table = self._prepare({*names, *model, *ids}, [name for name in ids if name not in names])
        usable = np.array([is_numeric(table.types[name]) and name not in table.partitions for name in names])
        kept = [name for name, use in zip(names, usable, strict=True) if use]
        skipped = [name for name, use in zip(names, usable, strict=True) if not use]
        if not kept:
            raise InputError(
                f"{self.where}: no feature is numeric ({listing(skipped)}). Store each feature as a column of numbers."
            )
        if skipped:
            self.warnings.append(
                f"{self.where}: columns that are {'partition keys or ' * bool(table.partitions)}not numeric were "
                f"skipped: {listing(skipped, 10)}. List them under `features.exclude` to silence this."
            )
        return ParquetFeatures(table, kept, positions[usable], "CSV" if self.is_csv else "Parquet")

    def ids(self, name: str, rows: int) -> Ids:
        assert self._table is not None
        values = load(ParquetSamples(self._table, [name], [name]), [name], rows)[name]
        return Ids(values, f"{self.where}, column {name!r}")

    def samples(self, columns: Sequence[str], ids: Sequence[str], hold_bytes: int) -> SampleSource:
        """These columns and `ids`, the latter with their spelling kept."""
        names = list(dict.fromkeys([*columns, *ids]))
        ids = [name for name in ids if name not in columns]
        if self._table is None:
            (file, header), *others = self._headers.items()
            if not others and file.size * _CSV_GROWTH <= hold_bytes:
                stream = stream_csv(file.location, self._options, names, ids, header)
                table = stream.feed(lambda batches: pa.Table.from_batches(list(batches), batches.schema))
                self._note(file, stream.findings)
                return TableSamples(table, self.where)
        return ParquetSamples(self._prepare(names, ids), names, ids)

    def _prepare(self, columns: Collection[str], text: Collection[str]) -> ParquetTable:
        """The table with at least these columns. From CSV, those in `text` keep their spelling."""
        if self._table is None:
            staged = [
                stage_csv(file, self._options, header, set(columns), set(text), self._staging)
                for file, header in self._headers.items()
            ]
            for file, copy in zip(self._headers, staged, strict=True):
                self._note(file, staged_findings(copy))
            self._table = ParquetTable(staged, self.where, list(self._headers))
        return self._table

    def _note(self, file: InputFile, findings: Findings) -> None:
        self._hollow_rows += findings.hollow_rows
        self.warnings += findings.warnings(file.location)

    def _read_headers(self, files: list[InputFile]) -> None:
        self._headers = {file: read_header(file.location, self._options) for file in files}
        first = self._headers[files[0]]
        self._columns = Columns(first.names, self.where)
        self.labels = set(first.names[: first.has_row_names])
        for file, header in self._headers.items():
            if odd := sorted(set(header.names) ^ set(first.names)):
                raise InputError(
                    f"{file.location}: only one of this file and {files[0].label} has {listing(odd)}. "
                    "Give all files the same columns, or leave this one out."
                )
