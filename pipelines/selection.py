"""Stepwise selection by score tests, against the same search by likelihood-ratio tests.

    python pipelines/selection.py [--samples N ...] [--repetitions R] [--output FOLDER]

Writes selection.csv, with a row for each simulated data set, and prints a summary.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd

import dask_score

FEATURES = 100
ALPHA = 0.05 / FEATURES
RUNS = 2
# Each is about two thirds of the one before, so that at any n some true feature is near the level of the search.
SLOPES = np.geomspace(0.8, 0.04, 8)
CORRELATION = 0.7  # of each true feature with one that is not
RESPONSES = {
    "binomial": lambda eta, rng: rng.logistic(size=len(eta)) < eta,
    "gamma": lambda eta, rng: rng.gamma(2, np.exp(eta / 3) / 2),
}


def draw(family: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.standard_normal((FEATURES, n)).T
    true, copies = X[:, : len(SLOPES)], X[:, len(SLOPES) : 2 * len(SLOPES)]
    copies[:] = CORRELATION * true + np.sqrt(1 - CORRELATION**2) * copies
    return X, RESPONSES[family](true @ SLOPES, rng)


def search(X: np.ndarray, y: np.ndarray, family: str, test: str) -> set[int]:
    """The search of `dask_score.stepwise`, written with `screen` so that it can take either test."""

    def evidence(features: list[int], given: list[int]) -> pd.Series:
        table = dask_score.screen(X[:, features], y, family, test, X[:, given] if given else None)
        return table["neg_log10_p"].set_axis(features)

    level = -np.log10(ALPHA)
    model: list[int] = []
    for _ in range(RUNS):
        left = [feature for feature in range(X.shape[1]) if feature not in model]
        while left:
            found = evidence(left, model)
            left = list(found.index[found >= level])
            if left:
                model.append(found.idxmax())
                left.remove(model[-1])
    while model:
        found = pd.concat(evidence([own], [other for other in model if other != own]) for own in model)
        if found.min() >= level:
            break
        model.remove(found.idxmin())
    return set(model)


def built_in(X: np.ndarray, y: np.ndarray, family: str) -> set[int]:
    return set(dask_score.stepwise(X, y, family, alpha=ALPHA, runs=RUNS)["feature_index"])


def compare(family: str, n: int, rng: np.random.Generator) -> dict[str, Any]:
    X, y = draw(family, n, rng)
    ways: dict[str, Callable[..., set[int]]] = {
        "lrt": partial(search, test="lrt"),
        "score": partial(search, test="score"),
        "stepwise": built_in,
    }
    row: dict[str, Any] = {"family": family, "n": n}
    models = {}
    for name, way in ways.items():
        started = time.process_time()
        models[name] = way(X, y, family)
        row[f"seconds_{name}"] = time.process_time() - started
    if models["stepwise"] != models["score"]:
        raise RuntimeError(f"The two searches by score tests differ: {models}")
    row["same_model"] = models["score"] == models["lrt"]
    for name in ("score", "lrt"):
        row[f"true_{name}"] = sum(feature < len(SLOPES) for feature in models[name])
        row[f"false_{name}"] = len(models[name]) - row[f"true_{name}"]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, nargs="+", default=[200, 2000, 20_000])
    parser.add_argument("--repetitions", type=int, default=80)
    parser.add_argument("--output", type=Path, default=Path("results/selection"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dask_score.ScreeningWarning)

    rng, rows = np.random.default_rng(2020), []
    with dask.config.set(scheduler="sync"):
        for family in RESPONSES:
            compare(family, 1000, rng)  # compiles the kernels, so that no timing includes that
            rows += [compare(family, n, rng) for n in arguments.samples for _ in range(arguments.repetitions)]
    table = pd.DataFrame(rows)
    table.to_csv(arguments.output / "selection.csv", index=False)
    print(table.groupby(["family", "n"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
