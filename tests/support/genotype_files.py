"""Simulated calls, written by plink2 and bio2zarr."""

import shutil
import subprocess

import numpy as np
import pytest

needs_plink = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def plink(folder, arguments):
    command = ["plink2", "--threads", "1", "--memory", "640", *arguments.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def write_vcf(path, samples, records, fields="GT"):
    """Each record is the chromosome, position, ID, REF and ALT, then a call for each sample."""
    lines = [
        "##fileformat=VCFv4.2",
        f"##contig=<ID={records[0][0]}>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">' if "DS" in fields else "##source=tests",
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples]),
        *("\t".join([*map(str, record[:5]), ".", ".", ".", fields, *record[5:]]) for record in records),
    ]
    path.write_text("\n".join(lines) + "\n")


def records_of(chromosome, counts):
    """From samples × variants, with NaN for a missing call."""
    calls = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(counts, nan=3).astype(int)]
    return [
        (chromosome, 100 * (j + 1), f"rs{chromosome}_{j}", "A", "CGT"[j % 3], *own) for j, own in enumerate(calls.T)
    ]


def to_vcf_zarr(vcf, **options):
    from bio2zarr import vcf as writer

    writer.convert([vcf], vcf.with_suffix(".vcz"), worker_processes=0, **options)


def to_all_formats(vcf, **options):
    for making in ("--make-bed", "--make-pgen"):
        plink(vcf.parent, f"--vcf {vcf.name} --vcf-half-call missing {making} --out {vcf.stem}")
    to_vcf_zarr(vcf, **options)
