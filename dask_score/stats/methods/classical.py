"""Pearson's correlation and Welch's tests, which the one pass gives in closed form."""

from __future__ import annotations

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.methods.lrt import unexplained_share
from dask_score.stats.methods.score import Score
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.features import Features
from dask_score.stats.onepass.multipliers import Kind
from dask_score.stats.outcome import Outcome, Status, marked


def pearson_test(score: Score) -> Outcome:
    """Z = atanh(r) √(n − 3 − k) against t, with r partial on k covariates."""
    left = unexplained_share(score.statistic, score.view.used)
    df_resid = score.view.used - 3 - score.rank
    size = np.sqrt(np.minimum(score.statistic / score.view.used, 1.0))
    z = np.copysign(np.log1p(2 * size * (1 + size) / left) / 2 * np.sqrt(df_resid), score.slope)
    return Outcome.of(
        score.view.observed,
        marked(score.status, df_resid < 1, Status.TOO_FEW),
        statistic=z,
        df=1.0,
        df_resid=df_resid,
        estimate=np.copysign(size, z),
        std_error=np.sqrt(left / (df_resid + 1)),
        neg_log10_p=pvalues.fisher(z * z, 1.0, df_resid),
    )


def welch_test(model: NullModel, features: Features) -> Outcome:
    """For two levels, t = (x̄₁ − x̄₀)/√(s₀²/n₀ + s₁²/n₁) with Satterthwaite's degrees of freedom; for more, Welch's F."""
    view, sums = features.view(model), features.standardised
    levels, whole = features.multipliers.rows(Kind.LEVELS, model), features.multipliers.mask_row(model)
    scale = view.scaling.scale
    counts = sums.counts[levels]
    present = counts > 0
    # Levels × features, in the feature's standard deviations.
    means = np.where(present, (sums.centre[levels] - sums.centre[whole] + sums.offset[levels]) / scale, 0.0)
    errors = (sums.deviation[levels] / scale) ** 2 / (counts - 1)
    status = marked(view.status, (counts == 1).any(axis=0) | (present.sum(axis=0) < 2), Status.TOO_FEW)

    estimates: dict[str, np.ndarray] = {}
    if model.predictors == 1:
        status = marked(status, ~errors.any(axis=0), Status.SEPARATED)
        errors = np.where(errors.any(axis=0), errors, np.finfo(float).eps / (counts - 1))
        difference, error = means[1] - means[0], errors.sum(axis=0)
        statistic, df = difference / np.sqrt(error), np.ones(len(error))
        square, df_resid = statistic**2, 1 / ((errors / error) ** 2 / (counts - 1)).sum(axis=0)
        estimates = {"estimate": difference * scale, "std_error": np.sqrt(error) * scale}
    else:
        # A level at which the feature is constant has infinite weight; a large one gives the limit.
        exact = present & (errors == 0)
        apart = np.where(exact, means, -np.inf).max(axis=0) - np.where(exact, means, np.inf).min(axis=0) > 1e-9
        status = marked(status, apart, Status.SEPARATED)
        weights = np.where(present, 1 / np.where(exact, 1e-14 / counts, errors), 0.0)
        shares, df = weights / weights.sum(axis=0), present.sum(axis=0) - 1.0
        between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0) / df
        imbalance = np.where(present, (1 - shares) ** 2 / (counts - 1), 0.0).sum(axis=0) / (df * (df + 2))
        square = statistic = between / (1 + 2 * (df - 1) * imbalance)
        df_resid = 1 / (3 * imbalance)
    tail = pvalues.fisher(square, df, df_resid)
    return Outcome.of(
        view.observed, status, statistic=statistic, df=df, df_resid=df_resid, neg_log10_p=tail, **estimates
    )
