import fnmatch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from opening import names_of, open_input, read_block, read_samples

from dask_score.errors import InputError
from dask_score.sources.zarr.store import open_zarr_samples
from dask_score.storage import Location

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning", "ignore::FutureWarning")

X = np.arange(1.0, 31).reshape(6, 5)
NAMES = ["gene_a", "gene[1]", "gene1", "Größe", "a.b"]
IDS = ["007", "7", "p3", "p4", "p5", "p6"]


@pytest.fixture(params=[2, 3])
def store(tmp_path, request):
    group = zarr.create_group(tmp_path / "store", zarr_format=request.param)
    group.create_array("values", data=X, chunks=(4, 2))
    group.create_array("genes", shape=(5,), chunks=(2,), dtype=str)[:] = NAMES
    group.create_array("patient", data=np.array(IDS), chunks=(4,))
    group.create_array("y", data=np.array([0, 0, 1, 0, 1, 1]), chunks=(2,))
    return tmp_path / "store"


def test_names_and_ids_come_from_the_groups_arrays(store):
    opened = open_input(store, names="genes", id="patient")
    assert names_of(opened.features) == NAMES and opened.ids().to_pylist() == IDS
    plain = open_input(store)
    assert names_of(plain.features) == ["x0", "x1", "x2", "x3", "x4"] and plain.ids is None
    turned = open_input(store, names="patient", id="genes", transpose=True)
    assert names_of(turned.features) == IDS and turned.ids().to_pylist() == NAMES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_names_come_from_a_text_file(store, tmp_path, encoding):
    file = tmp_path / "names.txt"
    file.write_bytes((" \r\n".join(NAMES) + "\r\n\r\n").encode(encoding))
    before = open_input(store, names=str(file))
    assert names_of(before.features) == NAMES
    file.write_text("\n".join("abcde"))
    assert open_input(store, names=str(file)).fingerprint != before.fingerprint


def test_wrong_names_and_arrays_get_a_remedy(store, tmp_path):
    (tmp_path / "gap.txt").write_text("a\nb\n\nd\ne\n")
    for keys, fault in [
        ({"names": "patient"}, "6 entries, but .* 5 features.*transpose: true"),
        ({"names": "gene"}, "no file, and no array .*'genes'"),
        ({"names": str(tmp_path / "gap.txt")}, "line 3 is blank"),
        ({"id": "values"}, "not a 1-D array"),
        ({"array": "value"}, "Did you mean 'values'"),
        ({"names": "genes", "include": ["gene_a", "z*"]}, r"features.include: no column .* matches 'z\*'"),
        ({"names": "genes", "exclude": ["gene_b"]}, "features.exclude: .*Did you mean 'gene_a'"),
        ({"exclude": ["*"]}, "no column is left"),
    ]:
        with pytest.raises(InputError, match=fault):
            open_input(store, **keys)
    zarr.open_group(store).create_array("more", data=-X)
    with pytest.raises(InputError, match=r"several 2-D arrays.*'more', 'values'"):
        open_input(store)
    np.testing.assert_array_equal(read_block(open_input(store, array="more").features), -X)


def test_include_exclude_and_reserved(store):
    def kept(**keys):
        features = open_input(store, names="genes", **keys).features
        positions = features.positions(0, features.shape[1]).tolist()
        assert names_of(features) == [NAMES[position] for position in positions]
        return positions

    assert kept(include=["gene[1]"]) == [1]
    assert kept(include=["a.b", "gene*"], exclude=["gene_a", "z*"]) == [1, 2, 4]
    assert kept(include=["GENE_*", "größe"]) == [0, 3]
    assert kept(reserved=["gene1", "y"]) == [0, 1, 3, 4]
    assert kept(include=["gene*", "gene1"], reserved=["gene1", "gene_a"]) == [1, 2]
    for pattern in ["gene?", "gene[!_]*", "*[]]", "?.?", "gene[*", "[a-g]*", "*ö*"]:
        assert kept(include=[pattern]) == [i for i, name in enumerate(NAMES) if fnmatch.fnmatchcase(name, pattern)]


def test_samples_are_the_arrays_along_the_rows(store):
    samples = open_zarr_samples(Location(str(store)))
    assert (samples.rows, samples.schema.names) == (6, ["patient", "y"])
    assert read_samples(samples, ["y", "patient"], range(1, 5)) == {"y": [0, 1, 0, 1], "patient": IDS[1:5]}
    assert open_zarr_samples(Location(str(store)), rows=5).schema.names == ["genes"]
    before = samples.fingerprint(["y"]), samples.fingerprint(["patient"])
    zarr.open_group(store)["y"][:2] = 0, 0
    zarr.open_group(store)["y"][2:4] = 0, 0
    samples = open_zarr_samples(Location(str(store)))
    assert samples.fingerprint(["y"]) != before[0] and samples.fingerprint(["patient"]) == before[1]
    assert "2 of 3 chunks are absent" in samples.warnings(["y"], "warn")[0]
    assert samples.warnings(["patient"], "error") == []


def test_samples_of_unclear_length_are_refused(tmp_path):
    group = zarr.create_group(tmp_path)
    group.create_array("a", data=np.ones(3))
    group.create_array("b", data=np.ones(4))
    with pytest.raises(InputError, match="differ in length"):
        open_zarr_samples(Location(str(tmp_path)))
    with pytest.raises(InputError, match="single array"):
        open_zarr_samples(Location(str(tmp_path / "a")))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -999.0},
        {"dtype": "float32", "_FillValue": 1e20},
        {"dtype": "int16", "_FillValue": -1},
        {"dtype": "int16", "_FillValue": None, "missing_value": 99},
        {"dtype": "int16", "_FillValue": -32768, "scale_factor": 0.5, "add_offset": 10.0},
        {"dtype": "int8", "_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.125},
    ],
)
def test_xarray_values_are_unpacked(tmp_path, version, encoding):
    values = X - 1
    values[1, 2] = np.nan
    dataset = xr.Dataset({"x": (("sample", "gene"), values), "y": ("sample", values[:, 2])})
    dataset.to_zarr(tmp_path, zarr_format=version, encoding={"x": encoding, "y": encoding})
    np.testing.assert_array_equal(read_block(open_input(tmp_path).features), values)
    np.testing.assert_array_equal(read_samples(open_zarr_samples(Location(str(tmp_path))), ["y"])["y"], values[:, 2])


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_dimensions_tell_the_axes_of_a_square_matrix_apart(tmp_path, version):
    case = [True, False, True, True, False]
    variables = {
        "x": (("gene", "sample"), np.arange(25).reshape(5, 5)),
        "case": ("sample", case),
        "born": ("sample", pd.date_range("2000", periods=5)),
        "length": ("gene", np.ones(5)),
    }
    xr.Dataset(variables, {"gene": NAMES, "sample": [11, 12, 13, 14, 15]}).to_zarr(tmp_path, zarr_format=version)
    opened = open_input(tmp_path, transpose=True)
    assert names_of(opened.features) == NAMES and opened.ids().to_pylist() == ["11", "12", "13", "14", "15"]
    np.testing.assert_array_equal(read_block(opened.features), np.arange(25).reshape(5, 5).T)
    samples = open_zarr_samples(Location(str(tmp_path)), 5, transpose=True)
    assert samples.schema.names == ["case", "sample"] and read_samples(samples, ["case"]) == {"case": case}
    with pytest.raises(InputError, match=r"lies along 'gene'.*transpose"):
        open_input(tmp_path, names="gene")


def test_zeros_that_xarray_takes_for_missing_are_pointed_out(tmp_path):
    zarr.create_array(tmp_path, data=X - 1, zarr_format=2, attributes={"_ARRAY_DIMENSIONS": ["a", "b"]})
    assert "every zero was read as missing" in open_input(tmp_path).warnings[0]


def test_a_feature_without_a_name_is_called_by_its_position(store):
    zarr.open_group(store)["genes"][3:4] = [""]
    opened = open_input(store, names="genes")
    assert names_of(opened.features) == [*NAMES[:3], "x3", NAMES[4]] and "'x3'" in opened.warnings[0]
