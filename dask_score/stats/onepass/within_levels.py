"""The one pass for categorical features: each multiplier's sum within each level, as the levels turn up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from dask_score.levels import Levels
from dask_score.stats.kernels.group_sums import add_vectors_four_ways, sum_within
from dask_score.stats.onepass.multipliers import Multipliers
from dask_score.stats.steps import Band, Collector, Step
from dask_score.stats.tiles import TileValues

MOST_FEATURE_LEVELS = 10_000
_FEW_LEVELS = 48  # such features are summed four at once, since their pairs of levels stay in cache


class LevelSums(NamedTuple):
    """Of one feature. Once it has too many levels, they are no longer kept."""

    keys: np.ndarray  # (levels,), ascending
    sums: np.ndarray  # (levels, multipliers)
    too_many: bool


@dataclass(frozen=True)
class StripLevelSums:
    """A row for each level of each categorical feature of a strip, in the order of the features and their keys."""

    feature: np.ndarray  # its number among the categorical ones
    keys: np.ndarray
    sums: np.ndarray  # × multipliers
    too_many: np.ndarray  # for each feature; it then has no rows

    @classmethod
    def of(cls, feature: np.ndarray, keys: np.ndarray, sums: np.ndarray, too_many: np.ndarray) -> StripLevelSums:
        """From rows in any order, which may repeat."""
        order = np.lexsort([keys, feature])
        feature, keys = feature[order], keys[order]
        is_first = np.ones(len(order), dtype=bool)
        is_first[1:] = (feature[1:] != feature[:-1]) | (keys[1:] != keys[:-1])
        feature, keys = feature[is_first], keys[is_first]
        sums = sum_within(np.cumsum(is_first) - 1, len(keys), sums[order].T)
        too_many = too_many | (np.bincount(feature, minlength=len(too_many)) > MOST_FEATURE_LEVELS)
        kept = ~too_many[feature]
        return cls(feature[kept], keys[kept], sums[kept], too_many)

    @classmethod
    def of_features(cls, features: Sequence[LevelSums]) -> StripLevelSums:
        feature = np.repeat(np.arange(len(features)), [len(own.keys) for own in features])
        keys, sums = np.concatenate([own.keys for own in features]), np.concatenate([own.sums for own in features])
        return cls(feature, keys, sums, np.array([own.too_many for own in features]))

    def merge(self, later: StripLevelSums) -> StripLevelSums:
        return StripLevelSums.of(
            np.concatenate([self.feature, later.feature]),
            np.concatenate([self.keys, later.keys]),
            np.concatenate([self.sums, later.sums]),
            self.too_many | later.too_many,
        )

    @property
    def features(self) -> list[LevelSums]:
        edges = np.searchsorted(self.feature, np.arange(1, len(self.too_many)))
        return list(map(LevelSums, np.split(self.keys, edges), np.split(self.sums, edges), self.too_many.tolist()))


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
        """The keys and sums, and as many again that wait to be merged into them, with a copy while they are."""
        return 3 * min(MOST_FEATURE_LEVELS, samples) * (multipliers.count + 2)


class _LevelCollector(Collector[StripLevelSums]):
    def __init__(self, step: LevelStep) -> None:
        self.step, self.masks = step, len(step.multipliers.masks)
        self.number_of = np.cumsum(step.categorical) - 1  # for each column of the strip
        too_many = np.zeros(np.count_nonzero(step.categorical), dtype=bool)
        no_rows = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.uint64), np.zeros((0, step.multipliers.count))
        self.merged = StripLevelSums(*no_rows, too_many)
        self.waiting: list[tuple[int, np.ndarray, np.ndarray]] = []  # a tile's feature, keys and sums
        self.waiting_rows = 0
        self.latest: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each feature's last keys and sums among those
        self.gathered: list[tuple[int, Levels]] = []  # this band's tiles that wait for others, with their features

    def begin(self, band: Band) -> None:
        self._add_gathered()
        self.multipliers = self.step.multipliers.values(band)[: self.step.multipliers.count]

    def add(self, values: TileValues, first_column: int) -> None:
        if not isinstance(values, Levels) or self.merged.too_many[feature := int(self.number_of[first_column])]:
            return
        if len(values.keys) > _FEW_LEVELS:
            self._add_alone(feature, values)
            return
        if len(self.gathered) == 4 or (self.gathered and self.gathered[0][1].codes.dtype != values.codes.dtype):
            self._add_gathered()
        self.gathered.append((feature, values))

    def _add_gathered(self) -> None:
        gathered, self.gathered = self.gathered, []
        if len(gathered) == 1:
            self._add_alone(*gathered[0])
        elif gathered:
            sums = np.zeros((4, max(len(values.keys) for _, values in gathered), len(self.multipliers)))
            four = islice(cycle(values.codes for _, values in gathered), 4)  # where there are fewer, some go twice
            add_vectors_four_ways(*four, self.multipliers, sums)
            for (feature, values), own in zip(gathered, sums, strict=False):
                self._keep(feature, values.keys, own[: len(values.keys)])

    def _add_alone(self, feature: int, values: Levels) -> None:
        keys, codes = values.keys, values.codes
        if len(keys) > MOST_FEATURE_LEVELS:  # first see which of them count, so that an ID's sums are never made
            counted = sum_within(codes, len(keys), self.multipliers[: self.masks]).any(axis=1)
            keys, codes = keys[counted], np.maximum(np.cumsum(counted) - 1, 0)[codes]
            self.merged.too_many[feature] = len(np.unique(keys)) > MOST_FEATURE_LEVELS
            if not len(keys) or self.merged.too_many[feature]:
                return
        self._keep(feature, keys, sum_within(codes, len(keys), self.multipliers))

    def _keep(self, feature: int, keys: np.ndarray, sums: np.ndarray) -> None:
        latest_keys, latest_sums = self.latest.get(feature, (None, None))
        if latest_keys is keys:  # tiles from one dictionary
            latest_sums += sums
            return
        self.latest[feature] = keys, sums
        self.waiting.append((feature, keys, sums))
        self.waiting_rows += len(keys)
        if self.waiting_rows > max(len(self.merged.keys), MOST_FEATURE_LEVELS):
            self._merge_waiting()

    def _merge_waiting(self) -> None:
        merged = self.merged
        features = [feature for feature, _, _ in self.waiting]
        feature = np.repeat(np.array(features, dtype=np.int64), [len(keys) for _, keys, _ in self.waiting])
        keys = np.concatenate([merged.keys, *(keys for _, keys, _ in self.waiting)])
        sums = np.concatenate([merged.sums, *(sums for _, _, sums in self.waiting)])
        counted = sums[:, : self.masks].any(axis=1)
        feature = np.concatenate([merged.feature, feature])
        self.merged = StripLevelSums.of(feature[counted], keys[counted], sums[counted], merged.too_many)
        self.waiting, self.waiting_rows, self.latest = [], 0, {}

    def summary(self) -> StripLevelSums:
        self._add_gathered()
        self._merge_waiting()
        return self.merged
