"""An AnnData object as `screen` takes it: its X as features, and its obs as the columns that may be named."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.sources.base import FeatureSource
from dask_score.sources.features.categorical import with_numbers_as_levels
from dask_score.sources.features.wrapped import WrappedFeatures
from dask_score.sources.memory.features import open_features
from dask_score.sources.memory.objects import library_of
from dask_score.storage import Location


def is_anndata_object(value: Any) -> bool:
    return hasattr(type(value), "obs") and hasattr(type(value), "var_names") and hasattr(type(value), "X")


def obs_of(data: Any) -> Any:
    """As a pandas DataFrame, also where `read_lazy` has left it on disk."""
    return data.obs.to_memory() if hasattr(type(data.obs), "to_memory") else data.obs


def open_anndata_features(data: Any, categorical: bool | Sequence[str], warnings: list[str]) -> FeatureSource:
    matrix = data.X  # of a backed view, anndata loads the chosen cells here
    if matrix is None:
        raise InputError("X is an AnnData without a matrix X. Set its X, for instance to one of its layers.")
    stored = getattr(matrix, "group", matrix)  # a backed sparse matrix has one
    if library_of(stored) == "h5py":
        source = _backed_features(stored)
    else:
        source = open_features(matrix if stored is matrix else matrix.to_memory(), (), False, warnings)
    return with_numbers_as_levels(_Named(source, pa.array(map(str, data.var_names), pa.string())), categorical, "X")


def _backed_features(stored: Any) -> FeatureSource:
    """Tasks open the file themselves, since h5py's objects cannot be sent to a worker."""
    from dask_score.sources.anndata.hdf5 import open_hdf5_root
    from dask_score.sources.zarr.store import open_zarr

    stored.file.flush()
    location = Location(os.path.abspath(stored.file.filename))
    return open_zarr(open_hdf5_root(location).require(stored.name), config.Features(path=[location.url])).features


class _Named(WrappedFeatures):
    def __init__(self, source: FeatureSource, names: pa.Array) -> None:
        super().__init__(source)
        self._names = names

    def names(self, start: int, stop: int) -> pa.Array:
        return self._names[start:stop]
