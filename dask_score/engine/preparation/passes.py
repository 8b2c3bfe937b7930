"""Runs programs that need the samples alone, side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from dask_score.engine.blocks import Block, RowSpan, Timed
from dask_score.engine.checkpoints import Checkpoints
from dask_score.engine.executor import Executor
from dask_score.engine.grid import ROWS_FOR_A_GROUP, cut, edges_digest
from dask_score.engine.mapreduce import Listener, Work, map_reduce
from dask_score.engine.preparation.coding import Coding
from dask_score.errors import InputError
from dask_score.sources.base import SampleSource
from dask_score.sources.lazy import built
from dask_score.stats.model.design import written_width
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Program

T = TypeVar("T")

_BLOCK_CELLS = 2**22  # responses, covariates and what is derived from them, in one task
_BAND_CELLS = 2**19  # and in memory at one time
_PIECE_CELLS = 2**21  # samples that one task could take are still halved down to this, for threads to share
_HELD_BYTES = 2**27  # a fit keeps its samples between passes up to this size


@dataclass(frozen=True)
class SampleProgram(Generic[T]):
    start: Callable[[], Program[T]]
    columns: Sequence[str]
    width: int = 0  # the columns of its design
    groups: int = 0  # within which it sums

    @classmethod
    def of(cls, model: Model, start: Callable[[], Program[T]]) -> SampleProgram[T]:
        design, samples = model.design, model.samples
        needs_indicators = samples.robust or samples.group is not None or design.factor is None
        width = design.width if needs_indicators else written_width(design.covariates)
        return cls(start, model.columns, width, samples.group_codes)

    @property
    def block_rows(self) -> int:
        return max(_BLOCK_CELLS // (1 + self.width // 2), ROWS_FOR_A_GROUP * self.groups)


def attempt(start: Callable[[], Program[T]]) -> Program[T | str]:
    """The program's result, or why its input is refused."""
    try:
        return (yield from start())
    except InputError as error:
        return str(error)


class SamplePasses(Listener[Any]):
    def __init__(self, samples: SampleSource, executor: Executor, checkpoints: Checkpoints) -> None:
        self.samples, self.executor, self.checkpoints = samples, executor, checkpoints
        self._results: dict[str, Any] = {}

    def run(self, stage: str, programs: Sequence[SampleProgram[T]], coding: Coding | None) -> list[T]:
        """Without a coding, bands give columns as they are stored."""
        if not programs:
            return []
        is_shared = self.executor.shares_memory and len(programs) < self.executor.workers
        works = [self._work(f"{stage}-{index}", own, coding, is_shared) for index, own in enumerate(programs)]
        # A fit that could be one task is not worth a part.
        checkpoints = Checkpoints() if all(map(self._is_small, programs)) else self.checkpoints
        # Sums within many groups are large, so such fits take turns.
        at_once = 1 if any(program.groups > _BAND_CELLS for program in programs) else max(len(works), 1)
        map_reduce(works, self.executor, checkpoints, self, at_once)
        return [self._results.pop(work.name) for work in works]

    def _is_small(self, program: SampleProgram[T]) -> bool:
        return len(cut(self.samples.row_edges, self.samples.rows, program.block_rows, 1.5)) == 2

    def _edges(self, program: SampleProgram[T]) -> np.ndarray:
        """They do not depend on the executor, so neither do the bits of a fit."""
        samples = self.samples
        if not self._is_small(program) or program.groups:
            return cut(samples.row_edges, samples.rows, program.block_rows, 1.5)
        height = samples.rows
        while height * (1 + program.width) > _PIECE_CELLS:
            height = -(-height // 2)
        return cut(samples.row_edges, samples.rows, height)

    def _work(self, name: str, program: SampleProgram[T], coding: Coding | None, is_shared: bool) -> Work[T]:
        samples, edges, is_small = self.samples, self._edges(program), self._is_small(program)
        columns = list(dict.fromkeys(program.columns)) if coding is None else coding.sources(program.columns)
        whole = len(edges) == 2 or (is_small and not is_shared)
        held_bytes = 8 * samples.rows * (len(columns) + program.width + 4)
        hold = is_small and held_bytes < min(self.executor.memory // 4, _HELD_BYTES)
        band_rows = max(2**10, _BAND_CELLS // (2 + program.width))

        def block(index: int) -> Any:
            rows = range(edges[index], edges[index + 1])
            decode = _as_stored if coding is None else coding
            return built(Block, rows, 0, decode, hold, samples.reader(rows, columns), [RowSpan(rows, None)], band_rows)

        return Work(f"{name}-{edges_digest(edges)}", program.start, block, range(len(edges) - 1), whole)

    def finished(self, work: Work[Any], result: Timed[Any], reused: bool) -> None:
        self._results[work.name] = result.value


def _as_stored(table: Any, name: str) -> Any:
    return table.column(name)
