import json
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from opening import names_of, open_input, read_block, read_samples
from scipy import sparse

from dask_score.conversion import zarr_rechunk, zarr_writer
from dask_score.conversion.store import convert
from dask_score.errors import InputError, ScreeningWarning
from dask_score.job import config
from dask_score.sources.inputs import open_inputs
from dask_score.sources.zarr.store import open_zarr_samples
from dask_score.storage import Location

X = np.random.default_rng(0).normal(size=(150, 40))
X[3, 2] = np.nan
X[64:, 20:] = 0
NAMES = [f"g/{j}" for j in range(40)]
IDS = [f"{i:03}" for i in range(150)]
SITES = ["north", None, "süd"] * 50
SICK = [True, False, None] * 50


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(zarr_writer, "TILE_BYTES", 8 * 64 * 16)
    monkeypatch.setattr(zarr_writer, "_TALLEST_SQUARE_CHUNK", 64)
    monkeypatch.setattr(zarr_writer, "_VECTOR_CHUNK", 100)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def save(frame, path, **options):
    frame.to_csv(path, **options) if ".csv" in path.name else frame.to_parquet(path, row_group_size=70, **options)
    return path


def samples_of(path, *columns):
    return read_samples(open_zarr_samples(Location(str(path))), list(columns))


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_a_table_keeps_its_numbers_names_ids_and_text(tmp_path, out, name):
    frame = pd.DataFrame(X, columns=NAMES).assign(patient=IDS, site=SITES, sick=pd.array(SICK), y=np.arange(150))
    message = convert(save(frame, tmp_path / name, index=False), out, id="patient")
    assert "150 samples × 42 features" in message and "'patient', 'site'" in message
    opened = open_input(out, reserved=["y", "sick"], absent_chunks="error")
    assert names_of(opened.features) == NAMES and opened.ids().to_pylist() == IDS
    np.testing.assert_array_equal(read_block(opened.features), X)
    np.testing.assert_array_equal(zarr.open_group(out)["X"][:, :40], X)
    assert zarr.open_group(out)["feature_names"][:40].tolist() == NAMES
    columns = samples_of(out, "y", "site", "sick", "g/0")
    assert columns == {"y": list(range(150)), "site": SITES, "sick": SICK, "g/0": X[:, 0].tolist()}
    by_number = open_input(out, id="y")
    assert by_number.ids().to_pylist()[:2] == ["0", "1"] and "y" not in names_of(by_number.features)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_table_with_features_as_rows(tmp_path, out, name):
    frame = pd.DataFrame(X, index=[f"gene{i}" for i in range(150)], columns=IDS[:40]).assign(note="text")
    assert "Annotations of the features: 'note'" in convert(save(frame, tmp_path / name), out, transpose=True)
    opened = open_input(out, absent_chunks="error")
    assert names_of(opened.features) == list(frame.index) and opened.ids().to_pylist() == IDS[:40]
    np.testing.assert_array_equal(read_block(opened.features), X.T)


def test_several_csv_files_with_decimal_commas(tmp_path, out):
    frame = pd.DataFrame(X, columns=NAMES)
    for name, part in (("part2.csv", frame[:90]), ("part10.csv", frame[90:])):
        save(part, tmp_path / name, index=False, sep=";", decimal=",")
    convert(tmp_path / "part*.csv", out)
    np.testing.assert_array_equal(read_block(open_input(out).features), X)


def test_a_csv_column_whose_type_shows_late(tmp_path, out, monkeypatch):
    monkeypatch.undo()
    padding = "x" * 5000
    (tmp_path / "t.csv").write_text("a,late,pad\n" + f"1,,{padding}\n" * 4000 + "2,word,x\n")
    convert(tmp_path / "t.csv", out)
    assert names_of(open_input(out).features) == ["a"]
    assert samples_of(out, "late", "a") == {"late": [None] * 4000 + ["word"], "a": [1] * 4000 + [2]}


def test_parquet_types_lose_nothing(tmp_path, out):
    counts = pa.array([0, 1, 2] * 50, pa.int8())
    pq.write_table(pa.table({"a": counts, "b": counts}), tmp_path / "t.parquet")
    assert "int8" in convert(tmp_path / "t.parquet", out)
    pq.write_table(pa.table({"a": counts, "b": pa.array([1] * 149 + [None], pa.int8())}), tmp_path / "t.parquet", 50)
    assert "float32" in convert(tmp_path / "t.parquet", out, overwrite=True)
    np.testing.assert_array_equal(read_block(open_input(out).features)[-2:], [[1, 1], [2, np.nan]])

    frame = pd.DataFrame({"x": 0.5, "big": 2**60 + np.arange(150), "dose": pd.Categorical([10, 5, None] * 50)})
    frame = frame.assign(day=pd.Timestamp("2020-01-02").date(), nested=[[1]] * 150)
    with pytest.warns(ScreeningWarning, match="left out 'nested'"):
        convert(save(frame, tmp_path / "t.parquet"), out, overwrite=True)
    expected = {"big": frame["big"].tolist(), "dose": [10, 5, None] * 50, "day": ["2020-01-02"] * 150}
    assert samples_of(out, *expected) == expected
    assert pa.types.is_dictionary(open_zarr_samples(Location(str(out))).schema.field("dose").type)


@pytest.mark.parametrize(("dtype", "order", "transpose"), [("f8", "C", False), (">f4", "F", False), ("f2", "C", True)])
@pytest.mark.parametrize("block_bytes", [2**12, 2**28])
def test_npy(tmp_path, out, monkeypatch, dtype, order, transpose, block_bytes):
    monkeypatch.setattr(zarr_rechunk, "_BLOCK_BYTES", block_bytes)
    values = X.astype(dtype)
    np.save(tmp_path / "x.npy", np.asarray(values.T if transpose else values, order=order))
    (tmp_path / "names.txt").write_text("\n".join(NAMES))
    (tmp_path / "ids.txt").write_text("\n".join(IDS))
    convert(
        tmp_path / "x.npy", out, transpose=transpose, names=str(tmp_path / "names.txt"), id=str(tmp_path / "ids.txt")
    )
    opened = open_input(out, absent_chunks="error")
    assert names_of(opened.features) == NAMES and opened.ids().to_pylist() == IDS
    np.testing.assert_array_equal(read_block(opened.features), values)


@pytest.mark.parametrize("chunks", [(1, 40), (150, 1), (70, 7)])
def test_zarr_is_rechunked_with_its_columns(tmp_path, out, chunks):
    group = zarr.create_group(tmp_path / "in.zarr")
    group.create_array("values", data=X, chunks=chunks, config={"write_empty_chunks": True})
    group.create_array("y", data=np.arange(150, dtype="i2"))
    convert(tmp_path / "in.zarr", out)
    opened = open_input(out, absent_chunks="error")
    assert opened.features.description == "Zarr 3, float64, chunks of 50 × 20" and opened.ids is None
    np.testing.assert_array_equal(read_block(opened.features), X)
    assert samples_of(out, "y") == {"y": list(range(150))}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_anndata(tmp_path, out):
    obs = pd.DataFrame({"site": pd.Categorical(SITES)}, index=IDS)
    data = anndata.AnnData(X, obs=obs, var=pd.DataFrame(index=NAMES), layers={"thin": sparse.csr_matrix(X)})
    data.write_zarr(tmp_path / "in.zarr")
    convert(tmp_path / "in.zarr", out)
    opened = open_input(out)
    assert names_of(opened.features) == NAMES and opened.ids().to_pylist() == IDS
    assert samples_of(out, "site") == {"site": SITES}
    with pytest.raises(InputError, match="is sparse"):
        convert(tmp_path / "in.zarr", tmp_path / "other.zarr", array="thin")


def test_absent_chunks_of_the_source_are_pointed_out(tmp_path, out):
    zarr.create_array(tmp_path / "in.zarr", data=X, chunks=(75, 20))
    with pytest.warns(ScreeningWarning, match="1 of 4 chunks are absent"):
        convert(tmp_path / "in.zarr", out)


def test_an_unfinished_conversion_is_refused_and_can_be_redone(tmp_path, out):
    source = tmp_path / "in.zarr"
    zarr.create_array(source, data=X[:64], chunks=(32, 20))
    sound = (source / "c/1/1").read_bytes()
    (source / "c/1/1").write_bytes(sound[:20])
    with pytest.raises(InputError, match="c/1/1 is damaged"):
        convert(source, out)
    for refused in (open_input, samples_of):
        with pytest.raises(InputError, match="unfinished conversion"):
            refused(out)
    (source / "c/1/1").write_bytes(sound)
    convert(source, out)
    np.testing.assert_array_equal(read_block(open_input(out).features), X[:64])
    metadata = json.loads((out / "zarr.json").read_text())
    metadata["attributes"]["dask_score"]["version"] = 99
    (out / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="format version 99"):
        open_input(out)


def test_only_our_own_folders_are_overwritten(tmp_path, out):
    source = tmp_path / "x.npy"
    np.save(source, X)
    zarr.create_array(tmp_path / "theirs.zarr", data=X)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    for foreign in ("theirs.zarr", "folder", "folder/notes.txt"):
        with pytest.raises(InputError, match="was not written by"):
            convert(source, tmp_path / foreign, overwrite=True)
    convert(source, out)
    with pytest.raises(InputError, match="--overwrite"):
        convert(source, out)
    for bad_source, fault in ((out, "within one another"), (tmp_path / "gone.csv", "no such file")):
        with pytest.raises(InputError, match=fault):
            convert(bad_source, out, overwrite=True)
    np.testing.assert_array_equal(read_block(open_input(out).features), X)
    np.save(source, X[:5, :3])
    convert(source, out, overwrite=True)
    assert sorted(path.name for path in (out / "X/c").rglob("*")) == ["0", "0"]


def test_bad_npy_files(tmp_path, out):
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    np.save(tmp_path / "short.npy", X)
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-8])
    (tmp_path / "text.npy").write_text("a,b\n1,2\n")
    for name, fault in (("objects", "holds object"), ("short", "cut short"), ("text", "not a .npy file")):
        with pytest.raises(InputError, match=fault):
            convert(tmp_path / f"{name}.npy", out)
    assert not out.exists()


@pytest.mark.cluster
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_writer, "TILE_BYTES", 2**18)
    np.save(tmp_path / "warm.npy", X)
    convert(tmp_path / "warm.npy", tmp_path / "warm.zarr")
    np.save(tmp_path / "x.npy", np.ones((100_000, 40)))
    tracemalloc.start()
    convert(tmp_path / "x.npy", tmp_path / "x.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "x.npy").stat().st_size / 6


@pytest.mark.parametrize("hold_bytes", [0, 2**30])
def test_a_job_on_a_converted_table_needs_only_its_path(tmp_path, out, hold_bytes):
    frame = pd.DataFrame(X, columns=NAMES).assign(y=np.arange(150) % 2, site=SITES)
    convert(save(frame, tmp_path / "t.csv", index=False), out)
    keys = {"responses": {"y": {"family": "binomial"}}, "covariates": ["site", "g/0"], "output": "results"}
    job = config.Job.model_validate({"features": {"path": [str(out)]}, **keys})
    inputs = open_inputs(job, Location(str(tmp_path)), Location(str(tmp_path / "staging")), hold_bytes)
    assert names_of(inputs.features) == NAMES[1:] and not inputs.warnings
    assert read_samples(inputs.samples, ["y", "site"], range(61, 67)) == {"y": [1, 0] * 3, "site": SITES[61:67]}


def test_a_first_row_of_numbers_is_not_taken_for_the_header_in_silence(tmp_path):
    (tmp_path / "x.csv").write_text("0.5,1.5\n2,3\n4,5\n")
    with pytest.warns(ScreeningWarning, match="read as the header"):
        convert(str(tmp_path / "x.csv"), str(tmp_path / "out"))
    assert names_of(open_input(tmp_path / "out").features) == ["0.5", "1.5"]


def test_several_csv_files_warn_as_one_does(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/1.csv").write_text("who,a\np,1\nq,2\n")
    (tmp_path / "in/2.csv").write_text("who,a\nr,3\nTotal,6\n")
    with pytest.warns(ScreeningWarning, match="2.csv: the last row starts with 'Total'"):
        convert(str(tmp_path / "in"), str(tmp_path / "out"))
    assert read_block(open_input(tmp_path / "out").features).ravel().tolist() == [1, 2, 3, 6]


def test_converting_a_converted_store_keeps_one_id_column(tmp_path):
    (tmp_path / "x.csv").write_text("patient,site,a,b\np1,n,1,2\np2,s,3,5\n")
    convert(tmp_path / "x.csv", tmp_path / "once.zarr", id="patient")
    assert convert(tmp_path / "once.zarr", tmp_path / "twice.zarr").endswith("beside them: 'site', 'patient'.")
    assert open_input(tmp_path / "twice.zarr").ids().to_pylist() == ["p1", "p2"]
