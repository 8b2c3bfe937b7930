"""The Python interface. Each function imports what it needs, so that importing the package costs nothing."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def _objects_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those arguments of `screen` and `stepwise` that say what the data are."""
    columns = ("covariates", "weights", "groups", "offset", "exposure", "trials", "status")
    readings = ("family", "event", "categorical", "each_level", "missing_value")
    return {name: arguments[name] for name in (*columns, *readings)}


def screen(
    X: Any,
    y: Any,
    family: str | Mapping[str, Any] = "binomial",
    tests: str | Sequence[str] = ("score",),
    covariates: Any = None,
    *,
    event: Any = None,
    adjust: str = "bh",
    alpha: float | None = None,
    top_k: int | str | None = None,
    missing: str = "drop",
    missing_value: float | Sequence[float] | None = None,
    weights: Any = None,
    groups: Any = None,
    variance: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    status: Any = None,
    categorical: bool | str | Sequence[str] = False,
    each_level: bool = False,
    direction: str = "both",
    output: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test every column of X against each response, on the active `distributed.Client` or else on Dask's threads.

    Where X is a table or an AnnData, `y` and every other column below may be given by its name.

    Parameters
    ----------
    X : samples × features
        A NumPy, Dask, Zarr or SciPy sparse array; a pandas, Dask, polars, Arrow or DuckDB table; or an AnnData.
    y : one column or several
        An array, Series, DataFrame or dict of columns. Rows pair with those of X by position.
    family
        One family for all responses, or a dict with the family of each.
    tests
        Any of "score", "lrt", "pearson", "welch" and "saddlepoint".
    covariates : one column or several
        Text and categorical columns become indicators.
    event
        The level of a binomial response, or of `status`, that counts as 1. Default: the one that sorts last.
    adjust, alpha, top_k, direction
        Select by adjusted p-value ("bh", "by", "holm", "bonferroni" or "none"), by rank (a number or "sis"), or
        by both, among the features whose estimate is "positive", "negative" or "both". `alpha` is 0.05 unless
        `top_k` is given.
    missing, missing_value
        What to do about gaps in X ("drop", "mean" or "error"), and codes that mark them beside NaN.
    weights, groups, variance
        Sampling weights, and labels of samples that may be correlated. Both imply `variance="robust"`.
    offset, exposure
        Added to the linear predictor: as it is, and as its logarithm.
    trials
        Of which a binomial response counts the successes.
    status
        Tells events from censored times, for "cox", "weibull" and "exponential".
    categorical
        True to test every text column of X as a categorical feature, or the names or patterns of such columns.
    each_level
        Test each level of a binomial response against the rest.
    output
        A folder in which to write the results and the report too.

    Returns
    -------
    One row for each response, test and feature, in the features' order.
    """
    from dask_score.inprocess import screen_objects
    from dask_score.progress import Progress

    objects = _objects_among(locals())
    select = {"adjust": adjust, "alpha": alpha, "top_k": top_k, "direction": direction}
    found = screen_objects(X, y, objects, tests=tests, missing=missing, variance=variance, select=select, output=output)
    Progress().warn(found.warnings)
    return found.table


def stepwise(
    X: Any,
    y: Any,
    family: str | Mapping[str, Any] = "binomial",
    covariates: Any = None,
    *,
    alpha: float | None = None,
    max_features: int = 100,
    runs: int = 2,
    event: Any = None,
    missing_value: float | Sequence[float] | None = None,
    weights: Any = None,
    groups: Any = None,
    variance: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    status: Any = None,
    categorical: bool | str | Sequence[str] = False,
    each_level: bool = False,
    output: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Find a short model of each response, by forward-backward selection with score tests.

    Gaps in X get the feature's mean. The p-values of a model that was searched for are too small.

    Parameters
    ----------
    alpha
        The largest p-value with which a feature enters or stays. Default: 0.05 over the number of features.
    max_features
        The most features in a model.
    runs
        How often the features that were dropped get another chance, counting the first.

    The others are as for `screen`.

    Returns
    -------
    One row for each feature of each model, in the order of entry: its score test given the others, and its estimate.
    """
    from dask_score.inprocess import screen_objects
    from dask_score.progress import Progress

    objects = _objects_among(locals())
    search = {"alpha": alpha, "max_features": max_features, "runs": runs}
    found = screen_objects(X, y, objects, missing="mean", variance=variance, stepwise=search, output=output)
    Progress().warn(found.warnings)
    return found.model


def run(job: str | os.PathLike[str] | Mapping[str, Any], *, overwrite: bool = False) -> Path | str:
    """Run or resume a job, given as a YAML file or as a dict of the same keys.

    Returns the output folder: a `Path`, or a string if it is a URL. Where the job names no cluster, it runs on the
    active `distributed.Client`, or else on Dask's threads. `overwrite` lets it replace the output of a different job.
    """
    from dask_score.job.load import load_job
    from dask_score.progress import Progress
    from dask_score.runner import run_job
    from dask_score.storage import is_url

    loaded, base = load_job(job)
    record = run_job(loaded, base, Progress(), overwrite=overwrite)
    Progress().warn(record["warnings"] if record else ())
    return loaded.output if is_url(loaded.output) else Path(loaded.output)


def read_results(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The result table of a finished run, from its output folder."""
    import pyarrow.parquet as pq

    from dask_score.errors import InputError
    from dask_score.output.folder import RESULTS, RESULTS_FILE, OutputFolder
    from dask_score.storage import Location

    folder = Location(
        os.path.expanduser(os.fspath(path)).rstrip("/").removesuffix(f"/{RESULTS}"), storage_options or {}
    )
    OutputFolder(folder).record()
    try:
        with (folder / RESULTS / RESULTS_FILE).open() as file:
            return pq.ParquetFile(file).read().to_pandas()
    except FileNotFoundError:
        raise InputError(f"{folder / RESULTS} is gone. Run the job again, which rebuilds it from the parts.") from None
