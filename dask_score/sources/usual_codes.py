"""Warns of values such as -9 that look like a missing code which the job does not declare. A few rows tell."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError, RunError, as_yaml, listing
from dask_score.levels import Levels
from dask_score.sources.base import FeatureSource, SampleSource, TileReader
from dask_score.sources.lazy import built, computed
from dask_score.sources.samples.held import read_here

USUAL_CODES = (-9, -99, -127, -999, -9999)

_FEWEST_CELLS = 3  # that hold the code
_MOST_ROWS = 2**12
_MOST_COLUMNS = 2**9
_MOST_CELLS = 2**18
_MOST_SUSPECTS = 12
# A file is decoded in whole chunks, however few rows are asked for.
_MOST_DECODED_CELLS = 2**21
_MOST_READING_BYTES = 2**28

Found = dict[int, list[int]]  # for some columns, by position, their codes


def codes_in_features(features: FeatureSource, first_row: int, declared: Sequence[float], setting: str) -> list[str]:
    """A warning, or none. `setting` is how the caller declares codes, with {} for them."""
    rows, columns = _feature_window(features, first_row)
    if not features.in_memory and features.reading_bytes(len(rows), len(columns)) > _MOST_READING_BYTES:
        return []
    is_number = ~features.categorical(columns.start, columns.stop)
    if not is_number.any():
        return []
    found: Found = {}
    with suppress(InputError, RunError):  # the scan will tell, and keep what it has done by then
        found = computed(built(_search_tiles, features.reader(rows, columns), rows, is_number, features.missing_code))
    names = [features.names(column, column + 1)[0].as_py() for column in found]
    return _warning("features", names, found, [f"{code:.15g}" for code in declared], setting)


def codes_in_samples(
    samples: SampleSource, names: Sequence[str], first_row: int, declared: Sequence[str], setting: str | None
) -> list[str]:
    """The same for responses and covariates."""
    kinds = {name: samples.schema.field(name).type for name in names[:_MOST_COLUMNS]}
    names = [name for name, kind in kinds.items() if pa.types.is_signed_integer(kind) or pa.types.is_floating(kind)]
    if not names:
        return []
    rows = range(first_row, min(samples.rows, first_row + min(_MOST_ROWS, _MOST_CELLS // len(names))))
    table = pa.concat_tables(read_here(samples, rows, names))
    values = np.empty(table.shape, order="F")
    for position, name in enumerate(names):
        values[:, position] = table[name].to_numpy()
    found = _search(values, np.nan)
    return _warning("the samples' columns", [names[column] for column in found], found, declared, setting)


def _feature_window(features: FeatureSource, first_row: int) -> tuple[range, range]:
    """The rows and columns to look at, all within one chunk."""
    last_row = features.shape[0]
    width = min(features.shape[1], _MOST_COLUMNS)
    if features.row_edges is not None:
        after = int(np.searchsorted(features.row_edges, first_row, "right"))
        top, last_row = features.row_edges[after - 1 : after + 1].tolist()
        width = min(width, max(1, _MOST_DECODED_CELLS // min(last_row - top, features.band_rows)))
    if features.column_edges is not None and not features.in_memory:
        width = min(width, int(features.column_edges[1]))
    height = min(_MOST_ROWS, _MOST_CELLS // width)
    return range(first_row, min(first_row + height, last_row)), range(width)


def _search_tiles(read: TileReader, rows: range, is_number: np.ndarray, missing_code: float) -> Found:
    values, width = None, len(is_number)
    for tile in read(is_number):
        own: Any = tile.values
        if isinstance(own, Levels) or not _reaches_codes(own if isinstance(own, np.ndarray) else own.data):
            continue
        if own.shape == (len(rows), width) and isinstance(own, np.ndarray):
            return _search(own, missing_code)
        if values is None:
            values = np.full((len(rows), width), np.nan)
        top = tile.row - rows.start
        place = np.s_[top : top + own.shape[0], tile.column : tile.column + own.shape[1]]
        values[place] = own if isinstance(own, np.ndarray) else own.toarray()
    return {} if values is None else _search(values, missing_code)


def _reaches_codes(values: np.ndarray) -> bool:
    return values.size > 0 and bool(np.fmin.reduce(values, axis=None) <= max(USUAL_CODES))


def _search(values: np.ndarray, missing_code: float) -> Found:
    """The columns in which a usual code is frequent and far from all other values."""
    if not _reaches_codes(values):
        return {}
    candidates = [code for code in USUAL_CODES if code != missing_code]
    lowest = np.fmin.reduce(values, axis=0)
    suspects = np.flatnonzero(np.isin(lowest, candidates))
    if len(hidden := np.flatnonzero(lowest == missing_code)):
        suspects = np.union1d(suspects, hidden[np.isin(values[:, hidden], candidates).any(axis=0)])
    found = {}
    for column in suspects[:_MOST_SUSPECTS].tolist():
        known = values[:, column].astype(float)
        known = known[~np.isnan(known) & (known != missing_code)]
        others = known[~np.isin(known, candidates)]
        codes = [code for code in candidates if np.count_nonzero(known == code) >= _FEWEST_CELLS]
        if codes := [code for code in codes if _is_far(code, others)]:
            found[column] = codes
    return found


def _is_far(code: int, others: np.ndarray) -> bool:
    others = others[np.isfinite(others)]
    if not len(others):
        return False
    return bool(others.min() >= 0 or others.min() - code > 2 * max(float(others.std()), 1))


def _warning(what: str, names: list[str], found: Found, declared: Sequence[str], setting: str | None) -> list[str]:
    if not found:
        return []
    codes = sorted({code for own in found.values() for code in own}, reverse=True)
    remedy = "replace it with NaN" if setting is None else f"set `{setting.format(as_yaml([*declared, *codes]))}`"
    return [
        f"In {what} such as {listing(names, 3)}, the value {' or '.join(map(str, codes))} is frequent and far from "
        f"all others, and was read as a number. If it means missing, {remedy}."
    ]
