"""Rao's score test of numeric features, S² = U′V⁻¹U with V = I_TT − A I_nT and A = I_Tn I_nn⁻¹."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats import pvalues
from dask_score.stats.fitting.curvature import ALIASED
from dask_score.stats.fitting.risk_sets import less_risk_set_means
from dask_score.stats.kernels.elimination import direction
from dask_score.stats.model.model import NullModel
from dask_score.stats.model.parameters import ParameterLayout
from dask_score.stats.onepass.column_sums import Products
from dask_score.stats.onepass.features import Features, FeatureView
from dask_score.stats.onepass.within_groups import GroupSums
from dask_score.stats.outcome import Outcome, Status, marked

# A feature of whose variance the covariates leave less than this share is collinear. That takes in a copy of a
# covariate rounded to float32, and above it V keeps six digits.
COLLINEAR = ALIASED


@dataclass(frozen=True)
class Score:
    """One row for each feature of a strip, in standardised units. The other tests of a model start from it."""

    model: NullModel
    view: FeatureView
    status: np.ndarray
    statistic: np.ndarray  # S²
    df: np.ndarray
    rank: np.ndarray  # of the covariates, on the feature's samples
    score: np.ndarray  # U: × predictors
    regression: np.ndarray  # A: × predictors × null parameters
    information: np.ndarray  # V, where there is one predictor
    null: np.ndarray  # the null model's parameters, refitted if the feature has gaps
    null_gain: np.ndarray  # what that refit gained in ℓ
    step: np.ndarray  # from there to the one-step estimate of all parameters

    @property
    def layout(self) -> ParameterLayout:
        return self.model.layout.testing(1)

    @property
    def slope(self) -> np.ndarray:
        """U/V, where there is one predictor."""
        return self.step[:, self.layout.slope]

    @property
    def has_gaps(self) -> np.ndarray:
        return self.view.used < self.model.count

    def slope_columns(self, slope: np.ndarray, information: np.ndarray) -> dict[str, np.ndarray]:
        """`estimate` and `std_error` in the units of the input."""
        if self.model.predictors > 1:
            return {}
        unit = self.model.response.unit / self.view.scaling.scale
        return {"estimate": slope * unit, "std_error": unit / np.sqrt(information)}

    def outcome(self) -> Outcome:
        tail = pvalues.chi_square(self.statistic, self.df)
        slope = self.slope_columns(self.slope, self.information)
        return Outcome.of(
            self.view.observed, self.status, statistic=self.statistic, df=self.df, neg_log10_p=tail, **slope
        )


def regression_on_null(model: NullModel, information: Products) -> np.ndarray:
    """A = I_Tn I_nn⁻¹, as (m, P, null parameters)."""
    cross = information.cross
    return (cross.reshape(-1, cross.shape[2]) @ model.inverse_information).reshape(cross.shape)


def _variance(information: Products, regression: np.ndarray) -> np.ndarray:
    return information.own - np.einsum("jap,jbp->jab", information.cross, regression)


def has_concave_fallback(model: NullModel) -> bool:
    """Weibull's ℓ is concave in kη and k, but not in η and log k, where a very strong feature can have V ≤ 0.

    In those other parameters its cross term with the shape lacks −U.
    """
    return model.family.observed_information and model.layout.shape_count > 0


def against_shared_null(model: NullModel, features: Features, within_groups: GroupSums | None) -> Score:
    """Right for the features without gaps; `refit.py` then mends the others."""
    view, score, information = features.view(model), features.sums.score(model), features.sums.information(model)
    if within_groups is not None and model.family.has_risk_sets:
        information = less_risk_set_means(information, within_groups, within_groups.standardised(view.scaling))
    regression = regression_on_null(model, information)
    variance = _variance(information, regression)
    if has_concave_fallback(model):
        information.cross[:, 0, model.layout.shapes] += score * (variance[:, 0] <= 0)
        regression = regression_on_null(model, information)
        variance = _variance(information, regression)

    newton, count = direction(variance, score), len(score)
    collinear = newton.pivots[:, 0] <= COLLINEAR * features.sums.own_information(model)
    return Score(
        model,
        view,
        status=marked(view.status, collinear, Status.COLLINEAR),
        statistic=newton.gains.sum(axis=1),
        df=np.full(count, float(model.predictors)),
        rank=np.full(count, float(model.design.width)),
        score=score.copy(),
        regression=regression,
        information=newton.pivots[:, -1],
        null=np.tile(model.parameters, (count, 1)),
        null_gain=np.zeros(count),
        step=np.hstack([-np.einsum("jap,ja->jp", regression, newton.step), newton.step]),
    )


def floats_for_each_feature(model: NullModel) -> int:
    """The fields of a `Score`, and the cross terms that they come from."""
    size = model.layout.testing(1).size
    return 3 * size + 12 + 4 * model.predictors * size
