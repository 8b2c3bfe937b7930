"""Imports point one way: stats ← sources ← engine ← output ← the entry points."""

import ast
from pathlib import Path

import pytest

import dask_score

PACKAGE = Path(dask_score.__file__).parent
FORBIDDEN = {
    "stats": (
        "dask",
        "distributed",
        "fsspec",
        "pyarrow",
        "pandas",
        "zarr",
        "sources",
        "engine",
        "output",
        "storage",
        "config",
    ),
    "clusters": ("output", "report"),
    "sources": ("stats", "engine", "output", "report", "distributed"),
    "engine": ("output", "report"),
    "output": ("report",),
    "report": ("sources", "engine", "stats"),
}
# The one exception: genotypes are decoded by loops that are compiled as the statistics' are.
COMPILES_LOOPS = ("counting.py", "dask_score.stats.kernels.compiled")
ENTRY_POINTS = ("api", "cli", "runner", "batch", "inprocess", "terminal", "sklearn")


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(layer):
    imported = set()
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and (file.name, node.module) == COMPILES_LOOPS:
                continue
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {
                    (prefix + alias.name).removeprefix("dask_score.").partition(".")[0] for alias in node.names
                }
    assert "numpy" in imported and not imported & {*FORBIDDEN[layer], *ENTRY_POINTS}
