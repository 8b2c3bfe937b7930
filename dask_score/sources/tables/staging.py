"""Rewrite an input once, as Parquet that is quick to write and to read in blocks."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.scratch import Scratch, Shelves, regrouped
from dask_score.sources.base import few_at_a_time
from dask_score.sources.csv.header import Header
from dask_score.sources.csv.stream import NO_WORD_COLUMNS, CsvFindings, CsvStream, WordColumns, stream_csv
from dask_score.sources.parquet.file import open_parquet
from dask_score.sources.parquet.samples import ParquetSamples
from dask_score.sources.parquet.table import BAND_ROWS, ParquetTable
from dask_score.sources.reading.files import InputFile, describe_file
from dask_score.sources.reading.fingerprint import digest
from dask_score.storage import Location

# Raise this when the same input would be staged with other values.
_FORMAT = 2
_GROUP_BYTES = 64 * 2**20
# The footer takes about a kilobyte of memory for each column of each group, so wide tables need taller groups.
_FEWEST_GROUP_ROWS = 512
_LARGEST_GROUP_BYTES = 256 * 2**20
_FINDINGS = b"findings"


def stage_csv(
    file: InputFile,
    options: config.TableOptions,
    header: Header,
    columns: Collection[str],
    text: Collection[str],
    words: WordColumns,
    staging: Location,
) -> InputFile:
    def write(output: IO[bytes]) -> None:
        def consume(stream: CsvStream) -> None:
            output.seek(0)
            output.truncate()
            with _writer(output, stream.schema) as writer:
                pieces = (pa.Table.from_batches([batch]) for batch in stream)
                if not _write_groups(writer, pieces, _group_height(len(stream.schema), _GROUP_BYTES)):
                    raise InputError(f"{file.location}: the file has no rows below its header. Check the path.")
                writer.add_key_value_metadata({_FINDINGS: json.dumps(asdict(stream.findings))})

        stream_csv(file.location, options, columns, text, header, words).feed(consume)

    settings = options.encoding, options.delimiter, options.decimal
    facts: list[object] = [_identity(file), settings, sorted(columns), sorted(text)]
    if words != NO_WORD_COLUMNS:
        facts += [sorted(words.labels), sorted(words.mixed)]
    return _stage(staging, facts, write)


def staged_findings(staged: InputFile) -> CsvFindings:
    """They are kept in the staged file, so that a run that reuses it warns as the first did."""
    with open_parquet(staged) as opened:
        return CsvFindings(**json.loads(opened.footer.metadata[_FINDINGS]))


def stage_samples(samples: ParquetSamples, staging: Location, group_bytes: int) -> ParquetSamples:
    """The same columns in short row groups, so that a block need not decode from the start of a huge one."""
    names = samples.schema.names
    source = samples.table
    plain = pa.schema([(field.name, getattr(field.type, "value_type", field.type)) for field in samples.schema])
    height = _group_height(len(names), group_bytes)

    def write(output: IO[bytes]) -> None:
        scratch = Scratch(staging.path if staging.is_local else None, held_bytes=0)
        with _writer(output, plain) as writer:
            _write_groups(writer, _through_scratch(samples, plain, height, scratch), height)

    facts = [[_identity(file) for file in source.files], names, height]
    table = ParquetTable([_stage(staging, facts, write)], source.where)
    table.categorical = source.categorical
    return ParquetSamples(table, names)


def _through_scratch(samples: ParquetSamples, schema: pa.Schema, height: int, scratch: Scratch) -> Iterator[pa.Table]:
    """Pieces of all columns, without having all of them open at once."""
    shelves = Shelves(scratch)
    for names in few_at_a_time(schema.names):
        some = pa.schema([schema.field(name) for name in names])
        pieces = (piece.cast(some) for piece in samples.reader(range(samples.rows), names)())
        for number, piece in enumerate(regrouped(pieces, height)):
            shelves.put(number, piece)
    for number in range(-(-samples.rows // height)):
        yield pa.table([column for piece in shelves.tables(number) for column in piece.columns], schema=schema)


def _identity(file: InputFile) -> list[object]:
    # Two files of one job may share their name, size and time, so the folder counts too.
    return [str(file.location), *file.identity]


def _stage(staging: Location, facts: list[object], write: Callable[[IO[bytes]], None]) -> InputFile:
    staged = staging / f"{digest(_FORMAT, facts)}.parquet"
    if not staged.exists():
        # Where several processes stage at once they write the same bytes, and the first to finish wins.
        with suppress(FileExistsError), staged.writing(replace=False) as output:
            write(output)
    return describe_file(staged)


def _writer(output: IO[bytes], schema: pa.Schema) -> pq.ParquetWriter:
    text = [field.name for field in schema if pa.types.is_string(field.type)]
    return pq.ParquetWriter(
        output, schema, use_dictionary=text, compression="none", write_statistics=False, store_schema=False
    )


def _group_height(columns: int, group_bytes: int) -> int:
    row_bytes = 8 * columns
    return min(max(group_bytes // row_bytes, min(_FEWEST_GROUP_ROWS, _LARGEST_GROUP_BYTES // row_bytes), 1), BAND_ROWS)


def _write_groups(writer: pq.ParquetWriter, pieces: Iterable[pa.Table], height: int) -> int:
    rows = 0
    for group in regrouped(pieces, height):
        writer.write_table(group, row_group_size=group.num_rows)
        rows += group.num_rows
        del group
    return rows
