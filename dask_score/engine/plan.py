"""The plan: how the matrix is cut into blocks, and the memory that this will take. It is plain arithmetic."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from dask.utils import format_bytes

from dask_score.engine.executor import Executor
from dask_score.errors import InputError
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.stats.study import Study

PROCESS_BYTES = 450 * 2**20  # Python with its libraries, while Numba compiles
_USABLE = 0.6  # of a worker's memory: Dask starts to spill there
_SCRATCH_BYTES = 24 * 2**20  # panels, and the search for gaps
_PARTS = 32  # at least this many blocks, so that a kill loses about a tenth of a short job
_BLOCK_BYTES = 2**29
_TASK_NANOSECONDS = (2e6, 20e9)  # from worth its overhead, to well within a minute
_STRIP_WIDTH = 2**15
_BLOCK_HEIGHT = 2**12  # below this, merging summaries starts to cost as much as making them
_HELD_BYTES = 2**29  # unless the job states its memory
_CLIENT_BYTES = 2**28  # for the strips that the client has open


@dataclass(frozen=True)
class Needs:
    """What a study costs."""

    sample_bytes: int  # for each sample of a band
    held_sample_bytes: int  # for each sample of a held strip
    feature_bytes: int  # for each feature of a strip
    nanoseconds: float  # roughly, for each cell
    iterates: bool
    series: int
    reading_bytes: Callable[[int], int]  # for the reader of so many samples
    client_bytes: int  # for samples that the client holds

    @classmethod
    def of(cls, study: Study, samples: SampleSource, columns: Sequence[str]) -> Needs:
        lines = study.lines
        models = {model.key: model for model in (*study.models, *lines.models)}.values()
        held = sum(model.predictors + 3 for model in models) + sum(2 * design.width + 1 for design in lines.designs)
        widest = max(3 * model.design.width + (model.predictors + 2) ** 2 for model in models)
        sizes = [len(model.parameters) + model.predictors for model in models]
        # A refit for gaps holds as much as an IRLS fit, but only where gaps are dropped and sums cannot give it.
        fitted = [
            size
            for size, model in zip(sizes, models, strict=True)
            if study.iterates or (study.missing == "drop" and not model.poolable)
        ]
        feature = (
            8 * len(lines.index)
            + 60 * len(lines.designs) * study.iterates
            + 4 * len(lines.gap_sums[0])
            + sum(3 * size + 12 for size in sizes)
        )
        feature += sum(5 * size**2 + 8 * size + 20 for size in fitted) + 4 * max(
            model.predictors * size for size, model in zip(sizes, models, strict=True)
        )
        fits = (
            sum(10 + 20 * model.family.shapes + size**2 / 2 for size, model in zip(sizes, models, strict=True))
            * study.iterates
        )
        return cls(
            8 * (2 * len(lines.index) + 2 * held + widest),
            8 * held,
            8 * (feature + 9 * len(study.series)),
            1 + len(lines.index) / 20 + fits,
            study.iterates,
            len(study.series),
            cache(partial(samples.reading_bytes, columns=columns)),
            samples.held_bytes,
        )


def edges_digest(*edges: np.ndarray) -> str:
    """For the names of parts, so that the blocks of one layout never pass for those of another."""
    return hashlib.sha256(repr(tuple(own.tolist() for own in edges)).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class Layout:
    """The edges of the blocks. It is stored with the parts, so that any cluster can go on with the same blocks."""

    row_edges: np.ndarray
    column_edges: np.ndarray

    @property
    def strips(self) -> int:
        return len(self.column_edges) - 1

    @property
    def row_blocks(self) -> int:
        return len(self.row_edges) - 1

    @property
    def block_shape(self) -> tuple[int, int]:
        """The largest."""
        return int(np.diff(self.row_edges).max()), int(np.diff(self.column_edges).max())

    @cached_property
    def strip_names(self) -> list[str]:
        digest = edges_digest(self.row_edges, self.column_edges)
        return [f"strip-{digest}-{strip:06d}" for strip in range(self.strips)]

    def rows(self, block: int) -> range:
        return range(self.row_edges[block], self.row_edges[block + 1])

    def columns(self, strip: int) -> range:
        return range(self.column_edges[strip], self.column_edges[strip + 1])


def cut(edges: np.ndarray | None, size: int, piece: float, slack: float = 1.0) -> np.ndarray:
    """Edges about `piece` apart, or up to `slack` times that, chosen among the given ones."""
    if piece * slack >= size:
        return np.array([0, size])
    if edges is None:
        return np.linspace(0, size, math.ceil(size / max(piece, 1)) + 1).round().astype(np.int64)
    chosen = [0]
    while chosen[-1] < len(edges) - 1:
        chosen.append(max(chosen[-1] + 1, int(np.searchsorted(edges, edges[chosen[-1]] + piece, side="right")) - 1))
    return np.unique(np.asarray(edges, dtype=np.int64)[chosen])


@dataclass(frozen=True)
class Plan:
    layout: Layout
    whole: bool  # one task takes a strip through all its passes
    hold: bool  # a strip is read once and kept for those passes
    strips_at_once: int
    task_bytes: int
    peak_bytes: int  # projected, of the process with the most: a worker, or the one process that runs threads
    client_bytes: int

    def describe(self) -> list[tuple[str, str]]:
        layout, (height, width) = self.layout, self.layout.block_shape
        grid = f"{layout.row_blocks:,} down, {layout.strips:,} across"
        return [
            ("blocks", f"{layout.row_blocks * layout.strips:,} of up to {height:,} × {width:,} ({grid})"),
            ("task memory", format_bytes(self.task_bytes) + ", with each strip read once and held" * self.hold),
            ("projected memory", f"{format_bytes(self.peak_bytes)} at the peak of any one process"),
        ]


class Planner:
    def __init__(self, features: FeatureSource, needs: Needs, executor: Executor, resumable: bool) -> None:
        self.features, self.needs, self.executor, self.resumable = features, needs, executor, resumable
        self.rows, self.columns = features.shape
        overhead = 0 if executor.shares_memory else PROCESS_BYTES
        self.budget = int(min(executor.memory * _USABLE, executor.memory * 0.8 - overhead))
        # Work follows the stored values of sparse data.
        cell_nanoseconds = needs.nanoseconds * min(1.0, features.cell_bytes)
        shortest, longest = (nanoseconds / cell_nanoseconds for nanoseconds in _TASK_NANOSECONDS)
        self.longest_cells = longest
        # Blocks of an array in memory all take the same time, so one for each worker will do.
        blocks = _PARTS if resumable else executor.workers * (1 if features.in_memory else 4)
        share = self.rows * self.columns / blocks
        self.cells = min(max(share, shortest), longest, _BLOCK_BYTES / features.cell_bytes)

    def _task_bytes(self, height: int, width: int) -> int:
        band = min(height, self.features.band_rows) * self.needs.sample_bytes + self.needs.reading_bytes(height)
        scratch = min(_SCRATCH_BYTES, 32 * height * width)
        return self.features.reading_bytes(height, width) + band + width * self.needs.feature_bytes + scratch

    def _held_bytes(self, width: int) -> int:
        return int(self.rows * (width * self.features.cell_bytes * 1.05 + self.needs.held_sample_bytes))

    def _can_hold(self, layout: Layout) -> bool:
        if not self.needs.iterates or (self.features.in_memory and self.executor.shares_memory):
            return False
        room = self.budget - self._task_bytes(*layout.block_shape)
        return self._held_bytes(layout.block_shape[1]) <= (
            room if self.executor.memory_is_stated else min(room, _HELD_BYTES)
        )

    def _with_width(self, width: float, cells: float) -> Layout:
        column_edges = cut(self.features.column_edges, self.columns, width)
        height = max(cells / np.diff(column_edges).max(), min(_BLOCK_HEIGHT, cells))
        return Layout(cut(self.features.row_edges, self.rows, height), column_edges)

    def layout(self) -> Layout:
        widest = max(
            1, min(_STRIP_WIDTH / min(1.0, self.features.cell_bytes), self.budget / 2 / self.needs.feature_bytes)
        )
        narrow = self._with_width(min(widest, max(self.cells / self.rows, 32)), self.cells)
        if self._can_hold(narrow):
            return narrow
        # Wide blocks share the work on the responses among the most features.
        cells = self.cells
        while True:
            lowest = np.diff(cut(self.features.row_edges, self.rows, min(_BLOCK_HEIGHT, cells))).max()
            layout = self._with_width(min(widest, max(cells * 2 / lowest, 1)), cells)
            if self._task_bytes(*layout.block_shape) <= self.budget or cells <= 1:
                return layout
            cells /= 2

    def plan(self, layout: Layout | None = None) -> Plan:
        """The plan for a stored layout, or for a new one."""
        stored, layout, executor = layout is not None, layout or self.layout(), self.executor
        height, width = layout.block_shape
        task = self._task_bytes(height, width)
        if task > self.budget:
            self._refuse(task, height, width, stored)

        hold, short = self._can_hold(layout), self.rows * width <= 2 * self.longest_cells
        enough_strips = _PARTS // 2 if executor.shares_memory and self.resumable else executor.workers
        whole = layout.row_blocks == 1 or (hold and short and layout.strips >= enough_strips)
        hold &= whole or executor.shares_memory
        at_once = layout.strips if whole else 1 if hold else max(1, _CLIENT_BYTES // (width * self.needs.feature_bytes))

        held = self._held_bytes(width) * hold
        strips = 0 if whole else min(at_once, layout.strips) * width * self.needs.feature_bytes
        results = 64 * self.columns + 400 * min(self.columns * self.needs.series, 2**20)
        client = PROCESS_BYTES + self.needs.client_bytes + max(strips, results)
        if executor.shares_memory:
            peak = client + executor.workers * task + held * (executor.workers if whole else 1)
            peak += executor.lookahead_bytes if self.features.is_remote else 0
        else:
            peak = max(client, PROCESS_BYTES + task + held)
        return Plan(layout, whole, hold, at_once, task + held, peak, client)

    def _refuse(self, task: int, height: int, width: int, stored: bool) -> None:
        overhead = 0 if self.executor.shares_memory else PROCESS_BYTES
        enough = format_bytes(int(1.02 * max(task / _USABLE, (task + overhead) / 0.8))).replace(" ", "")
        block, remedy = (
            "smallest block",
            "store the features in smaller chunks (`dask-score convert`) or ask for less at once",
        )
        if self.needs.reading_bytes(height) > task / 2:
            remedy = "store the responses and covariates in smaller chunks"
        if stored:
            block, remedy = "block size with which this output was begun", "start again in another output folder"
        raise InputError(
            f"The job does not fit in {format_bytes(self.executor.memory)} a worker: the {block}, "
            f"{height:,} × {width:,}, needs {format_bytes(task)}, and {format_bytes(max(self.budget, 0))} is free. "
            f"Raise `cluster.memory` to {enough}, or {remedy}."
        )
