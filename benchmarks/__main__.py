"""Measure dask-score against its peers and the machine's limits, and print the tables of the docs."""

from __future__ import annotations

import argparse
import compileall
import tempfile
import warnings
from pathlib import Path

import dask_score
from benchmarks import (
    calibration,
    categorical,
    commands,
    genotypes,
    in_memory,
    machine,
    memory,
    product,
    scale,
    stepwise,
    stored,
    studies,
    waiting,
    writing,
)

DOCS = Path(__file__).parents[1] / "docs"
GROUPS = {
    "machine": machine.describe,
    "covariates": studies.covariates,
    "designs": studies.designs,
    "score": in_memory.score,
    "shapes": in_memory.shapes,
    "lrt": in_memory.lrt,
    "calibration": calibration.rare_events,
    "robust": calibration.robust,
    "stored": stored.formats,
    "categorical": categorical.parquet,
    "stepwise": stepwise.against_the_lasso,
    "remote": waiting.remote,
    "cold": waiting.cold,
    "writer": writing.against_zarr_python,
    "genotypes": genotypes.against_plink,
    "files": genotypes.growing_files,
    "product": product.against_blas,
    "commands": commands.commands,
    "growth": scale.growth,
    "memory": memory.kinds_of_job,
    "cluster": scale.local_cluster,
    "scheduler": scale.scheduler_cost,
    "terabyte": scale.terabyte,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; default: all")
    parser.add_argument("--write", action="store_true", help="put the tables into the pages that mark them")
    parser.add_argument("--scratch", help="where to put the data, up to 12 GB; it must allow hard links")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    compileall.compile_dir(Path(dask_score.__file__).parent, quiet=1)  # as an installation does
    warnings.simplefilter("ignore", dask_score.ScreeningWarning)
    for name in arguments.groups or GROUPS:
        lines = []
        print(f"\n## {name}\n")
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            for line in GROUPS[name](Path(scratch)):
                print(line, flush=True)
                lines.append(line + "\n")
        if arguments.write:
            _write(name, "".join(lines))


def _write(name: str, table: str) -> None:
    mark = f"<!-- {name} -->\n"
    pages = [page for page in DOCS.glob("*.md") if mark in page.read_text()]
    if not pages:
        raise SystemExit(f"No page in {DOCS} has the line {mark.strip()}, which marks the table's place.")
    for page in pages:
        before, _, rest = page.read_text().partition(mark)
        page.write_text(before + mark + table + "\n" + rest[rest.index("<!-- end -->") :])


if __name__ == "__main__":
    main()
