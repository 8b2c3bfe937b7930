"""The study of Tsagris, Alenazi and Fafalios (2020), through the public interface.

    python pipelines/study/run.py pipelines/study/quick.yaml [--output FOLDER] [--table FILE --response COLUMN]

Writes a CSV file for each part, tables.md and plots. It needs the `pipelines` extra.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import presentation
import responses
import yaml

import dask_score

LEVEL = 0.05


def compare(X: Any, y: np.ndarray, family: str, tests: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Each test's time and rejection rate, and how its p-values and decisions match the LRT's."""
    p_values = {}
    for test in ("lrt", *tests):
        started = time.perf_counter()
        p_values[test] = dask_score.screen(X, y, family, [test])["p_value"]
        seconds = time.perf_counter() - started
        both = pd.DataFrame({"own": p_values[test], "lrt": p_values["lrt"]}).dropna()
        yield {
            "test": test,
            "seconds": seconds,
            "rejection_rate": (both["own"] < LEVEL).mean(),
            "correlation": both["own"].corr(both["lrt"]),
            "agreement": ((both["own"] < LEVEL) == (both["lrt"] < LEVEL)).mean(),
        }


def null_simulations(settings: dict[str, Any], rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Standard normal features, and responses that are independent of them."""
    X = np.empty((max(settings["samples"]), settings["features"]))
    for repetition in range(-1, settings["repetitions"]):
        print(f"Simulations: repetition {repetition + 1} of {settings['repetitions']}", file=sys.stderr)
        # Round -1 is small and is not kept: it compiles the kernels, so that no timing includes that.
        sizes = settings["samples"] if repetition >= 0 else [min(settings["samples"])]
        rng.standard_normal(out=X[: max(sizes)])
        for scenario in settings["scenarios"]:
            family, parameters = scenario["family"], scenario["parameters"]
            for n in sizes:
                y = responses.INDEPENDENT[family](rng, *parameters, n)
                name = f"{family}({', '.join(map(str, parameters))})"
                found = list(compare(X[:n], y, family, scenario["tests"]))
                yield from ({"scenario": name, "family": family, "n": n, **row} for row in found if repetition >= 0)


def true_predictor(settings: dict[str, Any], rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """One feature drives a beta response. Is it ranked first?"""
    for n in settings["samples"]:
        for _ in range(settings["repetitions"]):
            X, true = rng.standard_normal((n, settings["features"])), rng.integers(settings["features"])
            y = responses.beta_driven_by(X[:, true], rng)
            table = dask_score.screen(X, y, "beta", ["score", "pearson", "lrt"], top_k=1)
            for row in table[table["selected"]].itertuples():
                yield {"n": n, "test": row.test, "found": row.feature_index == true}


def real_table(path: str | None, response: str | None) -> tuple[pd.DataFrame, pd.Series]:
    if path is None:
        from sklearn.datasets import load_digits

        X, y = load_digits(return_X_y=True, as_frame=True)
        return X[y.isin([4, 9])], y[y.isin([4, 9])]
    table = pd.read_csv(path) if ".csv" in Path(path).suffixes else pd.read_parquet(path)
    if response not in table:
        raise dask_score.InputError(f"{path} has no column {response!r}. Name its binary response with --response.")
    return table.drop(columns=response).select_dtypes(["number", "bool"]), table[response]


def real_data(
    table: pd.DataFrame, binary: pd.Series, repetitions: int, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """Real features against their own response, bootstrapped, and against responses from outside the family."""
    X, n = table.to_numpy(float, na_value=np.nan), len(table)
    for _ in range(repetitions):
        rows = rng.integers(n, size=n)
        designs = [
            ("binomial", X[rows], binary.to_numpy()[rows], ["score", "welch"]),
            ("gamma", X, responses.positive_mixture(rng, n), ["score"]),
            ("beta", X, responses.proportion_mixture(rng, n), ["score"]),
        ]
        for family, features, y, tests in designs:
            yield from ({"family": family, "n": n, **row} for row in compare(features, y, family, tests))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--output", type=Path, help="default: the config's `output`")
    parser.add_argument("--table", help="a Parquet or CSV table for the real-data design; default: the digits 4 and 9")
    parser.add_argument("--response", help="that table's binary response")
    arguments = parser.parse_args()
    config = yaml.safe_load(arguments.config.read_text())
    output, real = arguments.output or Path(config["output"]), config["real_data"]
    table, binary = real_table(arguments.table or real["table"], arguments.response or real["response"])
    output.mkdir(parents=True, exist_ok=True)
    # Small samples and wrong families are what the study is about.
    warnings.simplefilter("ignore", dask_score.ScreeningWarning)

    streams = np.random.default_rng(config["seed"]).spawn(3)
    parts = {
        "simulations": pd.DataFrame(null_simulations(config["simulations"], streams[0])),
        "true_predictor": pd.DataFrame(true_predictor(config["true_predictor"], streams[1])),
        "real_data": pd.DataFrame(real_data(table, binary, real["repetitions"], streams[2])),
    }
    for name, part in parts.items():
        part.to_csv(output / f"{name}.csv", index=False)
    (output / "tables.md").write_text(presentation.tables(**parts), encoding="utf-8")
    presentation.plot_simulations(parts["simulations"], output / "simulations.png")
    presentation.plot_p_values(
        dask_score.screen(table, binary, tests=["score", "welch", "lrt"]), output / "p_values.png"
    )
    print(f"Tables and plots are in {output}")


if __name__ == "__main__":
    try:
        main()
    except (dask_score.InputError, FileNotFoundError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
