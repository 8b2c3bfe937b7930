"""Genotypes against plink2, and the memory of genotype and single-cell jobs as their files grow."""

from __future__ import annotations

import json
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.measure import agree, peak_of_command, race, row, two_digits
from dask_score import read_results, screen
from dask_score.clusters.resources import granted_cores

SAMPLES = 100_000
SCAN_VARIANTS = 100_000
LRT_VARIANTS = 4000
GROWING_BEDS = {40_000: (50_000, 500_000), 400: (1_000_000, 10_000_000)}  # samples: variants
GROWING_CELLS = (50_000, 500_000)
_DISTINCT = 500
_CHECKED = 20
_BED_CODES = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)  # for 0, 1 and 2 copies, and a missing call


def write_bed(stem: Path, samples: int, variants: int) -> np.ndarray:
    """Allele frequencies are log-uniform from 0.005 to 0.5, and 1% of calls are missing. Returns the first variants.

    Later variants are the first few hundred with their samples rotated, which takes no longer than writing them.
    """
    rng = np.random.default_rng(9)
    frequencies = np.exp(rng.uniform(np.log(0.005), np.log(0.5), _DISTINCT))
    counts = np.array([rng.binomial(2, frequency, samples) for frequency in frequencies], np.uint8)
    counts[rng.random(counts.shape, np.float32) < 0.01] = 3
    codes = _BED_CODES[counts].reshape(_DISTINCT, -1, 4)
    packed = codes[..., 0] | codes[..., 1] << 2 | codes[..., 2] << 4 | codes[..., 3] << 6
    with stem.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for turn, first in enumerate(range(0, variants, _DISTINCT)):
            file.write(np.roll(packed[: variants - first], turn, axis=1))
    with stem.with_suffix(".bim").open("w") as file:
        file.writelines(f"{1 + 22 * j // variants}\trs{j}\t0\t{j + 1}\tA\tC\n" for j in range(variants))
    stem.with_suffix(".fam").write_text("".join(f"0 s{i} 0 0 0 -9\n" for i in range(samples)))
    return np.where(counts[:_CHECKED] == 3, np.nan, counts[:_CHECKED]).T


def write_samples(folder: Path, samples: int) -> pd.DataFrame:
    rng = np.random.default_rng(10)
    table = pd.DataFrame(rng.standard_normal((samples, 10)).round(4)).add_prefix("PC")
    table.insert(0, "IID", [f"s{i}" for i in range(samples)])
    table["height"] = rng.normal(170, 10, samples).round(1)
    table["case"] = 1 + (rng.logistic(size=samples) < 0.3 * table.PC0 - 1)
    table.to_csv(folder / "samples.tsv", sep="\t", index=False)
    return table


def _run(folder: Path, **keys: Any) -> int:
    """The whole command, with its report. Returns its peak memory."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "job.yaml").write_text(json.dumps({"output": "out", **keys}))
    return peak_of_command("run", folder / "job.yaml")


def _plink(folder: Path, arguments: str) -> None:
    command = ["plink2", "--threads", str(granted_cores()), "--out", "plink", *arguments.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def against_plink(scratch: Path) -> Iterator[str]:
    if not shutil.which("plink2"):
        yield "plink2 is not installed."
        return
    version = subprocess.run(["plink2", "--version"], check=True, capture_output=True, text=True).stdout.split(" (")[0]
    samples = write_samples(scratch, SAMPLES)
    ours = partial(_run, scratch, samples={"path": "samples.tsv", "id": "IID"})
    logistic = {"responses": {"case": "binomial"}, "covariates": "PC*"}
    phenotype = "--bfile g --pheno samples.tsv --pheno-name"
    yield f"| .bed, as whole processes | seconds | {version} | seconds | ratio |\n|---|---:|---|---:|---:|"

    write_bed(scratch / "g", SAMPLES, _DISTINCT)
    ours(features="g.bed", tests="lrt", **logistic)  # to compile the kernels
    first = write_bed(scratch / "g", SAMPLES, SCAN_VARIANTS)
    score, linear = race(
        partial(ours, features={"path": "g.bed", "missing": "mean"}, **logistic),
        partial(_plink, scratch, f"{phenotype} height --glm omit-ref allow-no-covars"),
        rounds=1,
        warm=False,
    )
    expected = screen(first, samples.case, covariates=samples.filter(like="PC"), missing="mean")
    agree(read_results(scratch / "out").statistic[:_CHECKED], expected.statistic, 1e-6)
    ours(features="g.bed", responses={"height": "gaussian"})
    theirs = pd.read_csv(scratch / "plink.height.glm.linear", sep="\t")
    agree(read_results(scratch / "out").estimate, theirs.BETA, 1e-4)
    work = f"{SAMPLES:,} × {SCAN_VARIANTS:,}: logistic score test, 10 covariates, `mean`"
    yield row(work, score.seconds, "linear, no covariates", linear.seconds)

    write_bed(scratch / "g", SAMPLES, LRT_VARIANTS)
    covariates = "--covar samples.tsv --covar-name PC0-PC9"
    lrt, glm = race(
        partial(ours, features="g.bed", tests="lrt", **logistic),
        partial(_plink, scratch, f"{phenotype} case {covariates} --glm omit-ref no-firth hide-covar"),
        rounds=1,
        warm=False,
    )
    theirs = pd.read_csv(scratch / "plink.case.glm.logistic", sep="\t")
    agree(read_results(scratch / "out").estimate, np.log(theirs.OR), 2e-3)  # plink2 fits in single precision
    work = f"{SAMPLES:,} × {LRT_VARIANTS:,}: logistic LRT, 10 covariates, `drop`"
    yield row(work, lrt.seconds, "logistic, `--glm no-firth`", glm.seconds)


def _write_cells(path: Path, cells: int) -> None:
    """CSR with 20,000 genes, of which a cell has about 1,000."""
    import anndata
    import h5py

    rng = np.random.default_rng(11)
    piece = sparse.random_array((min(cells, 5000), 20_000), density=0.05, format="csr", dtype=np.float32, rng=rng)
    obs = pd.DataFrame({"case": rng.integers(0, 2, cells)}, index=[f"cell{i}" for i in range(cells)])
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=[f"g{j}" for j in range(20_000)])).write_h5ad(path)
    with h5py.File(path, "a") as file:
        anndata.io.write_elem(file, "X", sparse.csr_matrix(piece))
        stored = anndata.io.sparse_dataset(file["X"])
        for _ in range(cells // piece.shape[0] - 1):
            stored.append(sparse.csr_matrix(piece))


def growing_files(scratch: Path) -> Iterator[str]:
    yield "| input | file, MiB | peak, MiB |\n|---|---:|---:|"
    case = {"responses": {"case": "binomial"}}

    def measured(label: str, name: str, **keys: Any) -> str:
        peak = _run(scratch, features=name, **case, **keys)
        return f"| {label} | {two_digits((scratch / name).stat().st_size / 2**20)} | {two_digits(peak / 2**20)} |"

    for samples, sizes in GROWING_BEDS.items():
        write_samples(scratch, samples)
        for variants in sizes:
            write_bed(scratch / "g", samples, variants)
            yield measured(f".bed, {samples:,} × {variants:,}", "g.bed", samples={"path": "samples.tsv", "id": "IID"})
    for cells in GROWING_CELLS:
        _write_cells(scratch / "cells.h5ad", cells)
        yield measured(f".h5ad, CSR, {cells:,} × 20,000", "cells.h5ad")
