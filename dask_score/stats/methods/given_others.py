"""Tests and estimates of the features that are in a model, for the backward step of a search and for its table.

They are covariates of one design. The model without one of them is that design's, held to a subspace, so all these
fits share their passes and read no features.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.fitting.newton import Ascent, Ending, Floor, maximise
from dask_score.stats.fitting.objectives import NULL_TOLERANCE, NullLikelihood
from dask_score.stats.fitting.points import Point, Strip
from dask_score.stats.fitting.scores import score_products
from dask_score.stats.kernels.elimination import direction
from dask_score.stats.methods.robust import f_test
from dask_score.stats.model.model import NullModel
from dask_score.stats.steps import Program, together


@dataclass(frozen=True)
class GivenOthers:
    statistic: float
    df: float
    neg_log10_p: float  # NaN if the model without it has no fit


@dataclass(frozen=True)
class Estimates:
    """For each of the design's covariates, in the units of the input. NaN where there are several predictors."""

    estimate: np.ndarray
    std_error: np.ndarray


class _Restricted(NullLikelihood):
    """The model with its parameters confined to the span of these orthonormal columns, the shapes last."""

    def __init__(self, model: NullModel, basis: np.ndarray) -> None:
        super().__init__(model)
        self.basis = basis
        if self.floor is not None:
            self.floor = Floor(basis.shape[1] - model.layout.shape_count, self.floor.bound)

    def evaluate(self, rows: np.ndarray, parameters: np.ndarray, expected: bool = False) -> Program[Curvature]:
        found = yield from super().evaluate(rows, parameters @ self.basis.T, expected)
        return Curvature(
            found.gain, found.gradient @ self.basis, self.basis.T @ found.matrix @ self.basis, found.quartic
        )


def _bases(model: NullModel, covariates: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The directions in which these covariates' slopes stay 0, and the rest, as columns of parameters."""
    layout, count = model.layout, len(covariates)
    rotation = np.linalg.qr(model.design.whitening[:, covariates], mode="complete").Q
    whole = np.eye(layout.null_size)
    is_tested = np.zeros(layout.null_size, dtype=bool)
    for intercept in layout.intercepts:
        own = slice(intercept + 1, intercept + layout.regressors)
        whole[own, own] = rotation
        is_tested[own.start : own.start + count] = True
    return whole[:, ~is_tested], whole[:, is_tested]


def _test(model: NullModel, column: str) -> Program[GivenOthers]:
    covariates = [index for index, covariate in enumerate(model.design.covariates) if covariate.column == column]
    if not covariates:  # the others explain it
        return GivenOthers(0.0, 0.0, 0.0)
    null, tested = _bases(model, covariates)
    # The start is the peak, within the subspace, of the quadratic about the full fit.
    pull = model.inverse_information @ tested
    start = model.parameters - pull @ np.linalg.lstsq(tested.T @ pull, tested.T @ model.parameters)[0]
    if model.unbounded:  # about a limit there is no such quadratic
        start[:] = 0.0
    start[model.layout.shapes] = model.parameters[model.layout.shapes]
    fit = yield from maximise(_Restricted(model, null), Ascent.at((start @ null)[None]), NULL_TOLERANCE)
    if fit.ending[0] == Ending.FAILED:
        return GivenOthers(np.nan, tested.shape[1], np.nan)

    size, df, basis = null.shape[1], tested.shape[1], np.hstack([null, tested])
    parameters = null @ fit.parameters[0]
    found = yield from _Restricted(model, basis).evaluate(np.arange(1), (parameters @ basis)[None], expected=True)
    statistic = direction(found.matrix, found.gradient).gains[0, size:].sum()
    if not model.samples.robust:
        return GivenOthers(statistic, df, pvalues.chi_square(np.array([statistic]), df)[0])
    information = found.matrix[0]
    regression = np.linalg.lstsq(information[:size, :size], information[:size, size:], rcond=1e-12)[0].T
    point = Point(parameters, contrast=tested.T - regression @ null.T)
    (products,) = yield from score_products(model, Strip(), [point])
    sandwich = direction(products.matrix[None], found.gradient[:, size:]).gains.sum()
    columns = f_test(sandwich, statistic / products.dispersion, float(df), float(products.groups))
    return GivenOthers(columns["statistic"][0], df, columns["neg_log10_p"][0])


def tests_given_others(model: NullModel, columns: Collection[str]) -> Program[list[GivenOthers]]:
    """The score test of each of these columns' covariates, against the model with all the others."""
    return together([_test(model, column) for column in columns])


def joint_estimates(model: NullModel) -> Program[Estimates]:
    """The variance is the inverse of the observed information; or if robust, the larger of I⁻¹BI⁻¹ and φI⁻¹."""
    layout = model.layout
    if layout.predictors > 1:
        return Estimates(*np.full((2, model.design.width), np.nan))
    to_input = np.zeros((model.design.width, layout.null_size))
    to_input[:, layout.coefficients] = model.design.unscaling[1:] * model.response.unit

    def variances(covariance: np.ndarray) -> np.ndarray:
        return np.einsum("ap,pq,aq->a", to_input, covariance, to_input)

    if model.score_products is not None:
        inverse = model.inverse_information
        variance = np.maximum(
            variances(inverse @ model.score_products @ inverse), model.dispersion * variances(inverse)
        )
    else:
        (observed,) = (yield from NullLikelihood(model).evaluate(np.arange(1), model.parameters[None])).matrix
        is_free = np.ones(layout.null_size, dtype=bool)
        is_free[layout.shapes] = model.parameters[layout.shapes] > model.family.shape_floor
        covariance = np.zeros(observed.shape)
        covariance[np.ix_(is_free, is_free)] = np.linalg.pinv(observed[np.ix_(is_free, is_free)], 1e-13, hermitian=True)
        variance = variances(covariance)
    return Estimates(to_input @ model.parameters, np.sqrt(variance))
