"""A feature selector for scikit-learn's pipelines. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any, Self

import dask
import numpy as np

from dask_score.api import screen
from dask_score.errors import InputError
from dask_score.stats.families import FAMILIES

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ScoreSelector needs scikit-learn 1.6 or later: install dask-score with its `sklearn` extra."
    ) from error

__all__ = ["ScoreSelector"]


class ScoreSelector(SelectorMixin, BaseEstimator):
    """Keep the features that are associated with the target. Dask input is read in blocks, and stays lazy.

    Parameters
    ----------
    family
        The target's family. With "binomial", a target of more than two classes is treated as multinomial.
    top_k, alpha, adjust, missing
        As for `dask_score.screen`. `alpha` is 0.05 unless `top_k` is given.
    test
        One of "score", "lrt", "pearson", "welch" and "saddlepoint".

    Attributes
    ----------
    scores_
        Each feature's test statistic, without its sign; NaN for a feature that could not be tested.
    pvalues_
        Each feature's p-value, before adjustment.
    results_
        The whole table, as `dask_score.screen` gives it.
    """

    def __init__(
        self,
        family: str = "binomial",
        *,
        top_k: int | str | None = None,
        alpha: float | None = None,
        adjust: str = "bh",
        test: str = "score",
        missing: str = "drop",
    ) -> None:
        self.family, self.top_k, self.alpha = family, top_k, alpha
        self.adjust, self.test, self.missing = adjust, test, missing

    def fit(self, X: Any, y: Any) -> Self:
        if dask.is_dask_collection(X) and y is not None:
            self._check_lazy(X, reset=True)
        else:
            X, y = validate_data(
                self, X, y, accept_sparse=("csr", "csc"), ensure_all_finite="allow-nan", ensure_min_samples=3
            )
        options: dict[str, Any] = {
            "top_k": self.top_k,
            "alpha": self.alpha,
            "adjust": self.adjust,
            "missing": self.missing,
        }
        table = screen(X, y, self._family_for(y), [self.test], **options)
        if len(table) != self.n_features_in_:
            raise InputError(
                "ScoreSelector takes one target and only numeric features. Encode the other columns first."
            )
        self.results_ = table
        self.scores_, self.pvalues_ = table["statistic"].abs().to_numpy(), table["p_value"].to_numpy()
        return self

    def _family_for(self, y: Any) -> str:
        if self.family != "binomial":
            return self.family
        if hasattr(y, "nunique"):
            classes = dask.compute(y.nunique())[0]
        else:
            values = np.asarray(np.unique(y))
            classes = np.count_nonzero(values == values)
        return "multinomial" if np.max(classes) > 2 else "binomial"

    def _check_lazy(self, X: Any, reset: bool) -> None:
        """scikit-learn's checks of the names and the width, on a stand-in that needs no computing."""
        stand_in = X._meta if hasattr(X, "columns") else np.empty((0, *X.shape[1:]))
        validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def transform(self, X: Any) -> Any:
        if not dask.is_dask_collection(X):
            return super().transform(X)
        kept = self.get_support(indices=True)
        self._check_lazy(X, reset=False)
        return X[list(X.columns[kept])] if hasattr(X, "columns") else X[:, kept]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.results_["selected"].to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing != "error"
        tags.target_tags.required = True
        tags.target_tags.positive_only = self.family in FAMILIES and FAMILIES[self.family].lowest >= 0
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
