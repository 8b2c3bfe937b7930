"""The log-likelihoods that the solver maximises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_score.stats.fitting.curvature import Curvature, LevelCurvature
from dask_score.stats.fitting.likelihood import LikelihoodStep, NullStep, pooled_curvature
from dask_score.stats.fitting.near_null import NearNull
from dask_score.stats.fitting.newton import Floor, Objective
from dask_score.stats.fitting.points import CurvatureStep, Point, Strip, dense, level_curvature
from dask_score.stats.fitting.risk_sets import partial_likelihoods
from dask_score.stats.kernels.workspace import CENTRE, INVERSE_SCALE
from dask_score.stats.model.model import Model, NullModel
from dask_score.stats.model.tested import Indicators, Number, Scaling
from dask_score.stats.steps import Program, summary_of, together, without_a_pass

NULL_TOLERANCE = 1e-7  # the last Newton step squares it


def curvatures_at(model: Model, strip: Strip, points: Sequence[Point], expected: bool) -> Program[list[LevelCurvature]]:
    """For any family, and any tested columns. Gains are over the model's own ℓ, once it is fitted."""
    if not model.family.has_risk_sets:
        found = yield from CurvatureStep(model, strip, points, expected).sums()
        return [level_curvature(sums, model.layout) for sums in found]
    baseline = model.log_likelihood if isinstance(model, NullModel) else 0.0
    partial = yield from partial_likelihoods(model, strip, points)
    return [replace(own.curvature, gain=own.curvature.gain - baseline) for own in partial]


class _OfModel(Objective):
    def __init__(self, model: Model) -> None:
        self.model = model
        if np.isfinite(model.family.shape_floor):
            self.floor = Floor(model.layout.shapes.start, model.family.shape_floor)


class NullLikelihood(_OfModel):
    """The null model, by passes over the samples."""

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> Program[Curvature]:
        if not self.model.family.has_risk_sets and self.model.design.factor is None:
            return (yield from summary_of(NullStep(self.model, parameters, expected)))
        found = yield from curvatures_at(self.model, Strip(), [Point(own) for own in parameters], expected)
        return Curvature.join([dense(own) for own in found])


class PooledLikelihood(_OfModel):
    """Null models for sets of samples of which only the count and the mean statistics (statistics × sets) are known."""

    def __init__(self, model: Model, means: np.ndarray, counts: np.ndarray) -> None:
        super().__init__(model)
        self.means, self.counts = means, counts

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> Program[Curvature]:
        return without_a_pass(
            pooled_curvature(self.model, parameters, self.means[:, rows], self.counts[rows], expected)
        )


class FeatureLikelihood(_OfModel):
    """The model with one numeric feature added, for some columns of a strip."""

    def __init__(
        self, label: str, model: Model, scaling: Scaling, columns: np.ndarray, near: NearNull | None = None
    ) -> None:
        super().__init__(model)
        self.near = near
        self.strip, self.columns = Strip(label, len(scaling.centre), scaling.code), columns
        self.scaling = np.column_stack([scaling.centre[columns], 1 / scaling.scale[columns], scaling.fill[columns]])

    def points(self, rows: np.ndarray, parameters: np.ndarray) -> list[Point]:
        tested = [
            Number(centre, 1 / inverse_scale, fill) for centre, inverse_scale, fill in self.scaling[rows].tolist()
        ]
        return [Point(*own) for own in zip(parameters, tested, self.columns[rows].tolist(), strict=True)]

    def curvature(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> Program[Curvature]:
        """With all parameters, the slopes too. Features near the null model take the cheaper pass."""
        if self.near is None or not (near := self.near.is_near[rows]).any():
            return (yield from self._by_full_pass(rows, parameters, expected))
        found, own = Curvature.zeros(len(rows), parameters.shape[1], slopes=1), rows[near]
        passes = [self.near.curvature(self.strip, own, self.columns[own], parameters[near], self.scaling[own])]
        if not near.all():
            passes.append(self._by_full_pass(rows[~near], parameters[~near], expected))
        for chosen, piece in zip((near, ~near), (yield from together(passes)), strict=False):
            found.put(chosen, piece)
        if (strayed := near & ~self.near.is_near[rows]).any():
            found.put(strayed, (yield from self._by_full_pass(rows[strayed], parameters[strayed], expected)))
        return found

    def _by_full_pass(self, rows: np.ndarray, parameters: np.ndarray, expected: bool) -> Program[Curvature]:
        model, strip = self.model, self.strip
        if model.family.has_risk_sets:
            found = yield from curvatures_at(model, strip, self.points(rows, parameters), expected)
            return Curvature.join([dense(own) for own in found])
        features = self.columns[rows], parameters, self.scaling[rows]
        return (yield from summary_of(LikelihoodStep(strip.label, model, strip.width, *features, strip.code, expected)))


class SlopeLikelihood(FeatureLikelihood):
    """The alternative model of the likelihood-ratio test."""

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        return self.curvature(rows, parameters)

    def recentre(self, rows: np.ndarray, curvature: Curvature, *vectors: np.ndarray) -> None:
        """Centre each feature where its curvature now lies: with an outlier or a sharp boundary, far from its mean."""
        layout = self.model.layout.testing(1)
        intercepts, slopes = layout.intercepts, np.arange(layout.null_size, layout.size)
        total = curvature.matrix[:, intercepts, intercepts].sum(axis=1)
        mean = curvature.matrix[:, slopes, intercepts].sum(axis=1) / total
        mean_square = curvature.matrix[:, slopes, slopes].sum(axis=1) / total
        # Where ℓ is not concave, weights of both signs give no mean worth having.
        mean = np.where(np.isfinite(mean) & (mean * mean <= 1.001 * mean_square), mean, 0.0)
        old, inverse_scale = self.scaling[rows, CENTRE], self.scaling[rows, INVERSE_SCALE]
        self.scaling[rows, CENTRE] = new = old + mean / inverse_scale
        if self.near is not None:
            self.near.regression[rows, 0] -= (new - old) * inverse_scale
        for vector in vectors:
            vector[:, intercepts] += vector[:, slopes] * ((new - old) * inverse_scale)[:, None]


class RefitLikelihood(FeatureLikelihood):
    """The null model on the samples at which a feature is observed."""

    def __init__(
        self, label: str, model: Model, scaling: Scaling, columns: np.ndarray, near: NearNull | None = None
    ) -> None:
        super().__init__(label, model, scaling, columns, near)
        self._last_point = np.zeros((len(columns), model.layout.null_size))
        self._last: Curvature | None = None

    def at_null(self, rows: np.ndarray, null: np.ndarray, expected: bool) -> Program[Curvature]:
        return self.curvature(rows, self.model.layout.testing(1).with_zero_slopes(null), expected)

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        found = yield from self.at_null(rows, parameters, expected=False)
        self._last = self._last or Curvature.zeros(len(self.columns), found.gradient.shape[1], found.slope_count)
        self._last.put(rows, found)
        self._last_point[rows] = parameters
        return found.without_slopes()

    def at_fit(self, null: np.ndarray, tolerance: float) -> Program[Curvature]:
        """The score and the information for the test. They may follow from the solver's last pass."""
        family, found, moved = self.model.family, self._last, null - self._last_point
        assert found is not None
        found.gradient[:] -= np.einsum("jab,jb->ja", found.matrix[:, :, self.model.layout.null], moved)
        is_the_same_information = family.is_canonical or family.observed_information
        rows = np.flatnonzero(~(np.abs(moved).max(axis=1) <= tolerance) | (not is_the_same_information))
        if len(rows):
            found.put(rows, (yield from self.at_null(rows, null[rows], expected=True)))
        return found


class LevelLikelihood(_OfModel):
    """The model with one categorical feature added."""

    def __init__(self, model: Model, strip: Strip, column: int, tested: Indicators, aliased: np.ndarray) -> None:
        super().__init__(model)
        self.strip, self.column, self.tested, self.aliased = strip, column, tested, aliased

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray) -> Program[Curvature]:
        point = Point(parameters[0], self.tested, self.column)
        (found,) = yield from curvatures_at(self.model, self.strip, [point], expected=False)
        return replace(found, aliased=self.aliased)
