"""Simulated data with planted features, and a job that screens it."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from dask_score.conversion.zarr_writer import chunk_shape, writing_group
from dask_score.errors import InputError, suggestion
from dask_score.sources.base import default_names
from dask_score.storage import Location, is_url, redact

_MARK = ".dask-score-simulation"
# The job goes first and is written last, so a folder that has one is whole.
_OWN_FILES = ("job.yaml", "signals.txt", "samples.parquet", "features.parquet", "features.zarr", "results")
# A Parquet row group holds every feature, so the wider the data, the fewer its rows.
_BAND_CELLS = 2**25
_BAND_ROWS = (256, 2**18)  # the fewest and the most

Rng = np.random.Generator


@dataclass(frozen=True)
class _Model:
    draw: Callable[[np.ndarray, Rng], np.ndarray]
    information: float  # of one sample about η near 0: it sets how large an effect must be to show


def _logistic(eta: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(eta / 2)


def _three_classes(eta: np.ndarray, rng: Rng) -> np.ndarray:
    return np.argmax(np.multiply.outer(eta, [0, 1, -1]) + rng.gumbel(size=(*eta.shape, 3)), axis=-1)


def _truncated_poisson(eta: np.ndarray, rng: Rng) -> np.ndarray:
    # Draw the time of a Poisson process's first event, given that there is one, and then count the later events.
    rate = np.exp(eta)
    return 1 + rng.poisson(np.maximum(rate + np.log1p(rng.random(eta.shape) * np.expm1(-rate)), 0))


def _beta(eta: np.ndarray, rng: Rng) -> np.ndarray:
    return np.clip(rng.beta(10 * _logistic(eta), 10 * _logistic(-eta)), 1e-12, 1 - 1e-12)


def _ordered(eta: np.ndarray, rng: Rng) -> np.ndarray:
    return np.searchsorted([-1.5, 0.0, 1.0], rng.logistic(eta))


def _cost(eta: np.ndarray, rng: Rng) -> np.ndarray:
    """The sum of a Poisson number of claims."""
    return rng.gamma(2.0 * rng.poisson(np.exp(eta)), 0.5)


_MODELS = {
    "gaussian": _Model(lambda eta, rng: rng.normal(eta), 1),
    "binomial": _Model(lambda eta, rng: rng.binomial(1, _logistic(eta)), 1 / 4),
    "multinomial": _Model(_three_classes, 2 / 3),
    "poisson": _Model(lambda eta, rng: rng.poisson(np.exp(eta)), 1),
    "truncated_poisson": _Model(_truncated_poisson, 0.66),
    "geometric": _Model(lambda eta, rng: rng.geometric(_logistic(-eta)) - 1, 1 / 2),
    "exponential": _Model(lambda eta, rng: rng.exponential(np.exp(eta)), 1),
    "gamma": _Model(lambda eta, rng: rng.gamma(3, np.exp(eta) / 3), 3),
    "negative_binomial": _Model(lambda eta, rng: rng.negative_binomial(2, 2 / (2 + np.exp(eta))), 2 / 3),
    "inverse_gaussian": _Model(lambda eta, rng: rng.wald(np.exp(eta), 4), 4),
    "weibull": _Model(lambda eta, rng: np.exp(eta) * rng.weibull(1.5, eta.shape), 2.25),
    "beta": _Model(_beta, 2.5),
    "quasi_poisson": _Model(_cost, 2 / 3),
    "quasi_binomial": _Model(lambda eta, rng: rng.binomial(5, _beta(eta, rng)) / 5, 0.9),
    "zero_inflated_poisson": _Model(lambda eta, rng: rng.poisson(np.exp(eta + 1)) * (rng.random(eta.shape) > 0.3), 1.6),
    "ordinal": _Model(_ordered, 0.31),
    "cox": _Model(lambda eta, rng: rng.exponential(np.exp(-eta)) ** (2 / 3), 0.65),
}
_MEAN_FOLLOW_UP = 2.0  # of the times at which a simulated Cox response is censored


def draw_response(family: str, eta: np.ndarray, rng: Rng) -> np.ndarray:
    """One response for each linear predictor η, through the family's link.

    The shapes are fixed: gaussian variance 1, gamma shape 3, negative binomial size 2, inverse Gaussian λ 4, Weibull
    shape 1.5 and beta precision 10. The multinomial classes 0, 1 and 2 have the logits 0, η and −η. The ordinal
    levels 0 to 3 have the thresholds −1.5, 0 and 1. Three in ten zero-inflated counts are extra zeros, and the others
    have the mean exp(η + 1). A Cox time is not yet censored.
    """
    return _model(family).draw(np.asarray(eta, np.float64), rng)


def _model(family: str) -> _Model:
    if family not in _MODELS:
        hint = suggestion(family, _MODELS) or f" Choose one of {', '.join(_MODELS)}."
        raise InputError(f"There is no family {family!r}.{hint}")
    return _MODELS[family]


def simulate(
    folder: str,
    *,
    family: str = "binomial",
    rows: int = 20_000,
    features: int = 1_000,
    signals: int = 10,
    seed: int = 0,
    format: str = "zarr",
) -> Path:
    """Write features, samples.parquet, signals.txt and job.yaml into the folder, and return the path of job.yaml.

    The features are independent and normal, each with a mean and a spread of its own. Both formats hold the same data.
    """
    model = _model(family)
    _check_options(rows, features, signals, seed, format)
    root = _claim(str(folder))
    rng = np.random.default_rng([seed, 0])
    planted = np.sort(rng.choice(features, signals, replace=False))
    # Statistics of about 10 to 16 standard errors at any n. The cap keeps a small sample's response in a usual range.
    cap = 1 / np.sqrt(max(signals, 1))
    effects = np.minimum(rng.uniform(10, 16, signals) / np.sqrt(rows * model.information), cap)
    effects *= rng.choice([-1, 1], signals)
    means = rng.uniform(-5, 5, features).astype(np.float32)
    spreads = rng.uniform(0.5, 2, features).astype(np.float32)

    tallest = int(np.clip(_BAND_CELLS // features, *_BAND_ROWS))
    height, width = chunk_shape(rows, features, np.dtype(np.float32).itemsize, tallest=tallest)
    writing_features = _writing_zarr if format == "zarr" else _writing_parquet
    with (
        writing_features(root / f"features.{format}", (rows, features), (height, width)) as write_chunk,
        _writing_table(root / "samples.parquet") as write_samples,
    ):
        for band, row in enumerate(range(0, rows, height)):
            eta = np.zeros(min(height, rows - row))
            for strip, column in enumerate(range(0, features, width)):
                own = slice(column, min(column + width, features))
                values = rng.standard_normal((own.stop - column, len(eta)), np.float32).T
                here = slice(*np.searchsorted(planted, [own.start, own.stop]))
                eta += (values[:, planted[here] - column] * effects[here]).sum(axis=1)
                values *= spreads[own]
                values += means[own]
                write_chunk((band, strip), values)
            write_samples(_samples(family, model.draw(eta, rng), rng))

    (root / "signals.txt").write_text("".join(f"{name}\n" for name in default_names(planted).to_pylist()))
    response = "{family: cox, status: event}" if family == "cox" else family
    job = _JOB.format(family=response, rows=rows, features=features, signals=signals, seed=seed, format=format)
    Location(str(root / "job.yaml")).write(job.encode())
    return root / "job.yaml"


def _samples(family: str, y: np.ndarray, rng: Rng) -> pa.Table:
    if family != "cox":
        return pa.table({"y": y})
    follow_up = rng.exponential(_MEAN_FOLLOW_UP, len(y))
    return pa.table({"y": np.minimum(y, follow_up), "event": y <= follow_up})


def _check_options(rows: int, features: int, signals: int, seed: int, format: str) -> None:
    for option, value, least in (
        ("rows", rows, 10),
        ("features", features, 1),
        ("signals", signals, 0),
        ("seed", seed, 0),
    ):
        if value < least:
            raise InputError(f"--{option} is {value}. Give {least} or more.")
    if signals > features:
        raise InputError(f"--signals is {signals:,}, but there are only {features:,} features. Give fewer signals.")
    if format not in ("zarr", "parquet"):
        raise InputError(f"--format is {format!r}. Give zarr or parquet.")


def _claim(folder: str) -> Path:
    """Make the folder, or clear an earlier simulation from it, along with the results that were about that data."""
    if is_url(folder):
        raise InputError(f"{redact(folder)} is a URL. Simulate into a local folder, and copy that.")
    root = Path(folder).expanduser()
    try:
        is_taken = any(root.iterdir()) if root.is_dir() else root.exists()
        if is_taken and not (root / _MARK).exists():
            raise InputError(f"{root} exists and was not written by `dask-score simulate`. Choose a new folder.")
        root.mkdir(parents=True, exist_ok=True)
        (root / _MARK).write_text(f"`dask-score simulate` may replace {', '.join(_OWN_FILES)} in this folder.\n")
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{root} cannot be written: {error.strerror}. Choose another folder.") from None
    for path in (root / name for name in _OWN_FILES):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    return root


_ChunkWriter = Callable[[tuple[int, int], np.ndarray], None]


@contextmanager
def _writing_zarr(path: Path, shape: tuple[int, int], chunks: tuple[int, int]) -> Iterator[_ChunkWriter]:
    with writing_group(Location(str(path))) as group:
        matrix = group.matrix(chunks, np.dtype(np.float32))
        yield matrix.write
        matrix.finish(shape)


@contextmanager
def _writing_parquet(path: Path, shape: tuple[int, int], chunks: tuple[int, int]) -> Iterator[_ChunkWriter]:
    names = default_names(np.arange(shape[1])).to_pylist()
    columns: list[pa.Array] = []
    with _writing_table(path) as write_table:

        def write(chunk: tuple[int, int], values: np.ndarray) -> None:
            columns.extend(pa.array(column) for column in values.T)
            if len(columns) == len(names):
                write_table(pa.table(columns, names))
                columns.clear()

        yield write


@contextmanager
def _writing_table(path: Path) -> Iterator[Callable[[pa.Table], None]]:
    import pyarrow.parquet as pq

    writer: pq.ParquetWriter | None = None  # the first table gives its schema

    def write(table: pa.Table) -> None:
        nonlocal writer
        if writer is None:
            writer = pq.ParquetWriter(path, table.schema, use_dictionary=False, write_statistics=False)
        writer.write_table(table)

    try:
        yield write
    finally:
        if writer is not None:
            writer.close()


_JOB = """\
# {rows:,} simulated samples × {features:,} features (seed {seed}). signals.txt names the {signals:,} that affect y.
# Screen them with `dask-score run job.yaml`. Paths start at this file's folder.

features:
  path: features.{format}   # Zarr, Parquet or CSV; local or a URL

samples:
  path: samples.parquet   # the responses; rows pair with those of the features by position

responses:
  y: {family}   # column: family

tests: [score]   # add lrt for the likelihood-ratio test

select:
  adjust: bh   # bh, by, holm, bonferroni or none
  alpha: 0.05   # with bh, the expected share of selected features that are false

output: results
"""
