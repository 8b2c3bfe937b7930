import json
import os
import pickle
import shutil
import uuid

import fsspec
import numcodecs
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st
from opening import open_input, read_block, tiles_of
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, TransposeCodec, ZstdCodec

from dask_score import storage
from dask_score.errors import InputError
from dask_score.sources.zarr.store import is_zarr
from dask_score.storage import Location

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

X = np.random.default_rng(0).integers(1, 100, (23, 11)).astype(np.float64)

LAYOUTS = {
    "zstd": {},
    "uncompressed": {"compressors": None},
    "blosc": {"compressors": BloscCodec(cname="lz4")},
    "gzip and checksum": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "column order": {"filters": TransposeCodec(order=(1, 0))},
    "dotted keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "sharded": {"shards": (20, 8)},
    "sharded, column order": {"shards": (10, 8), "filters": TransposeCodec(order=(1, 0))},
    "index first": {"shards": {"shape": (10, 8), "index_location": "start"}},
    "compressed shards": {"serializer": ShardingCodec(chunk_shape=(5, 2)), "compressors": ZstdCodec()},
    "other codec": {"compressors": {"name": "numcodecs.lz4", "configuration": {}}},
    "other codec in shards": {"shards": (10, 8), "compressors": {"name": "numcodecs.lz4", "configuration": {}}},
    "2": {"zarr_format": 2},
    "2, uncompressed": {"zarr_format": 2, "compressors": None},
    "2, Fortran": {"zarr_format": 2, "order": "F", "compressors": numcodecs.Zlib()},
    "2, big-endian": {"zarr_format": 2, "dtype": ">f8", "compressors": numcodecs.LZ4()},
    "2, nested": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "2, filter": {"zarr_format": 2, "dtype": ">i4", "order": "F", "filters": numcodecs.Shuffle(4)},
}


def write(path, values=X, chunks=(5, 4), **layout):
    array = zarr.create_array(path, shape=values.shape, chunks=chunks, **{"dtype": values.dtype, **layout})
    array[...] = values
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_the_same(tmp_path, layout):
    opened = open_input(write(tmp_path, **LAYOUTS[layout]), absent_chunks="error")
    assert opened.features.row_edges.tolist() == [0, 5, 10, 15, 20, 23]
    assert opened.features.column_edges.tolist() == [0, 4, 8, 11]
    np.testing.assert_array_equal(read_block(opened.features), X)
    np.testing.assert_array_equal(read_block(open_input(tmp_path, transpose=True).features), X.T)


@pytest.mark.parametrize(("stored", "read"), [("f2", "f4"), ("f4", "f4"), ("i1", "i1"), ("u8", "u8"), ("?", "?")])
def test_narrow_types_stay_narrow(tmp_path, stored, read):
    values = (X % 7).astype(stored)
    (tile,) = tiles_of(open_input(write(tmp_path, values)).features)
    assert tile.values.dtype == read
    np.testing.assert_array_equal(tile.values, values)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.data())
def test_any_block_of_any_chunking(tmp_path_factory, data):
    chunks = data.draw(st.tuples(st.integers(3, 30), st.integers(1, 12)))
    kept = sorted(data.draw(st.sets(st.integers(0, 10), min_size=1)))
    path = write(tmp_path_factory.mktemp("any"), chunks=chunks)
    features = open_input(path, include=[f"x{position}" for position in kept]).features
    top, bottom = sorted(data.draw(st.sets(st.integers(0, 23), min_size=2, max_size=2)))
    left, right = sorted(data.draw(st.sets(st.integers(0, len(kept)), min_size=2, max_size=2)))
    block = read_block(features, range(top, bottom), range(left, right))
    np.testing.assert_array_equal(block, X[top:bottom, kept[left:right]])


def test_large_chunks_are_tiles_and_small_ones_are_joined(tmp_path):
    values = np.random.default_rng(1).random((1100, 600))
    large = open_input(write(tmp_path / "large", values, (550, 300), compressors=None)).features
    assert [(tile.row, tile.column) for tile in tiles_of(large)] == [(0, 0), (0, 300), (550, 0), (550, 300)]
    small = open_input(write(tmp_path / "small", values, (200, 100), compressors=None)).features
    assert [tile.values.shape for tile in tiles_of(small)] == [(1100, 600)]
    for exclude in (["x7"], ["x*[13579]"]):
        features = open_input(tmp_path / "large", exclude=exclude).features
        np.testing.assert_array_equal(read_block(features), values[:, features.positions(0, 600)])


def test_chunks_without_a_kept_or_wanted_column_are_not_read(tmp_path):
    write(tmp_path)
    (tmp_path / "c/0/1").write_bytes(b"damaged")
    kept = open_input(tmp_path, exclude=["x[4-7]"]).features
    assert kept.column_edges.tolist() == [0, 4, 7]
    np.testing.assert_array_equal(read_block(kept), X[:, [0, 1, 2, 3, 8, 9, 10]])
    tiles = tiles_of(open_input(tmp_path).features, wanted=np.isin(np.arange(11), [1, 9]))
    assert [(tile.column, tile.values.shape[1]) for tile in tiles] == [(0, 4), (8, 3)]
    np.testing.assert_array_equal(tiles[1].values, X[:, 8:])


@pytest.mark.parametrize("layout", ["zstd", "uncompressed", "blosc", "gzip and checksum", "other codec", "sharded"])
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_truncated_chunk_is_named(tmp_path, layout, keep):
    chunk = write(tmp_path, **LAYOUTS[layout]) / "c/1/0"
    os.truncate(chunk, int(chunk.stat().st_size * keep))
    with pytest.raises(InputError, match=f"{tmp_path}: .* c/1/0 is damaged"):
        read_block(open_input(tmp_path).features)


@pytest.mark.parametrize("layout", ["zstd", "uncompressed", "blosc"])
@pytest.mark.parametrize("chunks", [(2, 4), (6, 4)])
def test_a_sound_chunk_of_another_size_is_refused(tmp_path, layout, chunks):
    write(tmp_path / "a", **LAYOUTS[layout])
    shutil.copy(write(tmp_path / "b", chunks=chunks, **LAYOUTS[layout]) / "c/0/0", tmp_path / "a/c/0/0")
    with pytest.raises(InputError, match="chunk c/0/0 is damaged"):
        read_block(open_input(tmp_path / "a").features)


def test_absent_chunks_are_counted_and_read_as_the_fill_value(tmp_path):
    write(tmp_path, fill_value=-3)
    (tmp_path / "c/1/2").rename(tmp_path / "c/1/2.partial")
    (tmp_path / "c/4/0").rename(tmp_path / "c/4/9")
    opened = open_input(tmp_path)
    assert "2 of 15 chunks are absent, such as chunk c/1/2, and were read as the fill value -3" in opened.warnings[0]
    expected = X.copy()
    expected[5:10, 8:] = expected[20:, :4] = -3
    np.testing.assert_array_equal(read_block(opened.features), expected)
    assert open_input(tmp_path, absent_chunks="ignore").warnings == []
    with pytest.raises(InputError, match="2 of 15 chunks are absent"):
        open_input(tmp_path, absent_chunks="error")


def test_absent_chunks_within_shards_are_counted(tmp_path):
    values = X.copy()
    values[5:10, :4] = values[20:, :8] = 0
    opened = open_input(write(tmp_path, values, shards=(10, 8)))
    assert "3 of 15 chunks are absent" in opened.warnings[0]
    np.testing.assert_array_equal(read_block(opened.features), values)


def test_a_chunk_lost_after_the_listing_is_not_filled(tmp_path):
    features = open_input(write(tmp_path)).features
    (tmp_path / "c/2/1").unlink()
    with pytest.raises(InputError, match="chunk c/2/1 is absent"):
        read_block(features)


def test_the_fingerprint_follows_the_data_but_not_the_place(tmp_path):
    first = open_input(write(tmp_path / "a")).fingerprint
    path = (tmp_path / "a").rename(tmp_path / "b")
    (path / ".DS_Store").write_text("")
    assert open_input(path).fingerprint == first
    others = [open_input(path, transpose=True).fingerprint, open_input(path, exclude=["x1"]).fingerprint]
    os.utime(path / "c/3/1", (1, 1))
    assert len({first, *others, open_input(path).fingerprint}) == 4


def test_ten_million_features_open_without_their_names(tmp_path):
    zarr.create_array(tmp_path, shape=(100, 10**7), chunks=(100, 10**4), dtype="f4")
    features = open_input(tmp_path).features
    assert features.names(10**7 - 2, 10**7).to_pylist() == ["x9999998", "x9999999"]
    assert len(pickle.dumps(features.reader(range(100), range(10**7)))) < 2000


def test_stores_that_cannot_be_features_are_refused(tmp_path):
    zarr.create_array(tmp_path / "huge", shape=(10**6, 10**3), chunks=(10**6, 10**3), dtype="f8")
    write(tmp_path / "complex", X.astype(complex))
    write(tmp_path / "cube", X[None], (1, 5, 4))
    (write(tmp_path / "garbled") / "zarr.json").write_text("{")
    for name, change in (("pickled", "pickle"), ("unknown", "mystery")):
        metadata = write(tmp_path / name, zarr_format=2) / ".zarray"
        metadata.write_text(json.dumps({**json.loads(metadata.read_text()), "compressor": {"id": change}}))
    faults = {
        "huge": "7.5 GiB, over the limit of 2 GiB",
        "complex": "holds complex128",
        "cube": r"shape \(1, 23, 11\)",
        "garbled": "zarr.json is damaged",
        "pickled": "holds pickled objects",
        "unknown": "cannot be used .*mystery",
        "nowhere": "does not exist",
        "": "holds no zarr.json",
    }
    for name, fault in faults.items():
        with pytest.raises(InputError, match=fault):
            open_input(tmp_path / name)
    assert is_zarr(Location(str(tmp_path / "pickled"))) and not is_zarr(Location(str(tmp_path)))
    assert not is_zarr(Location(str(tmp_path / "cube/zarr.json")))


@pytest.mark.parametrize("layout", ["blosc", "sharded", "2"])
def test_a_url_is_read_through_passing_faults(tmp_path, monkeypatch, layout):
    url = f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").put(str(write(tmp_path, **LAYOUTS[layout])), url, recursive=True)
    opened = open_input(url)
    faults, cat_file = [ConnectionResetError(), TimeoutError()], MemoryFileSystem.cat_file

    def unreliable(*arguments, **keywords):
        if faults:
            raise faults.pop()
        return cat_file(*arguments, **keywords)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", unreliable)
    monkeypatch.setattr(storage, "RETRY_DELAYS", (0, 0))
    np.testing.assert_array_equal(read_block(opened.features), X)
    assert not faults and not opened.warnings


@pytest.mark.cluster
def test_s3(tmp_path, monkeypatch):
    from moto.server import ThreadedMotoServer

    from dask_score.conversion.store import convert

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        options = {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        }
        s3 = fsspec.filesystem("s3", **options)
        s3.mkdir("stores")
        for layout in ("zstd", "sharded"):
            s3.put(str(write(tmp_path / layout, **LAYOUTS[layout])), f"stores/{layout}", recursive=True)
            opened = open_input(f"s3://stores/{layout}", options, absent_chunks="error")
            np.testing.assert_array_equal(read_block(opened.features), X)
        for _ in range(2):
            convert("s3://stores/sharded", "s3://stores/converted.zarr", storage_options=options, overwrite=True)
        np.testing.assert_array_equal(read_block(open_input("s3://stores/converted.zarr", options).features), X)
        s3.rm("stores/zstd/c/0/0")
        assert "1 of 15 chunks are absent" in open_input("s3://stores/zstd", options).warnings[0]
    finally:
        server.stop()
