"""What is particular to .h5ad. AnnData's conventions are tested for both formats in test_anndata.py."""

import json
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from commands import command
from opening import column, names_of, open_job, read_block, store_at, tiles_of
from scipy import sparse
from serving import serving

from dask_score import read_results, screen
from dask_score.errors import InputError
from dask_score.sources.anndata import hdf5
from dask_score.sources.memory.inputs import open_objects
from dask_score.sources.zarr.samples import open_zarr_samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def cells(rows=300, genes=40, layout="csr"):
    random = np.random.default_rng(0)
    X = random.poisson(0.5, (rows, genes)).astype(np.float32)
    obs = pd.DataFrame({"y": X[:, 2] + random.normal(size=rows)}, index=[f"cell{i}" for i in range(rows)])
    obs["stage"] = pd.Categorical(random.choice(["low", "high"], rows), ["low", "high"], ordered=True)
    var = pd.DataFrame({"symbol": [f"{j:03}" for j in range(genes)]}, index=[f"g{j}" for j in range(genes)])
    var["chromosome"] = pd.Categorical(np.arange(genes) % 2 + 1)
    var["n"] = np.arange(genes)
    return X, anndata.AnnData(X if layout == "dense" else sparse.csr_matrix(X).asformat(layout), obs=obs, var=var)


def write_job(folder, path="cells.h5ad", **features):
    job = {"features": {"path": path, **features}, "responses": {"y": "gaussian"}, "output": "out", "report": False}
    (folder / "job.yaml").write_text(json.dumps(job))
    return folder / "job.yaml"


@pytest.fixture
def small_chunks(monkeypatch):
    for name, value in [("_VECTOR_ENTRIES", 100), ("_TEXT_ENTRIES", 7), ("_FEWEST_ROWS", 16), ("TILE_BYTES", 1000)]:
        monkeypatch.setattr(hdf5, name, value)
    monkeypatch.setattr(hdf5, "_WIDEST_UNCHUNKED", 17)


@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_any_block_is_read_from_many_chunks(tmp_path, small_chunks, layout, compression):
    X, data = cells(layout=layout)
    data.write_h5ad(tmp_path / "cells.h5ad", compression=compression)
    features = open_job(tmp_path, "cells.h5ad").features
    assert names_of(features) == list(data.var_names) and "AnnData in HDF5" in features.description
    np.testing.assert_array_equal(read_block(features), X)
    np.testing.assert_array_equal(read_block(features, range(33, 290), range(5, 38)), X[33:290, 5:38])


def test_a_remote_file(tmp_path, small_chunks):
    X, data = cells()
    data.write_h5ad(tmp_path / "cells.h5ad")
    with serving(tmp_path) as server:
        opened = open_job(tmp_path, f"{server.url}/cells.h5ad")
        np.testing.assert_array_equal(read_block(opened.features), X)
        assert column(opened.samples, "y") == data.obs.y.tolist()


@pytest.mark.parametrize("path", ["cells.h5ad", "cells.zarr"])
def test_a_job_with_columns_of_var(tmp_path, capsys, path):
    X, data = cells()
    (data.write_h5ad if path.endswith("h5ad") else data.write_zarr)(tmp_path / path)
    job = write_job(tmp_path, path, annotations=["symbol", "chromosome"], exclude=["g0"])
    assert command(capsys, "run", job).status == 0
    results = read_results(tmp_path / "out")
    np.testing.assert_allclose(results.statistic, screen(X[:, 1:], data.obs.y, family="gaussian").statistic)
    assert results.symbol[:2].tolist() == ["001", "002"] and results.chromosome[:2].tolist() == ["2", "1"]
    for name, fault in [("n", "the results have one already"), ("simbol", "Did you mean 'symbol'")]:
        assert fault in command(capsys, "run", write_job(tmp_path, path, annotations=name)).err


def test_an_ordered_categorical_keeps_its_order(tmp_path):
    cells()[1].write_h5ad(tmp_path / "cells.h5ad")
    samples = open_zarr_samples(store_at(tmp_path / "cells.h5ad"))
    assert samples.level_order("stage") == ["low", "high"] and samples.level_order("y") is None


def test_a_rewritten_file_is_another_input(tmp_path):
    _, data = cells()
    data.write_h5ad(tmp_path / "cells.h5ad")
    before = open_job(tmp_path, "cells.h5ad")
    data.X.data[0] += 1
    data.write_h5ad(tmp_path / "cells.h5ad")
    assert open_job(tmp_path, "cells.h5ad").fingerprint != before.fingerprint
    data[:100].copy().write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(InputError, match="changed while the job ran"):
        tiles_of(before.features)


def test_categoricals_of_anndata_0_7_and_tables_of_0_6(tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"] = np.eye(3, dtype=">f4")
        obs = file.create_group("obs")
        obs.attrs.update({"encoding-type": "dataframe", "_index": "_index", "column-order": ["y"]})
        obs["_index"], obs["y"], obs["__categories/y"] = ["a", "b", "c"], [1, -1, 0], ["north", "south"]
        obs["y"].attrs["categories"] = obs["__categories/y"].ref
    opened = open_job(tmp_path, "old.h5ad", responses={"y": "binomial"})
    assert column(opened.samples, "y") == ["south", None, "north"]
    np.testing.assert_array_equal(read_block(opened.features), np.eye(3))
    with h5py.File(tmp_path / "old.h5ad", "a") as file:
        del file["obs"]
        file["obs"] = np.zeros(3, [("index", "S1"), ("y", "f4")])
    with pytest.raises(InputError, match=r"anndata 0\.6"):
        open_job(tmp_path, "old.h5ad")


@pytest.mark.parametrize("damage", ["cut", "empty", "text", "chunk", "member"])
def test_a_cut_or_damaged_file_exits_2_and_is_named(tmp_path, capsys, damage):
    path = tmp_path / "cells.h5ad"
    cells()[1].write_h5ad(path, compression="gzip")
    with h5py.File(path, "a") as file:
        start = file["X/data"].id.get_chunk_info(0).byte_offset
        if damage == "member":
            del file["X/indptr"]
    good = path.read_bytes()
    damaged = {"cut": good[:-100], "empty": b"", "text": b"a,b\n1,2\n", "member": good}
    path.write_bytes(damaged.get(damage, good[: start + 20] + bytes(20) + good[start + 40 :]))
    ran = command(capsys, "run", write_job(tmp_path))
    assert ran.status == 2 and "cells.h5ad" in ran.err and "Copy" in ran.err, ran.err


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "cells.h5ad").write_text("x")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="`anndata` extra"):
        open_job(tmp_path, "cells.h5ad")


@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
@pytest.mark.parametrize("backed", [None, "r", "r+"])
def test_an_anndata_object_gives_its_matrix_and_the_columns_of_obs(tmp_path, layout, backed):
    X, data = cells(layout=layout)
    data.write_h5ad(tmp_path / "cells.h5ad")
    data = anndata.read_h5ad(tmp_path / "cells.h5ad", backed=backed)
    data.obs["g2"] = np.arange(300.0)  # only in memory, and named like a gene
    data.var_names = data.var.symbol.astype(str).to_numpy()
    opened = open_objects(data, "y", family="gaussian", covariates=["g2"], groups="stage")
    assert names_of(opened.features) == data.var.symbol.tolist() and opened.features.in_memory == (backed is None)
    assert column(opened.samples, "g2") == list(range(300)) and opened.groups == "stage"
    np.testing.assert_array_equal(read_block(opened.features), X)

    table = screen(data, "y", family="gaussian")
    np.testing.assert_allclose(table.statistic, 300 * np.corrcoef(X.T, data.obs.y)[-1, :-1] ** 2, rtol=1e-6)

    is_high = (data.obs.stage == "high").to_numpy()
    view = open_objects(data[is_high], "y", family="gaussian")
    np.testing.assert_array_equal(read_block(view.features), X[is_high])
    with pytest.raises(InputError, match="index of 'y' differs"):
        open_objects(data, data.obs.y[::-1], family="gaussian")


@pytest.mark.cluster
@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
def test_shards_resume_and_a_local_cluster(tmp_path, capsys, layout):
    cells(20_000, 500, layout)[1].write_h5ad(tmp_path / "cells.h5ad")
    job, elsewhere = write_job(tmp_path), ["--set", f"output={tmp_path}/parts"]
    assert command(capsys, "run", job).status == 0
    assert command(capsys, "run", job, *elsewhere, "--shard", "1/2").status == 0
    assert command(capsys, "run", job, *elsewhere, "--set", "cluster={type: local, workers: 2}").status == 0
    parts = json.loads((tmp_path / "parts/run.json").read_text())["parts"]
    assert parts["reused"] and parts["computed"]
    pd.testing.assert_frame_equal(read_results(tmp_path / "parts"), read_results(tmp_path / "out"), rtol=1e-9)
