"""The `dask-score` command."""

from dask_score.cli.commands import main

__all__ = ["main"]
