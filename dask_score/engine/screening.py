"""The scan: the study's program on every strip of features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dask_score.engine.blocks import Timed, add_seconds
from dask_score.engine.executor import Executor
from dask_score.engine.mapreduce import Checkpoints, Listener, Work, make_block, map_reduce
from dask_score.engine.plan import Plan
from dask_score.engine.prepare import Prepared
from dask_score.errors import InputError
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.stats.cautions import cautions
from dask_score.stats.onepass.gaps import MissingValueError
from dask_score.stats.study import Findings


@dataclass
class Scan(Listener):
    features: FeatureSource
    samples: SampleSource
    prepared: Prepared
    plan: Plan
    # Told the bytes of input dealt with since the last call, and whether that work was found already done.
    on_progress: Callable[[float, bool], None] = lambda size, reused: None
    on_findings: Callable[[int, Findings], None] = lambda strip, findings: None

    seconds: dict[str, float] = field(default_factory=dict)
    fragile: dict[str, float] = field(default_factory=dict)
    parts: dict[str, int] = field(default_factory=lambda: {"reused": 0, "computed": 0})
    _counted: dict[str, float] = field(default_factory=dict)

    def works(self, shard: tuple[int, int] | None = None) -> list[Work]:
        """All the work, or a shard's share: whole strips, or where those are too few, blocks of the first pass."""
        layout, (index, shards) = self.plan.layout, shard or (0, 1)
        enough = shards if self.prepared.study.iterates else 4 * shards
        if shards == 1 or layout.row_blocks == 1 or layout.strips >= enough:
            return [self._work(strip) for strip in range(index, layout.strips, shards)]
        shares = {
            strip: range((index - strip * layout.row_blocks) % shards, layout.row_blocks, shards)
            for strip in range(layout.strips)
        }
        return [self._work(strip, share) for strip, share in shares.items() if share]

    def _work(self, strip: int, share: range | None = None) -> Work:
        layout, prepared = self.plan.layout, self.prepared
        columns = layout.columns(strip)

        def block(index: int) -> Any:
            rows, hold = layout.rows(index), self.plan.hold and share is None
            readers = self.samples.reader(rows, prepared.columns), self.features.reader(rows, columns)
            return make_block(rows, columns.start, prepared.coding, hold, *readers)

        start = partial(prepared.study.screen, len(columns))
        return Work(
            layout.strip_names[strip], start, block, layout.row_blocks, self.plan.whole and share is None, share
        )

    def size(self, work: Work) -> float:
        """In decoded bytes."""
        share = 1.0 if work.first_pass_of is None else len(work.first_pass_of) / work.blocks
        return (
            share * len(self.plan.layout.columns(_strip_of(work))) * self.features.shape[0] * self.features.cell_bytes
        )

    def run(self, works: list[Work], executor: Executor, checkpoints: Checkpoints) -> None:
        try:
            map_reduce(works, executor, checkpoints, self, self.plan.strips_at_once)
        except MissingValueError as gap:
            row, column = gap.args
            raise InputError(
                f"Feature {self.features.names(column, column + 1)[0].as_py()!r} is missing in row {row + 1:,}, "
                "and `missing` is `error`. Fill the gap, or set `missing` to `drop` or `mean`."
            ) from None

    def advanced(self, work: Work, passes: int, reused: bool) -> None:
        if work.first_pass_of is not None:
            share = 1 / len(work.first_pass_of)
        else:  # the number of passes is not known, so each counts half as much as the one before
            share = (0.5 ** (passes + 1) if self.prepared.study.iterates else float(passes == 0)) / work.blocks
        self._count(work, share, reused)

    def finished(self, work: Work, result: Timed, reused: bool) -> None:
        self._count(work, 1 - self._counted.get(work.name, 0.0), reused, work.name not in self._counted)
        self.seconds, self.fragile = (
            add_seconds(self.seconds, result.seconds),
            add_seconds(self.fragile, result.value.fragile),
        )
        self.on_findings(_strip_of(work), result.value)

    def _count(self, work: Work, share: float, reused: bool, is_part: bool = True) -> None:
        self._counted[work.name] = self._counted.get(work.name, 0.0) + share
        self.parts["reused" if reused else "computed"] += is_part
        self.on_progress(share * self.size(work), reused)

    def warnings(self) -> list[str]:
        study, found = self.prepared.study, list(self.prepared.warnings)
        for model in study.models:
            found += cautions(model, study.tests_of(model), int(self.fragile.get(model.response.name, 0)))
        return found


def _strip_of(work: Work) -> int:
    return int(work.name.rpartition("-")[2])
