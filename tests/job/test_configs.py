"""Every job in configs/ runs, with only its paths and cluster changed. So do the commands in pipelines/batch/."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml
import zarr

import dask_score
from dask_score.cli.batch import submit
from dask_score.job.load import job_schema, load_job

ROOT = Path(__file__).parents[2]
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
BATCH = ROOT / "pipelines/batch"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """One study in each layout that the examples name. Feature 3 drives every response."""
    folder = tmp_path_factory.mktemp("data")
    random = np.random.default_rng(0)
    rows = 400
    genes = pd.DataFrame(random.normal(size=(rows, 12))).add_prefix("gene_")
    relapse = (2 * genes.gene_3 + random.logistic(size=rows) > 0).astype(int)
    samples = pd.DataFrame(
        {
            "relapse": relapse.map({0: "no", 1: "yes"}),
            "days_in_hospital": random.poisson(np.exp(1 + genes.gene_3 / 2) * random.gamma(4, 1 / 4, rows)),
            "lab_a": genes.gene_3 + random.normal(size=rows),
            "lab_b": random.normal(size=rows) - genes.gene_3,
            "age": random.integers(20, 80, rows),
            "site": random.choice(["north", "south", "west"], rows),
        }
    )
    genes.assign(relapse=relapse).to_parquet(folder / "study.parquet")
    (folder / "cohort").mkdir()
    for half in (0, 1):
        genes.join(samples)[half * 200 : half * 200 + 200].to_parquet(folder / f"cohort/{half}.parquet", index=False)
    genes.to_csv(folder / "expression.csv", index_label="patient")
    samples.sample(frac=1, random_state=0).to_csv(folder / "patients.csv", index_label="patient")
    group = zarr.open_group(folder / "study.zarr", mode="w")
    group.create_array("X", data=genes.to_numpy())
    group.create_array("relapse", data=relapse.to_numpy())
    group.create_array("genes", shape=(12,), dtype=str)[:] = genes.columns.to_numpy()
    return folder


def check_results(output, responses=1, tests=1):
    table = dask_score.read_results(output)
    best = table.loc[table.groupby(["response", "test"], observed=True).neg_log10_p.idxmax()]
    assert len(table) == 12 * responses * tests
    assert best.feature.isin(["gene_3", "x3"]).all() and best.selected.all()


@pytest.mark.cluster
@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_config_runs(config, data, tmp_path):
    jsonschema.validate(yaml.safe_load(config.read_text()), job_schema(), jsonschema.Draft202012Validator)
    job, _ = load_job(config)
    overrides = [f"output={tmp_path}/out", "cluster.type=threads", "cluster.workers=1"]
    for section in ("features", "samples"):
        for path in getattr(job, section).path or ():
            overrides.append(f"{section}.path={data / (path.partition('/configs/data/')[2] or Path(path).name)}")
    output = dask_score.run(load_job(config, overrides)[0].model_dump())
    check_results(output, 4 if "lab_*" in job.responses else 1, len(job.tests))


def test_the_batch_config_gives_scripts():
    text = submit(ROOT / "configs/slurm-batch.yaml", 20, dry_run=True)
    assert '--array="0-19%10"' in text and text.count('--time="02:00:00"') == 2


@pytest.fixture
def job(data, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    (tmp_path / "job.yaml").write_text(f"features: {data}/study.parquet\nresponses: {{relapse: binomial}}\noutput: out")
    return tmp_path / "job.yaml"


@pytest.mark.cluster
def test_cron_example(job, tmp_path):
    script, *arguments = (BATCH / "crontab").read_text().splitlines()[-1].split()[5:]
    command = [BATCH / Path(script).name, *(tmp_path / Path(argument).name for argument in arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    check_results(tmp_path / "results/latest")
    job.write_text(job.read_text().replace("relapse", "relapsed"))
    failed = subprocess.run(command, capture_output=True, text=True)
    assert failed.returncode == 2 and "relapsed" in failed.stderr


@pytest.mark.cluster
def test_kubernetes_example_commands(job, tmp_path):
    for name in ("kubernetes-shards.yaml", "kubernetes-final.yaml"):
        spec = yaml.safe_load((BATCH / name).read_text())["spec"]
        (container,) = spec["template"]["spec"]["containers"]
        for index in range(spec.get("completions", 1)):
            command = [part.replace("$(JOB_COMPLETION_INDEX)", str(index)) for part in container["command"]]
            subprocess.run([job if part == "/job/job.yaml" else part for part in command], check=True)
    check_results(tmp_path / "out")
    assert json.loads((tmp_path / "out/run.json").read_text())["parts"]["computed"] == 0
