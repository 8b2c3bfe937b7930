"""Runs programs over blocks: each step is summarised block by block on Dask, and merged in row order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask

from dask_score.engine.blocks import Block, Timed, add_seconds, run_whole
from dask_score.engine.executor import Executor, Task, computing
from dask_score.stats.steps import Program, Step


class Checkpoints:
    """Where finished work is kept. This one keeps nothing."""

    def load(self, name: str) -> Any:
        """The part of this name, or None."""

    def save(self, name: str, value: Any) -> None:
        """Commit a part."""

    def forget(self, prefix: str) -> None:
        """Remove the parts whose names start so."""

    def digest(self, step: Step) -> str:
        """Tells apart the steps whose summaries could differ."""
        return ""


@dataclass(frozen=True)
class Work:
    """A program and the blocks that its steps run over."""

    name: str
    start: Callable[[], Program[Any]]
    block: Callable[[int], Any]  # a Block, or a Delayed that gives one
    blocks: int
    # One task runs the whole program. Otherwise the client runs it, and each block of each step is a task.
    whole: bool
    first_pass_of: Sequence[int] | None = None  # for a shard: summarise only these blocks, and stop there


def make_block(*fields: Any) -> Any:
    if any(dask.is_dask_collection(field) for field in fields):
        # Wrapped, so that Dask does not take the range and the readers apart.
        arguments = [
            field if dask.is_dask_collection(field) else dask.delayed(field, traverse=False) for field in fields
        ]
        return dask.delayed(Block)(*arguments)
    return Block(*fields)


class Listener:
    def advanced(self, work: Work, passes: int, reused: bool) -> None:
        """One block of the pass after `passes` earlier ones is done."""

    def finished(self, work: Work, result: Timed, reused: bool) -> None:
        raise NotImplementedError


class _Run:
    """One work's progress on the client."""

    def __init__(self, work: Work, checkpoints: Checkpoints, listener: Listener) -> None:
        self.work, self.checkpoints, self.listener = work, checkpoints, listener
        self.done, self.passes, self.seconds = False, -1, dict[str, float]()
        self._held: dict[int, Any] = {}
        saved = checkpoints.load(work.name)
        if saved is not None:
            self._finish(saved, reused=True)
        elif not work.whole:
            self._program = work.start()
            self._advance(None)

    def tasks(self) -> list[Callable[[], Task]]:
        """What is left of the current step, as makers of tasks, since a block's reader may be costly to build."""
        work = self.work
        if work.whole and not self.done:
            return [self._whole_task]
        while not self.done:
            passes, missing = self.passes, []
            for index in range(work.blocks) if work.first_pass_of is None else work.first_pass_of:
                saved = self.checkpoints.load(self._part(index))
                if saved is None:
                    missing.append(partial(self._task, self._step, index))
                else:
                    self._receive(index, saved, reused=True)
            self.done |= work.first_pass_of is not None
            if passes == self.passes:
                return list(missing)
        return []

    def _part(self, index: int) -> str:
        return f"{self.work.name}.{self._digest}.{index}"

    def _task(self, step: Step, index: int) -> Task:
        block = self._held[index] if index in self._held else self.work.block(index)
        if isinstance(block, Block) and block.hold:
            self._held[index] = block
        ahead = partial(_read_ahead, [block], [step])
        return Task(partial(Block.summarise, step=step), (block,), partial(self._receive, index), ahead)

    def _whole_task(self) -> Task:
        start, blocks = self.work.start, list(map(self.work.block, range(self.work.blocks)))
        return Task(run_whole, (start, *blocks), self._finish, lambda: _read_ahead(blocks, start()))

    def _receive(self, index: int, summary: Timed, reused: bool = False) -> None:
        if not reused:
            self.checkpoints.save(self._part(index), summary)
        self.listener.advanced(self.work, self.passes, reused)
        if self.work.first_pass_of is not None:
            return
        # A fixed order of merging makes the result the same whichever task ends first.
        self._early[index] = summary
        while self._merged_blocks in self._early:
            summary = self._early.pop(self._merged_blocks)
            self._merged: Timed = self._merged.merge(summary) if self._merged_blocks else summary
            self._merged_blocks += 1
        if self._merged_blocks == self.work.blocks:
            self.seconds = add_seconds(self.seconds, self._merged.seconds)
            summary, self._merged = self._merged, Timed(None, {})
            self._advance(summary.value)

    def _advance(self, summary: Any) -> None:
        try:
            self._step = self._program.send(summary)
        except StopIteration as finished:
            self._finish(Timed(finished.value, self.seconds))
        else:
            self.passes += 1
            self._digest = f"{self.passes}-{self.checkpoints.digest(self._step)}"
            self._early: dict[int, Timed] = {}
            self._merged_blocks: int = 0

    def _finish(self, result: Timed, reused: bool = False) -> None:
        if not reused:
            self.checkpoints.save(self.work.name, result)
        self.checkpoints.forget(f"{self.work.name}.")
        self.done, self._held = True, {}
        self.listener.finished(self.work, result, reused)


def map_reduce(
    works: Sequence[Work], executor: Executor, checkpoints: Checkpoints, listener: Listener, at_once: int
) -> None:
    """Run the works, `at_once` of them side by side, doing only what the checkpoints lack."""
    with computing():
        for first in range(0, len(works), at_once):
            runs = [_Run(work, checkpoints, listener) for work in works[first : first + at_once]]
            while makers := [maker for run in runs for maker in run.tasks()]:
                executor.run(_made(makers))


def _read_ahead(blocks: Sequence[Any], steps: Iterable[Step]) -> None:
    """Let the blocks fetch what the first of these steps wants."""
    own = [block for block in blocks if isinstance(block, Block) and block.tiles is not None]
    if own and (step := next(iter(steps), None)) is not None:
        for block in own:
            block.read_ahead(step.wanted)


def _made(makers: Sequence[Callable[[], Task]]) -> Iterator[Task]:
    return (make() for make in makers)
