"""Which floats are read in a wider type than they were stored in, which `missing_value` must know.

-999.9 stored as float32 reads as -999.9000244140625 in a float64 tile, where the kernel would take it for data.
"""

from __future__ import annotations

import numpy as np

from dask_score.sources.base import FeatureSource

# For "float16" and "float32": the runs of features, as start and stop, that were stored in that type.
Widened = dict[str, list[list[int]]]


class StoredFeatures(FeatureSource):
    """Features whose tiles may have a wider type than they are stored in."""

    def widened(self) -> Widened:
        return {}


def all_float16(stored: np.dtype, columns: int) -> Widened:
    """For an array of one type. The kernels do not read float16, so it is always widened."""
    return {"float16": [[0, columns]]} if stored.kind == "f" and stored.itemsize == 2 else {}


def runs_of(marks: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist()
