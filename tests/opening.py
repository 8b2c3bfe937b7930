"""Open small inputs as a job would, and read them back whole."""

import pickle

import numpy as np
import pyarrow as pa

from dask_score import config
from dask_score.sources.inputs import open_inputs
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
        samples=section(samples),
        responses=responses if isinstance(responses, dict) else dict.fromkeys(responses, "gaussian"),
        covariates=list(covariates),
        output=str(folder / "out"),
        **options,
    )
    return open_inputs(job, Location(str(folder)), Location(str(folder / "staging")), hold_bytes)


def tiles(source, rows=None, columns=None, wanted=None):
    rows, columns = rows or range(source.shape[0]), columns or range(source.shape[1])
    reader = pickle.loads(pickle.dumps(source.reader(rows, columns)))
    return list(reader(np.ones(len(columns), bool) if wanted is None else wanted))


def matrix(source, rows=None, columns=None):
    """The block, after checking that its tiles cover it exactly once, in ascending bands."""
    rows, columns = rows or range(source.shape[0]), columns or range(source.shape[1])
    values, covered, band = np.empty(source.shape), np.zeros(source.shape, int), (0, 0)
    for tile in tiles(source, rows, columns):
        height, width = tile.values.shape
        assert (tile.row, tile.row + height) == band or tile.row >= band[1]
        assert height <= source.band_rows
        band = tile.row, tile.row + height
        values[slice(*band), tile.column : tile.column + width] = tile.values
        covered[slice(*band), tile.column : tile.column + width] += 1
    block = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    assert (covered[block] == 1).all() and covered.sum() == len(rows) * len(columns)
    return values[block]


def names(source):
    return source.names(0, source.shape[1]).to_pylist()


def column(samples, name, rows=None):
    reader = pickle.loads(pickle.dumps(samples.reader(rows or range(samples.rows), [name])))
    return pa.concat_tables(reader())[name].to_pylist()
