"""Converts CSV and Parquet. Numeric columns form the matrix, and the others are kept beside it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.conversion.steps import Conversion, copy_columns, copy_names, warn, write_ids
from dask_score.conversion.transposed import named_like_annotations, names_column, numeric_annotations, typed
from dask_score.conversion.zarr_rechunk import copy_blocks, copy_stream
from dask_score.conversion.zarr_writer import GroupWriter
from dask_score.errors import InputError, listing
from dask_score.sources.annotations.features import TAKEN_NAMES
from dask_score.sources.csv.header import NUMBER
from dask_score.sources.csv.stream import CsvStream, stream_csv
from dask_score.sources.lines import requested_lines
from dask_score.sources.parquet.features import ParquetFeatures
from dask_score.sources.parquet.samples import ParquetSamples
from dask_score.sources.parquet.table import ParquetTable
from dask_score.sources.reading.files import list_files
from dask_score.sources.tables.input import TableInput
from dask_score.sources.tables.tiles import is_numeric, tile_values
from dask_score.sources.text import as_text, is_text

_COLUMNS_AT_ONCE = 64
_JOIN_ADVICE = "Pair the result with another table by IDs, not by position."


def from_table(request: Conversion, table: TableInput) -> GroupWriter:
    spec = request.spec
    if spec.names is not None and not spec.transpose:
        raise InputError(f"--names is {spec.names!r}, but a table's header names its features. Leave it out.")
    # The column that labels the table's rows: samples or, with `transpose`, features.
    option, label = ("--names", spec.names) if spec.transpose else ("--id", spec.single_id)
    if label is not None:
        label = table.columns.find(label, option)
    elif len(table.labels) == 1:
        (label,) = table.labels
    if table.is_csv and all(NUMBER.fullmatch(name) for name in table.columns.names):
        warn(
            f"{request.source}: its first row holds only numbers ({listing(table.columns.names, 3)}) and was read "
            "as the header. If it is data, add a line of names above it."
        )
    text = [] if label is None else [label]
    if spec.transpose:
        # They are read as text, since a chromosome may be X after a million numbers.
        text = list(dict.fromkeys([*text, *_stated_annotations(request, table)]))
    if table.is_csv and len(files := list_files([request.source])) == 1:
        return _from_csv(request, stream_csv(files[0].location, spec, text=text), label, text)
    # Several CSV files pass through Parquet, which reconciles their columns and types.
    staged = table.samples([name for name in table.columns.names if table.is_csv and name not in text], text, 0)
    assert isinstance(staged, ParquetSamples)
    for warning in table.warnings:
        warn(warning)
    if doubt := table.doubt_about_order():
        warn(f"{doubt}. {_JOIN_ADVICE}")
    write = _from_transposed_parquet if spec.transpose else _from_parquet
    return write(request, staged.table, label, {*table.labels, *text})


def _stated_annotations(request: Conversion, table: TableInput) -> list[str]:
    if request.annotations is None:
        return named_like_annotations(table.columns.names)
    return [column for name in request.annotations for column in table.columns.expand(name, "--annotations")]


def _from_csv(request: Conversion, stream: CsvStream, label: str | None, text: Collection[str]) -> GroupWriter:
    with request.writing() as group:
        if request.spec.transpose:
            stream.feed(lambda stream: _write_transposed(request, stream, label, text, group))
        else:
            stream.feed(lambda stream: _write_rows(request, stream, label, group))
    for warning in stream.findings.warnings(request.source):
        warn(warning)
    if hollow := stream.findings.hollow_rows:
        warn(f"{request.source}: skipped {hollow:,} rows of nothing but delimiters. {_JOIN_ADVICE}")
    return group


def _from_transposed_parquet(
    request: Conversion, table: ParquetTable, label: str | None, labels: set[str]
) -> GroupWriter:
    names = [name for name, kind in table.types.items() if name in labels or is_text(kind) or is_numeric(kind)]
    if lost := sorted(table.types.keys() - set(names)):
        warn(f"{request.source}: left out {listing(lost)}, which are not numbers or text.")
    rows = ParquetSamples(table, names, list(labels))
    with request.writing() as group:
        pieces = rows.reader(range(table.rows), names)()
        _write_transposed(request, pieces, label, {*labels, *table.partitions}, group)
    return group


def _from_parquet(request: Conversion, table: ParquetTable, label: str | None, labels: set[str]) -> GroupWriter:
    types = table.types
    numbers = [
        name for name in types if is_numeric(types[name]) and name not in labels and name not in table.partitions
    ]
    _require_numbers(request, numbers, list(types))
    others = types.keys() - set(numbers)
    spelled = [name for name in types if name in others and (name == label or pa.types.is_temporal(types[name]))]
    lost = {name for name in others - set(spelled) if not (is_numeric(types[name]) or is_text(types[name]))}
    if lost:
        warn(f"{request.source}: left out {listing(sorted(lost))}, which are not numbers, text or dates.")
    # X holds categories as plain numbers, and may round the largest integers, so these are kept exactly as well.
    kept = (others - lost) | table.categorical | _beyond_floats(table, numbers)
    columns = [name for name in types if name in kept - lost]
    features = ParquetFeatures(table, numbers, np.arange(len(numbers)))
    samples = ParquetSamples(table, columns, spelled)
    with request.writing() as group:
        copy_blocks(features, group)
        copy_names(features, group)
        copy_columns(samples, columns, group)
        group.mark.update(id=label, booleans=[name for name in numbers if types[name] == pa.bool_()])
    return group


def _beyond_floats(table: ParquetTable, names: Sequence[str]) -> set[str]:
    """The columns with integers that float64 cannot hold."""
    wide = [name for name in names if table.types[name] in (pa.int64(), pa.uint64()) and name not in table.categorical]
    found = set()
    for start in range(0, len(wide), _COLUMNS_AT_ONCE):
        some = wide[start : start + _COLUMNS_AT_ONCE]
        for piece in ParquetSamples(table, some).reader(range(table.rows), some)():
            ends = {name: pc.min_max(piece[name]).as_py().values() for name in some}
            found |= {name for name in some if any(abs(end or 0) > 2**53 for end in ends[name])}
    return found


def _write_rows(request: Conversion, batches: CsvStream, label: str | None, group: GroupWriter) -> None:
    """Write a table of samples that arrives row by row, in place of anything that the group held."""
    schema = batches.schema
    numbers = [field.name for field in schema if is_numeric(field.type) and field.name != label]
    _require_numbers(request, numbers, schema.names)
    others = sorted(set(schema.names) - set(numbers), key=schema.get_field_index)
    group.clear()
    columns = {name: group.column(name, pa.string()) for name in others}
    group.feature_names().append(pa.array(numbers))
    group.mark.update(id=label, booleans=[field.name for field in schema if field.type == pa.bool_()])

    def keep(batch: Any) -> None:
        for name, column in columns.items():
            column.append(as_text(batch[name]))

    _copy_numbers(request, batches, [schema.get_field_index(name) for name in numbers], keep, group)


def _write_transposed(
    request: Conversion, batches: Iterable[Any], label: str | None, stated: Collection[str], group: GroupWriter
) -> None:
    """The same for a table of features. The `stated` columns are known to be no samples."""
    batches = iter(batches)
    if (head := next(batches, None)) is None:
        raise _no_rows(request)
    schema = head.schema
    guessed = [] if request.annotations is not None else numeric_annotations(head, label, stated)
    described = {*stated, *guessed, *(field.name for field in schema if not is_numeric(field.type))}
    numbers = [number for number, name in enumerate(schema.names) if name not in described]
    header = [schema.field(number).name for number in numbers]
    _require_numbers(request, header, schema.names)
    annotations = [name for name in schema.names if name in described]
    label = label or names_column(schema, annotations)
    group.clear()
    ids = requested_lines(request.input, "id", len(header), "samples")
    write_ids("id", pa.array(header) if ids is None else ids, group)
    names = None if label is None else group.feature_names()
    # They are held, since a column's type is known only at its end.
    held: dict[str, list[pa.Array]] = {name: [] for name in annotations if name != label}

    def keep(batch: Any) -> None:
        if names is not None:
            names.append(as_text(batch[label]))
        for name, pieces in held.items():
            pieces += getattr(batch[name], "chunks", [batch[name]])

    _copy_numbers(request, itertools.chain([head], batches), numbers, keep, group)
    columns = {name: typed(pa.chunked_array(pieces)) for name, pieces in held.items()}
    for name, column in columns.items():
        group.annotation(f"{name}_" if name in TAKEN_NAMES else name, column.type).append(column)
    doubtful = [name for name in annotations if name in guessed or (name in columns and is_numeric(columns[name].type))]
    if doubtful and request.annotations is None:
        warn(
            f"{request.source}: took {listing(doubtful, 12)} to describe the features, and {header[0]!r} for the first "
            "sample. If that is wrong, list the numeric columns that are no samples with --annotations."
        )


def _copy_numbers(
    request: Conversion, batches: Iterable[Any], numbers: list[int], keep: Callable[[Any], None], group: GroupWriter
) -> None:
    """Write these columns as the matrix, and show each batch to `keep` for its other columns."""

    def pieces() -> Iterator[np.ndarray]:
        for batch in batches:
            keep(batch)
            yield tile_values(batch if len(numbers) == batch.num_columns else batch.select(numbers))

    if not copy_stream(pieces(), len(numbers), group, request.spec.transpose):
        raise _no_rows(request)


def _no_rows(request: Conversion) -> InputError:
    return InputError(f"{request.source}: the file has no rows below its header. Check the path.")


def _require_numbers(request: Conversion, numbers: Sequence[str], names: Sequence[str]) -> None:
    if not numbers:
        raise InputError(f"{request.source}: no column is numeric ({listing(names)}). Check --delimiter and --decimal.")
