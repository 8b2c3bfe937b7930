"""Offsets, trials, weights, groups and the robust variance, against independent answers."""

from dataclasses import replace

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special, stats
from textbook import Data, assert_agrees, assert_row, expected, with_gaps

ROWS = 240


def study(family, *options, rows=ROWS):
    rng = np.random.default_rng(1)
    drawn = {"trials": "binomial", "quasi_poisson": "poisson", "quasi_binomial": "beta"}
    X, y, Z = oracle.study_data(drawn.get(family, family), rows)
    columns = {
        "covariates": Z,
        "offset": rng.normal(0, 0.2, rows),
        "weights": rng.lognormal(0, 0.7, rows),
        "groups": rng.integers(0, 30, rows),
    }
    data = Data(family, np.asarray(y), **{option: columns[option] for option in options})
    if family == "trials":
        trials = rng.integers(1, 12, rows)
        data = replace(data, family="binomial", y=rng.binomial(trials, special.expit(X[:, 0] / 4 - 2)), trials=trials)
    elif family == "quasi_poisson":
        data = replace(data, y=y * rng.gamma(2, size=rows))
    elif family == "quasi_binomial":
        data = replace(data, y=np.clip(1.5 * y - 0.25, 0, 1))
    return X, data


@pytest.mark.parametrize("family", [*oracle.SCALAR_FAMILIES, "ordinal", "trials"])
def test_an_offset_without_covariates(family):
    X, data = study(family, "offset")
    assert_agrees(data, with_gaps(X)[:, ::2], ["score", "lrt"])


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("options", [(), ("covariates", "offset")])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "trials"])
def test_offsets_and_trials_with_gaps(family, options, missing):
    X, data = study(family, *options)
    assert_agrees(data, with_gaps(X), ["score", "lrt"], missing=missing)


def test_exposure_against_statsmodels_at_a_size_where_the_lrt_has_shortcuts():
    X, data = study("poisson", rows=6000)
    years = np.random.default_rng(2).uniform(0.1, 5, 6000)
    table = data.screen(X, ["score", "lrt"], exposure=years, offset=X[:, 1] / 10).set_index(["test", "feature_index"])
    options = {"family": sm.families.Poisson(), "exposure": years, "offset": X[:, 1] / 10}
    null = sm.GLM(data.y, np.ones(6000), **options).fit(tol=1e-12)
    for j, x in enumerate(X.T):
        full = sm.GLM(data.y, sm.add_constant(x), **options).fit(tol=1e-12)
        assert table.statistic["score", j] == pytest.approx(null.score_test(exog_extra=x[:, None])[0], rel=1e-7)
        assert table.statistic["lrt", j] == pytest.approx(2 * (full.llf - null.llf), rel=1e-6)


@pytest.mark.parametrize("options", [(), ("covariates",), ("covariates", "offset")])
def test_trials_equal_one_row_for_each_trial(options):
    X, data = study("trials", *options)
    X, tests = with_gaps(X), ["score", "lrt", "saddlepoint"]
    rows = np.repeat(np.arange(ROWS), data.trials)
    outcomes = np.concatenate([np.arange(n) < k for k, n in zip(data.y, data.trials, strict=True)])
    want = replace(data.rows(rows), y=outcomes, trials=None).screen(X[rows], tests)
    assert want.statistic[0] > 4
    oracle.assert_same(data.screen(X, tests), want, 1e-4, ["statistic", "estimate", "std_error", "neg_log10_p"])


def test_the_saddlepoint_with_an_offset():
    from scipy.optimize import brentq

    X, data = study("binomial", "covariates", "offset")
    design = sm.add_constant(data.covariates)
    p = sm.GLM(data.y, design, sm.families.Binomial(), offset=data.offset - 2).fit(tol=1e-12).mu
    x = sm.WLS(X[:, 0], design, p * (1 - p)).fit().resid

    def tail(q):
        t = brentq(lambda t: x @ (special.expit(special.logit(p) + t * x) - p) - q, -5, 5)
        tilted = special.expit(special.logit(p) + t * x)
        w = np.sqrt(2 * (t * q - np.log1p(p * np.expm1(t * x)).sum() + t * p @ x))
        return stats.norm.sf(w + np.log(abs(t) * np.sqrt(x**2 @ (tilted * (1 - tilted))) / w) / w)

    got, score = data.screen(X[:, :1], "saddlepoint"), x @ (data.y - p)
    assert got.statistic[0] > 4
    assert got.p_value[0] == pytest.approx(tail(score) + tail(-score), rel=1e-3)


@pytest.mark.parametrize("family", [*oracle.FAMILIES, "trials", "quasi_poisson", "quasi_binomial"])
def test_weights_and_groups_in_every_family(family):
    X, data = study(family, "covariates", "weights", "groups")
    assert_agrees(data, with_gaps(X)[:, ::2])


@pytest.mark.parametrize("options", [(), ("weights",), ("groups",), ("covariates",), ("offset", "weights")], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial", "quasi_poisson"])
def test_the_robust_test_with_gaps(family, options):
    X, data = study(family, *(option for option in options if (family, option) != ("multinomial", "offset")))
    assert_agrees(data, with_gaps(X)[:, ::2], variance="robust")


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("layout", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("options", [("covariates", "weights"), ("groups",), ("offset", "groups", "weights")], ids=str)
def test_sparse_features_and_filled_gaps(options, layout, missing):
    X, data = study("poisson", *options)
    X = with_gaps(X * (np.random.default_rng(3).random(X.shape) < 0.3))
    assert_agrees(data, layout(X), missing=missing)


def test_a_group_in_which_a_feature_is_never_observed_does_not_count():
    X, data = study("binomial", "groups")
    X[data.groups < 7, 0] = np.nan
    assert data.screen(X).df_resid.tolist() == [22, 29, 29]
    assert_agrees(data, X)


@pytest.mark.parametrize("options", [(), ("covariates", "groups"), ("weights",)], ids=str)
@pytest.mark.parametrize("level", [0, 1, 2])
def test_gaps_that_empty_a_level_of_the_response(level, options):
    X, data = study("multinomial", *options)
    X[data.y == level, 0] = np.nan
    no_slope = {"estimate": np.nan, "std_error": np.nan}
    assert_row(data.screen(X, variance="robust").iloc[0], expected(data, X[:, 0], robust=True) | no_slope)
    data = replace(data, weights=None, groups=None)
    for row in data.screen(X[:, :1], ["score", "lrt"]).itertuples():
        assert_row(row, expected(data, X[:, 0], row.test) | no_slope)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_what_must_not_matter(family):
    X, data = study(family, "covariates", "weights", "groups")
    X, order = with_gaps(X), np.random.default_rng(4).permutation(ROWS)
    want = data.screen(X)
    oracle.assert_same(data.screen(da.from_array(X, chunks=(37, 2))), want)
    oracle.assert_same(data.rows(order).screen(X[order]), want)
    oracle.assert_same(data.screen(X + 1e6), want, rtol=1e-6)
    for scale in (1e-200, 1e200):
        oracle.assert_same(replace(data, weights=data.weights * scale).screen(X), want)
    for labels in (-1e9 * data.groups, np.array([f"donor {29 - group}" for group in data.groups])):
        pd.testing.assert_frame_equal(replace(data, groups=labels).screen(X), want, check_exact=True)


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize(
    ("column", "value"),
    [("weights", 0), ("trials", 0), *((c, np.nan) for c in ("weights", "groups", "offset", "trials"))],
)
def test_a_sample_that_is_left_out_equals_a_removed_row(column, value, missing):
    X, data = study("trials", "covariates", "offset", "weights", "groups")
    X, out = with_gaps(X), (data.groups == 3) | (np.arange(ROWS) < 9)
    changed = replace(data, **{"y": np.where(out, 0, data.y), column: np.where(out, value, getattr(data, column))})
    got = changed.screen(np.where(out[:, None], 1e9, X), missing=missing)
    oracle.assert_same(got, data.rows(~out).screen(X[~out], missing=missing), rtol=1e-7)


def test_two_groups_and_as_many_as_samples():
    X, data = study("poisson", "covariates")
    X = with_gaps(X)
    oracle.assert_same(replace(data, groups=np.arange(ROWS)).screen(X), data.screen(X, variance="robust"))
    halves = np.arange(ROWS) % 2
    assert_agrees(replace(data, groups=halves), X)
    X[halves == 0, 1] = np.nan
    assert replace(data, groups=halves).screen(X).status.tolist() == ["ok", "too_few", "ok"]
