"""The one pass needs X′B and (X∘X)′W. This says what the columns of B are: the *multipliers*.

They are the masks, the residuals, the weights and the covariates. W is the leading ones. Responses and tests share
every multiplier that they can.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from dask_score.stats.fitting import near_null
from dask_score.stats.kernels.batches import pair
from dask_score.stats.model.design import Design, Mask
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.regressors import FactoredRegressors
from dask_score.stats.onepass import counts
from dask_score.stats.steps import Band

_MOST_COVARIATES_OVER_GAPS = 50  # their products then take 10 kB for each feature


class Kind(StrEnum):
    """Each kind belongs to a model, but for the first, which belongs to a mask, and COVARIATES, to a design."""

    MASK = "mask"  # 1 at the samples that are used
    LEVELS = "levels"  # the same at each level of the response, for Welch's test
    WEIGHTS = "weights"  # w, for each pair of predictors
    RESIDUAL_PRODUCTS = "residual products"  # r × r, for each pair of predictors
    RESIDUALS = "residuals"  # r, for each predictor
    COVARIATES = "covariates"  # z, which serves every model whose weight is constant
    WEIGHTED_COVARIATES = "weighted covariates"  # w × z, for each pair of predictors
    SHAPE_CROSS = "shape cross"  # −∂²ℓ/∂η∂s, for each shape
    RESIDUAL_SCORES = "residual scores"  # r × sₙ, for each predictor
    # These are summed over gaps only, and give a feature's own null model without another pass.
    STATISTICS = "statistics"  # of the response
    CROSS_PRODUCTS = "cross products"  # the lower triangle over the intercept, z and r of a least-squares model
    # And these give the first Newton step towards it, where `near_null` applies.
    NULL_SCORES = "null scores"  # r × (1, z)
    NULL_INFORMATION = "null information"  # the lower triangle of w × (1, z)(1, z)′


@dataclass(frozen=True)
class _Entry:
    kind: Kind
    owner: Hashable
    count: int
    mask: Mask


@dataclass(frozen=True)
class FactorRows:
    """The multipliers w × z for one weight w, which is itself a multiplier."""

    design: Design
    weight: int
    rows: slice


def _has_sandwich(model: NullModel) -> bool:
    """Whether the robust variance comes from multipliers. With groups it comes from sums within them."""
    return model.samples.robust and model.samples.group is None


@dataclass(frozen=True)
class Multipliers:
    """Stored summaries hold their sums in this order, so a new kind must leave it as it is for the present ones."""

    models: tuple[NullModel, ...]
    by_level: tuple[NullModel, ...] = ()  # models whose levels are sets of their own
    drops_gaps: bool = False

    @cached_property
    def masks(self) -> list[Mask]:
        return list(dict.fromkeys(model.mask for model in reversed((*self.models, *self.by_level))))

    @cached_property
    def _sets(self) -> list[_Entry]:
        """Those that mark a set of samples, about whose centre a feature is summed."""
        levels = [_Entry(Kind.LEVELS, model.key, model.response.levels, model.mask) for model in self.by_level]
        return [_Entry(Kind.MASK, mask, 1, mask) for mask in self.masks] + levels

    @cached_property
    def _leading(self) -> list[_Entry]:
        entries = list(self._sets)
        for model in self.models:
            pairs = pair(model.predictors, 0)
            if not model.has_constant_weight:
                entries.append(_Entry(Kind.WEIGHTS, model.key, pairs, model.mask))
            if _has_sandwich(model):
                entries.append(_Entry(Kind.RESIDUAL_PRODUCTS, model.key, pairs, model.mask))
        return entries

    @cached_property
    def _entries(self) -> list[_Entry]:
        entries = list(self._leading)
        for model in self.models:
            layout, width, mask = model.layout, model.design.width, model.mask
            entries.append(_Entry(Kind.RESIDUALS, model.key, layout.predictors, mask))
            if model.has_constant_weight:
                entries.append(_Entry(Kind.COVARIATES, model.design.key, width, mask))
            else:
                entries.append(_Entry(Kind.WEIGHTED_COVARIATES, model.key, pair(layout.predictors, 0) * width, mask))
                if model.information[layout.intercepts[0], layout.shapes].any():
                    entries.append(_Entry(Kind.SHAPE_CROSS, model.key, layout.shape_count, mask))
            if _has_sandwich(model):
                entries.append(_Entry(Kind.RESIDUAL_SCORES, model.key, layout.predictors * layout.null_size, mask))
        return list(dict.fromkeys(entries))

    @cached_property
    def _with_statistics(self) -> list[NullModel]:
        return [model for model in self.models if model.has_sufficient_means or model.has_indicators]

    @cached_property
    def _with_cross_products(self) -> list[NullModel]:
        return [model for model in self.models if model.family.least_squares and not model.samples.robust]

    @cached_property
    def _with_null_information(self) -> list[NullModel]:
        near = [model for model in self.models if self.drops_gaps and near_null.applies(model)]
        return [model for model in near if model.design.width <= _MOST_COVARIATES_OVER_GAPS]

    @cached_property
    def _places(self) -> dict[tuple[Kind, Hashable], slice]:
        entries = list(self._entries)
        for model in self._with_statistics:
            entries.append(_Entry(Kind.STATISTICS, model.key, len(model.statistic_means), model.mask))
        for model in self._with_cross_products:
            entries.append(_Entry(Kind.CROSS_PRODUCTS, model.key, pair(model.design.width + 2, 0), model.mask))
        for model in self._with_null_information:
            entries.append(_Entry(Kind.NULL_SCORES, model.key, model.layout.regressors, model.mask))
            entries.append(_Entry(Kind.NULL_INFORMATION, model.key, pair(model.layout.regressors, 0), model.mask))
        places, start = {}, 0
        for entry in entries:
            places[entry.kind, entry.owner] = slice(start, start + entry.count)
            start += entry.count
        return places

    @staticmethod
    def _owner(kind: Kind, model: NullModel) -> Hashable:
        if kind == Kind.MASK:
            return model.mask
        return model.design.key if kind == Kind.COVARIATES else model.key

    def has(self, kind: Kind, model: NullModel) -> bool:
        return (kind, self._owner(kind, model)) in self._places

    def rows(self, kind: Kind, model: NullModel) -> slice:
        """Where the sums against the model's multipliers of this kind stand."""
        return self._places[kind, self._owner(kind, model)]

    def mask_row(self, model: NullModel) -> int:
        return self.rows(Kind.MASK, model).start

    def regressor_rows(self, model: NullModel) -> list[int]:
        """For a model of constant weight: the rows of its intercept and covariates."""
        covariates = self.rows(Kind.COVARIATES, model)
        return [self.mask_row(model), *range(covariates.start, covariates.stop)]

    @cached_property
    def count(self) -> int:
        return sum(entry.count for entry in self._entries)

    @cached_property
    def sets(self) -> int:
        return sum(entry.count for entry in self._sets)

    @cached_property
    def leading(self) -> int:
        return sum(entry.count for entry in self._leading)

    @cached_property
    def mask_of(self) -> np.ndarray:
        """For each multiplier, the mask outside which it is zero."""
        masks = [self._places[Kind.MASK, entry.mask].start for entry in self._entries]
        return np.repeat(masks, [entry.count for entry in self._entries])

    @cached_property
    def set_of(self) -> np.ndarray:
        """For each multiplier, the set about whose centre its sums are taken."""
        return np.concatenate([np.arange(self.sets), self.mask_of[self.sets :]])

    @cached_property
    def order(self) -> Sequence[str]:
        return [f"{kind}: rows {rows.start} to {rows.stop}" for (kind, _), rows in self._places.items()]

    @cached_property
    def identity(self) -> Sequence[object]:
        return self.order, [model.identity for model in (*self.models, *self.by_level)]

    @cached_property
    def _key(self) -> Hashable:
        return tuple(model.key for model in self.models), tuple(model.key for model in self.by_level), self.drops_gaps

    def values(self, band: Band) -> np.ndarray:
        """Multipliers × samples, and after them room for `gap_factors`, which costs no memory until it is used."""
        return band.share_with_strips(("multipliers", self._key), lambda: self._compute(band, short=False))

    @cached_property
    def with_factors(self) -> list[FactorRows]:
        """The multipliers that are made of a design with a factor."""
        found = {}
        for model in (model for model in self.models if model.design.factor is not None):
            if model.has_constant_weight:
                weights, rows = [self.mask_row(model)], self.rows(Kind.COVARIATES, model)
            else:
                weights = list(range(self.count)[self.rows(Kind.WEIGHTS, model)])
                rows = self.rows(Kind.WEIGHTED_COVARIATES, model)
            for weight, start in zip(weights, range(rows.start, rows.stop, model.design.width), strict=True):
                found[start] = FactorRows(model.design, weight, slice(start, start + model.design.width))
        return [found[start] for start in sorted(found)]

    def short_values(self, band: Band) -> np.ndarray:
        """`values`, but of each of `with_factors` only the first rows are written: for its other covariates."""
        if not self.with_factors:
            return self.values(band)
        return band.share_with_strips(("short multipliers", self._key), lambda: self._compute(band, short=True))

    def _compute(self, band: Band, short: bool) -> np.ndarray:
        def covariates(model: NullModel) -> np.ndarray:
            regressors = model.design.regressors(band)
            if short and isinstance(regressors, FactoredRegressors):
                return regressors.columns.others
            return regressors.matrix()

        room = sum(model.design.width for model in self._with_null_information)
        out = np.empty((self.gap_singles + room, band.count))
        for row, mask in enumerate(self.masks):
            out[row] = mask.used(band)
        for model in self.by_level:
            levels = np.arange(model.response.levels)[:, None]
            out[self.rows(Kind.LEVELS, model)] = model.mask.used(band) & (model.observed(band) == levels)
        for model in {model.design.key: model for model in self.models if model.has_constant_weight}.values():
            own = covariates(model)
            out[self.rows(Kind.COVARIATES, model)][: len(own)] = own
        for model in self.models:
            if model.has_constant_weight and not _has_sandwich(model):
                model.residuals(band, out[self.rows(Kind.RESIDUALS, model)])
            else:
                self._write_derivatives(model, band, covariates(model), out)
        return out

    def _write_derivatives(self, model: NullModel, band: Band, covariates: np.ndarray, out: np.ndarray) -> None:
        found = model.derivatives(band, expected=True)
        out[self.rows(Kind.RESIDUALS, model)] = found.residuals
        if self.has(Kind.WEIGHTS, model):
            out[self.rows(Kind.WEIGHTS, model)] = found.weights
            _write_products(found.weights, covariates, out[self.rows(Kind.WEIGHTED_COVARIATES, model)])
        if self.has(Kind.SHAPE_CROSS, model):
            out[self.rows(Kind.SHAPE_CROSS, model)] = found.shape_cross
        if _has_sandwich(model):
            first, second = np.tril_indices(model.predictors)
            out[self.rows(Kind.RESIDUAL_PRODUCTS, model)] = found.residuals[first] * found.residuals[second]
            _write_products(found.residuals, found.null_scores(), out[self.rows(Kind.RESIDUAL_SCORES, model)])

    @cached_property
    def gap_singles(self) -> int:
        """So many of the `gap_factors` are summed over a feature's gaps as they are."""
        return self.count + sum(len(model.statistic_means) for model in self._with_statistics)

    @cached_property
    def gap_pairs(self) -> np.ndarray:
        """The pairs of `gap_factors` whose products are summed after those."""
        pairs, first_covariate = [], self.gap_singles
        for model in self._with_cross_products:
            rows = [*self.regressor_rows(model), self.rows(Kind.RESIDUALS, model).start]
            pairs += _triangle(rows, rows)
        for model in self._with_null_information:
            regressors = [self.mask_row(model), *range(first_covariate, first_covariate + model.design.width)]
            first_covariate += model.design.width
            weighted = range(self.count)[self.rows(Kind.WEIGHTED_COVARIATES, model)]
            pairs += [(self.rows(Kind.RESIDUALS, model).start, regressor) for regressor in regressors]
            pairs += _triangle([self.rows(Kind.WEIGHTS, model).start, *weighted], regressors)
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    @property
    def gap_sums(self) -> int:
        return self.gap_singles + len(self.gap_pairs)

    def gap_factors(self, band: Band) -> np.ndarray:
        """`values`, with its room filled by the statistics, and then by the covariates that `gap_pairs` needs."""
        return band.share_with_strips(("gap factors", self._key), lambda: self._filled(band))

    def count_tables(self, band: Band) -> np.ndarray:
        """The first `gap_singles` of those, as the sums over counts take them."""
        singles = self.gap_factors(band)[: self.gap_singles]
        return band.share_with_strips(("count tables", self._key), lambda: counts.tables_of(singles))

    def _filled(self, band: Band) -> np.ndarray:
        values = self.values(band)
        for model in self._with_statistics:
            np.multiply(model.statistics(band), model.mask.used(band), out=values[self.rows(Kind.STATISTICS, model)])
        if covariates := [model.design.matrix(band) for model in self._with_null_information]:
            np.concatenate(covariates, out=values[self.gap_singles :])
        return values


def _triangle(first: Sequence[int], second: Sequence[int]) -> list[tuple[int, int]]:
    return [(first[a], second[b]) for a in range(len(first)) for b in range(a + 1)]


def _write_products(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Each vector of `first` times each of `second`, in that order. `out` may have room for a longer `second`."""
    np.multiply(first[:, None], second[None], out=out.reshape(len(first), -1, out.shape[1])[:, : len(second)])


def unique_models(models: Sequence[NullModel]) -> tuple[NullModel, ...]:
    return tuple({model.key: model for model in models}.values())
