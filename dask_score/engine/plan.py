"""The plan: the grid of blocks, who drives each strip, and the memory that this will take. It is plain arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from dask.utils import format_bytes, parse_bytes

from dask_score.engine.executor import Executor
from dask_score.engine.grid import ROWS_FOR_A_GROUP, Grid, cut, cut_within
from dask_score.errors import InputError
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.reading.fetching import WINDOW_BYTES
from dask_score.stats.costs import Cost

PROCESS_BYTES = 450 * 2**20  # Python with its libraries, while Numba compiles
_USABLE = 0.6  # of a worker's memory, for a task: Dask starts to spill there
_USABLE_WITH_PROCESS = 0.8  # for a task and Python together: Dask pauses a worker there
_SCRATCH_BYTES = 24 * 2**20  # panels, and the search for gaps
_PARTS = 32  # at least this many blocks, so that a kill loses about a tenth of a short job
_LEVEL_PARTS = 16  # with categorical features, since the joint tests take milliseconds however narrow the strip
_BLOCK_BYTES = 2**29  # blocks stay this small, for any cluster to share, until there are many
_MANY_BLOCKS = 1024  # from here on they grow, so that the scheduler and the client keep up with thousands of cores
_TASK_NANOSECONDS = (2e6, 40e9)  # from worth its overhead, to about what a kill may lose
_DECODING_NANOSECONDS = 0.5  # for each byte of a stored tile
_STRIP_WIDTH = 2**15
_LARGE_BLOCK_WIDTH = 2**10  # enough features to share the work on the samples
_WIDE_READER_BYTES = 2**25  # what a reader may take for more features than those, until blocks must grow
_LEVEL_STRIP_WIDTH = 256  # each categorical feature has steps of its own, which look at every tile
_BLOCK_HEIGHT = 2**12  # below this, merging summaries starts to cost as much as making them
_GROUP_SUM_BYTES = 2**27  # a strip's sums within groups stay below this where its chunks allow
_HELD_BYTES = 2**29  # unless the job states its memory
_SHARED_BYTES = 2**27  # for what threads keep of the samples from one strip to the next
_CLIENT_BYTES = 2**28  # for the strips that the client has open
_ROW_BYTES, _ROWS_AT_ONCE = 400, 2**20  # of the result table while it is written
_NAMES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Plan:
    grid: Grid
    whole: bool  # one task takes a strip through all its passes
    hold: bool  # a strip is read once and kept for those passes
    strips_at_once: int
    task_bytes: int
    peak_bytes: int  # projected, of the process with the most: a worker, or the one process that runs threads
    shares_bands: bool = False  # what follows from the samples alone is worked out once for all strips

    def describe(self) -> list[tuple[str, str]]:
        grid, (height, width) = self.grid, self.grid.block_shape
        shape = f"{grid.row_blocks:,} down, {grid.strips:,} across"
        held = ", with each strip read once and held" if self.hold else ""
        return [
            ("blocks", f"{grid.row_blocks * grid.strips:,} of up to {height:,} × {width:,} ({shape})"),
            ("task memory", f"{format_bytes(self.task_bytes)}{held}"),
            ("projected memory", f"{format_bytes(self.peak_bytes)} at the peak of any one process"),
        ]


def count_categorical(features: FeatureSource) -> int:
    count = features.shape[1]
    pieces = (range(count)[start : start + _NAMES_AT_ONCE] for start in range(0, count, _NAMES_AT_ONCE))
    return sum(int(features.categorical(piece.start, piece.stop).sum()) for piece in pieces)


class Planner:
    def __init__(
        self,
        features: FeatureSource,
        samples: SampleSource,
        columns: Sequence[str],
        cost: Cost,
        executor: Executor,
        resumable: bool,
        shards: int = 1,
    ) -> None:
        self.features, self.samples, self.cost, self.executor = features, samples, cost, executor
        self.resumable = resumable
        self.rows, self.columns = features.shape
        self.categorical = count_categorical(features)
        self.sample_reading_bytes = cache(partial(samples.reading_bytes, columns=columns))
        self.overhead = 0 if executor.shares_memory else PROCESS_BYTES

        # Work follows the stored values of sparse data.
        cell_nanoseconds = cost.nanoseconds * min(1.0, features.cell_bytes)
        decoding = 0 if features.in_memory else _DECODING_NANOSECONDS * features.cell_bytes
        shortest, longest = _TASK_NANOSECONDS
        self.longest_cells = longest / (cell_nanoseconds + decoding)
        for_each_worker = 1 if features.in_memory else 4  # blocks of an array in memory all take the same time
        parts = _LEVEL_PARTS if self.categorical else _PARTS
        blocks = parts if resumable else for_each_worker * executor.workers
        cells = self.rows * self.columns
        small = min(max(cells / blocks, shortest / cell_nanoseconds), _BLOCK_BYTES / features.cell_bytes)
        self.fewest_cells = min(cells / max(_MANY_BLOCKS, 2 * executor.workers * shards), self.longest_cells)
        self.cells = min(max(small, self.fewest_cells), self.longest_cells)

    @property
    def budget(self) -> int:
        """The memory for one task."""
        memory = self.executor.memory
        return int(min(memory * _USABLE, memory * _USABLE_WITH_PROCESS - self.overhead))

    def _summary_bytes(self, width: int) -> int:
        cost = self.cost
        return cost.strip_bytes + width * cost.feature_bytes + min(width, self.categorical) * cost.level_bytes

    def _task_bytes(self, height: int, width: int) -> int:
        band = min(height, self.features.band_rows) * self.cost.sample_bytes + self.sample_reading_bytes(height)
        scratch = min(_SCRATCH_BYTES, 32 * height * width)
        return self.features.reading_bytes(height, width) + band + self._summary_bytes(width) + scratch

    def _held_bytes(self, width: int) -> int:
        return int(self.rows * (width * self.features.cell_bytes * 1.05 + self.cost.held_sample_bytes))

    def _can_hold(self, grid: Grid) -> bool:
        # Reading again costs little beside a refit's own arithmetic, unless it means fetching again.
        worth_it = self.cost.iterates or (self.cost.may_iterate and self.features.is_remote)
        if not worth_it or (self.features.in_memory and self.executor.shares_memory):
            return False
        room = self.budget - self._task_bytes(*grid.block_shape)
        if not self.executor.memory_is_stated:
            room = min(room, _HELD_BYTES)
        return self._held_bytes(grid.block_shape[1]) <= room

    def _widest(self) -> int:
        """The most features whose summaries take half of a task's memory."""
        cost, room = self.cost, (self.budget - self.cost.strip_bytes) / 2
        widest = min(_STRIP_WIDTH / min(1.0, self.features.cell_bytes), room / cost.feature_bytes)
        if self.categorical > _LEVEL_STRIP_WIDTH:
            widest = min(widest, _LEVEL_STRIP_WIDTH)
        if self._summary_bytes(int(widest)) - cost.strip_bytes > room:
            widest = min(widest, room / (cost.feature_bytes + cost.level_bytes))
        return max(1, int(widest))

    def _with_width(self, width: float, cells: float) -> Grid:
        widest, group_rows = self._widest(), ROWS_FOR_A_GROUP * self.cost.summary_rows
        if group_rows:
            # Tall strips, as many as blocks would have been.
            narrow = min(cells / min(group_rows, self.rows), _GROUP_SUM_BYTES / self.cost.feature_bytes)
            width = self._for_even_turns(min(width, max(narrow, 8)))
        column_edges = cut(self.features.column_edges, self.columns, width)
        if group_rows:  # decoding a chunk twice is better than having no room for its sums
            column_edges = cut_within(column_edges, min(widest, max(int(cells), 1)))
        height = max(cells / np.diff(column_edges).max(), min(_BLOCK_HEIGHT, cells), group_rows)
        return Grid(cut(self.features.row_edges, self.rows, height, 1.5 if group_rows else 1.0), column_edges)

    def _for_even_turns(self, width: float) -> float:
        """Up to this width, such that no worker is left with a last strip while the others wait."""
        strips, workers = math.ceil(self.columns / width), self.executor.workers
        if strips <= workers or strips % workers == 0:
            return width
        return min(width, math.ceil(self.columns / (strips + -strips % workers)))

    def _is_needlessly_wide(self, grid: Grid, cells: float) -> bool:
        """Whether a reader that holds its whole block would take memory for nothing but the size of the file."""
        height, width = grid.block_shape
        if not self.resumable or width < 2 * _LARGE_BLOCK_WIDTH or cells < 2 * self.fewest_cells:
            return False
        reading = partial(self.features.reading_bytes, height)
        ahead = 2 * WINDOW_BYTES if self.features.is_remote else 0
        return reading(width) - reading(_LARGE_BLOCK_WIDTH) > _WIDE_READER_BYTES + ahead

    def grid(self) -> Grid:
        widest = self._widest()
        narrow = self._with_width(min(widest, max(self.cells / self.rows, 32)), self.cells)
        if self._can_hold(narrow):
            return narrow
        # Wide blocks share the work on the responses among the most features.
        cells = self.cells
        if self.resumable and cells * self.features.cell_bytes >= _BLOCK_BYTES:
            # But a tall block merges its bands on the worker, and leaves the client little to merge and commit.
            widest = min(widest, int(max(cells / self.rows, _LARGE_BLOCK_WIDTH / min(1.0, self.features.cell_bytes))))
        # A block may be twice as large, unless that leaves a worker without any: CSC in memory is cut only by columns.
        leeway = 1 if self.features.in_memory and self.features.row_edges is not None else 2
        while True:
            lowest = np.diff(cut(self.features.row_edges, self.rows, min(_BLOCK_HEIGHT, cells))).max()
            grid = self._with_width(min(widest, max(cells * leeway / lowest, 1)), cells)
            fits = self._task_bytes(*grid.block_shape) <= self.budget
            if (fits and not self._is_needlessly_wide(grid, cells)) or cells <= 1:
                return grid
            cells /= 2

    def plan(self, stored: Grid | None = None) -> Plan:
        """The plan for a stored grid, or for a new one."""
        grid, executor = stored or self.grid(), self.executor
        height, width = grid.block_shape
        task = self._task_bytes(height, width)
        if task > self.budget:
            raise self._refusal(task, height, width, stored)

        hold, short = self._can_hold(grid), self.rows * width <= 2 * self.longest_cells
        enough_strips = _PARTS // 2 if executor.shares_memory and self.resumable else executor.workers
        whole = grid.row_blocks == 1 or (hold and short and grid.strips >= enough_strips)
        hold &= whole or executor.shares_memory
        if whole:
            at_once = grid.strips
        elif hold:
            at_once = 1
        else:
            at_once = max(1, _CLIENT_BYTES // self._summary_bytes(width))

        held = self._held_bytes(width) if hold else 0
        strips = 0 if whole else min(at_once, grid.strips) * self._summary_bytes(width)
        results = _ROW_BYTES * min(self.columns * self.cost.series, _ROWS_AT_ONCE)
        client = PROCESS_BYTES + self.samples.held_bytes + self.cost.model_bytes + max(strips, results)
        shared = self.rows * self.cost.shared_sample_bytes
        shares_bands = executor.shares_memory and grid.strips > 1 and shared <= min(_SHARED_BYTES, self.budget // 4)
        if executor.shares_memory:
            peak = client + executor.workers * task + held * (executor.workers if whole else 1)
            peak += shared if shares_bands else 0
            peak += executor.lookahead_bytes if self.features.is_remote else 0
        else:
            peak = max(client, PROCESS_BYTES + task + held + self.cost.model_bytes)
        return Plan(grid, whole, hold, at_once, task + held, peak, shares_bands)

    def _enough_memory(self, task: int, stored: Grid | None) -> str:
        """As a job would state it. More memory can bring wider strips, so each guess is planned in its turn."""
        roomier = copy(self)
        while True:
            needed = 1.02 * max(task / _USABLE, (task + self.overhead) / _USABLE_WITH_PROCESS)
            stated = format_bytes(int(needed)).replace(" ", "")
            roomier.executor = copy(self.executor)
            roomier.executor.memory = parse_bytes(stated)
            roomier.executor.memory_is_stated = True
            task = self._task_bytes(*(stored or roomier.grid()).block_shape)
            if task <= roomier.budget:
                return stated

    def _refusal(self, task: int, height: int, width: int, stored: Grid | None) -> InputError:
        is_stored = stored is not None
        block = "block size with which this output was begun" if is_stored else "smallest block"
        if is_stored:
            remedy = "start again in another output folder"
        elif self.sample_reading_bytes(height) > task / 2:
            remedy = "store the responses and covariates in smaller chunks"
        elif self.cost.strip_bytes > task / 2:
            remedy = "use fewer covariates, or fewer different times or groups"
        else:
            remedy = "store the features in smaller chunks (`dask-score convert`) or ask for less at once"
        return InputError(
            f"The job does not fit in {format_bytes(self.executor.memory)} a worker: the {block}, "
            f"{height:,} × {width:,}, needs {format_bytes(task)}, and {format_bytes(max(self.budget, 0))} is free. "
            f"Raise `cluster.memory` to {self._enough_memory(task, stored)}, or {remedy}."
        )
