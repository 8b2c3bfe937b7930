import csv
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from commands import SmallJob, command
from genotype_files import needs_plink, plink
from opening import open_job

from dask_score.output import model_table
from dask_score.output.table import SCHEMA
from dask_score.report.wording import DETAILS
from dask_score.scratch import Scratch
from dask_score.sources.annotations import table as annotation_tables
from dask_score.sources.annotations.features import TAKEN_NAMES
from dask_score.storage import Location

GENES = """name\tcode\tchromosome\tposition\tshare\tversion\tstrand\tnote
x3\t007\tX\t30\t0.5\t1.10\t-\tNA
other\t1\t1\t1\t1\t1\t+\t
x1\t12\t1\tNA\t1e-05\t1.1\t+\t=1+1
x0\t3\t1\t10\t2\t2\t-\t
"""


@pytest.fixture
def job(tmp_path):
    job = SmallJob(tmp_path, columns=4)
    job.write(features={"path": "x.zarr", "annotations": "genes.tsv"})
    (tmp_path / "genes.tsv").write_text(GENES)
    return job


def test_annotations_follow_our_columns_and_text_stays_text(job, capsys):
    ran = command(capsys, "run", job.path)
    assert "genes.tsv has no row for 1 of 4 features, such as 'x2'" in ran.err
    table = pq.read_table(job.output / "results.parquet")
    assert table.column_names[: len(SCHEMA)] == SCHEMA.names
    assert table.drop_columns(SCHEMA.names).to_pydict() == {
        "code": ["3", "12", None, "007"],
        "chromosome": ["1", "1", None, "X"],
        "position": [10, None, None, 30],
        "share": [2, 1e-5, None, 0.5],
        "version": ["2", "1.1", None, "1.10"],
        "strand": ["-", "+", None, "-"],
        "note": [None, "=1+1", None, "NA"],
    }
    with (job.output / "selected.csv").open() as file:
        selected = {row["feature"]: row for row in csv.DictReader(file)}
    assert [selected["x1"][name] for name in ("code", "strand", "note")] == ["12", "+", "'=1+1"]
    best = {row["feature"]: row for row in job.record()["responses"]["y"]["tests"]["score"]["best"]}
    assert best["x3"]["code"] == "007"


def test_adding_annotations_reuses_the_parts(job, capsys):
    assert command(capsys, "run", job.write()).status == 0
    assert command(capsys, "run", job.path, "--set", "features.annotations=genes.tsv").status == 0
    assert job.record()["parts"]["computed"] == 0 and "code" in job.results()


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        *((f"name,{name}\nx0,1\n", f"a column {name!r}, and the results") for name in ("n", "rank", "mean_event")),
        ("id,symbol\nENSG1,TP53\n", "no name in the first column"),
        ("name\nx0\n", "only one column"),
    ],
)
def test_a_bad_table_is_refused_before_the_scan(job, capsys, text, fault):
    (job.folder / "genes.tsv").write_text(text)
    ran = command(capsys, "run", job.path)
    assert ran.status == 2 and "genes.tsv" in ran.err and fault in ran.err and not job.parts()


def test_every_column_of_the_results_is_taken():
    assert {*SCHEMA.names, *model_table.SCHEMA.names, *DETAILS} <= TAKEN_NAMES


@pytest.mark.parametrize("name", ["genes.csv.gz", "genes.parquet"])
def test_a_shuffled_table_of_many_pages_agrees_with_a_merge(tmp_path, monkeypatch, name):
    monkeypatch.setattr(annotation_tables, "_PAGE", 16)
    monkeypatch.setattr(annotation_tables, "Scratch", lambda: Scratch(held_bytes=100))
    job, random = SmallJob(tmp_path, rows=20, columns=100, chunks=(20, 100)), np.random.default_rng(0)
    names = [f"g{j}" for j in random.integers(0, 90, 100)]
    (tmp_path / "names.txt").write_text("\n".join(names))
    genes = pd.DataFrame({"gene": [f"g{j}" for j in random.integers(0, 120, 150)], "row": np.arange(150)})
    if name.endswith("parquet"):
        genes.set_index("gene").to_parquet(job.folder / name)
    else:
        genes.to_csv(job.folder / name, index=False)
    opened = open_job(tmp_path, {"path": "x.zarr", "names": "names.txt", "annotations": name}, "samples.parquet")
    first_rows = genes.groupby("gene").row.min()
    for start, stop in [(0, 100), (15, 49), (99, 100)]:
        expected = [first_rows.get(name) for name in names[start:stop]]
        assert opened.features.annotations(start, stop)["row"].to_pylist() == expected
    assert "several rows, of which the first is used" in opened.warnings[-1]


def test_a_name_that_many_features_and_rows_share_is_stored_once(tmp_path):
    SmallJob(tmp_path, rows=20, columns=300, chunks=(20, 300))
    (tmp_path / "names.txt").write_text("unmapped\n" * 300)
    (tmp_path / "genes.csv").write_text("gene,row\n" + "".join(f"unmapped,{row}\n" for row in range(300)))
    table = annotation_tables.AnnotationTable(Location(str(tmp_path / "genes.csv")))
    features = open_job(tmp_path, {"path": "x.zarr", "names": "names.txt"}, "samples.parquet").features
    assert "is used, for 300 of 300 features" in table.join(features)[0]
    assert table.rows(0, features.names(0, 300))[0].to_pylist() == [0] * 300
    assert len(table._page(0)) == 1


@pytest.mark.parametrize(
    ("text", "value"), [("5e-8", 5e-8), ("3e-120", 3e-120), ("1e-400", "1e-400"), ("9E13", "9E13")]
)
def test_scientific_notation_is_a_number_unless_it_may_be_a_label_or_would_be_lost(job, text, value):
    (job.folder / "genes.tsv").write_text(f"name\tp\nx0\t{text}\nx1\t0.5\n")
    features = open_job(job.folder, {"path": "x.zarr", "annotations": "genes.tsv"}, "samples.parquet").features
    assert features.annotations(0, 1)["p"].to_pylist() == [value]


def test_a_parquet_table_without_rows_is_refused(job, capsys):
    pd.DataFrame({"name": ["x0"], "gene": ["APOE"]})[:0].to_parquet(job.folder / "genes.parquet")
    ran = command(capsys, "run", job.path, "--set", "features.annotations=genes.parquet")
    assert ran.status == 2 and "genes.parquet has no rows" in ran.err


@needs_plink
def test_genotypes_bring_their_own(tmp_path, capsys):
    plink(tmp_path, "--seed 1 --dummy 50 3 acgt --make-bed --out g")
    (tmp_path / "genes.csv").write_text("variant,gene\nsnp1,APOE\n")
    features = {"path": "g.bed", "annotations": "genes.csv"}
    job = {"features": features, "responses": {"PHENO1": "binomial"}, "output": "out", "report": False}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    assert command(capsys, "run", tmp_path / "job.yaml").status == 0
    bim = pd.read_csv(tmp_path / "g.bim", sep="\t", header=None, dtype={0: str})
    assert pq.read_table(tmp_path / "out/results.parquet").drop_columns(SCHEMA.names).to_pydict() == {
        "chromosome": bim[0].tolist(),
        "position": bim[3].tolist(),
        "effect_allele": bim[4].tolist(),
        "other_allele": bim[5].tolist(),
        "gene": [None, "APOE", None],
    }
    (tmp_path / "genes.csv").write_text("variant,position\nsnp1,5\n")
    assert "g.bed have one already" in command(capsys, "run", tmp_path / "job.yaml").err
