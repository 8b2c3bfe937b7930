"""The Python interface. Each function imports what it needs, so that importing the package costs nothing."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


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
    missing_value: float | None = None,
) -> pd.DataFrame:
    """Test every column of X against each response, on the active `distributed.Client` or else on Dask's threads.

    Parameters
    ----------
    X : samples × features
        A NumPy, Dask, Zarr or SciPy sparse array, or a pandas or Dask DataFrame.
    y : one column or several
        An array, Series, DataFrame or dict of columns. Rows pair with those of X by position.
    family
        One family for all responses, or a dict with the family of each.
    tests
        Any of "score", "lrt", "pearson", "welch" and "saddlepoint".
    covariates : one column or several
        Text and categorical columns become indicators.
    event
        The level of a binomial response that counts as 1. Default: the one that sorts last.
    adjust, alpha, top_k
        Select by adjusted p-value ("bh", "by", "holm", "bonferroni" or "none"), by rank (a number or "sis"), or
        by both. `alpha` is 0.05 unless `top_k` is given.
    missing, missing_value
        What to do about gaps in X ("drop", "mean" or "error"), and a code that marks them beside NaN.

    Returns
    -------
    One row for each response, test and feature, in the features' order.
    """
    from dask_score.inprocess import screen_objects
    from dask_score.progress import Progress

    options = {"missing": missing, "missing_value": missing_value}
    select = {"adjust": adjust, "alpha": alpha, "top_k": top_k}
    table, warnings = screen_objects(
        X, y, covariates, family=family, event=event, tests=tests, features=options, select=select
    )
    Progress().warn(warnings)
    return table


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
