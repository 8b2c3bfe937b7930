"""Runs programs over blocks: each step is summarised block by block on Dask, and merged in row order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar, cast

from dask_score.engine.blocks import Block, Timed, add_by_name, merge_timed, run_whole
from dask_score.engine.checkpoints import Checkpoints
from dask_score.engine.executor import Executor, Task, computing
from dask_score.stats.steps import Program, Step, Summary

T = TypeVar("T")


@dataclass(frozen=True)
class Work(Generic[T]):
    """A program and the blocks that its steps run over."""

    name: str
    start: Callable[[], Program[T]]
    block: Callable[[int], Any]  # a Block, or a Delayed that gives one
    blocks: Sequence[int]  # their numbers, in row order
    # One task runs the whole program. Otherwise the client runs it, and each block of each step is a task.
    whole: bool
    strip: int = 0
    first_pass_only: bool = False  # for a shard, which has only some of a strip's blocks


class Listener(Generic[T]):
    def advanced(self, work: Work[T], passes: int, reused: bool) -> None:
        """One block of the pass after `passes` earlier ones is done."""

    def finished(self, work: Work[T], result: Timed[T], reused: bool) -> None:
        raise NotImplementedError


class _Pass:
    """Merges the summaries of one step in row order, so the result is the same whichever task ends first."""

    def __init__(self, step: Step[Summary], name: str, blocks: Sequence[int]) -> None:
        self.step, self.name = step, name
        self.merged: Timed[Summary] | None = None
        self._awaited = list(reversed(blocks))
        self._early: dict[int, Timed[Summary]] = {}

    @property
    def is_complete(self) -> bool:
        return not self._awaited

    def take(self, block: int, summary: Timed[Summary]) -> None:
        self._early[block] = summary
        while self._awaited and self._awaited[-1] in self._early:
            summary = self._early.pop(self._awaited.pop())
            self.merged = summary if self.merged is None else merge_timed(self.merged, summary)


class _Run(Generic[T]):
    """One work's progress on the client."""

    def __init__(self, work: Work[T], checkpoints: Checkpoints, listener: Listener[T]) -> None:
        self.work, self.checkpoints, self.listener = work, checkpoints, listener
        self.done = False
        self.passes = -1
        self.seconds: dict[str, float] = {}
        self._held: dict[int, Block] = {}
        saved = checkpoints.result(work.name)
        if saved is not None:
            self._finish(cast(Timed[T], saved), reused=True)
        elif not work.whole:
            self._program = work.start()
            self._advance(None)

    def tasks(self) -> list[Callable[[], Task]]:
        """What is left of the current step, as makers of tasks, since a block's reader may be costly to build."""
        work = self.work
        if work.whole and not self.done:
            return [self._whole_task]
        while not self.done:
            passes, current, missing = self.passes, self._pass, []
            for block in work.blocks:
                saved = self.checkpoints.summary(work.name, passes, current.name, block)
                if saved is None:
                    missing.append(partial(self._task, current.step, block))
                else:
                    self._receive(block, saved, reused=True)
            self.done |= work.first_pass_only
            if passes == self.passes:
                return list(missing)
        return []

    def _task(self, step: Step[Summary], index: int) -> Task:
        block = self._held[index] if index in self._held else self.work.block(index)
        if isinstance(block, Block) and block.hold:
            self._held[index] = block
        ahead = partial(_read_ahead, [block], [step])
        return Task(partial(Block.summarise, step=step), (block,), partial(self._receive, index), ahead)

    def _whole_task(self) -> Task:
        start, blocks = self.work.start, list(map(self.work.block, self.work.blocks))
        return Task(run_whole, (start, *blocks), self._finish, lambda: _read_ahead(blocks, start()))

    def _receive(self, block: int, summary: Timed[Summary], reused: bool = False) -> None:
        current = self._pass
        if not reused:
            self.checkpoints.save_summary(self.work.name, self.passes, current.name, block, summary)
        self.listener.advanced(self.work, self.passes, reused)
        if self.work.first_pass_only:
            return
        current.take(block, summary)
        if current.is_complete:
            merged, current.merged = current.merged, None
            assert merged is not None
            self.seconds = add_by_name(self.seconds, merged.seconds)
            self._advance(merged.value)

    def _advance(self, summary: Summary | None) -> None:
        try:
            step = self._program.send(summary)
        except StopIteration as finished:
            self._finish(Timed(finished.value, self.seconds))
        else:
            self.passes += 1
            self._pass = _Pass(step, self.checkpoints.name_of(step), self.work.blocks)

    def _finish(self, result: Timed[T], reused: bool = False) -> None:
        if not reused:
            self.checkpoints.save_result(self.work.name, cast(Timed[object], result))
        self.done, self._held = True, {}
        self.listener.finished(self.work, result, reused)


def map_reduce(
    works: Sequence[Work[T]], executor: Executor, checkpoints: Checkpoints, listener: Listener[T], at_once: int
) -> None:
    """Run the works, `at_once` of them side by side, doing only what the checkpoints lack."""
    try:
        with computing():
            for first in range(0, len(works), at_once):
                runs = [_Run(work, checkpoints, listener) for work in works[first : first + at_once]]
                while makers := [maker for run in runs for maker in run.tasks()]:
                    executor.run(make() for make in makers)
    finally:
        checkpoints.flush()


def _read_ahead(blocks: Sequence[Any], steps: Iterable[Step[Any]]) -> None:
    """Let the blocks fetch what the first of these steps wants."""
    own = [block for block in blocks if isinstance(block, Block) and block.has_features]
    if own and (step := next(iter(steps), None)) is not None:
        for block in own:
            block.read_ahead(step.wanted)
