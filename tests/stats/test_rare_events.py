"""The saddlepoint test, and the warnings that say when a test is not to be trusted."""

import warnings

import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from oracle import screen
from scipy import optimize, sparse, stats

import dask_score
from dask_score.simulate import draw_response


def one_case_in_five_carriers():
    x, y = np.zeros((10_000, 1)), (np.arange(10_000) < 20).astype(int)
    x[19:24] = 1
    return x, y


def test_the_saddlepoint_corrects_the_score_test_for_a_rare_feature():
    table = screen(*one_case_in_five_carriers(), tests=["score", "saddlepoint"])
    assert table.p_value[0] == pytest.approx(3.7e-23, rel=0.02)
    assert 0.001 < table.p_value[1] < 0.004
    assert table.statistic[0] == table.statistic[1]


def test_it_agrees_with_a_direct_computation_under_covariates():
    rng = np.random.default_rng(0)
    Z, X = rng.normal(size=(4000, 2)), rng.binomial(2, 0.03, (4000, 60)).astype(float)
    y = (rng.random(4000) < 0.01 * np.exp(0.5 * Z[:, 0] + X[:, 0])).astype(int)
    table = screen(X, y, tests="saddlepoint", covariates=Z)
    design = sm.add_constant(Z)
    p = sm.Logit(y, design).fit(disp=0, tol=1e-13).predict()
    in_tail = table.statistic > 4
    assert in_tail.sum() >= 3
    np.testing.assert_allclose(table.p_value[~in_tail], stats.chi2.sf(table.statistic[~in_tail], 1))
    for j in np.flatnonzero(in_tail):
        x, total = sm.WLS(X[:, j], design, p * (1 - p)).fit().resid, 0.0

        def tilted(t, x=x):
            return 1 / (1 + (1 - p) / p * np.exp(-t * x))

        for q in np.array([1, -1]) * (x @ (y - p)):
            t = optimize.brentq(lambda t, x=x, q=q: x @ (tilted(t) - p) - q, -100, 100, xtol=1e-13)
            w = np.sqrt(2 * (t * q - (np.log1p(p * np.expm1(t * x)) - t * p * x).sum()))
            v = abs(t) * np.sqrt(x**2 @ (tilted(t) * (1 - tilted(t))))
            total += stats.norm.sf(w + np.log(v / w) / w)
        assert table.p_value[j] == pytest.approx(total, rel=1e-4)


def test_a_score_at_the_edge_of_its_range_gets_its_exact_probability():
    y = (np.arange(200) < 10).astype(int)
    row = screen(y[:, None], y, tests="saddlepoint").iloc[0]
    assert row.status == "ok" and row.p_value == pytest.approx(0.05**10 * 0.95**190, rel=1e-6)


def test_it_holds_its_level_where_the_score_test_does_not():
    rng, rows, features = np.random.default_rng(1), 20_000, 100_000
    X = sparse.random_array(
        (rows, features), density=0.002, format="csc", rng=rng, data_sampler=lambda size: np.ones(size)
    )
    table = screen(X, np.arange(rows) < 40, tests=["score", "saddlepoint"])
    rates = (table.p_value < 1e-4).groupby(table.test).mean()
    assert (table.status == "ok").all() and rates["saddlepoint"] <= 2e-4 and rates["score"] > 10e-4


def cautions(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dask_score.screen(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_few_events_against_a_sparse_or_skewed_feature_are_warned_of():
    x, y = one_case_in_five_carriers()
    normal = np.random.default_rng(2).normal(size=(len(y), 5))
    for features in (x, sparse.csr_array(x), np.exp(2 * normal[:, :1])):
        assert "against 1 sparse or skewed feature," in cautions(features, y)
    assert "Use the saddlepoint test" in cautions(x, y)
    assert cautions(x, y, tests="saddlepoint") == ""
    assert "sparse or skewed" not in cautions(normal, y)


def test_overdispersed_counts_as_poisson_are_warned_of():
    X, y, _ = oracle.study_data("negative_binomial", rows=2000)
    assert "overdispersed" in cautions(X, y, "poisson") and "negative_binomial" in cautions(X, y, "poisson")
    assert "underdispersed" in cautions(X, np.random.default_rng(3).binomial(4, 0.7, len(y)), "poisson")


def test_few_samples_are_warned_of():
    X, y, _ = oracle.study_data("binomial", rows=40)
    assert "too few" in cautions(X, y) and "pearson" in cautions(X, y)
    assert "too few for the lrt" in cautions(X, y, tests="lrt")
    assert cautions(X, y, tests="pearson") == ""


@pytest.mark.parametrize("family", oracle.FAMILIES)
def test_a_sound_study_gets_no_warning(family):
    rng = np.random.default_rng(4)
    assert cautions(rng.normal(size=(3000, 5)), draw_response(family, np.zeros(3000), rng), family) == ""


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("binomial", lambda rng, n: rng.random(n) < 0.09),
        ("poisson", lambda rng, n: rng.poisson(0.1, n)),
        ("negative_binomial", lambda rng, n: rng.negative_binomial(0.02, 0.02, n)),
        ("gamma", lambda rng, n: rng.gamma(0.1, size=n)),
        ("exponential", lambda rng, n: rng.exponential(size=n)),
    ],
)
def test_any_skewed_response_against_rare_features_is_warned_of(family, draw):
    rng = np.random.default_rng(5)
    assert "sparse or skewed" in cautions(rng.random((2000, 20)) < 0.003, draw(rng, 2000), family)
