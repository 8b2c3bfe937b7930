"""Zarr in zip files and in Python objects, and AnnData's less usual layouts."""

import json
import lzma
import pickle
import re
import shutil
import zipfile
from pathlib import Path

import anndata
import numcodecs
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from opening import column, names_of, open_input, open_job, read_block
from scipy import sparse
from serving import serving
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

import dask_score
from dask_score.errors import InputError, ScreeningWarning
from dask_score.sources.zarr.objects import open_zarr_object

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:anndata", "ignore:Duplicate")

X = np.random.default_rng(0).normal(size=(12, 4))
Y = list(np.arange(1.0, 13))


def write_group(store, **layout):
    group = zarr.open_group(store, mode="w")
    group.create_array("X", data=X, chunks=(3, 2), **layout)
    group.create_array("y", data=np.array(Y))


@pytest.mark.parametrize("layout", [{}, {"shards": (6, 4)}])
def test_a_zip_file_from_zarr_or_from_an_archiver(tmp_path, layout):
    with ZipStore(tmp_path / "direct.zip", mode="w") as store:
        write_group(store, **layout)
    write_group(tmp_path / "x.zarr", **layout)
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "x.zarr")
    with serving(tmp_path) as server:
        for path in ("direct.zip", "packed.zip", f"{server.url}/direct.zip", f"zip://x.zarr::{tmp_path}/packed.zip"):
            inputs = open_job(tmp_path, path)
            assert_array_equal(read_block(inputs.features), X)
            assert column(inputs.samples, "y") == Y and not inputs.warnings
            assert all(probe.exists() for probe in inputs.probes)


def test_a_changed_damaged_or_cut_zip_file_is_noticed(tmp_path):
    path, fingerprints = tmp_path / "x.zip", set()
    for values in (-X, X):
        with ZipStore(path, mode="w") as store:
            zarr.create_array(store, data=values, compressors=None)
        fingerprints.add(open_input(path).fingerprint)
        assert_array_equal(read_block(open_input(path).features), values)
    assert len(fingerprints) == 2
    path.write_bytes(path.read_bytes().replace(X[5].tobytes(), X[6].tobytes()))
    with pytest.raises(InputError, match=r"x\.zip/c/0/0 cannot be unpacked"):
        read_block(open_input(path).features)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="archive cannot be opened"):
        open_input(path)


@pytest.mark.parametrize(
    "codec",
    [
        numcodecs.LZMA(format=lzma.FORMAT_ALONE),
        numcodecs.LZMA(
            format=lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_DELTA, "dist": 8}, {"id": lzma.FILTER_LZMA2}]
        ),
        numcodecs.Zstd(checksum=True),
    ],
)
def test_the_settings_of_a_zarr_2_compressor(tmp_path, codec):
    zarr.create_array(tmp_path, data=X, zarr_format=2, compressors=codec)
    assert_array_equal(read_block(open_input(tmp_path).features), X)


@pytest.mark.parametrize("kind", ["folder", "memory", "url", "open zip", "closed zip", "zip"])
def test_screen_reads_an_array_as_a_job_does(tmp_path, kind):
    stores = {
        "folder": lambda: LocalStore(tmp_path / "x"),
        "memory": MemoryStore,
        "url": lambda: FsspecStore.from_url(f"memory://{tmp_path.name}"),
    }
    store = stores.get(kind, lambda: ZipStore(tmp_path / "x.zip", mode="w"))()
    stored = np.where(np.arange(48).reshape(12, 4) % 7, X * 100, -99).astype("i2")
    stored[6:, 2:] = 0
    attributes = {"_FillValue": -99, "scale_factor": 0.5}
    array = zarr.create_array(store, name="in/X", data=stored, chunks=(6, 2), attributes=attributes)
    if kind in ("closed zip", "zip"):
        store.close()
    if kind == "zip":
        array = zarr.open_array(ZipStore(tmp_path / "x.zip", mode="r"), path="in/X", mode="r")
    with pytest.warns(ScreeningWarning) as caught:
        found = dask_score.screen(array, Y, "gaussian")
    assert any("1 of 4 chunks are absent" in str(warning.message) for warning in caught)
    values = pd.DataFrame(np.where(stored == -99, np.nan, stored / 2))
    np.testing.assert_allclose(found.statistic, values.count() * values.corrwith(pd.Series(Y)) ** 2)
    reader = open_zarr_object(array, []).reader(range(12), range(4))
    if kind == "open zip":
        with pytest.raises(InputError, match="still open for writing"):
            pickle.dumps(reader)
    else:
        assert_array_equal(read_block(open_zarr_object(array, [])), values)


def frame(rows, **columns):
    return pd.DataFrame(columns, index=[f"c{row}" for row in rows])


@pytest.mark.parametrize("order", [range(12), range(11, -1, -1)])
def test_a_modality_has_samples_and_names_of_its_own(tmp_path, order):
    root = zarr.open_group(tmp_path / "m.zarr", mode="w", zarr_format=2, attributes={"encoding-type": "MuData"})
    anndata.io.write_elem(root, "obs", frame(range(12), y=Y))
    anndata.io.write_elem(root, "var", pd.DataFrame(index=list("wxyz")))
    own = [Y[row] for row in order]
    modality = anndata.AnnData(X, obs=frame(order, own=own), var=pd.DataFrame(index=list("abcd")))
    anndata.io.write_elem(root.create_group("mod"), "prot", modality)
    features = {"path": "m.zarr", "array": "mod/prot/X"}
    inputs = open_job(tmp_path, features, responses=["own"])
    assert names_of(inputs.features) == list("abcd") and column(inputs.samples, "own") == own
    samples = None
    if order[0]:
        with pytest.raises(InputError, match="has no column 'y'") as caught:
            open_job(tmp_path, features)
        samples = json.loads(re.search(r"`samples: (.*?)`", str(caught.value))[1])
    assert column(open_job(tmp_path, features, samples).samples, "y") == own


def test_a_sparse_matrix_in_obsm_and_nullable_columns_without_gaps(tmp_path):
    obs = frame(range(12), y=pd.array(range(1, 13), "Int64"), flag=pd.array([True, False] * 6))
    anndata.AnnData(X, obs=obs, obsm={"peaks": sparse.csr_matrix(X[:, :3])}).write_zarr(tmp_path / "a.zarr")
    for chunk in (tmp_path / "a.zarr").glob("obs/*/mask/0"):  # only some versions leave it out
        chunk.unlink()
    inputs = open_job(tmp_path, {"path": "a.zarr", "array": "obsm/peaks"}, covariates=["flag"])
    assert_array_equal(read_block(inputs.features), X[:, :3])
    assert names_of(inputs.features) == ["x0", "x1", "x2"] and column(inputs.samples, "y") == Y
    assert not inputs.warnings


def test_the_numbered_members_of_anndata_0_14(tmp_path):
    """anndata 0.14.0 wrote both stores with compat="0.14". The second keeps its long names in an array."""
    zipfile.ZipFile(Path(__file__).parents[1] / "stored/anndata-0.14.zip").extractall(tmp_path)
    values = np.arange(1.0, 13).reshape(4, 3)
    for array, factor in (("X", 1), ("spliced/unspliced", 2), ("layers/0", 3), ("counts", 4), ("raw/X", 1)):
        inputs = open_job(tmp_path, {"path": "a14.zarr", "array": array}, covariates=["dose mg/kg", "0", "ok"])
        assert_array_equal(read_block(inputs.features), factor * values)
        assert names_of(inputs.features) == ["g1", "g2", "g3"] and not inputs.warnings
    assert column(inputs.samples, "dose mg/kg") == [1, 2, 3, 4] and column(inputs.samples, "0") == list("abab")
    assert column(inputs.samples, "ok") == [True, None, False, True]
    opened = open_input(tmp_path / "a14.zarr", names="symbol")
    assert names_of(opened.features) == list("ABC") and opened.ids().to_pylist() == list("wxyz")
    assert column(open_job(tmp_path, "b14.zarr").samples, "y") == [0.5, 1.5, 2.5, 4]
    metadata = tmp_path / "a14.zarr/obs/zarr.json"
    metadata.write_text(metadata.read_text().replace('"0.3.0"', '"0.4.0"'))
    with pytest.raises(InputError, match=r"dataframe in version 0\.4\.0"):
        open_job(tmp_path, "a14.zarr")
