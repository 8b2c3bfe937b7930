"""Sample columns as the job means them: codes and left-out rows become null, and labels are spelt one way."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.sources.base import SampleReader, SampleSource
from dask_score.sources.csv.values import read_cells
from dask_score.sources.lazy import built
from dask_score.sources.samples.held import TableSamples, load
from dask_score.sources.samples.mixed_columns import Origin, Use, check_contents, is_code, read_contents
from dask_score.sources.samples.roles import Roles
from dask_score.sources.samples.row_filter import as_stored
from dask_score.sources.text import as_text, composed, decoded, is_text, one_array, value_type

_FAMILIES_OF_LEVELS = ("binomial", "multinomial", "ordinal")


@dataclass(frozen=True)
class _Recoding:
    """What is done to one column."""

    result: pa.DataType
    codes: Sequence[str]
    parses_numbers: bool = False
    decimal: str | None = None
    is_decimal_stated: bool = False

    def __call__(self, values: pa.Array | pa.ChunkedArray, kept: np.ndarray | None) -> pa.Array:
        values = one_array(decoded(values))
        if is_text(values.type):
            values = self._from_text(as_text(values))
        if self.codes and not is_text(values.type) and not pa.types.is_boolean(values.type):
            values = pc.if_else(pc.is_in(values, self._numeric_codes(values.type)), None, values)
        if kept is not None and not pa.types.is_null(values.type):
            values = pc.if_else(kept, values, None)
        if pa.types.is_dictionary(self.result):
            values = values.dictionary_encode()
        return values.cast(self.result)

    def _from_text(self, words: pa.Array) -> pa.Array:
        if not self.codes and not self.parses_numbers and pc.all(pc.string_is_ascii(words)).as_py():
            return words
        encoded = words.dictionary_encode()
        labels = composed(encoded.dictionary)
        is_missing = is_code(labels, self.codes)
        if self.parses_numbers:
            cells = read_cells(pc.utf8_trim_whitespace(labels), self.decimal, self.is_decimal_stated)
            labels = pa.array(cells.values)
            is_missing = is_missing | ~cells.number
        return pc.if_else(is_missing, None, labels).take(encoded.indices)

    def _numeric_codes(self, kind: pa.DataType) -> pa.Array:
        codes = as_stored(self.codes, kind).drop_null()
        if kind != pa.float64():
            return codes
        # The column may have been widened since it was stored.
        return pa.concat_arrays([codes, codes.cast(pa.float32(), safe=False).cast(kind)])


@dataclass(frozen=True)
class _RecodingReader:
    read: SampleReader
    recodings: Mapping[str, _Recoding]
    kept_bits: np.ndarray | None

    def __call__(self) -> Iterator[pa.Table]:
        kept = None if self.kept_bits is None else np.unpackbits(self.kept_bits).view(bool)
        start = 0
        for piece in self.read():
            own = None if kept is None else kept[start : start + piece.num_rows]
            start += piece.num_rows
            columns = dict(zip(piece.column_names, piece.columns, strict=True))
            columns |= {name: recode(columns[name], own) for name, recode in self.recodings.items()}
            yield pa.table(columns) if self.recodings else piece


class _RecodedSamples(SampleSource):
    def __init__(
        self,
        source: SampleSource,
        recodings: Mapping[str, _Recoding],
        kept: np.ndarray | None,
        orders: Mapping[str, list[Any]],
    ) -> None:
        self._source = source
        self._recodings = recodings
        self._orders = orders
        self.description = source.description
        self.rows = source.rows
        self.row_edges = source.row_edges
        self.kept = kept
        self.held_bytes = source.held_bytes + (0 if kept is None else kept.nbytes)
        self.schema = pa.schema(
            field.with_type(recodings[field.name].result) if field.name in recodings else field
            for field in source.schema
        )

    def reader(self, rows: range, columns: Sequence[str]) -> SampleReader:
        recodings = {name: self._recodings[name] for name in columns if name in self._recodings}
        kept_bits = None if self.kept is None else np.packbits(self.kept[rows.start : rows.stop])
        return built(_RecodingReader, self._source.reader(rows, columns), recodings, kept_bits)

    def reading_bytes(self, rows: int, columns: Sequence[str]) -> int:
        # Each piece is copied once.
        copies = 2 if any(name in self._recodings for name in columns) else 1
        return copies * self._source.reading_bytes(rows, columns) + (0 if self.kept is None else rows)

    def level_order(self, column: str) -> list[Any] | None:
        return self._orders.get(column)


def column_uses(roles: Roles, categorical: Collection[str]) -> dict[str, Use]:
    """What the job does with each column. `categorical` are those that it declares so."""
    uses = {} if roles.groups is None else {roles.groups: Use.LABELS}
    uses |= {name: Use.LABELS if name in categorical else Use.EITHER for name in roles.covariates}
    of_levels = [response.status for response in roles.responses.values() if response.status is not None]
    of_levels += [
        name
        for name, response in roles.responses.items()
        if response.family in _FAMILIES_OF_LEVELS and response.trials is None
    ]
    uses |= {name: Use.LABELS if name in categorical else Use.LEVELS for name in of_levels}
    return {name: uses.get(name, Use.NUMBERS) for name in roles.columns}


@dataclass(frozen=True)
class ChosenColumns:
    """The columns that one table gives to the job."""

    uses: Mapping[str, Use]
    categorical: Collection[str]  # the covariates whose numbers are labels
    typed_as_levels: Collection[str]  # stored as categoricals
    orders: Mapping[str, list[Any]]

    @classmethod
    def of(cls, source: SampleSource, uses: Mapping[str, Use], covariates: Collection[str]) -> ChosenColumns:
        """To be asked of the source as it was opened: a copy may have lost what its file said about categoricals."""
        categorical = {name for name in covariates if uses.get(name) is Use.LABELS}
        typed = [name for name in uses if source.is_categorical(name)]
        orders = {name: order for name in typed if (order := source.level_order(name))}
        return cls(uses, categorical, typed, orders)


def recoded(
    source: SampleSource, columns: ChosenColumns, kept: np.ndarray | None, origin: Origin, warnings: list[str]
) -> SampleSource:
    """The source with its columns checked and recoded. One that is held in memory stays so."""
    recodings = {}
    for name, use in columns.uses.items():
        kind = source.schema.field(name).type
        recoding = _Recoding(_result_type(kind, name in columns.categorical), origin.codes)
        if is_text(kind) and use is not Use.LABELS:
            contents = read_contents(source, name, kept, origin)
            if contents.are_numbers:
                recoding = _Recoding(pa.float64(), origin.codes, True, contents.decimal, origin.decimal is not None)
            else:
                warnings += check_contents(name, contents, use, name in columns.typed_as_levels, origin)
        is_changed = origin.codes or kept is not None or recoding.parses_numbers
        becomes_categorical = name in columns.categorical and not is_text(kind)
        if is_changed or becomes_categorical or (is_text(kind) and not _is_known_ascii(source, name)):
            recodings[name] = recoding

    orders = {name: _recoded_order(order, recodings.get(name)) for name, order in columns.orders.items()}
    if not recodings and not orders:
        return source
    result = _RecodedSamples(source, recodings, kept, orders)
    if not isinstance(source, TableSamples):
        return result
    held = TableSamples(load(result, list(columns.uses)), source.description, orders)
    held.kept = kept
    return held


def _result_type(kind: pa.DataType, is_categorical: bool) -> pa.DataType:
    if is_text(kind):
        return pa.string()
    plain = value_type(kind)
    if pa.types.is_null(plain) or pa.types.is_decimal(plain) or plain == pa.float16():
        plain = pa.float64()
    return pa.dictionary(pa.int32(), plain) if is_categorical or pa.types.is_dictionary(kind) else plain


def _is_known_ascii(source: SampleSource, column: str) -> bool:
    if not isinstance(source, TableSamples):
        return False
    words = (getattr(chunk, "dictionary", chunk) for chunk in source.table[column].chunks)
    return all(pc.all(pc.string_is_ascii(as_text(own)), min_count=0).as_py() for own in words)


def _recoded_order(order: list[Any], recoding: _Recoding | None) -> list[Any]:
    if recoding is None:
        return order
    plain = replace(recoding, result=value_type(recoding.result))
    return list(dict.fromkeys(plain(pa.array(order), None).drop_null().to_pylist()))
