import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from opening import names_of, open_input, read_block, read_samples, store_at, tiles_of
from scipy import sparse

from dask_score.errors import InputError
from dask_score.sources.anndata import sparse as sparse_reading
from dask_score.sources.zarr.store import open_zarr_samples
from dask_score.storage import Location

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

X = np.random.default_rng(0).poisson(0.6, (40, 12)).astype(np.float32)
X[7] = X[:, 3] = 0
CELLS, GENES = [f"cell{i}" for i in range(40)], [f"g{j}" for j in range(12)]
OBS = {
    "kind": ["b", "a", None, "b"] * 10,
    "dose": [5, 10, 10, 5] * 10,
    "count": [1, None, 3, 0] * 10,
    "sick": [True, None, False, True] * 10,
    "treated": [True, False] * 20,
    "age": [float(i) for i in range(40)],
    "barcode": [f"{i:03}" for i in range(40)],
}


@pytest.fixture(scope="module", params=[2, 3, "h5ad", "gzip"])
def store(tmp_path_factory, request):
    types = {"kind": "category", "dose": "category", "count": "Int64", "sick": "boolean"}
    data = anndata.AnnData(
        sparse.csr_matrix(X),
        obs=pd.DataFrame(OBS, index=CELLS).astype(types),
        var=pd.DataFrame({"symbol": [gene.upper() for gene in GENES]}, index=GENES),
        layers={"by_gene": sparse.csc_matrix(X), "dense": X},
        obsm={"pca": X[:, :2] + 1},
    )
    data.raw = data[:, 4:9].copy()
    path = tmp_path_factory.mktemp("anndata")
    if isinstance(request.param, str):
        path /= "cells.h5ad"
        data.write_h5ad(path, compression="gzip" if request.param == "gzip" else None)
    elif hasattr(anndata.settings, "zarr_write_format"):
        with anndata.settings.override(zarr_write_format=request.param):
            data.write_zarr(path)
    elif request.param == 3:
        data.write_zarr(path)
    else:
        pytest.skip("this anndata writes only Zarr 3")
    return path


def write_sparse(path, matrix):
    attributes = {"encoding-type": f"{matrix.format}_matrix", "shape": list(matrix.shape)}
    group = zarr.create_group(path, attributes=attributes)
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(matrix, name), chunks=(max(len(getattr(matrix, name)) // 5, 7),))
    return group


@pytest.mark.parametrize("array", [None, "by_gene", "layers/dense"])
def test_x_and_layers_take_names_from_var_and_ids_from_obs(store, array):
    opened = open_input(store, array=array)
    assert names_of(opened.features) == GENES and opened.ids().to_pylist() == CELLS and not opened.warnings
    np.testing.assert_array_equal(read_block(opened.features), X)
    turned = open_input(store, array=array, transpose=True)
    assert names_of(turned.features) == CELLS and turned.ids().to_pylist() == GENES
    np.testing.assert_array_equal(read_block(turned.features), X.T)


def test_other_columns_and_matrices(store):
    opened = open_input(store, names="symbol", id="barcode")
    assert names_of(opened.features)[:2] == ["G0", "G1"] and opened.ids().to_pylist() == OBS["barcode"]
    assert open_input(store, id="obs_names").ids().to_pylist() == CELLS
    assert names_of(open_input(store, array="raw/X").features) == GENES[4:9]
    assert names_of(open_input(store, array="obsm/pca").features) == ["x0", "x1"]


def test_obs_gives_the_samples(store):
    samples = open_zarr_samples(store_at(store))
    assert read_samples(samples, ["_index", *OBS]) == {"_index": CELLS, **OBS}
    assert read_samples(samples, ["kind", "count"], range(5, 8)) == {"kind": ["a", None, "b"], "count": [None, 3, 0]}
    assert str(samples.schema.field("dose").type).startswith("dictionary")


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_blocks_of_many_tiles(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(sparse_reading, "_TILE_ENTRIES", 30)
    monkeypatch.setattr(sparse_reading, "_MOST_LINES", 9)
    write_sparse(tmp_path, sparse.csr_array(X).asformat(layout))
    features = open_input(tmp_path, exclude=["x0", "x5"]).features
    edges = features.column_edges if layout == "csr" else features.row_edges
    assert edges.tolist() == ([0, 10] if layout == "csr" else [0, 40])
    tiles = tiles_of(features)
    assert len(tiles) > 2 and {tile.values.format for tile in tiles} == {layout}
    kept = np.delete(X, [0, 5], axis=1)
    np.testing.assert_array_equal(read_block(features), kept)
    np.testing.assert_array_equal(read_block(features, range(6, 31), range(2, 9)), kept[6:31, 2:9])


def test_repeated_entries_are_summed(tmp_path):
    write_sparse(tmp_path, sparse.csr_array(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3, 3]), shape=(2, 3)))
    (tile,) = tiles_of(open_input(tmp_path).features)
    assert (tile.values.indices.tolist(), tile.values.data.tolist()) == ([0, 2], [2.0, 5.0])


def test_a_matrix_too_large_to_be_dense(tmp_path):
    matrix = sparse.random_array((400_000, 200_000), density=1e-6, format="csr", rng=0)
    write_sparse(tmp_path, matrix)
    features = open_input(tmp_path).features
    assert features.cell_bytes < 1e-3
    assert (sparse.vstack([tile.values for tile in tiles_of(features)]) != matrix).nnz == 0


@pytest.mark.parametrize(
    ("array", "entry", "value", "fault"),
    [("indices", 9, 12, "outside the matrix"), ("indptr", 9, 1, "does not ascend"), ("indptr", 40, 0, "runs from")],
)
def test_a_damaged_structure_is_refused(tmp_path, array, entry, value, fault):
    write_sparse(tmp_path, sparse.csr_array(X))[array][entry] = value
    with pytest.raises(InputError, match=fault):
        read_block(open_input(tmp_path).features)


def test_categoricals_from_before_anndata_0_8_are_not_taken_for_numbers(tmp_path):
    attributes = {"encoding-type": "dataframe", "_index": "_index", "column-order": ["site"]}
    obs = zarr.create_group(tmp_path, zarr_format=2).create_group("obs", attributes=attributes)
    obs.create_array("_index", data=np.array(CELLS[:3]))
    obs.create_array("__categories/site", data=np.array(["north", "south"]))
    obs.create_array("site", data=np.array([1, -1, 0], "i1"), attributes={"categories": "__categories/site"})
    assert read_samples(open_zarr_samples(Location(str(tmp_path))), ["site"]) == {"site": ["south", None, "north"]}


@pytest.mark.parametrize("index", ["_index", "gene_ids"])
@pytest.mark.parametrize("absent_chunks", ["warn", "error"])
def test_the_empty_mask_of_an_index_is_no_absent_chunk(tmp_path, index, absent_chunks):
    root = zarr.create_group(tmp_path, attributes={"encoding-type": "anndata"})
    root.create_array("X", data=X + 1)
    var = root.create_group("var", attributes={"encoding-type": "dataframe", "_index": index, "column-order": []})
    names = var.create_group(index, attributes={"encoding-type": "nullable-string-array"})
    names.create_array("values", shape=(len(GENES),), dtype=str)[:] = GENES
    names.create_array("mask", shape=(len(GENES),), dtype=bool)
    opened = open_input(tmp_path, absent_chunks=absent_chunks)
    assert names_of(opened.features) == GENES and not opened.warnings
