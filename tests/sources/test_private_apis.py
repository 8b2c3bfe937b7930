"""What the readers rely on in fsspec, zarr-python and pyarrow beyond what those promise."""

import json
import os

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from zarr.storage import MemoryStore, ZipStore

from dask_score.drivers import listed_path
from dask_score.sources.parquet.file import open_reader
from dask_score.sources.zarr.codecs import describe, first_chunk_key
from dask_score.sources.zarr.objects import is_being_written, on_zarrs_loop


def test_a_path_is_spelt_as_listings_spell_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/file").touch()
    fs = fsspec.filesystem("file")
    assert [listed_path(fs, "in/")] == [os.path.dirname(path) for path in fs.find("in")]


def test_a_column_is_read_by_the_number_of_its_leaf(tmp_path):
    pq.write_table(pa.table({"a": [{"b": 1, "c": 2}], "a.b": [3]}), tmp_path / "t.parquet")
    reader = open_reader(pa.OSFile(str(tmp_path / "t.parquet")))
    assert reader.read_row_groups([0], column_indices=[2]).to_pydict() == {"a.b": [3]}


@pytest.mark.parametrize("version", [2, 3])
def test_metadata_alone_gives_an_arrays_type_and_keys(version):
    files = {}
    array = zarr.create_array(MemoryStore(files), shape=(2, 2), dtype="i2", fill_value=7, zarr_format=version)
    array[...] = 1
    name = ".zarray" if version == 2 else "zarr.json"
    described = describe(json.loads(files[name].to_bytes()))
    assert (described.dtype, described.fill_value) == ("i2", 7) and first_chunk_key(described.metadata, 2) in files
    assert on_zarrs_loop(array.store.exists(name)) is True


def test_a_zip_store_tells_whether_it_is_open(tmp_path):
    with ZipStore(tmp_path / "x.zip", mode="w") as store:
        zarr.create_array(store, shape=(1,), dtype="i2")
        assert is_being_written(store)
    assert not is_being_written(store)
