"""The formulas of docs/methods.md with dense matrices, from SciPy's densities and finite differences alone."""

from dataclasses import dataclass, replace

import numpy as np
import oracle
import pandas as pd
from scipy import optimize, special, stats

_STEP = 1e-4
_QUASI = {"quasi_poisson": "poisson", "quasi_binomial": "binomial"}
_DISCRETE = {"truncated_poisson", "geometric", "negative_binomial", "zero_inflated_poisson"}


@dataclass(frozen=True)
class Data:
    """A response and what goes with it. Levels are coded 0, 1, ..."""

    family: str
    y: np.ndarray
    covariates: np.ndarray | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    status: np.ndarray | None = None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None

    @property
    def columns(self):
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def rows(self, chosen):
        return replace(self, **{name: value[chosen] for name, value in self.columns.items()})

    def screen(self, X, tests="score", **options):
        return oracle.screen(X, family=self.family, tests=tests, **self.columns, **options)


class _Likelihood:
    """Each sample's log-likelihood is a function of its own coordinates: its linear predictors, then the shapes."""

    def __init__(self, data, tested=None):
        self.data, count = data, len(data.y)
        self.y = data.y.astype(float)
        if data.family in ("multinomial", "ordinal"):
            self.y = np.unique(data.y, return_inverse=True)[1]
        self.predictors = self.y.max() if data.family == "multinomial" else 1
        self.shapes = self.y.max() - 1 if data.family == "ordinal" else int(data.family in oracle.SHAPED)
        self.weights = np.ones(count) if data.weights is None else data.weights
        self.trials = 1 if data.trials is None else data.trials
        size = self.predictors + self.shapes
        null = np.column_stack([np.ones(count)] + ([] if data.covariates is None else [data.covariates]))
        blocks = [(a, null) for a in range(self.predictors)]
        blocks += [(a, np.ones((count, 1))) for a in range(self.predictors, size)]
        self.null_size = sum(block.shape[1] for _, block in blocks)
        blocks += [] if tested is None else [(a, tested) for a in range(self.predictors)]
        # Samples × coordinates × parameters.
        self.jacobian = np.concatenate([np.eye(size)[a][:, None] * block[:, None, :] for a, block in blocks], axis=2)

    def coordinates(self, parameters):
        found = (self.jacobian @ parameters).T
        found[0] += 0.0 if self.data.offset is None else self.data.offset
        return found

    def density(self, y, at):
        family, eta = _QUASI.get(self.data.family, self.data.family), at[0]
        if family == "binomial":
            return y * eta + self.trials * special.log_expit(-eta)
        if family == "poisson":
            return y * eta - np.exp(eta) - special.gammaln(y + 1)
        if family == "multinomial":
            logs = special.log_softmax(np.vstack([0 * eta, at]), axis=0)
            return logs[y, np.arange(len(eta))]
        if family == "ordinal":
            thresholds = np.vstack([eta - np.inf, 0 * eta, np.cumsum(np.exp(at[1:]), axis=0), eta + np.inf])
            return np.log(np.diff(special.expit(thresholds - eta), axis=0))[y, np.arange(len(eta))]
        if self.data.status is not None:
            power = np.exp(at[1]) if self.shapes else 1.0
            hazard = (y * np.exp(-eta)) ** power
            return self.data.status * np.log(power * hazard / y) - hazard
        return oracle.log_density(family, y, eta, at[-1])

    def gradients(self, y, at):
        steps = _STEP * np.eye(len(at))[:, :, None]
        return np.array([self.density(y, at + step) - self.density(y, at - step) for step in steps]) / (2 * _STEP)

    def observed(self, at):
        steps = _STEP * np.eye(len(at))[:, :, None]
        changes = [self.gradients(self.y, at - step) - self.gradients(self.y, at + step) for step in steps]
        return np.array(changes) / (2 * _STEP)

    def information(self, at):
        """Expected, as a sum over all possible responses, unless they are censored."""
        family = self.data.family
        if self.data.status is not None or family in ("binomial", "poisson", "multinomial", *_QUASI):
            return self.observed(at)
        with np.errstate(all="ignore"):
            if family == "ordinal" or family in _DISCRETE:
                values = np.arange(int(family == "truncated_poisson"), self.y.max() + 1 if family == "ordinal" else 300)
                grid = values[:, None] + np.zeros(len(self.y), int)
                chance = np.exp(self.density(grid, at))
            else:
                grid, chance = oracle.outcomes(family, at[0], at[-1], width=0.2)
            scores = np.where(chance > 0, np.nan_to_num(self.gradients(grid, at)), 0.0)
        return np.einsum("gi,agi,bgi->abi", chance, scores, scores)

    def total(self, matrices):
        return np.einsum("i,iap,abi,ibq->pq", self.weights, self.jacobian, matrices, self.jacobian, optimize=True)

    def scores(self, parameters):
        gradients = self.gradients(self.y, self.coordinates(parameters))
        return np.einsum("i,ai,iap->ip", self.weights, gradients, self.jacobian)

    def value(self, parameters):
        return self.weights @ self.density(self.y, self.coordinates(parameters))

    def hessian(self, parameters):
        return self.total(self.observed(self.coordinates(parameters)))

    def padded(self, parameters):
        return np.pad(parameters, (0, self.jacobian.shape[2] - len(parameters)))

    def fit(self, start=()):
        parameters = optimize.minimize(
            lambda point: -self.value(point),
            self.padded(np.asarray(start, float)),
            jac=lambda point: -self.scores(point).sum(axis=0),
            hess=self.hessian,
            method="trust-exact",
            options={"gtol": 1e-3},
        ).x
        return parameters + np.linalg.solve(self.hessian(parameters), self.scores(parameters).sum(axis=0))


def expected(data, tested, test="score", robust=False):
    """The result of one feature, from its tested columns. Samples at which it is missing are left out."""
    tested = np.asarray(tested, float).reshape(len(data.y), -1)
    known = ~np.isnan(tested).any(axis=1)
    data, tested = data.rows(known), tested[known] - tested[known].mean(axis=0)
    if data.family == "cox":
        return _cox(data, tested, test)
    null, full = _Likelihood(data), _Likelihood(data, tested)
    parameters = full.padded(null.fit())
    df = len(parameters) - full.null_size
    if test == "lrt":
        fitted = full.fit(parameters)
        statistic = 2 * (full.value(fitted) - full.value(parameters))
        result = {"statistic": statistic, "p_value": stats.chi2.sf(statistic, df), "estimate": fitted[-1]}
        result["std_error"] = np.sqrt(np.linalg.inv(full.hessian(fitted))[-1, -1])
    else:
        is_robust = robust or data.weights is not None or data.groups is not None or data.family in _QUASI
        result = _score_test(full, parameters, is_robust)
    return _completed(result, data, df)


def _completed(result, data, df):
    return result | {"n": len(data.y), "df": df} | ({} if df == 1 else {"estimate": np.nan, "std_error": np.nan})


def _cox(data, tested, test):
    """From statsmodels, with Efron's ties."""
    from statsmodels.duration.hazard_regression import PHReg

    def model(columns):
        return PHReg(data.y, columns, data.status, ties="efron", offset=data.offset)

    df, null = tested.shape[1], np.zeros(0)
    if data.covariates is not None:
        null, tested = model(data.covariates).fit().params, np.column_stack([data.covariates, tested])
    full, null = model(tested), np.pad(null, (0, df))
    if test == "lrt":
        at = full.fit(start_params=null).params
        covariance = np.linalg.inv(-full.hessian(at))
        statistic, estimate = 2 * (full.loglike(at) - full.loglike(null)), at[-1]
    else:
        score, covariance = full.score(null), np.linalg.inv(-full.hessian(null))
        statistic, estimate = score @ covariance @ score, covariance[-1] @ score
    result = {"statistic": statistic, "p_value": stats.chi2.sf(statistic, df), "estimate": estimate}
    return _completed(result | {"std_error": np.sqrt(covariance[-1, -1])}, data, df)


def _score_test(full, parameters, is_robust):
    at, null, slopes = full.coordinates(parameters), slice(full.null_size), slice(full.null_size, None)
    matrices, scores = full.information(at), full.scores(parameters)
    information = full.total(matrices)
    A = information[slopes, null] @ np.linalg.inv(information[null, null])
    V = information[slopes, slopes] - A @ information[null, slopes]
    efficient = scores[:, slopes] - scores[:, null] @ A.T
    U, q = efficient.sum(axis=0), len(V)
    statistic, estimate = U @ np.linalg.solve(V, U), U[0] / V[0, 0]
    if not is_robust:
        tail = stats.chi2.sf(statistic, q)
        return {"statistic": statistic, "p_value": tail, "estimate": estimate, "std_error": V[0, 0] ** -0.5}
    sums = efficient if full.data.groups is None else pd.DataFrame(efficient).groupby(full.data.groups).sum().to_numpy()
    B, G, predictors = sums.T @ sums, len(sums), slice(full.predictors)
    residuals = full.weights * full.gradients(full.y, at)[predictors]
    dispersion = (residuals**2).sum() / (full.weights @ np.trace(matrices[predictors, predictors]))
    statistic = min(U @ np.linalg.solve(B, U), statistic / dispersion)
    F = (G - q) / q * statistic / (G - statistic)
    error = np.sqrt(max(B[0, 0], dispersion * V[0, 0])) / V[0, 0]
    return {
        "statistic": F,
        "df_resid": G - q,
        "p_value": stats.f.sf(F, q, G - q),
        "estimate": estimate,
        "std_error": error,
    }


def assert_row(row, want, rtol=2e-5):
    """A fit's standard error is taken one Newton step before its end, and so has fewer digits."""
    assert row.status == "ok"
    for column, value in want.items():
        loose = column == "p_value" or (column == "std_error" and row.test == "lrt")
        np.testing.assert_allclose(
            getattr(row, column), value, rtol=rtol * (50 if loose else 1), atol=0 if loose else 1e-6, err_msg=column
        )


def assert_agrees(data, X, tests="score", **options):
    table = data.screen(X, tests, **options)
    X = X.toarray() if hasattr(X, "toarray") else X
    if options.get("missing") == "mean":
        X = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    for row in table.itertuples():
        want = expected(data, X[:, row.feature_index], row.test, robust=options.get("variance") == "robust")
        if options.get("missing") == "mean":
            del want["n"]
        assert_row(row, want)


def with_gaps(X, seed=0):
    """The first feature stays whole, the second loses a few values, and the third a third of them."""
    return np.where(np.random.default_rng(seed).random(X.shape) < [0.0, 0.02, 0.33], np.nan, X)
