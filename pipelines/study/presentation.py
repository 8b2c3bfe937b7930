"""The study's tables and plots."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

MEASURES = {
    "seconds": ("Seconds", ".3f"),
    "rejection_rate": ("Rejection rate at 5%", ".3f"),
    "correlation": ("Correlation of p-values with the LRT's", ".5f"),
    "agreement": ("Agreement with the LRT at 5%", ".4f"),
}


def _markdown(title: str, table: pd.DataFrame, form: str) -> str:
    def label(key: object) -> str:
        return " ".join(map(str, key)) if isinstance(key, tuple) else f"{key:,}" if isinstance(key, int) else str(key)

    rows = [[label(tuple(table.index.names)), *map(label, table.columns)], ["---", *["---:"] * table.shape[1]]]
    rows += [[label(key), *(format(value, form) for value in values)] for key, values in table.iterrows()]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def tables(simulations: pd.DataFrame, true_predictor: pd.DataFrame, real_data: pd.DataFrame) -> str:
    """Each figure is a mean over the repetitions."""
    sections = ["# The study's tables\n"]
    for family, runs in simulations.groupby("family", sort=False):
        for measure, (title, form) in MEASURES.items():
            shown = runs[runs["test"] != "lrt"] if "LRT" in title else runs
            table = shown.pivot_table(measure, "n", ["scenario", "test"], sort=False)
            sections.append(_markdown(f"{family}: {title}", table, form))
    found = true_predictor.pivot_table("found", "n", "test", sort=False)
    sections.append(_markdown("The chance of ranking the one true predictor first", found, ".2f"))
    sections.append(
        _markdown("Real data", real_data.groupby(["family", "test"], sort=False)[list(MEASURES)].mean(), ".4f")
    )
    return "\n".join(sections)


def plot_simulations(simulations: pd.DataFrame, path: Path) -> None:
    means = simulations.groupby(["family", "test", "n"], sort=False)[list(MEASURES)].mean().sort_index()
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True).ravel()
    for family in simulations["family"].unique():
        score, lrt = means.loc[family, "score"], means.loc[family, "lrt"]
        curves = (
            lrt["seconds"] / score["seconds"],
            score["rejection_rate"],
            1 - score["correlation"],
            score["agreement"],
        )
        for panel, curve in zip(axes, curves, strict=True):
            panel.plot(curve, marker="o", markersize=3, label=family)
    titles = (
        "LRT time over score time",
        "Rejection rate of the score test",
        "1 − correlation of p-values",
        "Agreement at 5%",
    )
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xscale="log", xlabel="samples")
    axes[1].axhline(0.05, color="grey", linestyle="--")
    axes[2].set_yscale("log")
    axes[0].legend()
    figure.savefig(path, dpi=100)


def plot_p_values(results: pd.DataFrame, path: Path) -> None:
    p_values = results.pivot_table("p_value", "feature", "test")
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for panel, test in zip(figure.subplots(1, 2), ("score", "welch"), strict=True):
        panel.scatter(p_values["lrt"], p_values[test], s=10)
        panel.axline((0, 0), slope=1, color="grey", linestyle="--")
        panel.axhline(0.05, color="red", linewidth=0.8)
        panel.axvline(0.05, color="red", linewidth=0.8)
        panel.set(xlabel="p-value of the LRT", ylabel=f"p-value of the {test} test")
    figure.savefig(path, dpi=100)
