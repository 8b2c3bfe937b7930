"""Columns as people store them, turned into numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.sources.text import is_text


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without dictionaries, and in a type that NumPy or Arrow's searches can take."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_string_view(kind):
        kind = pa.large_string()
    elif pa.types.is_decimal(kind) or pa.types.is_null(kind) or (pa.types.is_boolean(kind) and column.null_count):
        kind = pa.float64()
    return column if kind == column.type else column.cast(kind)


def numbers(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.uint8())  # which unpacks the bits faster
    return np.asarray(plain(column).to_numpy(), dtype=float)


def level_name(level: Any, kind: pa.DataType) -> str:
    if isinstance(level, str):
        return level
    return str(bool(level)) if pa.types.is_boolean(kind) else f"{level:.15g}"


def derived_name(role: str, owner: str) -> str:
    """For a column that is made from others. No file's column starts so."""
    return f"\0{role} of {owner}"


@dataclass(frozen=True)
class Indicator:
    """1 where a column has this level, and 0 at any other."""

    column: str
    level: Any


@dataclass(frozen=True)
class Numbering:
    """A column that numbers groups of samples: by their labels, or by their places in Cox's risk sets."""

    column: str
    by_risk_sets: bool = False
    status: str | None = None


@dataclass(frozen=True)
class Coding:
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # of categorical columns, in their codes' order
    indicators: dict[str, Indicator] = field(default_factory=dict)  # by their derived names
    numberings: dict[str, Numbering] = field(default_factory=dict)  # the same; `numbering.py` adds them to the samples

    def sources(self, names: Iterable[str]) -> list[str]:
        """The columns to read for these."""
        return list(dict.fromkeys(self.indicators[name].column if name in self.indicators else name for name in names))

    def __call__(self, table: pa.Table, name: str) -> np.ndarray:
        """Levels as 0, 1, ..., and missing values as NaN."""
        if name in self.indicators:
            return _is_at(table.column(self.indicators[name].column), self.indicators[name].level)
        column, levels = table.column(name), self.levels.get(name)
        if levels is not None and is_text(column.type):
            return _text_codes(column, levels)
        values = numbers(column)
        if levels is None or levels == tuple(range(len(levels))):
            return values
        order = np.argsort(levels)
        codes = order[np.searchsorted(np.array(levels)[order], values).clip(max=len(levels) - 1)]
        return np.where(np.isnan(values), np.nan, codes)


def _text_codes(column: pa.ChunkedArray, levels: tuple[Any, ...]) -> np.ndarray:
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return numbers(pc.index_in(plain(column), value_set=pa.array(levels)))
    pieces = [
        pc.index_in(plain(chunk.dictionary), value_set=pa.array(levels)).take(chunk.indices) for chunk in column.chunks
    ]
    return numbers(pa.chunked_array(pieces, pa.int32()))


def _is_at(column: pa.ChunkedArray, level: Any) -> np.ndarray:
    if is_text(column.type):
        import pyarrow.compute as pc

        return numbers(pc.equal(plain(column), level))
    values = numbers(column)
    indicator = (values == level).astype(float)
    indicator[np.isnan(values)] = np.nan
    return indicator
