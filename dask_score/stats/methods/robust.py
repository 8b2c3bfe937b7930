"""The score test with robust variance.

Each sample's efficient score is e = s_T − A sₙ. B sums the outer products of its totals within the G groups, and

    S² = min(U′B⁻¹U, U′V⁻¹U/φ),    F = (G − q)/q · S²/(G − S²)    on q and G − q degrees of freedom.

The sandwich alone is far too liberal where few samples carry a feature, and the scaled test where the variance
depends on it. F undoes the bound G of the sandwich statistic.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting.objectives import RefitLikelihood
from dask_score.stats.fitting.scores import score_products
from dask_score.stats.kernels.elimination import direction
from dask_score.stats.methods.score import Score
from dask_score.stats.onepass.column_sums import Products
from dask_score.stats.onepass.features import Features
from dask_score.stats.onepass.within_groups import GroupSums
from dask_score.stats.outcome import Outcome, Status, marked
from dask_score.stats.steps import Program

Values = np.ndarray | float


def f_test(sandwich: Values, scaled: Values, df: Values, groups: Values) -> dict[str, np.ndarray]:
    """The columns of the result, from U′B⁻¹U and U′V⁻¹U/φ. They are NaN where there are no more groups than slopes."""
    statistic = np.atleast_1d(np.minimum(np.minimum(sandwich, scaled), np.multiply(groups, 1 - 1e-15)))
    df, df_resid = np.broadcast_arrays(df, np.subtract(groups, df), statistic)[:2]
    ratio = np.where(df_resid > 0, df_resid / df * statistic / (groups - statistic), np.nan)
    return {"statistic": ratio, "df": df, "df_resid": df_resid, "neg_log10_p": pvalues.fisher(ratio, df, df_resid)}


def _sandwich(scores: Products, regression: np.ndarray, null_products: np.ndarray) -> np.ndarray:
    """B = Σ s_T s_T′ − Σ s_T sₙ′A′ − A Σ sₙ s_T′ + A (Σ sₙsₙ′) A′, as (m, P, P)."""
    halves = np.einsum("jap,jbp->jab", scores.cross - regression @ null_products / 2, regression)
    return scores.own - halves - halves.transpose(0, 2, 1)


def _sandwich_of_groups(score: Score, found: GroupSums) -> np.ndarray:
    features = found.standardised(score.view.scaling)
    sums, factor = features.sums, features.factor[:, None, None]
    own = np.array([[np.einsum("gj,gj->j", first, second) for second in sums] for first in sums]).transpose(2, 0, 1)
    cross = np.stack([one.T @ found.null for one in sums], axis=1)
    # A feature's centre times the residual is a multiple of the intercept's score, so A takes it in.
    regression = score.regression.copy()
    regression[:, np.arange(len(sums)), score.layout.intercepts] += features.centre[:, None]
    return _sandwich(Products(own * factor * factor, cross * factor), regression, found.null.T @ found.null)


def robust_test(score: Score, features: Features, within_groups: GroupSums | None) -> Program[Outcome]:
    model, count = score.model, len(score.status)
    assert model.score_products is not None
    if within_groups is None:
        sandwich = _sandwich(features.sums.score_products(model), score.regression, model.score_products)
    else:
        sandwich = _sandwich_of_groups(score, within_groups)
    groups, dispersion = np.full(count, float(model.group_count)), np.full(count, model.dispersion)

    gapped = np.flatnonzero(score.has_gaps & (score.status == Status.OK))
    if len(gapped):
        own = RefitLikelihood("refit", model, score.view.scaling, gapped)
        points = own.points(np.arange(len(gapped)), score.layout.with_zero_slopes(score.null[gapped]))
        contrasts = (np.hstack([-regression, np.eye(model.predictors)]) for regression in score.regression[gapped])
        points = [replace(point, contrast=contrast) for point, contrast in zip(points, contrasts, strict=True)]
        for column, found in zip(gapped, (yield from score_products(model, own.strip, points)), strict=True):
            sandwich[column], groups[column], dispersion[column] = found.matrix, found.groups, found.dispersion

    statistic = direction(sandwich, score.score).gains.sum(axis=1)
    for column in np.flatnonzero((score.df < model.predictors) & (score.status == Status.OK)):
        # Its gaps took a level of the response, along which U and B are both rounding.
        values, vectors = np.linalg.eigh(sandwich[column])
        kept = slice(model.predictors - int(score.df[column]), None)
        statistic[column] = (np.square(score.score[column] @ vectors) / values)[kept].sum()
    columns = f_test(statistic, score.statistic / dispersion, score.df, groups)
    variance = np.maximum(sandwich[:, 0, 0], dispersion * score.information)
    slope = score.slope_columns(score.slope, score.information**2 / variance)
    status = marked(score.status, groups <= score.df, Status.TOO_FEW)
    return Outcome.of(score.view.observed, status, **columns, **slope)
