"""Separation, outliers, limits and other places where a fit could give a plausible wrong number."""

import dask.array as da
import mpmath
import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import screen
from scipy import optimize, special, stats

import dask_score
from dask_score import InputError, ScreeningWarning
from dask_score.engine import blocks
from dask_score.simulate import draw_response
from dask_score.stats.fitting import expansion, newton
from dask_score.stats.fitting.curvature import Curvature
from dask_score.stats.steps import without_a_pass

pytestmark = pytest.mark.cluster  # slow, for the many kernels that it compiles


def deviance_of_a_constant(y):
    return -2 * len(y) * (special.xlogy(y.mean(), y.mean()) + special.xlogy(1 - y.mean(), 1 - y.mean()))


def two_group_lrt(x, y):
    return deviance_of_a_constant(y) - deviance_of_a_constant(y[x == 0]) - deviance_of_a_constant(y[x == 1])


@pytest.mark.parametrize("rows", [12, 500, 100_000])
def test_complete_separation_gives_the_limit(rows):
    x = np.random.default_rng(rows).normal(size=rows)
    y = x > 0.3
    row = screen(x[:, None], y, tests="lrt").iloc[0]
    assert row.status == "separated" and np.isnan(row.estimate)
    assert row.statistic == pytest.approx(deviance_of_a_constant(y), rel=1e-9)


@pytest.mark.parametrize("rate", [0.002, 0.05, 0.5])
def test_every_small_table_of_a_rare_indicator(rate):
    y = (np.arange(20_000) < rate * 20_000).astype(int)
    tables = [(cases, controls) for cases in (0, 1, 2, 10, 39) for controls in (0, 1, 3, 100, 5000) if cases + controls]
    X = np.zeros((len(y), len(tables)))
    for j, (cases, controls) in enumerate(tables):
        X[:cases, j] = X[len(y) - controls :, j] = 1
    table = screen(X, y, tests="lrt")
    assert list(table.status) == ["ok" if min(cells) else "separated" for cells in tables]
    np.testing.assert_allclose(table.statistic, [two_group_lrt(x, y) for x in X.T], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("outlier", [1e4, 1e9, -1e9, 1e12])
@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_an_outlier_does_not_hide_the_other_samples(outlier, rate):
    rng = np.random.default_rng(3)
    x = rng.normal(size=3000)
    y = (rng.random(3000) < special.expit(special.logit(rate) + 0.4 * x)).astype(int)
    y[0] = 1
    rest = screen(x[1:, None], y[1:], tests="lrt").iloc[0]
    x[0] = outlier
    row = screen(x[:, None], y, tests="lrt").iloc[0]
    # On the slope's side the outlier is fitted exactly; on the other it is too, by a slope of nearly zero.
    want = deviance_of_a_constant(y) - deviance_of_a_constant(y[1:]) + rest.statistic * (outlier > 0)
    assert row.status == "ok" and row.statistic == pytest.approx(want, rel=1e-6, abs=2e-5)


@pytest.mark.parametrize("family", [family for family in oracle.SCALAR_FAMILIES if family != "gaussian"])
def test_heavy_tailed_features_reach_the_optimum(family):
    rng = np.random.default_rng(4)
    X = np.column_stack([rng.standard_cauchy((300, 60)), np.exp(3 * rng.normal(size=(300, 60)))])
    y = draw_response(family, np.tanh(X[:, 0]), rng)
    table = screen(X, y, family, "lrt")
    assert (table.status == "ok").all()
    null, shaped = oracle.fit(family, y, np.ones((300, 1))), family in oracle.SHAPED
    for j in table.statistic.nlargest(2).index:
        # With the slope held at the estimate, a general optimiser finds the same likelihood.
        def loss(theta, j=j):
            return -oracle.log_density(family, y, theta[0] + table.estimate[j] * X[:, j], theta[-1] * shaped).sum()

        with np.errstate(all="ignore"):
            best = optimize.minimize(loss, null[0], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-6}).fun
        assert table.statistic[j] == pytest.approx(2 * (-best - null[1]), rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "geometric", "truncated_poisson"])
def test_a_group_of_lowest_counts_is_separated(family):
    y = draw_response(family, np.zeros(500), np.random.default_rng(5))
    x = np.arange(500) < 20
    y[x] = y.min()
    row = screen(x[:, None], y, family, "lrt").iloc[0]
    whole, rest = (oracle.fit(family, part, np.ones((len(part), 1)))[1] for part in (y, y[~x]))
    assert row.status == "separated" and row.statistic == pytest.approx(2 * (rest - whole), rel=1e-6)


def test_a_multinomial_level_that_a_feature_rules_out_is_separated():
    y = np.arange(600) % 3
    X = np.column_stack([(np.arange(600) < 60) & (y != level) for level in range(3)])
    table = screen(X, y, "multinomial", "lrt")
    want = stats.chi2_contingency(pd.crosstab(X[:, 0], y) + 1e-300, lambda_="log-likelihood")[0]
    assert (table.status == "separated").all()
    np.testing.assert_allclose(table.statistic, want, rtol=1e-8)


def test_counts_without_overdispersion_go_to_the_poisson_limit():
    rng = np.random.default_rng(6)
    X = rng.normal(size=(2000, 5))
    y = rng.binomial(8, special.expit(0.1 * X[:, 0]))
    oracle.assert_same(
        screen(X, y, "negative_binomial", ["score", "lrt"]), screen(X, y, "poisson", ["score", "lrt"]), 1e-5
    )


def test_a_feature_that_explains_the_overdispersion_reaches_the_poisson_limit():
    rng = np.random.default_rng(7)
    x = rng.normal(size=1000)
    y = rng.binomial(np.ceil(4 * np.exp(x)).astype(int), 0.7)
    design = np.column_stack([np.ones(1000), x])
    want = 2 * (oracle.fit("poisson", y, design)[1] - oracle.fit("negative_binomial", y, design[:, :1])[1])
    assert screen(x[:, None], y, "negative_binomial", "lrt").statistic[0] == pytest.approx(want, rel=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "weibull", "inverse_gaussian", "exponential"])
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_unit_of_a_response_does_not_matter(family, factor):
    X, y, Z = oracle.study_data(family)
    got, want = (screen(X, y * scale, family, ["score", "lrt", "pearson"], Z) for scale in (factor, 1))
    oracle.assert_same(got, want, 1e-7, ["statistic", "neg_log10_p"])


def test_running_out_of_passes_is_not_converged(monkeypatch):
    X, y, _ = oracle.study_data("binomial")
    X[0, 0], y[0] = 1e9, 1
    monkeypatch.setattr(newton, "MAX_PASSES", 5)
    table = screen(X, y, tests="lrt")
    assert list(table.status) == ["not_converged", "ok", "ok"]
    assert table.iloc[0][["statistic", "estimate", "p_value"]].isna().all() and not table.selected[0]


def test_null_features_take_one_pass_after_the_scan(monkeypatch):
    rng, wanted = np.random.default_rng(8), []
    summarise = blocks.Block.summarise

    def counting(self, step):
        if step.label == "lrt":
            wanted.append(step.wanted.sum() * len(self.rows))
        return summarise(self, step)

    monkeypatch.setattr(blocks.Block, "summarise", counting)
    X = rng.normal(size=(100_000, 40))
    screen(X, rng.gamma(2, size=len(X)), "gamma", "lrt")
    assert X.size <= sum(wanted) <= 1.05 * X.size


@pytest.mark.parametrize("by_passes", [False, True])
def test_the_statistic_keeps_its_digits_at_a_hundred_million_samples(monkeypatch, by_passes):
    if by_passes:
        monkeypatch.setattr(expansion, "FEWEST_SAMPLES", np.inf)
    mpmath.mp.dps = 50
    cells, copies = np.array([[350_000, 150_000], [349_990, 150_010]]), 100
    x, y = (
        da.from_array(np.repeat(np.int8(values), cells.ravel()), chunks=-1) for values in ([0, 0, 1, 1], [0, 1, 0, 1])
    )
    row = screen(da.concatenate([x] * copies)[:, None], da.concatenate([y] * copies), tests="lrt").iloc[0]
    margins = np.outer(cells.sum(axis=1), cells.sum(axis=0))
    terms = [
        int(o) * mpmath.log(mpmath.mpf(int(o * cells.sum())) / int(e))
        for o, e in zip(cells.flat, margins.flat, strict=True)
    ]
    assert row.n == 10**8 and row.statistic == pytest.approx(float(2 * copies * sum(terms)), abs=1e-7)


def test_a_perfect_fit_keeps_a_finite_rank():
    y = np.random.default_rng(9).normal(size=100)
    table = screen(np.column_stack([y, y > 0]), y, "gaussian", ["score", "lrt", "pearson"])
    assert np.isfinite(table.neg_log10_p).all() and table.selected.all()
    row = screen((y > 0)[:, None], y > 0, tests="welch").iloc[0]
    assert row.status == "separated" and 100 < row.neg_log10_p < np.inf


@pytest.mark.parametrize("family", ["binomial", "gamma", "gaussian", "multinomial"])
def test_a_feature_that_the_covariates_explain_is_collinear(family):
    X, y, Z = oracle.study_data(family)
    copies = np.column_stack([3 * Z[:, 0] - Z[:, 1] + 100, Z[:, 0].astype(np.float32), Z[:, 1], X[:, 0]])
    copies[:30, 2] = np.nan
    table = screen(copies, y, family, ["score", "lrt"], Z)
    assert list(table.status) == 2 * ["collinear", "collinear", "collinear", "ok"]
    assert list(table.selected) == 2 * [False, False, False, True]


@pytest.mark.parametrize("name", ["small", "a small"])  # also where it sorts first
def test_a_level_of_a_covariate_without_events_is_left_out_with_a_warning(name):
    X, y, _ = oracle.study_data("binomial")
    site = np.where((y == 0) & (np.arange(len(y)) < 30), name, np.where(np.arange(len(y)) % 2, "east", "west"))
    with pytest.warns(ScreeningWarning, match=f"left out the {(site == name).sum()} samples at 'site={name}'"):
        table = dask_score.screen(X, y, tests=["score", "lrt"], covariates=pd.DataFrame({"site": site}))
    rest = site != name
    oracle.assert_same(table, screen(X[rest], y[rest], tests=["score", "lrt"], covariates=site[rest]))


def test_a_redundant_or_separating_covariate_is_named():
    X, y, Z = oracle.study_data("binomial")
    frame = pd.DataFrame({"age": Z[:, 0], "weight": Z[:, 1]})
    with pytest.raises(InputError, match="'months' is redundant: it follows from 'age'"):
        screen(X, y, covariates=frame.assign(months=12 * frame.age))
    with pytest.raises(InputError, match="Covariate 'leak' separates the response 'y'"):
        screen(X, y, covariates=frame.assign(leak=y + 0.1 * np.sin(np.arange(len(y)))))
    with pytest.raises(InputError, match="Covariate 'age'"):
        screen(X, 2 * Z[:, 0] + 1, "gaussian", covariates=frame)


@pytest.mark.parametrize("family", ["gamma", "weibull", "inverse_gaussian", "beta"])
def test_an_exact_predictor_of_a_continuous_response_is_separated_and_first(family):
    X, y, _ = oracle.study_data(family)
    table = screen(np.column_stack([X, special.logit(y) if family == "beta" else np.log(y)]), y, family, "lrt", top_k=1)
    assert list(table.status) == ["ok", "ok", "ok", "separated"] and list(table.selected) == [False, False, False, True]


def test_a_u_shaped_beta_response_at_the_ends_of_its_range():
    rng = np.random.default_rng(0)
    for _ in range(20):
        y, x = np.clip(rng.beta(0.004, 0.02, 40), 1e-300, 1 - 1e-15), rng.normal(size=40)
        a, b = stats.beta.fit(y, floc=0, fscale=1)[:2]
        if b < 0:  # SciPy's own solver has strayed
            assert screen(x[:, None], y, "beta").status[0] == "ok"
            continue
        residual = special.logit(y) - special.digamma(a) + special.digamma(b)
        want = (x @ residual) ** 2 / (40 * x.var() * (special.polygamma(1, a) + special.polygamma(1, b)))
        assert screen(x[:, None], y, "beta").statistic[0] == pytest.approx(want, rel=1e-4)


def test_a_very_skewed_inverse_gaussian_response_finds_the_best_of_several_maxima():
    rng = np.random.default_rng(11)
    X = rng.normal(size=(60, 40))
    y = rng.wald(np.exp(1 + 2 * X[:, 0]), 1e3)
    with pytest.warns(ScreeningWarning, match="several maxima"):
        table = dask_score.screen(X, y, "inverse_gaussian", "lrt")
    # For a given slope the intercept and the shape have closed forms, so a grid over slopes is the whole likelihood.
    scales = np.exp(-np.linspace(-6, 6, 2401)[:, None, None] * X.T)
    deviance = (1 / y).sum() - scales.sum(axis=2) ** 2 / (scales**2 @ y)
    assert (table.statistic >= 60 * np.log(deviance[1200] / deviance.min(axis=0)) - 1e-6).all()


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [("negative_binomial", np.arange(50) * 10**10, "below 10⁹"), ("gamma", 1 + 1e-9 * np.arange(50), "varies by less")],
)
def test_a_response_that_would_cost_its_family_its_digits_is_refused(family, y, message):
    with pytest.raises(InputError, match=message):
        screen(np.eye(50, 1), y, family)


@pytest.mark.parametrize("curvature_error", [1e-13, -1e-13, 0.0])
def test_a_fit_that_is_lost_in_rounding_ends_at_its_limit(curvature_error):
    """ℓ = −e^−θ, with errors such as Cox's score and information get from being differences of large sums."""

    class Rounded(newton.Objective):
        def evaluate(self, rows, parameters):
            slope = np.exp(-parameters)
            curvature = np.where(slope > 1e-11, slope, curvature_error)
            return without_a_pass(Curvature(-slope[:, 0], slope + 1e-12, curvature[:, :, None], slope[:, :0]))

    with pytest.raises(StopIteration) as finished, np.errstate(all="ignore"):
        next(newton.maximise(Rounded(), newton.Ascent.at(np.zeros((1, 1))), 1e-8))
    fit = finished.value.value
    assert fit.ending[0] == newton.Ending.DIVERGED
    assert fit.gain[0] == pytest.approx(0, abs=1e-10)
