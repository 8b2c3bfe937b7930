"""Reading ahead: many requests at once, near ones merged, none twice, and within the memory that was declared."""

import os
import threading
import uuid
from concurrent.futures import wait

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from opening import column, open_input, open_job, read_block
from runs import wait_until

import dask_score
from dask_score.engine import blocks, plan
from dask_score.sources.parquet import features as parquet_features
from dask_score.sources.parquet import ranges
from dask_score.sources.parquet import table as parquet_table
from dask_score.sources.reading import fetching
from dask_score.sources.reading.fetching import Fetcher, Lookahead, Span
from dask_score.sources.zarr.array import Cursor, open_array
from dask_score.sources.zarr.nodes import open_root
from dask_score.storage import Location

MIB = 2**20
X = np.random.default_rng(0).normal(size=(400, 16))


class Remote:
    """A folder in fsspec's memory that records what is read from it, and can hold requests back."""

    def __init__(self, monkeypatch):
        self.url = f"memory://{uuid.uuid4().hex}"
        self.requests = []
        self.before = lambda path: None
        cat_file = MemoryFileSystem.cat_file

        def recorded(fs, path, start=None, end=None, **options):
            self.before(path)
            data = cat_file(fs, path, start, end, **options)
            self.requests.append((path, start or 0, len(data)))
            return data

        monkeypatch.setattr(MemoryFileSystem, "cat_file", recorded)

    def put(self, folder):
        fsspec.filesystem("memory").put(f"{folder}/", self.url, recursive=True)

    def together(self, count, which=lambda path: True):
        """The next requests are answered only once so many of them wait."""
        barrier, tickets = threading.Barrier(count, timeout=20), iter(range(count))
        self.before = lambda path: which(path) and next(tickets, None) is not None and barrier.wait()

    def assert_nothing_twice(self):
        places = [(path, byte) for path, start, size in self.requests for byte in range(start, start + size)]
        assert places and len(places) == len(set(places))


@pytest.fixture
def remote(monkeypatch):
    return Remote(monkeypatch)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 900), st.integers(1, 200)), max_size=8), max_size=4)
)
def test_any_spans_give_their_own_bytes(batches):
    data = np.random.default_rng(0).integers(0, 256, (2, 1000), np.uint8)
    files = [Location(f"memory://any-spans/{number}") for number in range(2)]
    for file, own in zip(files, data, strict=True):
        file.write(own.tobytes())
    spans = [[Span.between(files[file], start, start + size) for file, start, size in batch] for batch in batches]
    got = [[piece.tolist() for piece in contents] for contents in Fetcher(spans, window=1)]
    assert got == [[data[file, start : start + size].tolist() for file, start, size in batch] for batch in batches]


def counted(taken, name, count=100):
    for number in range(count):
        taken.append(name)
        yield [Span(Location(f"memory://{name}/{number}"), None, None, MIB)]


def test_a_fetcher_keeps_to_its_window_and_a_fault_waits_for_its_turn():
    def read(span):
        if span.file.name == "2":
            raise ConnectionError

    taken = []
    fetcher = Fetcher(counted(taken, "a"), read, window=4 * MIB)
    assert len(taken) == 4
    assert [list(next(fetcher)) for _ in range(2)] == [[None], [None]] and len(taken) == 6
    with pytest.raises(ConnectionError):
        next(fetcher)


def test_waiting_blocks_share_one_allowance_in_their_order():
    taken = []
    with Lookahead(10 * MIB) as lookahead:
        with lookahead.queueing():
            fetchers = [Fetcher(counted(taken, name), lambda span: None, window=4 * MIB) for name in "abcd"]
        assert "".join(taken) == "aaaabbbbcc"
        next(fetchers[0])
        assert "".join(taken) == "aaaabbbbcc" + "a" + "ccdd"
        assert len(list(fetchers[3])) == 100


@pytest.mark.parametrize(("shards", "requests"), [(None, 32), ((200, 8), 4)])
def test_chunks_are_fetched_together_and_once(tmp_path, remote, shards, requests):
    zarr.create_array(tmp_path, data=X, chunks=(50, 4), shards=shards)
    remote.put(tmp_path)
    features = open_input(remote.url).features
    remote.requests.clear()
    remote.together(requests)
    assert_array_equal(read_block(features), X)
    assert len(remote.requests) == requests
    remote.assert_nothing_twice()


def test_a_cursor_fetches_what_it_expects_once(tmp_path, remote):
    zarr.create_array(tmp_path, data=np.arange(1, 101), chunks=(10,))
    remote.put(tmp_path)
    cursor = Cursor(open_array(open_root(Location(remote.url))))
    remote.requests.clear()
    remote.together(8)
    cursor.expect(15, 85)
    assert np.concatenate([cursor.read(start, start + 7) for start in range(15, 85, 7)]).tolist() == list(range(16, 86))
    remote.assert_nothing_twice()
    assert cursor.read(3, 12).tolist() == list(range(4, 13))


def test_footers_and_columns_of_many_files_are_fetched_together(tmp_path, remote):
    table = pd.DataFrame(X).add_prefix("x").assign(y=np.arange(400.0))
    for number in range(20):
        table[20 * number :][:20].to_parquet(tmp_path / f"{number}.parquet", index=False)
    remote.put(tmp_path)
    remote.together(19, lambda path: path.endswith(".parquet") and not path.endswith("/0.parquet"))
    inputs = open_job(tmp_path, remote.url)
    assert column(inputs.samples, "y") == list(range(400))
    remote.requests.clear()
    remote.together(20)
    assert_array_equal(read_block(inputs.features), X)
    assert len(remote.requests) == 20
    remote.assert_nothing_twice()


def test_a_remote_job_is_warned_of_a_missing_code_that_it_does_not_declare(tmp_path, remote):
    zarr.create_array(tmp_path / "x", data=np.where(X < -2, -999, X), chunks=(400, 8))
    pd.DataFrame({"y": X[:, 0]}).to_parquet(tmp_path / "y.parquet")
    remote.put(tmp_path / "x")
    (warning,) = open_job(tmp_path, remote.url, "y.parquet").warnings
    assert "features.missing_value: [-999]" in warning


def test_columns_that_were_not_fetched_ahead_are_never_read_as_zeros(tmp_path, remote, monkeypatch):
    pd.DataFrame(X).add_prefix("x").assign(y=1.0).to_parquet(tmp_path / "t.parquet", compression=None)
    remote.put(tmp_path)
    features = open_job(tmp_path, f"{remote.url}/t.parquet").features
    spans = ranges.column_spans
    monkeypatch.setattr(
        "dask_score.sources.parquet.file.column_spans",
        lambda file, footer, groups, leaves: spans(file, footer, groups, leaves[:3] + leaves[5:]),
    )
    assert_array_equal(read_block(features), X)


def test_the_columns_of_a_tall_row_group_are_streamed_side_by_side(tmp_path, remote, monkeypatch):
    for module in (parquet_table, parquet_features):
        monkeypatch.setattr(module, "BAND_ROWS", 100)
    monkeypatch.setattr(ranges, "_PIECE_BYTES", 1000)
    monkeypatch.setattr("dask_score.sources.parquet.file.BUFFER_BYTES", 300)
    pd.DataFrame(X).add_prefix("x").assign(y=1.0).to_parquet(tmp_path / "t.parquet", data_page_size=500)
    remote.put(tmp_path)
    features = open_job(tmp_path, f"{remote.url}/t.parquet").features
    remote.requests.clear()
    remote.together(16)
    assert_array_equal(read_block(features), X)
    remote.assert_nothing_twice()


def test_later_blocks_are_fetched_while_the_first_is_computed(tmp_path, remote, monkeypatch):
    zarr.create_array(tmp_path / "x", data=X, chunks=(400, 2))
    pd.DataFrame({"y": X[:, 0] + X[:, 9]}).to_parquet(tmp_path / "y.parquet")
    remote.put(tmp_path / "x")
    monkeypatch.setattr(plan, "_TASK_NANOSECONDS", (1, 20e9))
    monkeypatch.setattr("dask_score.sources.usual_codes._MOST_READING_BYTES", 0)  # its look at a few rows is no pass
    summarise, computed = blocks.Block.summarise, []

    def once_all_is_fetched(block, step):
        if block.first_column == 0 and len(step.wanted) == 2:
            wait_until(lambda: sum("/c/" in path for path, *_ in remote.requests) >= 8, "all chunks", 20)
            computed.append(block)
        return summarise(block, step)

    monkeypatch.setattr(blocks.Block, "summarise", once_all_is_fetched)
    job = {"features": remote.url, "samples": tmp_path / "y.parquet", "responses": {"y": "gaussian"}, "report": False}
    found = dask_score.read_results(dask_score.run({**job, "cluster": {"workers": 1}, "output": tmp_path / "out"}))
    np.testing.assert_allclose(found.statistic, 400 * np.corrcoef(X.T, X[:, 0] + X[:, 9])[-1, :-1] ** 2)
    assert computed and sum("/c/" in path for path, *_ in remote.requests) == 8


@pytest.mark.skipif(not hasattr(os, "RWF_NOWAIT"), reason="only Linux tells what is in the page cache")
def test_a_cold_local_file_is_brought_into_the_page_cache(tmp_path, monkeypatch):
    file = Location(str(tmp_path / "data"))
    file.write(bytes(4 * MIB))
    span = Span(file, None, None, 4 * MIB)
    is_told = fetching._is_cached(span)
    with file.open() as opened:
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if not is_told or fetching._is_cached(Span.between(file, 0, 2)):
        pytest.skip("this file system does not show its cache")
    fetcher = Fetcher([[span]])
    wait([batch._warming for batch in fetcher._pending])
    assert fetching._is_cached(Span.between(file, 3 * MIB, 4 * MIB))
    assert [len(piece) for piece in next(fetcher)] == [4 * MIB]
