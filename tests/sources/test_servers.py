"""Inputs on web servers and buckets that cannot do everything."""

import asyncio

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from opening import column, open_job, read_block
from serving import serving

from dask_score import storage
from dask_score.clusters.cluster import _first_unseen
from dask_score.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

X = np.random.default_rng(0).normal(size=(12, 4))
X[:6, :2] = 0  # its chunk is not stored
Y = list(np.arange(1.0, 13))


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(storage, "RETRY_DELAYS", (0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    for name, version, shards in (("2", 2, None), ("3", 3, None), ("sharded", 3, (12, 2)), ("bare", 3, None)):
        group = zarr.open_group(folder / f"bucket/{name}.zarr", mode="w", zarr_format=version)
        group.create_array("values", data=X, chunks=(6, 2), shards=shards)
        group.create_array("y", data=np.array(Y))
        if name != "bare":
            zarr.consolidate_metadata(group.store)
    table = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    table.to_parquet(folder / "bucket/t.parquet")
    table.to_csv(folder / "bucket/t.csv", index=False)
    return folder


SERVERS = {
    "no listing": ("{url}/bucket/{name}", {}),
    "403 for absent keys": ("{url}/bucket/{name}", {"absent": 403}),
    "a query": ("{url}/bucket/{name}?token=a%2Fb&v=1", {"query": "token=a%2Fb&v=1"}),
    "no ranges": ("{url}/bucket/{name}", {"ranges": False}),
    "cached": ("simplecache::{url}/bucket/{name}", {"ranges": False}),
    "GetObject only": ("s3://bucket/{name}", {"absent": 403}),
    "cached bucket": ("simplecache::s3://bucket/{name}", {"absent": 403}),
}


@pytest.mark.cluster
@pytest.mark.parametrize("kind", SERVERS)
def test_each_format_is_read_and_passes_the_workers_check(folder, tmp_path, kind):
    template, shortcomings = SERVERS[kind]
    with serving(folder, **shortcomings) as server:
        options = {"s3": server.s3_options, "simplecache": {"cache_storage": str(tmp_path / "cache")}}
        for name in ("2.zarr", "3.zarr", "sharded.zarr", "t.parquet", "t.csv"):
            inputs = open_job(tmp_path, template.format(url=server.url, name=name), storage_options=options)
            np.testing.assert_allclose(read_block(inputs.features), X, rtol=1e-15)
            assert column(inputs.samples, "y") == Y
            assert asyncio.run(_first_unseen(inputs.probes)) is None
            assert ["cannot list" in warning for warning in inputs.warnings] == [True] * name.endswith("zarr")


def test_a_cache_spares_the_second_pass(folder, tmp_path):
    with serving(folder) as server:
        features = open_job(tmp_path, f"simplecache::{server.url}/bucket/sharded.zarr").features
        read_block(features)
        server.requests.clear()
        assert_array_equal(read_block(features), X)
        assert not server.requests


def test_a_group_that_nothing_lists_says_what_is_lacking(folder, tmp_path):
    with serving(folder) as server:
        url, samples = f"{server.url}/bucket/bare.zarr", f"{server.url}/bucket/t.csv"
        with pytest.raises(InputError, match=r"cannot list the group's arrays.*consolidate_metadata"):
            open_job(tmp_path, url)
        assert_array_equal(read_block(open_job(tmp_path, f"{url}/values", samples).features), X)
        with pytest.raises(InputError, match="cannot list a folder or a pattern"):
            open_job(tmp_path, f"{server.url}/bucket/*.parquet")


def test_access_that_lapses_is_not_taken_for_absent_chunks(folder, tmp_path):
    with serving(folder, absent=403) as server:
        features = open_job(tmp_path, f"{server.url}/bucket/3.zarr").features
        server.fault = lambda path: 403
        with pytest.raises(InputError, match="cannot be read"):
            read_block(features)
        with pytest.raises(InputError, match="not allowed"):
            open_job(tmp_path, f"{server.url}/bucket/3.zarr")


def test_a_forbidden_chunk_is_not_absent_where_absent_keys_are_called_so(folder, tmp_path):
    with serving(folder) as server:
        server.fault = lambda path: 403 if path.endswith("c/1/1") else None
        with pytest.raises(InputError, match="cannot be read"):
            read_block(open_job(tmp_path, f"{server.url}/bucket/3.zarr").features)


def test_a_busy_server_is_asked_again(folder, tmp_path):
    with serving(folder) as server:
        server.fault = lambda path: 503 if len(server.requests) <= 2 else None
        assert_array_equal(read_block(open_job(tmp_path, f"{server.url}/bucket/t.parquet").features), X)


def test_large_files_need_ranges_or_a_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_LARGEST_RESENT_FILE", 100)
    values = np.random.default_rng(1).normal(size=(20_000, 3))
    table = pd.DataFrame(values, columns=["a", "b", "y"])
    table.to_parquet(tmp_path / "t.parquet")
    table.to_csv(tmp_path / "t.csv", index=False)
    with serving(tmp_path, ranges=False) as server:
        for name in ("t.parquet", "t.csv"):
            with pytest.raises(InputError, match=r"cannot send parts of a file.*simplecache::"):
                read_block(open_job(tmp_path, f"{server.url}/{name}", storage_options={"block_size": 2**16}).features)
            features = open_job(tmp_path, f"simplecache::{server.url}/{name}").features
            np.testing.assert_allclose(read_block(features), values[:, :2], rtol=1e-15)
