"""Where finished work is kept, as the engine sees it."""

from __future__ import annotations

from typing import TypeVar

from dask_score.engine.blocks import Timed
from dask_score.stats.steps import Step, Summary

T = TypeVar("T")


class Checkpoints:
    """This one keeps nothing. A *work* is a program with its blocks, and has a name without a dot."""

    resumable = False

    def result(self, work: str) -> Timed[object] | None:
        """What the work's program returned, if it has finished."""
        return None

    def save_result(self, work: str, result: Timed[object]) -> None:
        """The summaries of its blocks are then no longer needed."""

    def summary(self, work: str, passes: int, step: str, block: int) -> Timed[Summary] | None:
        """Of one block, in the pass that follows `passes` earlier ones. `step` is from `name_of`."""
        return None

    def save_summary(self, work: str, passes: int, step: str, block: int, summary: Timed[Summary]) -> None:
        """Commit a block's summary."""

    def name_of(self, step: Step[Summary]) -> str:
        """Tells apart the steps whose summaries could differ."""
        return ""

    def agree(self, name: str, value: T) -> T:
        """Keep the value unless another process has kept one first, and return the one that stands."""
        return value

    def agreed(self, name: str) -> object | None:
        return None

    def forget(self, prefix: str) -> None:
        """Remove the works whose names start so."""

    def flush(self) -> None:
        """Wait until all that was saved is committed."""
