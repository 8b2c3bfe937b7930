"""A plain stepwise search on a table in memory, and data for it."""

import warnings

import numpy as np
import oracle
import pandas as pd

import dask_score


def stepwise(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask_score.ScreeningWarning)
        return dask_score.stepwise(*arguments, **options)


def tangled(rows=600, seed=0):
    """Features and η = a + b + c − d.

    `sum` is nearly a + b + c: it enters first, and later adds nothing. `copy` stands in for d. `hidden` is in η only
    to cancel a part of d, so it shows in the second run.
    """
    rng = np.random.default_rng(seed)
    a, b, c, d, hidden, *noise = rng.normal(size=(10, rows))
    columns = {"a": a + 5, "b": b * 100, "c": c, "sum": a + b + c + 0.9 * noise[0], "d": d + hidden}
    columns |= {"copy": d + hidden + noise[1], "hidden": hidden, "n1": noise[2], "n2": noise[3], "n3": noise[4]}
    return pd.DataFrame(columns), a + b + c - d


def plain_search(names, test, alpha, runs=2, max_features=100):
    """`test(features, others)` gives each one's statistic and −log₁₀ p. Returns the model's tests, and the steps."""
    model, steps, level = [], [], -np.log10(alpha)
    for _ in range(runs):
        left = [name for name in names if name not in model]
        while left and len(model) < max_features:
            evidence = {name: own for name, (_, own) in zip(left, test(left, model), strict=True) if own >= level}
            left = list(evidence)
            if left:
                model.append(max(left, key=evidence.get))
                left.remove(model[-1])
                steps.append(("add", model[-1], evidence[model[-1]]))
    while True:
        tests = {name: test([name], [other for other in model if other != name])[0] for name in model}
        weakest = min(model, key=lambda name: tests[name][1], default=None)
        if weakest is None or tests[weakest][1] >= level:
            return tests, steps
        model.remove(weakest)
        steps.append(("remove", weakest, tests[weakest][1]))


def screen_given(X, y, family, features, others, covariates=None, **options):
    """The plain screen, with other features among its covariates."""
    adjusters = pd.concat([covariates, X[others]], axis=1)
    adjusters = adjusters if adjusters.shape[1] else None
    return oracle.screen(X[features], y, family, covariates=adjusters, categorical=True, **options)


def by_screens(X, y, family, **options):
    def test(features, others):
        table = screen_given(X, y, family, features, others, **options)
        return list(zip(table.statistic, table.neg_log10_p, strict=True))

    return test


def assert_model(model, tests, rtol=1e-5):
    assert list(model.feature) == list(tests) and list(model["rank"]) == list(range(1, len(tests) + 1))
    np.testing.assert_allclose(model[["statistic", "neg_log10_p"]], list(tests.values()), rtol=rtol)
