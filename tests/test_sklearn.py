import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import oracle
import pytest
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
