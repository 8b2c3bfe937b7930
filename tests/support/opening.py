"""Open small inputs as a job would, and read them back whole."""

import pickle

import numpy as np
import pyarrow as pa

from dask_score.job import config
from dask_score.sources.anndata.hdf5 import open_hdf5_root
from dask_score.sources.inputs import open_inputs
from dask_score.sources.zarr.store import open_zarr
from dask_score.storage import Location


def open_job(folder, features, samples=None, responses=("y",), covariates=(), hold_bytes=2**30, **options):
    """`features` and `samples` are paths or sections of a job; paths are relative to the folder."""

    def section(given):
        given = dict(given) if isinstance(given, dict) else {"path": given}
        paths = given.get("path") or []
        paths = paths if isinstance(paths, list) else [paths]
        return given | {"path": [str(path) if "://" in str(path) else str(folder / path) for path in paths] or None}

    job = config.Job(
        features=section(features),
        samples=[section(table) for table in samples] if isinstance(samples, list) else section(samples),
        responses=responses if isinstance(responses, dict) else dict.fromkeys(responses, "gaussian"),
        covariates=list(covariates),
        output=str(folder / "out"),
        **options,
    )
    inputs = open_inputs(job, Location(str(folder)), Location(str(folder / "staging")), hold_bytes)
    inputs.coming_warnings()  # so that its requests are over
    return inputs


def store_at(path, options=None):
    location = Location(str(path), options or {})
    return open_hdf5_root(location) if location.name.endswith(".h5ad") else location


def open_input(path, options=None, reserved=(), **keys):
    spec = config.Features(path=[str(path)], **keys)
    files = [Location(name) if name else None for name in (spec.names, spec.id)]
    return open_zarr(store_at(path, options), spec, *files, reserved=reserved)


def tiles_of(features, rows=None, columns=None, wanted=None):
    rows, columns = rows or range(features.shape[0]), columns or range(features.shape[1])
    reader = pickle.loads(pickle.dumps(features.reader(rows, columns)))
    return list(reader(np.ones(len(columns), bool) if wanted is None else wanted))


def read_block(features, rows=None, columns=None):
    """The block, after checking that its tiles cover it exactly once, in ascending bands."""
    rows, columns = rows or range(features.shape[0]), columns or range(features.shape[1])
    block, visits = np.zeros((len(rows), len(columns))), np.zeros((len(rows), len(columns)), int)
    band = (rows.start, rows.start)
    for tile in tiles_of(features, rows, columns):
        height, width = tile.values.shape
        assert (tile.row, tile.row + height) == band or tile.row == band[1]
        assert height <= features.band_rows
        assert tile.values.dtype.isnative and tile.values.dtype != np.float16
        band = (tile.row, tile.row + height)
        top, left = tile.row - rows.start, tile.column - columns.start
        place = np.s_[top : top + height, left : left + width]
        block[place] = tile.values if isinstance(tile.values, np.ndarray) else tile.values.toarray()
        visits[place] += 1
    assert (visits == 1).all()
    return block


def names_of(features):
    return features.names(0, features.shape[1]).to_pylist()


def read_samples(samples, columns, rows=None):
    reader = pickle.loads(pickle.dumps(samples.reader(rows or range(samples.rows), columns)))
    table = pa.concat_tables(reader())
    assert table.schema == pa.schema([samples.schema.field(name) for name in columns])
    return table.to_pydict()


def column(samples, name, rows=None):
    return read_samples(samples, [name], rows)[name]
