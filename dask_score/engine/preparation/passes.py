"""Runs programs that need the samples alone, side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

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
        works = [self._work(f"{stage}-{index}", program, coding) for index, program in enumerate(programs)]
        # A fit that is one task is not worth a part.
        checkpoints = Checkpoints() if all(work.whole for work in works) else self.checkpoints
        # Sums within many groups are large, so such fits take turns.
        at_once = 1 if any(program.groups > _BAND_CELLS for program in programs) else max(len(works), 1)
        map_reduce(works, self.executor, checkpoints, self, at_once)
        return [self._results.pop(work.name) for work in works]

    def _work(self, name: str, program: SampleProgram[T], coding: Coding | None) -> Work[T]:
        samples = self.samples
        columns = list(dict.fromkeys(program.columns)) if coding is None else coding.sources(program.columns)
        height = max(_BLOCK_CELLS // (1 + program.width // 2), ROWS_FOR_A_GROUP * program.groups)
        edges = cut(samples.row_edges, samples.rows, height, 1.5)
        whole = len(edges) == 2
        held_bytes = 8 * samples.rows * (len(columns) + program.width + 4)
        hold = whole and held_bytes < min(self.executor.memory // 4, _HELD_BYTES)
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
