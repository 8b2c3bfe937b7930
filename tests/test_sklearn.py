import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.stats import chi2_contingency
from searching import stepwise, tangled
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_score.sklearn import ScoreSelector

pytestmark = pytest.mark.filterwarnings("ignore::dask_score.ScreeningWarning", "ignore:No features were selected")


NOT_FREQUENCIES = {
    f"check_sample_weight_equivalence_on_{kind}_data": "These are sampling weights, which do not repeat a sample."
    for kind in ("dense", "sparse")
}


@pytest.mark.cluster
@parametrize_with_checks(
    [ScoreSelector(), ScoreSelector("gaussian", top_k=2)], expected_failed_checks=lambda _: NOT_FREQUENCIES
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_works_in_a_cross_validated_pipeline():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(ScoreSelector(), StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"scoreselector__top_k": [1, 10]}, cv=3).fit(X, y)
    assert search.best_score_ > 0.93
    selector, table = search.best_estimator_[0], oracle.screen(X, y, top_k=10)
    assert list(selector.get_feature_names_out()) == list(table.feature[table.selected])
    np.testing.assert_allclose([selector.scores_, selector.pvalues_], [table.statistic, table.p_value])


def test_more_than_two_classes_are_multinomial():
    X, y = load_iris(return_X_y=True)
    selector = ScoreSelector(top_k=2).fit(X, y)
    assert list(selector.get_support()) == [False, False, True, True] and (selector.results_.df == 2).all()


@pytest.mark.parametrize("as_frame", [False, True])
def test_dask_input_stays_lazy(as_frame):
    X, y = load_breast_cancer(return_X_y=True, as_frame=as_frame)
    lazy_X, lazy_y = (dd.from_pandas(data, npartitions=3) if as_frame else da.from_array(data, 200) for data in (X, y))
    selector, eager = ScoreSelector(top_k=4).fit(lazy_X, lazy_y), ScoreSelector(top_k=4).fit(X, y)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("transform computed something")):
        kept = selector.transform(lazy_X)
    np.testing.assert_array_equal(kept.compute(), eager.transform(X))
    assert list(selector.get_feature_names_out()) == list(eager.get_feature_names_out())


def test_stepwise_keeps_the_model():
    X, eta = tangled()
    y = np.random.default_rng(0).logistic(size=len(X)) < eta
    selector = ScoreSelector(stepwise={"alpha": 1e-3}).fit(X, y)
    pd.testing.assert_frame_equal(selector.model_, stepwise(X, y, alpha=1e-3))
    assert set(selector.get_feature_names_out()) == set(selector.model_.feature) and selector.results_.selected[5]
    assert not selector.get_support()[5]
    assert not hasattr(selector.set_params(stepwise=False).fit(X, y), "model_") and selector.get_support()[5]


@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table, lambda X: dd.from_pandas(X, npartitions=2)])
def test_a_mixed_table_keeps_its_columns_as_they_were(kind, search):
    rng = np.random.default_rng(1)
    shop, size = rng.choice(["a", "b", "c"], 500), rng.normal(size=500)
    X = pd.DataFrame({"day": pd.date_range("2020", periods=500), "noise": rng.normal(size=500), "shop": shop})
    X = X.assign(colour=rng.choice(["red", "blue"], 500), size=size)
    y = rng.logistic(size=500) < size + 2 * (shop == "a")
    selector = ScoreSelector(categorical=True, alpha=1e-3, stepwise=search).fit(kind(X), y)
    assert list(selector.get_feature_names_out()) == ["shop", "size"] and np.isnan(selector.scores_[0])
    assert selector.scores_[2] == pytest.approx(chi2_contingency(pd.crosstab(shop, y)).statistic)
    (kept,) = dask.compute(selector.transform(kind(X)))
    assert np.asarray(kept["shop"]).tolist() == list(shop) and kept.shape == (500, 2)


def test_weights_and_groups_reach_the_test_through_a_pipeline():
    (X, y, _), rng = oracle.study_data("binomial"), np.random.default_rng(2)
    weights, groups = rng.uniform(1, 3, 400), [f"donor {row // 5}" for row in range(400)]
    pipeline = make_pipeline(ScoreSelector(top_k=1), LogisticRegression())
    pipeline.fit(X, y, scoreselector__sample_weight=weights, scoreselector__groups=groups)
    want = oracle.screen(X, y, weights=weights, groups=groups)
    np.testing.assert_allclose(pipeline[0].pvalues_, want.p_value)
    assert (pipeline[0].results_.df_resid == 79).all()
