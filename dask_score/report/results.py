"""Read single columns of one response and test from results.parquet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError
from dask_score.storage import Location


class Results:
    """The rows come in series of one response and test, in run.json's order, and no row group spans two."""

    def __init__(self, location: Location, file: IO[bytes], run: Mapping[str, Any]) -> None:
        self._file = pq.ParquetFile(file)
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

    def column(self, response: str, test: str, name: str) -> np.ndarray:
        """One value for each feature, NaN where there is none."""
        values = np.empty(self._features)
        start = 0
        for group in self._groups[response, test]:
            for chunk in self._file.read_row_group(group, [name], use_threads=False).column(0).chunks:
                _copy_numbers(chunk, values[start : start + len(chunk)])
                start += len(chunk)
        return values

    @cached_property
    def feature_index(self) -> np.ndarray:
        """Each row's position in the input, which is the same in every series."""
        return self.column(*next(iter(self._groups)), "feature_index")


def _copy_numbers(array: pa.Array, target: np.ndarray) -> None:
    # Arrow's own to_numpy imports pandas, which takes longer than the whole report.
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    kind = "f" if pa.types.is_floating(array.type) else "i"
    target[:] = np.frombuffer(data, f"{kind}{array.type.byte_width}", count=rows.stop)[rows]
    if array.null_count:
        target[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0] = np.nan
