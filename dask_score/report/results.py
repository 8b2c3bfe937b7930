"""Read single columns of one response and test from results.parquet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError
from dask_score.report.genome import Genome, lay_out
from dask_score.storage import Location


class Results:
    """The rows come in series of one response and test, in run.json's order, and no row group spans two."""

    def __init__(self, location: Location, file: IO[bytes], run: Mapping[str, Any]) -> None:
        self._file = pq.ParquetFile(file)
        self._schema = self._file.schema_arrow
        self._raw = file
        self._features = run["input"]["features"]
        series = [(name, test) for name, response in run["responses"].items() for test in response["tests"]]
        metadata = self._file.metadata
        if metadata.num_rows != len(series) * self._features:
            raise InputError(
                f"{location} has {metadata.num_rows:,} rows, but run.json describes "
                f"{len(series) * self._features:,}. Run the job again with --overwrite."
            )
        self._groups: dict[tuple[str, str], list[int]] = defaultdict(list)
        first_row = 0
        for group in range(metadata.num_row_groups):
            if rows := metadata.row_group(group).num_rows:
                self._groups[series[first_row // self._features]].append(group)
                first_row += rows

    def column(self, response: str, test: str, name: str, dtype: type = float) -> np.ndarray:
        """One value for each feature, NaN where there is none."""
        values: np.ndarray = np.empty(self._features, dtype)
        start = 0
        for group in self._groups[response, test]:
            for chunk in self._file.read_row_group(group, [name], use_threads=False).column(0).chunks:
                _copy_numbers(chunk, values[start : start + len(chunk)])
                start += len(chunk)
        return values

    @cached_property
    def feature_index(self) -> np.ndarray:
        """Each row's position in the input, which is the same in every series."""
        return self.column(*self._first_series, "feature_index")

    @property
    def _first_series(self) -> tuple[str, str]:
        return next(iter(self._groups))

    @property
    def annotations(self) -> dict[str, bool]:
        """The columns after our own, and whether each holds numbers."""
        names = self._schema.names
        last = max((names.index(name) for name in ("status", "feature_mean") if name in names), default=len(names))
        fields = list(self._schema)[last + 1 :]
        return {field.name: pa.types.is_integer(field.type) or pa.types.is_floating(field.type) for field in fields}

    def names(self, rows: Sequence[int]) -> list[str]:
        found: dict[int, str] = {}
        start = 0
        for group in self._groups[self._first_series]:
            stop = start + self._file.metadata.row_group(group).num_rows
            if own := [row for row in rows if start <= row < stop]:
                names = self._file.read_row_group(group, ["feature"], use_threads=False).column(0)
                found |= {row: names[row - start].as_py() for row in own}
            start = stop
        return [found[row] for row in rows]

    @cached_property
    def genome(self) -> Genome | None:
        """Where the features lie, if they have a chromosome and a position."""
        if "chromosome" not in self.annotations or not self.annotations.get("position"):
            return None
        file = pq.ParquetFile(self._raw, metadata=self._file.metadata, read_dictionary=["chromosome"])
        numbers: dict[str, int] = {}
        codes = []
        for group in self._groups[self._first_series]:
            for chunk in file.read_row_group(group, ["chromosome"], use_threads=False).column(0).chunks:
                own = [numbers.setdefault(name, len(numbers)) for name in chunk.dictionary.to_pylist()]
                indices = np.empty(len(chunk))
                _copy_numbers(chunk.indices, indices)
                codes.append(np.array([*own, -1], np.int32)[np.nan_to_num(indices, nan=-1).astype(np.intp)])
        return lay_out(list(numbers), np.concatenate(codes), self.column(*self._first_series, "position"))


def _copy_numbers(array: pa.Array, target: np.ndarray) -> None:
    # Arrow's own to_numpy imports pandas, which takes longer than the whole report.
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    if pa.types.is_boolean(array.type):
        target[:] = _bits(data)[rows]
    else:
        kind = "f" if pa.types.is_floating(array.type) else "i"
        kind = "u" if pa.types.is_unsigned_integer(array.type) else kind
        target[:] = np.frombuffer(data, f"{kind}{array.type.byte_width}", count=rows.stop)[rows]
    if array.null_count:
        target[_bits(validity)[rows] == 0] = np.nan


def _bits(buffer: pa.Buffer) -> np.ndarray:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
