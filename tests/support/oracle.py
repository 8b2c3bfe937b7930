"""Independent answers: SciPy's own densities, maximised by a general optimiser."""

import warnings

import numpy as np
from scipy import optimize, special, stats

import dask_score
from dask_score.simulate import draw_response

SHAPED = {"gaussian", "gamma", "negative_binomial", "inverse_gaussian", "weibull", "beta", "zero_inflated_poisson"}
SCALAR_FAMILIES = sorted(SHAPED | {"binomial", "poisson", "truncated_poisson", "geometric", "exponential"})
FAMILIES = [*SCALAR_FAMILIES, "multinomial", "ordinal"]
RESULTS = ["n", "statistic", "df", "df_resid", "estimate", "std_error", "neg_log10_p"]


def screen(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask_score.ScreeningWarning)
        return dask_score.screen(*arguments, **options)


def assert_same(got, want, rtol=1e-8, columns=RESULTS):
    assert list(got.status) == list(want.status)
    for column in columns:
        np.testing.assert_allclose(got[column], want[column], rtol=rtol, atol=rtol * 1e-2, err_msg=column)


def study_data(family, rows=400, seed=0):
    """Uncentred features, of which the first two matter; two covariates; and the response."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows, 2))
    X = np.column_stack([rng.normal(size=rows) + 0.5 * Z[:, 0], rng.exponential(size=rows), rng.integers(0, 3, rows)])
    y = draw_response(family, 0.4 * X[:, 0] - 0.2 * X[:, 1] + 0.3 * Z[:, 0] - 0.2 * Z[:, 1], rng)
    return X + np.array([5.0, 0.0, 0.0]), y, Z


def log_density(family, y, eta, shape):
    """`shape` is the log of the shape parameter."""
    mean, value = np.exp(eta), np.exp(shape)
    densities = {
        "gaussian": lambda: stats.norm.logpdf(y, eta, np.sqrt(value)),
        "binomial": lambda: stats.bernoulli.logpmf(y, special.expit(eta)),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "truncated_poisson": lambda: stats.poisson.logpmf(y, mean) - np.log(-np.expm1(-mean)),
        "geometric": lambda: stats.nbinom.logpmf(y, 1, 1 / (1 + mean)),
        "negative_binomial": lambda: stats.nbinom.logpmf(y, 1 / value, 1 / (1 + value * mean)),
        "zero_inflated_poisson": lambda: np.logaddexp(
            np.where(y == 0, special.log_expit(shape), -np.inf),
            special.log_expit(-shape) + stats.poisson.logpmf(y, mean),
        ),
        "exponential": lambda: stats.expon.logpdf(y, scale=mean),
        "gamma": lambda: stats.gamma.logpdf(y, value, scale=mean / value),
        "inverse_gaussian": lambda: stats.invgauss.logpdf(y, mean / value, scale=value),
        "weibull": lambda: stats.weibull_min.logpdf(y, value, scale=mean),
        "beta": lambda: stats.beta.logpdf(y, special.expit(eta) * value, special.expit(-eta) * value),
    }
    return densities[family]()


def fit(family, y, design):
    """The parameters (the shape last, if any), the log-likelihood and the observed information."""
    shaped = family in SHAPED

    def loss(theta):
        return -log_density(family, y, design @ theta[: design.shape[1]], theta[-1] if shaped else 0.0).sum()

    with np.errstate(all="ignore"):
        theta = optimize.minimize(loss, np.zeros(design.shape[1] + shaped), method="BFGS").x
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    information = approx_hess(theta, loss, epsilon=1e-4)
    theta = theta - np.linalg.solve(information, approx_fprime(theta, loss, 1e-5, centered=True).ravel())
    return theta, -loss(theta), information


def outcomes(family, eta, shape, width=0.05):
    """A grid of responses (grid × samples) and its probabilities, over which expectations are sums."""
    if family in (
        "binomial",
        "poisson",
        "truncated_poisson",
        "geometric",
        "negative_binomial",
        "zero_inflated_poisson",
    ):
        y = np.arange(int(family == "truncated_poisson"), 2 if family == "binomial" else 500)[:, None] + 0 * eta
        return y, np.exp(log_density(family, y, eta, shape))
    u = np.arange(-30, 12 if family != "beta" else 30, width)[:, None] + eta
    y = {"gaussian": u, "beta": special.expit(u)}.get(family, np.exp(u))
    jacobian = {"gaussian": 1.0, "beta": y * (1 - y)}.get(family, y)
    return y, np.exp(log_density(family, y, eta, shape)) * jacobian * width


def score_statistic(family, y, design, x):
    """S² and U/V by finite differences, with the expected information as a sum over all possible responses."""
    theta = fit(family, y, design)[0]
    eta, shape = design @ theta[: design.shape[1]], theta[-1] if family in SHAPED else 0.0

    def gradients(values, h=1e-5):
        by_eta = log_density(family, values, eta + h, shape) - log_density(family, values, eta - h, shape)
        by_shape = log_density(family, values, eta, shape + h) - log_density(family, values, eta, shape - h)
        return np.nan_to_num(by_eta / (2 * h)), np.nan_to_num(by_shape / (2 * h))

    with np.errstate(all="ignore"):
        grid, chance = outcomes(family, eta, shape)
        r, s = (np.where(chance > 0, g, 0.0) for g in gradients(grid))
    full = np.column_stack([x, design])
    information = full.T @ (full * (chance * r * r).sum(axis=0)[:, None])
    if family in SHAPED:
        cross = full.T @ (chance * r * s).sum(axis=0)
        information = np.block([[information, cross[:, None]], [cross, (chance * s * s).sum()]])
    score, inverse = (x - x.mean()) @ gradients(y)[0], np.linalg.inv(information)[0, 0]
    return score**2 * inverse, score * inverse
