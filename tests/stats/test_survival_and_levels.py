"""Censored, ordinal and zero-inflated responses, against statsmodels and under a simulated null."""

from dataclasses import replace

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from textbook import Data, assert_agrees, expected, with_gaps

from dask_score.simulate import draw_response

BOTH = ["score", "lrt"]


def survival(family, *options, rows=200):
    rng = np.random.default_rng(1)
    X, times, Z = oracle.study_data("weibull", rows)
    ends = rng.exponential(2 * times.mean(), rows)
    columns = {"covariates": Z, "offset": rng.normal(0, 0.3, rows), "groups": rng.integers(0, 30, rows)}
    columns["weights"] = rng.lognormal(size=rows)
    chosen = {option: columns[option] for option in options}
    return X, Data(family, np.minimum(times, ends), status=(times <= ends).astype(int), **chosen)


def tied(data):
    """A few times, of which the first is 0."""
    return replace(data, y=np.floor(4 * data.y / data.y.mean()))


@pytest.mark.parametrize("options", [(), ("offset",), ("covariates",)], ids=str)
@pytest.mark.parametrize("has_ties", [False, True])
def test_cox(options, has_ties):
    X, data = survival("cox", *options, rows=120)
    assert_agrees(tied(data) if has_ties else data, with_gaps(X)[:, ::2], BOTH)


def test_cox_with_filled_gaps_sparse_features_and_no_censoring():
    X, data = survival("cox", "covariates", rows=120)
    X = with_gaps(X * (np.random.default_rng(3).random(X.shape) < 0.3))
    assert_agrees(tied(data), sparse.csr_array(X), BOTH, missing="mean")
    assert_agrees(replace(tied(data), status=None), sparse.csc_array(X), "score")


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf])
def test_a_gap_that_one_cox_response_leaves_out_still_counts_for_another(gap):
    rng = np.random.default_rng(5)
    X, times = rng.normal(size=(300, 3)), pd.DataFrame({name: rng.exponential(size=300) for name in "abc"})
    times.loc[7, ["a", "c"]] = np.nan
    filled = X.copy()
    filled[7, 1], X[7, 1] = np.delete(X[:, 1], 7).mean(), gap
    found, want = (oracle.screen(own, times, "cox", missing="mean") for own in (X, filled))
    is_spoilt = (found.response == "b") & (found.feature_index == 1) & np.isinf(gap)
    assert list(found.status) == ["non_finite" if own else "ok" for own in is_spoilt]
    np.testing.assert_allclose(found.statistic[~is_spoilt], want.statistic[~is_spoilt], rtol=1e-9)


def test_cox_does_not_depend_on_chunks_order_or_other_responses():
    X, data = survival("cox", "covariates")
    X, order = with_gaps(X), np.random.default_rng(4).permutation(200)
    times = pd.DataFrame({"exact": data.y, "tied": tied(data).y, "gapped": np.where(order < 30, np.nan, data.y)})
    options = {"covariates": data.covariates, "status": data.status}
    together = oracle.screen(da.from_array(X, chunks=(23, 2)), times, "cox", BOTH, **options)
    for name, y in times.items():
        rows = order[y.notna().to_numpy()[order]]
        alone = replace(data, y=y.to_numpy()).rows(rows).screen(X[rows] - 1e4, BOTH)
        oracle.assert_same(together[together.response == name], alone, rtol=1e-6)


@pytest.mark.parametrize("outlier", [1e7, 1e10])
@pytest.mark.parametrize("options", [(), ("covariates",)], ids=str)
def test_cox_s_lrt_fits_around_an_outlier(options, outlier):
    X, data = survival("cox", *options)
    others = np.arange(200) != np.flatnonzero(data.status == 0)[3]
    near, far = (data.screen(np.where(others, X[:, 0], value)[:, None], "lrt") for value in (1e2, outlier))
    oracle.assert_same(far, near, rtol=1e-3)
    assert far.estimate[0] == pytest.approx(expected(data.rows(others), X[others, 0], "lrt")["estimate"], rel=1e-4)


def test_a_feature_that_varies_only_before_the_first_event_cannot_be_tested_by_cox():
    X, data = survival("cox")
    early = np.argsort(data.y)[:5]
    data.status[early] = 0
    X[:, 0] = np.isin(np.arange(200), early)
    X[data.status == 1, 1] = np.nan
    table = data.screen(X, BOTH)
    assert table.p_value.isna().tolist() == [True, True, False] * 2
    assert "not_converged" not in set(table.status)


@pytest.mark.parametrize("options", [(), ("covariates", "offset")], ids=str)
@pytest.mark.parametrize("family", ["weibull", "exponential"])
def test_censored_times(family, options):
    X, data = survival(family, *options)
    X[:, 0] += np.random.default_rng(5).normal(0, 2, 200)
    assert_agrees(data, with_gaps(X), BOTH)
    assert_agrees(data, with_gaps(X), BOTH, missing="mean")
    assert_agrees(survival(family, *options, "weights", "groups")[1], with_gaps(X))


def test_the_censored_exponential_is_a_poisson_model_of_the_status():
    X, data = survival("exponential", "covariates")
    design = sm.add_constant(np.column_stack([data.covariates, X[:, 0]]))
    null, full = (
        sm.GLM(data.status, own, sm.families.Poisson(), exposure=data.y).fit() for own in (design[:, :-1], design)
    )
    got = data.screen(X[:, :1], BOTH)
    np.testing.assert_allclose(
        got.statistic, [null.score_test(exog_extra=X[:, :1])[0][0], 2 * (full.llf - null.llf)], 1e-6
    )
    assert got.estimate[1] == pytest.approx(-full.params[-1], rel=1e-5)


@pytest.mark.parametrize("form", ["whole", "gapped", "categorical"])
def test_a_weibull_feature_so_strong_that_its_observed_variance_is_negative(form):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400).astype(float)
    times, ends = rng.weibull(2, 400) * np.exp(2 * x), rng.exponential(30, 400)
    data = Data("weibull", np.minimum(times, ends), status=(times <= ends).astype(int))
    x[:5] = np.nan if form == "gapped" else x[:5]
    with np.errstate(invalid="ignore"):
        assert expected(data, x)["statistic"] < 0
    table = data.screen(pd.DataFrame({"x": x}), BOTH, categorical=["x"] if form == "categorical" else False)
    assert table.status.tolist() == ["ok", "ok"]
    score, lrt = table.statistic
    assert lrt / 3 < score < 3 * lrt
    assert form == "categorical" or (table.estimate > 0).all()


def test_ordinal_against_statsmodels():
    X, y, Z = oracle.study_data("ordinal", 300)
    assert_agrees(Data("ordinal", y, Z), with_gaps(X), BOTH)
    null, full = (
        OrderedModel(y, own, distr="logit").fit(method="newton", disp=False)
        for own in (Z, np.column_stack([X[:, 1], Z]))
    )
    got = oracle.screen(X[:, 1:2], y, "ordinal", "lrt", Z).iloc[0]
    want = [2 * (full.llf - null.llf), full.params[0], full.bse[0]]
    np.testing.assert_allclose([got.statistic, got.estimate, got.std_error], want, rtol=1e-3)


def test_an_ordinal_response_of_two_levels_is_binomial():
    X, y, Z = oracle.study_data("binomial")
    oracle.assert_same(*(oracle.screen(with_gaps(X), y, family, BOTH, Z) for family in ("ordinal", "binomial")), 1e-4)


@pytest.mark.parametrize("options", [{}, {"variance": "robust"}], ids=str)
@pytest.mark.parametrize("emptied", [[0], [1], [2], [4], [1, 2], [0, 1, 3]], ids=str)
def test_gaps_that_empty_a_level_of_an_ordinal_response(emptied, options):
    X, y, Z = oracle.study_data("gaussian", 300)
    y = pd.qcut(y, 5, labels=False)
    X[np.isin(y, emptied), 0] = np.nan
    assert_agrees(Data("ordinal", y, Z), X[:, :1], "score" if options else BOTH, **options)


def test_gaps_that_leave_one_level_of_an_ordinal_response():
    X, y, _ = oracle.study_data("ordinal")
    X[y != 1, 0] = X[y != 0, 1] = np.nan
    assert oracle.screen(X, y, "ordinal", BOTH).status.tolist() == ["too_few", "too_few", "ok"] * 2


def test_zero_inflated_poisson_against_statsmodels():
    X, y, Z = oracle.study_data("zero_inflated_poisson", 300)
    assert_agrees(Data("zero_inflated_poisson", y, Z), with_gaps(X), BOTH)
    design = sm.add_constant(np.column_stack([Z, X[:, 1]]))
    null, full = (
        sm.ZeroInflatedPoisson(y, own).fit(maxiter=500, gtol=1e-8, disp=0) for own in (design[:, :-1], design)
    )
    got = oracle.screen(X[:, 1:2], y, "zero_inflated_poisson", "lrt", Z).iloc[0]
    np.testing.assert_allclose([got.statistic, got.estimate], [2 * (full.llf - null.llf), full.params[-1]], rtol=1e-4)


@pytest.mark.parametrize("options", [{"tests": BOTH}, {"variance": "robust"}], ids=str)
def test_without_extra_zeros_it_is_the_poisson_test(options):
    X, _, Z = oracle.study_data("poisson")
    y = np.random.default_rng(0).binomial(3, 0.5, len(X))
    table = pd.DataFrame(with_gaps(X), columns=["a", "b", "c"])
    got, want = (
        oracle.screen(table, y, family, covariates=Z, categorical=["c"], **options)
        for family in ("zero_inflated_poisson", "poisson")
    )
    oracle.assert_same(got, want, rtol=1e-4)


def assert_uniform(p_values):
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert stats.binomtest(int((p_values < 0.05).sum()), len(p_values), 0.05).pvalue > 1e-3


@pytest.mark.cluster
@pytest.mark.parametrize("family", ["cox", "weibull", "exponential"])
def test_the_level_where_censoring_depends_on_the_features(family):
    """Every feature follows the time of censoring, and a covariate that matters."""
    rng, rows, p_values = np.random.default_rng(6), 600, []
    for _ in range(40):
        z, leaving = rng.normal(size=(2, rows))
        times = rng.weibull(1 if family == "exponential" else 1.5, rows) * np.exp(z / 2)
        ends = rng.exponential(size=rows) * np.exp(leaving)
        X = rng.normal(size=(rows, 20)) + (0.4 * leaving + z)[:, None]
        data = Data(family, np.minimum(times, ends), z, status=times <= ends)
        p_values.append(data.screen(X, BOTH).p_value.to_numpy().reshape(2, -1))
    for of_test in np.hstack(p_values):
        assert_uniform(of_test)
    assert replace(data, family="weibull", status=None).screen(X).p_value.median() < 0.01


@pytest.mark.parametrize("family", ["ordinal", "zero_inflated_poisson"])
def test_the_level_beside_a_covariate(family):
    rng = np.random.default_rng(7)
    z = rng.normal(size=1000)
    table = oracle.screen(rng.normal(size=(1000, 800)) + z[:, None], draw_response(family, z / 2, rng), family, BOTH, z)
    for _, of_test in table.groupby("test", observed=True):
        assert_uniform(of_test.p_value)
