"""Each remedy that a warning gives must hold its level in the case for which it is given."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import dask_score

LEVEL, FEATURES = 0.005, 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def screened(X, y, family, **options):
    """The rejection rate as a multiple of the nominal one, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dask_score.screen(X, y, family, **options)
    assert table.p_value.notna().mean() > 0.9
    return (table.p_value.dropna() < LEVEL).mean() / LEVEL, " ".join(str(warning.message) for warning in caught)


def assert_cured(case, advice, *remedies, is_liberal=True):
    """`case` holds the arguments of `screen`, and each remedy those that it changes."""
    rate, said = screened(**case)
    assert re.search(advice, said), said
    assert rate > 1.5 or not is_liberal
    for remedy in remedies:
        assert screened(**case | remedy)[0] < 2, remedy


def rare_features(rng, rows, carriers=6):
    shape, density = (rows, FEATURES), carriers / rows
    return sparse.random_array(shape, density=density, format="csc", rng=rng, data_sampler=lambda size: np.ones(size))


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial", "ordinal", "exponential"])
def test_few_events(rng, family):
    rows = 300
    events = np.arange(rows) < 8
    case = {"X": rare_features(rng, rows), "y": events.astype(int), "family": family}
    if family in ("multinomial", "ordinal"):
        case["y"] = np.repeat([2, 1, 0], [5, 5, rows - 10])
    elif family == "exponential":
        case |= {"y": rng.uniform(1, 2, rows), "status": events}
    test = "saddlepoint" if family == "binomial" else "lrt"
    assert_cured(case, f"Use the {test} test", {"tests": test})


@pytest.mark.parametrize("family", ["gamma", "weibull", "exponential"])
def test_few_extreme_values(rng, family):
    y = rng.gamma(0.2, size=300) if family == "gamma" else rng.exponential(size=300)
    case = {"X": rare_features(rng, 300, carriers=3), "y": y, "family": family}
    assert_cured(case, "few extreme values.*Use `variance: robust`", {"variance": "robust"})


@pytest.mark.parametrize(
    "options", [{}, {"variance": "robust"}, {"tests": ["score", "saddlepoint"]}, {"tests": "lrt"}], ids=str
)
def test_every_test_is_warned_of_sparse_levels(rng, options):
    table = pd.DataFrame({"level": np.minimum(rng.integers(0, 60, 2000), 8)})
    with pytest.warns(dask_score.ScreeningWarning, match="sparse levels"):
        dask_score.screen(table, np.arange(2000) < 40, categorical=["level"], **options)


def test_sparse_levels_once_merged(rng):
    """The joint score test of a binomial response is Pearson's χ², which simulates far faster from the counts."""
    rows, events = 10_000, 200
    y, sparse_sizes = np.arange(rows) < events, np.array([*[30] * 8, rows - 240])

    def rate(sizes):
        counts = rng.multivariate_hypergeometric(sizes, events, 20_000)
        expected = sizes * events / rows
        statistics = ((counts - expected) ** 2 / expected).sum(axis=1) / (1 - events / rows)
        levels = np.repeat(np.tile(np.arange(len(sizes)), 2), np.concatenate([counts[0], sizes - counts[0]]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = dask_score.screen(pd.DataFrame({"level": levels}), y, categorical=["level"])
        assert table.statistic[0] == pytest.approx(statistics[0])
        return (stats.chi2.sf(statistics, len(sizes) - 1) < LEVEL).mean() / LEVEL, [str(own.message) for own in caught]

    before, (said,) = rate(sparse_sizes)
    advised = int(re.search(r"until each has (\d+) samples", said)[1])
    after, said_after = rate(np.array([*[advised] * 8, rows - 8 * advised]))
    assert before > 4 and after < 2 and not said_after


def evenly(distribution, rows):
    """Its quantiles, so that the rates do not hang on the luck of one draw."""
    return distribution.ppf((np.arange(rows) + 0.5) / rows)


def mixed_counts(rng, rows):
    return rng.permutation(evenly(stats.nbinom(0.4, 0.1), rows))


# How each family's response comes to vary too much, the family that is advised, and the response for that one.
OVERDISPERSED = {
    "poisson": (mixed_counts, "negative_binomial", lambda y: y),
    "geometric": (mixed_counts, "negative_binomial", lambda y: y),
    "zero_inflated_poisson": (mixed_counts, "negative_binomial", lambda y: y),
    "truncated_poisson": (lambda rng, rows: 1 + mixed_counts(rng, rows), "negative_binomial", lambda y: y - 1),
    "exponential": (lambda rng, rows: evenly(stats.gamma(0.4), rows), "gamma", lambda y: y),
    "gamma": (lambda rng, rows: 1 + evenly(stats.lognorm(1.3), rows), "gaussian", np.log),
    "weibull": (lambda rng, rows: 1 + rng.lognormal(size=rows), "gaussian", np.log),
    "beta": (lambda rng, rows: special.expit(evenly(stats.t(1.6), rows) / 1.5), "quasi_binomial", lambda y: y),
}


@pytest.mark.parametrize("family", OVERDISPERSED)
def test_overdispersion(rng, family):
    draw, other, transform = OVERDISPERSED[family]
    y = draw(rng, 400)
    case = {"X": rng.normal(size=(400, FEATURES)), "y": y, "family": family}
    advice = f"overdispersed.*`variance: robust`.*or try {other}"
    assert_cured(case, advice, {"variance": "robust"}, {"family": other, "y": transform(y)})


def test_overdispersed_trials_and_censored_times(rng):
    X, trials = rng.normal(size=(400, FEATURES)), np.full(400, 20)
    case = {"X": X, "y": rng.binomial(20, rng.beta(2, 3, 400)), "family": "binomial", "trials": trials}
    assert_cured(case, "overdispersed.*`variance: robust`", {"variance": "robust"})
    times, ends = rng.weibull(0.4, 400), rng.exponential(30, 400)
    case = {"X": X, "y": np.minimum(times, ends), "family": "exponential", "status": times < ends}
    assert_cured(case, "overdispersed.*or try cox", {"variance": "robust"}, {"family": "cox"})


def test_the_advice_on_dispersion_runs_in_a_job_with_the_lrt(rng):
    case = {"X": rng.normal(size=(400, FEATURES)), "y": mixed_counts(rng, 400), "family": "poisson", "tests": "lrt"}
    assert_cured(case, r"`variance: robust` and `tests: \[score\]`", {"variance": "robust", "tests": "score"})


def test_underdispersion_and_a_lone_extreme_count(rng):
    case = {"X": rng.normal(size=(400, FEATURES)), "y": rng.binomial(4, 0.7, 400), "family": "poisson"}
    rate, said = screened(**case)
    assert rate == 0 and "underdispersed" in said and 0.5 < screened(**case, variance="robust")[0] < 2
    case |= {"y": np.append(1e6, np.zeros(399)), "family": "negative_binomial"}
    assert_cured(case, "extreme values carry.*`variance: robust`", {"variance": "robust"}, is_liberal=False)
    assert "underdispersed" not in screened(**case)[1]


@pytest.mark.parametrize(
    ("family", "rows", "covariates", "test"),
    [
        ("binomial", 12, 0, "pearson"),
        ("gaussian", 16, 4, "pearson"),
        ("multinomial", 18, 0, "welch"),
        ("multinomial", 24, 2, "score"),
    ],
)
def test_too_few_samples_for_the_lrt(rng, family, rows, covariates, test):
    y = rng.normal(size=rows) if family == "gaussian" else np.arange(rows) % (2 if family == "binomial" else 3)
    case = {"X": rng.normal(size=(rows, FEATURES)), "y": y, "family": family, "tests": "lrt"}
    case["covariates"] = rng.normal(size=(rows, covariates)) if covariates else None
    assert_cured(case, rf"too few for the lrt.*`tests: \[{test}\]`", {"tests": test})
    if test != "score":
        assert f"`tests: [{test}]`" in screened(**case | {"tests": "score"})[1]


def test_too_few_censored_times(rng):
    case = {"X": rng.normal(size=(30, FEATURES)), "y": rng.exponential(size=30), "family": "weibull"}
    case["status"] = rng.random(30) < 0.7
    assert_cured(case, "too few for the score.*`family: cox`", {"family": "cox"})
    assert "`family: cox`" in screened(**case, tests="lrt")[1]


@pytest.mark.parametrize(("family", "test"), [("binomial", "saddlepoint"), ("multinomial", "lrt")])
def test_a_scarce_level(rng, family, test):
    y = np.arange(250) % 2 * (family == "multinomial")
    y[:4] = 2
    case = {"X": rng.exponential(size=(250, FEATURES)), "y": y, "family": family}
    assert_cured(case, rf"rarest level.*`tests: \[{test}\]`", {"tests": test})


def test_several_maxima(rng):
    case = {"X": rng.normal(size=(400, FEATURES)), "y": rng.wald(1, 0.3, 400), "family": "inverse_gaussian"}
    assert_cured(
        case, "maxima.*gamma with `variance: robust`", {"family": "gamma", "variance": "robust"}, is_liberal=False
    )


def clustered(rng, groups, size):
    donor = np.repeat(np.arange(groups), size)
    return donor, rng.normal(size=(len(donor), FEATURES)) + rng.normal(size=(groups, FEATURES))[donor]


def test_inflation_by_donors(rng):
    donor, X = clustered(rng, 16, 20)
    assert_cured({"X": X, "y": donor % 2, "family": "binomial"}, "inflation.*`groups`", {"groups": donor})
    times = rng.weibull(2, 320) * rng.lognormal(0, 0.5, 16)[donor]
    case = {"X": X, "y": times, "family": "cox", "status": rng.random(320) < 0.8}
    assert_cured(case, "inflation.*`groups` and use `family: weibull`", {"groups": donor, "family": "weibull"})


def test_few_groups_as_a_covariate(rng):
    site, X = clustered(rng, 5, 60)
    case = {"X": X, "y": rng.normal(size=300) + rng.normal(size=5)[site], "family": "gaussian", "groups": site}
    as_covariate = {"groups": None, "covariates": pd.Series(site, dtype="category")}
    assert_cured(case, "only 5 groups.*a covariate", as_covariate, is_liberal=False)


def test_a_level_of_one_sample_in_welch_s_test(rng):
    X, y = rng.normal(size=(41, FEATURES)), np.append(np.arange(40) % 2, 2.0)
    with pytest.warns(dask_score.ScreeningWarning) as caught:
        assert set(dask_score.screen(X, y, "multinomial", "welch").status) == {"too_few"}
    assert any("'2' has one sample" in str(warning.message) for warning in caught)
    for last in (1, np.nan):
        assert screened(X, np.append(y[:-1], last), "multinomial", tests="welch")[0] < 2
