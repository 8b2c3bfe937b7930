"""A feature selector for scikit-learn's pipelines. It needs the `sklearn` extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import dask
import numpy as np
import pandas as pd

from dask_score.errors import InputError
from dask_score.inprocess import screen_objects
from dask_score.progress import Progress
from dask_score.sources.memory import index_mismatch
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

_UNLESS_CATEGORICAL = "unless you pass `categorical=True`."


def _column_names(X: Any) -> list[Any] | None:
    names = getattr(X, "column_names", getattr(X, "columns", None))  # Arrow's `columns` are the values
    return None if names is None else list(names)


def _unlabelled(column: Any) -> Any:
    """Without an index to disagree with X's. A lazy column stays lazy."""
    if isinstance(column, pd.Series | pd.DataFrame):
        return column.to_numpy()
    return column.to_dask_array() if hasattr(column, "to_dask_array") else column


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
    categorical
        As for `dask_score.screen`. X is then a table, whose selected columns `transform` returns as they were.
    stepwise
        True, or a dict of `alpha`, `max_features` and `runs`: keep the model that `dask_score.stepwise` finds.

    Attributes
    ----------
    scores_
        Each feature's test statistic, without its sign; NaN for a feature that could not be tested.
    pvalues_
        Each feature's p-value, before adjustment.
    results_
        The whole table, as `dask_score.screen` gives it.
    model_
        With `stepwise`, the table that `dask_score.stepwise` gives.
    """

    # For selectors that the first release pickled.
    categorical: bool | str | Sequence[str] = False
    stepwise: bool | Mapping[str, Any] = False

    def __init__(
        self,
        family: str = "binomial",
        *,
        top_k: int | str | None = None,
        alpha: float | None = None,
        adjust: str = "bh",
        test: str = "score",
        missing: str = "drop",
        categorical: bool | str | Sequence[str] = False,
        stepwise: bool | Mapping[str, Any] = False,
    ) -> None:
        self.family = family
        self.top_k = top_k
        self.alpha = alpha
        self.adjust = adjust
        self.test = test
        self.missing = missing
        self.categorical = categorical
        self.stepwise = stepwise

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`sample_weight` and `groups` are the `weights` and `groups` of `dask_score.screen`."""
        # scikit-learn pairs rows by position whatever their labels, so this is a warning and no error.
        mismatch = index_mismatch({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
        Progress().warn([mismatch] if mismatch else [])
        if self._stays_as_it_is(X) and y is not None:
            self._check_names(X, reset=True)
        else:
            self._refuse_text(X)
            X, y = validate_data(
                self, X, y, accept_sparse=("csr", "csc"), ensure_all_finite="allow-nan", ensure_min_samples=3
            )
        objects = {"family": self._family_for(y), "categorical": self.categorical}
        objects |= {"weights": _unlabelled(sample_weight), "groups": _unlabelled(groups)}
        select = {"top_k": self.top_k, "alpha": self.alpha, "adjust": self.adjust}
        found = screen_objects(
            X, _unlabelled(y), objects, tests=[self.test], missing=self.missing, select=select, stepwise=self.stepwise
        )
        if found.table["response"].nunique() > 1 or (len(found.table) < self.n_features_in_ and not self.categorical):
            raise InputError(f"ScoreSelector takes one target, and only numeric features {_UNLESS_CATEGORICAL}")
        Progress().warn(found.warnings)

        self.results_ = self._with_names(found.table)
        by_column = found.table.set_index("feature_index").reindex(range(self.n_features_in_))
        self.scores_ = by_column["statistic"].abs().to_numpy()
        self.pvalues_ = by_column["p_value"].to_numpy()
        self.__dict__.pop("model_", None)  # of an earlier fit
        if found.model is not None:
            self.model_ = self._with_names(found.model)
        kept = found.table[found.table["selected"]] if found.model is None else found.model
        self._support = np.isin(np.arange(self.n_features_in_), kept["feature_index"])
        return self

    def _with_names(self, table: pd.DataFrame) -> pd.DataFrame:
        """scikit-learn's checks turn a table into an array, which has lost them."""
        if not hasattr(self, "feature_names_in_"):
            return table
        names = self.feature_names_in_[table["feature_index"].to_numpy()]
        return table.assign(feature=pd.array(names, dtype=table["feature"].dtype))

    def _stays_as_it_is(self, X: Any) -> bool:
        return dask.is_dask_collection(X) or (bool(self.categorical) and hasattr(X, "columns"))

    @staticmethod
    def _refuse_text(X: Any) -> None:
        for name in X.select_dtypes(["object", "string", "category"]) if hasattr(X, "select_dtypes") else ():
            try:
                np.asarray(X[name], dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"{name!r} holds text, and features must be numeric {_UNLESS_CATEGORICAL}") from None

    def _family_for(self, y: Any) -> str:
        if self.family != "binomial":
            return self.family
        if hasattr(y, "nunique"):
            classes = dask.compute(y.nunique())[0]
        else:
            values = np.asarray(np.unique(y))
            classes = np.count_nonzero(values == values)
        return "multinomial" if np.max(classes) > 2 else "binomial"

    def _check_names(self, X: Any, reset: bool) -> None:
        """scikit-learn's checks of the names and the width, on a stand-in that needs no computing."""
        names = _column_names(X)
        stand_in = np.empty((0, *X.shape[1:])) if names is None else pd.DataFrame(columns=names)
        validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def transform(self, X: Any) -> Any:
        if not self._stays_as_it_is(X):
            return super().transform(X)
        kept, names = self.get_support(indices=True), _column_names(X)
        self._check_names(X, reset=False)
        if names is None:
            return X[:, kept]
        chosen = [names[column] for column in kept]
        return X[chosen] if hasattr(X, "iloc") else X.select(chosen)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        # A selector that the first release pickled has only its table.
        return np.array(getattr(self, "_support", self.results_["selected"]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing != "error"
        tags.target_tags.required = True
        tags.target_tags.positive_only = self.family in FAMILIES and FAMILIES[self.family].lowest >= 0
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
