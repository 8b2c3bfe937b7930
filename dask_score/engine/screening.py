"""The scan: one program on every strip of features."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from dask_score.engine.blocks import Block, RowSpan, SharedBands, Timed, add_by_name
from dask_score.engine.checkpoints import Checkpoints
from dask_score.engine.executor import Executor
from dask_score.engine.grid import Grid, kept_spans
from dask_score.engine.mapreduce import Listener, Work, map_reduce
from dask_score.engine.plan import Plan, Planner, count_categorical
from dask_score.engine.preparation.coding import Coding
from dask_score.errors import InputError
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.lazy import built
from dask_score.stats.costs import Cost, cost_of
from dask_score.stats.onepass.gaps import MissingValueError
from dask_score.stats.steps import Program
from dask_score.stats.study import Findings, Study

T = TypeVar("T")

Shard = tuple[int, int]  # its number, and how many there are


@dataclass(frozen=True)
class Data:
    """Features, and the coded samples that stand row for row with them."""

    features: FeatureSource
    samples: SampleSource
    coding: Coding

    def cost_of(self, study: Study) -> Cost:
        features = self.features
        return cost_of(study, features.shape[0], count_categorical(features) > 0, has_bytes=features.cell_bytes == 1)

    def planner(self, study: Study, executor: Executor, resumable: bool, shards: int = 1) -> Planner:
        columns = self.coding.sources(study.columns)
        return Planner(self.features, self.samples, columns, self.cost_of(study), executor, resumable, shards)

    def row_blocks(self, grid: Grid) -> dict[int, list[range]]:
        """The blocks of a strip that have any sample to read, each with its runs of rows."""
        kept, edges = self.samples.kept, self.features.row_edges
        spans = {block: kept_spans(grid.rows(block), kept, edges) for block in range(grid.row_blocks)}
        return {block: own for block, own in spans.items() if own}

    def screening(self, study: Study) -> Callable[[range], Callable[[], Program[Findings]]]:
        return lambda columns: partial(study.screen, self.categorical(columns))

    def categorical(self, columns: range) -> np.ndarray:
        return self.features.categorical(columns.start, columns.stop)


@dataclass
class Scan(Listener[T]):
    data: Data
    study: Study  # says which of the samples' columns are read, and whether there are many passes
    plan: Plan
    program: Callable[[range], Callable[[], Program[T]]]  # for the strip of these columns
    on_result: Callable[[int, T], None]  # told each strip's, in any order
    prefix: str = "strip"  # of its parts' names
    # Told the bytes of input dealt with since the last call, and whether that work was found already done.
    on_progress: Callable[[float, bool], None] = lambda size, reused: None

    seconds: dict[str, float] = field(default_factory=dict)
    parts: dict[str, int] = field(default_factory=lambda: {"reused": 0, "computed": 0})
    _counted: dict[int, float] = field(default_factory=dict)

    @cached_property
    def _spans(self) -> dict[int, list[range]]:
        return self.data.row_blocks(self.plan.grid)

    @cached_property
    def _shared(self) -> SharedBands | None:
        return SharedBands(self.data.features.shape[0]) if self.plan.shares_bands else None

    def works(self, shard: Shard | None = None) -> list[Work[T]]:
        """All the work, or a shard's share: whole strips, or where those are too few, blocks of the first pass."""
        strips, blocks, (index, shards) = self.plan.grid.strips, list(self._spans), shard or (0, 1)
        enough = shards if self.study.iterates else 4 * shards
        if shards == 1 or len(blocks) == 1 or strips >= enough:
            return [self._work(strip, blocks, False) for strip in range(index, strips, shards)]
        shares = {strip: blocks[(index - strip * len(blocks)) % shards :: shards] for strip in range(strips)}
        return [self._work(strip, share, True) for strip, share in shares.items() if share]

    def _work(self, strip: int, blocks: Sequence[int], first_pass_only: bool) -> Work[T]:
        grid, data = self.plan.grid, self.data
        columns, hold = grid.columns(strip), self.plan.hold and not first_pass_only
        sample_columns = data.coding.sources(self.study.columns)

        def block(index: int) -> Any:
            spans = self._spans[index]
            rows = range(spans[0].start, spans[-1].stop)
            readers = built(_spans, *(built(RowSpan, own, data.features.reader(own, columns)) for own in spans))
            samples = data.samples.reader(rows, sample_columns)
            return built(Block, rows, columns.start, data.coding, hold, samples, readers, 0, self._shared)

        name, whole = grid.strip_name(strip, self.prefix), self.plan.whole and not first_pass_only
        return Work(name, self.program(columns), block, blocks, whole, strip, first_pass_only)

    def size(self, work: Work[T]) -> float:
        """In decoded bytes."""
        rows = sum(len(span) for block in work.blocks for span in self._spans[block])
        return rows * len(self.plan.grid.columns(work.strip)) * self.data.features.cell_bytes

    def run(self, works: list[Work[T]], executor: Executor, checkpoints: Checkpoints) -> None:
        self._sizes = {work.strip: self.size(work) for work in works}
        try:
            map_reduce(works, executor, checkpoints, self, self.plan.strips_at_once)
        except MissingValueError as gap:
            row, column = gap.args
            raise InputError(
                f"Feature {self.data.features.names(column, column + 1)[0].as_py()!r} is missing in row {row + 1:,}, "
                "and `missing` is `error`. Fill the gap, or set `missing` to `drop` or `mean`."
            ) from None
        finally:
            if self._shared is not None:
                self._shared.clear()

    def advanced(self, work: Work[T], passes: int, reused: bool) -> None:
        if self.study.iterates and not work.first_pass_only:
            of_the_strip = 0.5 ** (passes + 1)  # their number is not known, so each counts half of the one before
        else:
            of_the_strip = 1.0 if passes == 0 else 0.0
        self.parts["reused" if reused else "computed"] += 1
        self._count(work, of_the_strip / len(work.blocks), reused)

    def finished(self, work: Work[T], result: Timed[T], reused: bool) -> None:
        if work.strip not in self._counted:
            self.parts["reused" if reused else "computed"] += 1
        self._count(work, 1 - self._counted.get(work.strip, 0.0), reused)
        self.seconds = add_by_name(self.seconds, result.seconds)
        self.on_result(work.strip, result.value)

    def _count(self, work: Work[T], share: float, reused: bool) -> None:
        self._counted[work.strip] = self._counted.get(work.strip, 0.0) + share
        self.on_progress(share * self._sizes[work.strip], reused)


def _spans(*spans: RowSpan) -> tuple[RowSpan, ...]:
    return spans


def on_every_strip(
    data: Data,
    study: Study,
    program: Callable[[range], Callable[[], Program[T]]],
    executor: Executor,
    checkpoints: Checkpoints | None = None,
    prefix: str = "strip",
    repeatable: bool = False,
) -> list[tuple[range, T]]:
    """Plan and run a scan, and return each strip's columns and result, in order.

    A `repeatable` one is cut as if it kept parts, so that its rounding does not depend on the number of workers.
    """
    checkpoints, results = checkpoints or Checkpoints(), dict[int, T]()
    planner = data.planner(study, executor, checkpoints.resumable or repeatable)
    plan = planner.plan(checkpoints.agree(f"{prefix}-grid", planner.grid()) if checkpoints.resumable else None)
    scan = Scan(data, study, plan, program, results.__setitem__, prefix)
    scan.run(scan.works(), executor, checkpoints)
    return [(plan.grid.columns(strip), results[strip]) for strip in range(plan.grid.strips)]
