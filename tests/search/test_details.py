"""`select.details` and `select.direction`."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import dask_score

pytestmark = pytest.mark.filterwarnings("ignore::dask_score.ScreeningWarning")


def details(folder, table, response, features=None, **keys):
    table.to_parquet(folder / "table.parquet")
    job = {"features": {"path": folder / "table.parquet", **(features or {})}, "responses": {"y": response}}
    job |= {"select": {"details": True, "top_k": 100}, "output": folder / "out", "report": False}
    return pd.read_csv(dask_score.run(job | keys) / "selected.csv").set_index("feature")


def test_firths_slope_of_a_two_by_two_table_adds_a_half_to_each_cell(tmp_path):
    carriers = {"cases only": (10, 0), "controls only": (0, 1), "common": (400, 300), "all cases": (1010, 3)}
    carriers["same"] = (1010, 0)
    table = pd.DataFrame({"y": np.repeat([1, 0], [1010, 1000])})
    for name, (cases, controls) in carriers.items():
        table[name] = np.concatenate([np.arange(1010) < cases, np.arange(1000) < controls]).astype(float)
    got = details(tmp_path, table, "binomial")
    for name, (cases, controls) in carriers.items():
        a, b, c, d = np.array([cases, 1010 - cases, controls, 1000 - controls]) + 0.5
        row = got.loc[name]
        assert row.fitted_estimate == pytest.approx(np.log(a * d / (b * c)), rel=1e-4)
        assert row.fitted_std_error == pytest.approx(np.sqrt(1 / a + 1 / b + 1 / c + 1 / d), rel=1e-3)
        assert [row.mean_event, row.nonzero_other] == pytest.approx([cases / 1010, controls / 1000])
    assert got.fitted_estimate["cases only"] == pytest.approx(np.log(21), rel=1e-4)


def firth(design, successes, trials, offset):
    def loss(slopes):
        eta = design @ slopes + offset
        information = design.T @ (design * (trials * special.expit(eta) * special.expit(-eta))[:, None])
        return np.sum(trials * np.logaddexp(0, eta) - successes * eta) - np.linalg.slogdet(information)[1] / 2

    return optimize.minimize(loss, np.zeros(design.shape[1]), method="BFGS", jac="3-point", tol=1e-9).x


@pytest.mark.parametrize("case", ["drop", "mean", "trials", "offset"])
def test_firths_slope_with_covariates_is_a_general_optimisers(tmp_path, case):
    (X, y, Z), rng = oracle.study_data("binomial", rows=200), np.random.default_rng(0)
    features = pd.DataFrame({"plain": X[:, 0], "gaps": X[:, 1], "rare": 1.0 * ((y == 1) & (np.arange(200) < 12))})
    features.loc[::7, "gaps"] = np.nan
    table = features.assign(y=y, z0=Z[:, 0], z1=Z[:, 1], trials=1, offset=0.0)
    response = {"family": "binomial"}
    if case in ("trials", "offset"):
        table[case], response[case] = rng.integers(1, 4, 200), case
    options = {"include": list(features), "missing": "mean" if case == "mean" else "drop"}
    got = details(tmp_path, table, response, options, covariates=["z0", "z1"])
    for name in features:
        own = table.fillna(table.mean()) if case == "mean" else table.dropna(subset=name)
        design = np.column_stack([own[[name, "z0", "z1"]], np.ones(len(own))])
        want = firth(design, *(own[column].to_numpy() for column in ("y", "trials", "offset")))[0]
        assert got.fitted_estimate[name] == pytest.approx(want, rel=1e-4)
        observed = table.dropna(subset=name)
        assert got.mean_event[name] == pytest.approx(np.average(observed[name], weights=observed.y))


@pytest.mark.parametrize("family", sorted(set(oracle.SCALAR_FAMILIES) - {"binomial"}))
def test_other_families_get_the_maximum_likelihood_slope(tmp_path, family):
    X, y, Z = oracle.study_data(family)
    got = details(tmp_path, pd.DataFrame({"x": X[:, 0], "y": y, "z": Z[:, 0]}), family, covariates=["z"])
    slopes, _, information = oracle.fit(family, y, np.column_stack([X[:, 0] - 5, Z[:, 0], np.ones(400)]))
    assert got.fitted_estimate["x"] == pytest.approx(slopes[0], rel=1e-4) and "mean_event" not in got
    assert got.fitted_std_error["x"] == pytest.approx(np.linalg.inv(information)[0, 0] ** 0.5, rel=2e-3)


def test_coxs_slope_beside_a_categorical_feature(tmp_path):
    X, y, Z = oracle.study_data("cox")
    table = pd.DataFrame({"shop": ["a", "b"] * 200, "x": X[:, 0], "y": y.round(1) + 0.1, "died": Z[:, 1] < 1})
    got = details(tmp_path, table, {"family": "cox", "status": "died"}, {"categorical": True})
    fit = sm.PHReg(table.y, table[["x"]], table.died, ties="efron").fit()
    assert list(got.loc["x", ["fitted_estimate", "fitted_std_error"]]) == pytest.approx([*fit.params, *fit.bse], 1e-4)
    assert np.isnan(got.fitted_estimate["shop"])


def test_nothing_selected_leaves_the_columns_without_rows(tmp_path):
    table = pd.DataFrame({"x": [0.0, 1.0] * 50, "y": [0, 0, 1, 1] * 25})
    got = details(tmp_path, table, "binomial", select={"details": True})
    assert got.empty and "fitted_estimate" in got


@pytest.mark.parametrize(("direction", "want"), [("both", [0, 1]), ("positive", [0, 3]), ("negative", [1, 2])])
def test_the_direction_applies_before_top_k(direction, want):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 6))
    y = X @ [1.0, -0.9, -0.6, 0.4, 0.2, -0.2] + rng.normal(size=2000)
    table = oracle.screen(X, y, "gaussian", top_k=2, direction=direction)
    assert list(table.feature_index[table.selected]) == want
    np.testing.assert_array_equal(table.p_value, oracle.screen(X, y, "gaussian").p_value)
