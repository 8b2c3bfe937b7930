"""Which lines the one pass sums each feature against. Responses and tests share every line that they can."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_score.stats.model.design import Design
from dask_score.stats.model.model import NullModel
from dask_score.stats.steps import Band

# A line is named by its kind and what it belongs to:
#   ("group", required)          the samples that a design uses
#   ("level", model, level)      those of them at one level of a categorical response
#   ("weight", model, pair)      the information weight of a pair of predictors, or of the predictor and the shape
#   ("residual", model, a)       ∂ℓ/∂η of one predictor
#   ("covariate", required, c)   a covariate; it serves every model whose weight is constant
#   ("cross", model, pair, c)    a weight times a covariate
Key = tuple[object, ...]


@dataclass(frozen=True)
class Lines:
    models: tuple[NullModel, ...]
    by_level: tuple[NullModel, ...]  # models whose levels are groups of their own, for Welch's test

    @cached_property
    def _layout(self) -> tuple[dict[Key, Key], int, int]:
        """Each line's group, in the lines' order; the number of groups; the number of leading lines."""
        groups: list[Key] = [("group", design.required) for design in self.designs]
        groups += [("level", model.key, level) for model in self.by_level for level in range(model.predictors + 1)]
        leading: dict[Key, Key] = {key: key for key in groups}
        others: dict[Key, Key] = {}
        for model in self.models:
            required, covariates = model.design.required, range(model.design.width)
            group, pairs = ("group", required), model.predictors * (model.predictors + 1) // 2
            others |= {("residual", model.key, a): group for a in range(model.predictors)}
            if model.has_constant_weight:
                others |= {("covariate", required, c): group for c in covariates}
                continue
            leading |= {("weight", model.key, pair): group for pair in range(pairs)}
            others |= {("cross", model.key, pair, c): group for pair in range(pairs) for c in covariates}
            if model.information[0, -1] and model.family.shapes:
                others["weight", model.key, 1] = group
        return leading | others, len(groups), len(leading)

    @cached_property
    def designs(self) -> list[Design]:
        designs = [model.design for model in (*self.models, *self.by_level)]
        return list({design.required: design for design in reversed(designs)}.values())

    @cached_property
    def index(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self._layout[0])}

    @cached_property
    def group_of(self) -> np.ndarray:
        return np.array([self.index[group] for group in self._layout[0].values()])

    @cached_property
    def parents(self) -> list[int]:
        """For each group, the design's group that it is a part of, or is."""
        levels = [self.index["group", model.design.required] for model in self.by_level for _ in model.level_counts]
        return [*range(len(self.designs)), *levels]

    @property
    def groups(self) -> int:
        return self._layout[1]

    @property
    def leading(self) -> int:
        return self._layout[2]

    def values(self, band: Band) -> np.ndarray:
        """Lines × samples, and after them room for `gap_factors`, which costs no memory until it is used."""
        index, terms = self.index, sum(len(model.term_means) for model in self._pooled)
        out = np.empty((len(index) + terms, band.count))
        for design in self.designs:
            out[index["group", design.required]] = design.used(band)
            if ("covariate", design.required, 0) in index:
                first = index["covariate", design.required, 0]
                out[first : first + design.width] = design.matrix(band)
        for model in self.by_level:
            for level in range(model.predictors + 1):
                out[index["level", model.key, level]] = model.design.used(band) & (
                    band.read(model.response.name) == level
                )
        for model in self.models:
            first = index["residual", model.key, 0]
            model.residuals(band, out[first : first + model.predictors])
            for pair, weight in enumerate([] if model.has_constant_weight else model.weights(band)):
                if ("weight", model.key, pair) in index:
                    out[index["weight", model.key, pair]] = weight
                if ("cross", model.key, pair, 0) in index:
                    first = index["cross", model.key, pair, 0]
                    np.multiply(model.design.matrix(band), weight, out=out[first : first + model.design.width])
        return out

    def regression_lines(self, model: NullModel) -> list[int]:
        """For a model of constant weight: the lines of its intercept and covariates."""
        required = model.design.required
        return [
            self.index["group", required],
            *(self.index["covariate", required, c] for c in range(model.design.width)),
        ]

    @cached_property
    def _pooled(self) -> list[NullModel]:
        return [model for model in self.models if model.poolable or model.family.categorical]

    @cached_property
    def gap_sums(self) -> tuple[np.ndarray, dict[Key, slice]]:
        """The pairs of `gap_factors` whose products are summed over a feature's gaps, and where each model's stand.

        After the lines themselves come the sums that give a refitted null model without another pass: the terms
        ("terms", model), and the lower triangle of the cross-products of a least-squares model ("products", model).
        """
        pairs = [(line, -1) for line in range(len(self.index))]
        places: dict[Key, slice] = {}
        for model in self._pooled:
            places["terms", model.key] = place = slice(len(pairs), len(pairs) + len(model.term_means))
            pairs += [(factor, -1) for factor in range(place.start, place.stop)]
        for model in self.models:
            if model.family.least_squares:
                lines = [*self.regression_lines(model), self.index["residual", model.key, 0]]
                products = [(lines[a], lines[b]) for a, b in zip(*np.tril_indices(len(lines)), strict=True)]
                places["products", model.key] = slice(len(pairs), len(pairs) + len(products))
                pairs += products
        return np.array(pairs, dtype=np.int64), places

    def gap_factors(self, band: Band, values: np.ndarray) -> np.ndarray:
        """The result of `values`, with the terms written into its room."""
        for model in self._pooled:
            np.multiply(model.terms(band), model.design.used(band), out=values[self.gap_sums[1]["terms", model.key]])
        return values


def unique_models(models: Sequence[NullModel]) -> tuple[NullModel, ...]:
    return tuple({model.key: model for model in models}.values())
