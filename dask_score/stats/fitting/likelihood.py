"""An IRLS pass: the gain in log-likelihood, its gradient and its curvature, for many features at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dask_score.stats.families.base import BATCH, STRIDE
from dask_score.stats.kernels.compiled import has_contiguous_rows
from dask_score.stats.kernels.likelihood_sums import accumulate, copy_into, evaluate_rows, transpose_into
from dask_score.stats.model.model import Model
from dask_score.stats.steps import Band, Collector, SampleStep
from dask_score.stats.tiles import PANEL_CELLS, code_as, dense_pieces, is_sparse, numeric


@dataclass(frozen=True)
class Curvature:
    """One row for each feature. `gain` is ℓ less its value under the null model."""

    gain: np.ndarray
    gradient: np.ndarray  # × parameters
    matrix: np.ndarray  # × parameters × parameters: minus the Hessian
    quartic: np.ndarray  # × predictors: Σ|w|x⁴, which says how far a change of slope reaches

    def merge(self, later: Curvature) -> Curvature:
        return Curvature(
            self.gain + later.gain,
            self.gradient + later.gradient,
            self.matrix + later.matrix,
            self.quartic + later.quartic,
        )

    def take(self, rows: np.ndarray) -> Curvature:
        return Curvature(self.gain[rows], self.gradient[rows], self.matrix[rows], self.quartic[rows])

    def without_slopes(self) -> Curvature:
        size = self.gradient.shape[1] - self.quartic.shape[1]
        return Curvature(self.gain, self.gradient[:, :size], self.matrix[:, :size, :size], self.quartic[:, :0])


@cache
def _filled_entries(predictors: int, width: int, shapes: int) -> np.ndarray:
    """For each entry of the curvature, the flat index of the equal entry that the kernel fills."""
    shape = predictors * width
    size = shape + shapes + predictors
    index = np.arange(size)
    predictor = np.where(index < shape, index // width, np.maximum(index - shape - shapes, 0))
    regressor = np.where(index < shape, index % width, width)

    def position(choose: Any) -> np.ndarray:
        a, c = choose.outer(predictor, predictor), choose.outer(regressor, regressor)
        return np.where(c < width, a * width + c, shape + shapes + a)

    entries = position(np.maximum) * size + position(np.minimum)
    if shapes:
        entries[shape, :] = entries[:, shape] = shape * size + index
    return entries


class _Sums:
    """The arrays that the kernel adds to, and the arguments that do not change from call to call."""

    def __init__(self, model: Model, parameters: np.ndarray, scaling: np.ndarray, code: float, expected: bool) -> None:
        self.model, self.parameters, self.scaling, self.code, self.expected = model, parameters, scaling, code, expected
        features, size = parameters.shape
        self.out = tuple(np.zeros((features, *tail)) for tail in ((), (size,), (size * size,), (model.predictors,)))

    def add(
        self, part: slice, values: np.ndarray, runs: np.ndarray, samples: tuple[Any, ...], copies: Any = None
    ) -> None:
        """`samples` holds the terms, the covariates and the baseline."""
        copies = np.ones(len(runs)) if copies is None else copies
        fixed = (
            self.scaling[part],
            self.code,
            self.parameters[part],
            *samples,
            self.model.callback,
            int(self.expected),
        )
        accumulate(values, runs, copies, *fixed, *(array[part] for array in self.out))

    def add_pooled(self, part: slice, term_means: np.ndarray, counts: np.ndarray) -> None:
        """Add, for each feature, `counts` samples at which it is zero."""
        terms = np.ascontiguousarray(self.model.family.pool(term_means))
        design, baseline = np.empty((0, len(counts))), np.empty((1, len(counts)))
        evaluate_rows(terms, design, self.model.parameters, self.model.callback, 0, baseline)
        runs = _runs(0, np.arange(len(counts)), counts > 0)
        self.add(part, np.zeros(1), runs, (terms, design, baseline[0]), np.ascontiguousarray(counts, dtype=float))

    def summary(self) -> Curvature:
        gain, gradient, flat, quartic = self.out
        entries = _filled_entries(self.model.predictors, self.model.design.width + 1, self.model.family.shapes)
        return Curvature(gain, gradient, flat.take(entries, axis=1), quartic)


def _runs(value_starts: Any, sample_starts: Any, lengths: Any) -> np.ndarray:
    runs = np.empty((max(np.size(value_starts), np.size(sample_starts)), 3), dtype=np.int64)
    runs[:, 0], runs[:, 1], runs[:, 2] = value_starts, sample_starts, lengths
    return runs


def _null_sums(model: Model, parameters: np.ndarray, expected: bool) -> _Sums:
    with_slopes = np.hstack([parameters, np.zeros((len(parameters), model.predictors))])
    return _Sums(model, with_slopes, np.zeros((len(parameters), 3)), np.nan, expected)


def pooled_curvature(
    model: Model, parameters: np.ndarray, term_means: np.ndarray, counts: np.ndarray, expected: bool = False
) -> Curvature:
    """The curvature of null models (one a row) without a pass over the data, where the model is poolable."""
    sums = _null_sums(model, parameters, expected)
    sums.add_pooled(slice(None), term_means, counts)
    return sums.summary().without_slopes()


@dataclass(frozen=True)
class NullStep(SampleStep):
    """The curvature of one null model; its gain is the log-likelihood itself."""

    model: Model
    expected: bool = False

    def summarise(self, band: Band) -> Curvature:
        model = self.model
        sums = _null_sums(model, model.parameters[None], self.expected)
        zeros = band.remember(("zeros", model.design.required), lambda: np.where(model.design.used(band), 0.0, np.nan))
        sums.add(slice(None), zeros, _runs(0, 0, band.count), (model.terms(band), model.design.matrix(band), zeros))
        return sums.summary().without_slopes()


@dataclass(frozen=True)
class LikelihoodStep:
    """The curvature of each active feature's model at its own parameters."""

    label: str
    model: Model
    strip_width: int
    active: np.ndarray  # ascending columns of the strip
    parameters: np.ndarray
    scaling: np.ndarray  # centre, 1/scale and the value that fills a gap
    code: float  # the value that means missing, or NaN
    expected: bool = False

    @property
    def wanted(self) -> np.ndarray:
        wanted = np.zeros(self.strip_width, dtype=bool)
        wanted[self.active] = True
        return wanted

    def start(self, band: Band) -> Collector:
        return _LikelihoodCollector(self, band)


class _LikelihoodCollector:
    def __init__(self, step: LikelihoodStep, band: Band) -> None:
        self.step = step
        self.sums = _Sums(step.model, step.parameters, step.scaling, step.code, step.expected)
        self.samples = (step.model.terms(band), step.model.design.matrix(band), step.model.baseline(band))

    def summary(self) -> Curvature:
        return self.sums.summary()

    def add(self, values: Any, offset: int) -> None:
        first, last = np.searchsorted(self.step.active, [offset, offset + values.shape[1]])
        columns = self.step.active[first:last] - offset
        if not len(columns):
            return
        self.sums.code = code_as(values.dtype, self.step.code)
        if not is_sparse(values):
            self._add_dense(numeric(values), columns, first)
        elif self.step.model.poolable and self.step.code != 0:
            self._add_sparse(values.tocsc()[:, columns], slice(first, last))
        else:
            for start, dense in dense_pieces(values, columns):
                self._add_dense(numeric(dense), np.arange(dense.shape[1]), first + start)

    def _add_dense(self, values: np.ndarray, columns: np.ndarray, first: int) -> None:
        """Go through the tile in panels that stay in cache, each laid out feature by feature."""
        by_rows = has_contiguous_rows(values)
        # A panel is wide where rows are contiguous and tall otherwise, so that reading it is sequential.
        height = min(len(values), max(BATCH, PANEL_CELLS // len(columns) // BATCH * BATCH) if by_rows else 8 * BATCH)
        width = min(len(columns), PANEL_CELLS // height)
        stride = height + STRIDE - BATCH
        panel = np.empty(width * stride)
        for start in range(0, len(columns), width):
            chosen = columns[start : start + width]
            lines = panel[: len(chosen) * stride].reshape(len(chosen), stride)
            runs = _runs(np.arange(len(chosen)) * stride, 0, 0)
            for row in range(0, len(values), height):
                piece = values[row : row + height]
                if by_rows:
                    transpose_into(piece, chosen, lines)
                else:
                    copy_into(piece.T, chosen, lines)
                runs[:, 1:] = row, len(piece)
                self.sums.add(slice(first + start, first + start + len(chosen)), panel, runs, self.samples)

    def _add_sparse(self, matrix: Any, part: slice) -> None:
        """The stored values one by one, and each feature's zeros as one pooled sample."""
        terms, _, baseline = self.samples
        starts, rows = matrix.indptr[:-1], matrix.indices
        stored = (terms.take(rows, axis=1), np.empty((0, len(rows))), baseline[rows])
        self.sums.add(part, matrix.data.astype(float), _runs(starts, starts, np.diff(matrix.indptr)), stored)

        used = ~np.isnan(baseline)
        lines = np.vstack([used, terms * used])
        pattern = type(matrix)((np.ones(len(rows)), rows, matrix.indptr), shape=matrix.shape)
        at_zero = lines.sum(axis=1)[:, None] - (pattern.T @ lines.T).T
        self.sums.add_pooled(part, at_zero[1:] / np.maximum(at_zero[0], 1), at_zero[0])
