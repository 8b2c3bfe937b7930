"""The one pass for categorical features: each multiplier's sum within each level, as the levels turn up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_score.levels import Levels
from dask_score.stats.kernels.group_sums import sum_within
from dask_score.stats.onepass.multipliers import Multipliers
from dask_score.stats.steps import Band, Collector, Step
from dask_score.stats.tiles import TileValues

MOST_FEATURE_LEVELS = 10_000


@dataclass(frozen=True)
class LevelSums:
    """Of one feature. Once it has too many levels, they are no longer kept."""

    keys: np.ndarray  # (levels,), ascending
    sums: np.ndarray  # (levels, multipliers)
    too_many: bool = False

    @classmethod
    def of(cls, pieces: Sequence[tuple[np.ndarray, np.ndarray]]) -> LevelSums:
        """From keys, which may repeat, and their sums."""
        keys, level_of = np.unique(np.concatenate([keys for keys, _ in pieces]), return_inverse=True)
        sums = np.concatenate([sums for _, sums in pieces])
        if len(keys) > MOST_FEATURE_LEVELS:
            return cls(keys[:0].copy(), sums[:0].copy(), too_many=True)
        return cls(keys, sum_within(level_of, len(keys), sums.T))

    def merge(self, later: LevelSums) -> LevelSums:
        if self.too_many or later.too_many:
            return self if self.too_many else later
        return LevelSums.of([(self.keys, self.sums), (later.keys, later.sums)])


@dataclass(frozen=True)
class StripLevelSums:
    features: tuple[LevelSums, ...]  # the strip's categorical ones, in order

    def merge(self, later: StripLevelSums) -> StripLevelSums:
        return StripLevelSums(tuple(a.merge(b) for a, b in zip(self.features, later.features, strict=True)))


@dataclass(frozen=True)
class LevelStep(Step[StripLevelSums]):
    multipliers: Multipliers
    categorical: np.ndarray  # marks the strip's features

    label = "scan"

    @property
    def wanted(self) -> np.ndarray:
        return self.categorical

    @property
    def identity(self) -> Sequence[object]:
        return "within levels", self.multipliers.identity

    @property
    def order(self) -> Sequence[str]:
        return self.multipliers.order

    def collector(self) -> Collector[StripLevelSums]:
        return _LevelCollector(self)

    @staticmethod
    def floats_for_each_feature(multipliers: Multipliers, samples: int) -> int:
        """The keys and sums, and as many again that wait to be merged into them."""
        return 2 * min(MOST_FEATURE_LEVELS, samples) * (multipliers.count + 1)


class _LevelCollector(Collector[StripLevelSums]):
    def __init__(self, step: LevelStep) -> None:
        self.step = step
        nothing = np.zeros(0, dtype=np.uint64), np.zeros((0, step.multipliers.count))
        self.pieces = {column: [nothing] for column in np.flatnonzero(step.categorical).tolist()}
        self.overflowed: dict[int, LevelSums] = {}

    def begin(self, band: Band) -> None:
        self.multipliers = self.step.multipliers.values(band)[: self.step.multipliers.count]

    def add(self, values: TileValues, offset: int) -> None:
        if not isinstance(values, Levels) or offset in self.overflowed:
            return
        keys, codes, masks = values.keys, values.codes, len(self.step.multipliers.masks)
        if len(keys) > MOST_FEATURE_LEVELS:  # first see which of them count, so that an ID's sums are never made
            counted = sum_within(codes, len(keys), self.multipliers[:masks]).any(axis=1)
            keys, codes = keys[counted], np.maximum(np.cumsum(counted) - 1, 0)[codes]
            if not len(keys):
                return
            if (alone := LevelSums.of([(keys, np.zeros((len(keys), 0)))])).too_many:
                self.overflowed[offset], self.pieces[offset] = alone, []
                return
        sums = sum_within(codes, len(keys), self.multipliers)
        counted = sums[:, :masks].any(axis=1)
        pieces = self.pieces[offset]
        pieces.append((keys[counted], sums[counted]))
        if len(pieces) > 64 or sum(len(keys) for keys, _ in pieces) > MOST_FEATURE_LEVELS:
            whole = LevelSums.of(pieces)
            pieces[:] = [(whole.keys, whole.sums)]
            if whole.too_many:
                self.overflowed[offset] = whole

    def summary(self) -> StripLevelSums:
        found = (self.overflowed.get(column) or LevelSums.of(pieces) for column, pieces in self.pieces.items())
        return StripLevelSums(tuple(found))
