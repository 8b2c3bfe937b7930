import datetime
import decimal
import os
import pickle
from collections import Counter

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_array_equal
from opening import column, names_of, open_job, read_block, tiles_of

from dask_score import storage
from dask_score.errors import InputError
from dask_score.sources.parquet import file as parquet_file
from dask_score.sources.parquet.table import BAND_ROWS
from dask_score.sources.tables.tiles import tile_values


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)


def write_matrix(path, values, **options):
    write(path, {"y": np.arange(len(values)), **{f"f{j}": x for j, x in enumerate(values.T)}}, **options)


@pytest.mark.parametrize("group_rows", [7, 100, 1000])
def test_any_block_reads_its_own_cells(tmp_path, group_rows):
    values = np.random.default_rng(0).normal(size=(300, 9)).astype("f4")
    write_matrix(tmp_path / "x.parquet", values, row_group_size=group_rows)
    features = open_job(tmp_path, "x.parquet").features
    assert_array_equal(features.row_edges, [*range(0, 300, group_rows), 300])
    assert_array_equal(features.positions(0, 9), range(1, 10))
    assert_array_equal(read_block(features), values)
    assert_array_equal(read_block(features, range(95, 203), range(2, 7)), values[95:203, 2:7])
    (tile,) = tiles_of(features)
    assert tile.values.dtype == "f4" and tile.values.flags.f_contiguous


def test_unwanted_columns_are_not_read(tmp_path):
    write_matrix(tmp_path / "x.parquet", np.ones((5, 200)))
    features = open_job(tmp_path, "x.parquet").features
    found = tiles_of(features, wanted=np.isin(np.arange(200), [3, 150]))
    assert [(tile.column, tile.values.shape) for tile in found] == [(3, (5, 1)), (150, (5, 1))]
    assert tiles_of(features, wanted=np.zeros(200, bool)) == []


def test_folders_sort_naturally_and_lists_keep_their_order(tmp_path):
    for part in (10, 2, 1):
        write(tmp_path / f"d/part.{part}.parquet", {"y": [part], "a": [part]})
    write(tmp_path / "d/part.3.parquet", {"other": pa.array([], pa.int8())})
    write(tmp_path / "d/_temporary/part.4.parquet", {"y": [4], "a": [4]})
    for side_file, content in {"_SUCCESS": "", "part.5.parquet": "", ".part.1.crc": "x", "README.md": "x"}.items():
        (tmp_path / "d" / side_file).write_text(content)
    for path in ("d", "d/", "d/*.parquet", "*/part.*"):
        assert read_block(open_job(tmp_path, path).features)[:, 0].tolist() == [1, 2, 10]
    assert column(open_job(tmp_path, ["d/part.10.parquet", "d/part.2.parquet"]).samples, "y") == [10, 2]
    with pytest.raises(InputError, match="given twice"):
        open_job(tmp_path, ["d", "d/part.2.parquet"])


def test_linked_files_and_folders_are_read(tmp_path):
    write(tmp_path / "real/a.parquet", {"y": [1], "a": [1]})
    write(tmp_path / "real/more/b.parquet", {"y": [2], "a": [2]})
    (tmp_path / "d").mkdir()
    os.symlink(tmp_path / "real/a.parquet", tmp_path / "d/a.parquet")
    os.symlink(tmp_path / "real/more", tmp_path / "d/more")
    os.symlink(tmp_path / "d", tmp_path / "link")
    for path in ("d", "link"):
        assert read_block(open_job(tmp_path, path).features).tolist() == [[1], [2]]


def test_columns_match_by_name_and_types_widen(tmp_path):
    write(tmp_path / "d/0.parquet", {"y": [1], "a": pa.array([3], "int8"), "b": pa.nulls(1), "c": [7.0]})
    write(tmp_path / "d/1.parquet", {"c": pa.array([None], "string"), "b": [2.5], "a": [0.1], "y": [1.5]})
    inputs = open_job(tmp_path, "d")
    assert_array_equal(read_block(inputs.features), [[3, np.nan, 7], [0.1, 2.5, np.nan]])
    assert column(inputs.samples, "y") == [1, 1.5]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"y": [1], "b": [1]}, r"1\.parquet: unlike 0\.parquet, it has 'b' and lacks 'a'"),
        ({"y": [1], "a": ["one"]}, r"1\.parquet: the column 'a' is string here, but int64"),
    ],
)
def test_a_file_with_other_columns_is_refused_by_name(tmp_path, second, message):
    write(tmp_path / "d/0.parquet", {"y": [1], "a": [1]})
    write(tmp_path / "d/1.parquet", second)
    with pytest.raises(InputError, match=message):
        open_job(tmp_path, "d")


def test_every_numeric_type_is_read_and_the_rest_named_once(tmp_path):
    columns = {
        "pair": [{"p": 1, "q": [2]}, {"p": 3, "q": []}],
        "pair.p": [5, 6],
        "y": [0, 1],
        "text": ["a", "b"],
        "day": [datetime.date(2020, 1, 1)] * 2,
        "map": pa.array([[("k", 1)], []], pa.map_(pa.string(), pa.int8())),
        "money": [decimal.Decimal("0.10"), None],
        "flag": [True, None],
        "half": np.array([0.5, 2], "f2"),
        "big": pa.array([2**63, 0], pa.uint64()),
    }
    write(tmp_path / "x.parquet", columns)
    inputs = open_job(tmp_path, "x.parquet")
    assert names_of(inputs.features) == ["pair.p", "money", "flag", "half", "big"]
    assert_array_equal(read_block(inputs.features), [[5, 0.1, 1, 0.5, 2.0**63], [6, np.nan, np.nan, 2, 0]])
    (warning,) = inputs.warnings
    assert "'pair', 'text', 'day', 'map'" in warning
    with pytest.raises(InputError, match="'day' is of type date32"):
        open_job(tmp_path, "x.parquet", covariates=["day"])


@pytest.mark.parametrize(
    ("columns", "dtype"),
    [
        ([pa.array([1, 2], "int8"), pa.array([True, False])], "i2"),
        ([pa.array([1, None], "int16"), pa.array([1, 2], "float32")], "f4"),
        ([pa.array([2**24 + 1, None], "int32")], "f8"),
        ([pa.chunked_array([[0, 1], [2]], "int8").slice(1)], "i1"),
        ([pa.array([0.5, None]).dictionary_encode(), pa.nulls(2)], "f8"),
    ],
)
def test_tiles_stay_narrow_where_nothing_is_lost(columns, dtype):
    values = tile_values(pa.table(columns, names=["same"] * len(columns)))
    assert values.dtype == dtype and values.flags.f_contiguous
    assert_array_equal(values.T, np.array([column.to_pylist() for column in columns], float))


def test_a_pandas_index_is_no_feature_and_categories_stay_categories(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 3], "a": [4, 5, 6], "site": pd.Categorical([7, 9, 7])})
    for index in (pd.Index([9, 3, 4]), pd.Index([9, 3, 4], name="patient")):
        frame.set_index(index).to_parquet(tmp_path / f"{index.name}.parquet")
        inputs = open_job(tmp_path, f"{index.name}.parquet", covariates=["site"])
        assert names_of(inputs.features) == ["a"] and not inputs.warnings
        assert pa.types.is_dictionary(inputs.samples.schema.field("site").type)
        assert column(inputs.samples, "site") == [7, 9, 7]


@pytest.mark.parametrize("hold_bytes", [0, 2**20])
def test_hive_folders_give_columns(tmp_path, hold_bytes):
    table = pa.table({"a": [1, 2, 3], "y": [10, 2, 2], "site": ["New York", None, "a/b"]})
    pq.write_to_dataset(table, tmp_path / "d", partition_cols=["y", "site"])
    inputs = open_job(tmp_path, "d", covariates=["site"], hold_bytes=hold_bytes)
    assert read_block(inputs.features)[:, 0].tolist() == [2, 3, 1]
    assert column(inputs.samples, "y") == [2, 2, 10]
    assert column(inputs.samples, "site") == [None, "a/b", "New York"]


@pytest.mark.parametrize(
    "options", [{}, {"data_page_size": 2**30, "max_rows_per_page": 2**30, "use_dictionary": False}]
)
def test_a_huge_row_group_is_read_in_bands_within_the_stated_memory(tmp_path, options):
    values = np.random.default_rng(1).normal(size=(3 * BAND_ROWS + 5, 10))
    write_matrix(tmp_path / "x.parquet", values, row_group_size=len(values), **options)
    features = open_job(tmp_path, "x.parquet").features
    assert features.band_rows == BAND_ROWS
    assert_array_equal(read_block(features, range(BAND_ROWS + 3, len(values))), values[BAND_ROWS + 3 :])
    before = pa.total_allocated_bytes()
    peak = max(pa.total_allocated_bytes() for _ in features.reader(range(len(values)), range(10))(np.ones(10, bool)))
    assert peak - before < features.reading_bytes(len(values), 10)


def test_a_footer_is_parsed_once_and_readers_are_small(tmp_path, monkeypatch):
    values = np.arange(6000.0).reshape(2, -1)
    write_matrix(tmp_path / "x.parquet", values)
    features = open_job(tmp_path, "x.parquet").features
    monkeypatch.setattr(parquet_file.pq, "ParquetReader", None)
    for start in range(0, 3000, 500):
        assert_array_equal(read_block(features, columns=range(start, start + 10)), values[:, start : start + 10])
    assert len(pickle.dumps(features.reader(range(2), range(10)))) < 1500


def test_damage_names_the_file(tmp_path):
    write_matrix(tmp_path / "x.parquet", np.random.default_rng(2).normal(size=(500, 2)), write_page_checksum=True)
    whole = (tmp_path / "x.parquet").read_bytes()
    (tmp_path / "cut.parquet").write_bytes(whole[:-30])
    with pytest.raises(InputError, match=r"cut\.parquet: this Parquet file is damaged"):
        open_job(tmp_path, "cut.parquet")
    page = pq.read_metadata(tmp_path / "x.parquet").row_group(0).column(2).dictionary_page_offset
    for name, start in {"header": page, "values": page + 500}.items():
        (tmp_path / f"{name}.parquet").write_bytes(whole[:start] + b"\xff" * 8 + whole[start + 8 :])
        features = open_job(tmp_path, f"{name}.parquet").features
        with pytest.raises(InputError, match=rf"{name}\.parquet: this Parquet file is damaged"):
            read_block(features)


def test_repeated_names_are_refused(tmp_path):
    pq.write_table(pa.table([[1], [2], [3]], names=["y", "a", "a"]), tmp_path / "x.parquet")
    with pytest.raises(InputError, match="more than one column is named 'a'"):
        open_job(tmp_path, "x.parquet")


class FlakyStore(MemoryFileSystem):
    """Each ranged read fails the first time."""

    protocol = "flaky"
    sizes = []  # noqa: RUF012
    asked = Counter()  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def cat_file(self, path, start=None, end=None, **options):
        if start is not None:
            self.sizes.append(end - start)
            self.asked[path, start] += 1
            if self.asked[path, start] % 2:
                raise ConnectionResetError
        return super().cat_file(path, start, end, **options)


def test_a_remote_block_fetches_only_its_own_bytes_and_retries(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "RETRY_DELAYS", (0,))
    fsspec.register_implementation("flaky", FlakyStore, clobber=True)
    values = np.random.default_rng(3).normal(size=(4000, 20))
    write_matrix(tmp_path / "x.parquet", values, row_group_size=2000, use_dictionary=False)
    FlakyStore().pipe_file(f"/{tmp_path.name}/part.0.parquet", (tmp_path / "x.parquet").read_bytes())
    features = open_job(tmp_path, f"flaky://{tmp_path.name}").features
    FlakyStore.sizes.clear()
    assert_array_equal(read_block(features, range(2000, 4000), range(5, 10)), values[2000:, 5:10])
    _failed, fetched = FlakyStore.sizes
    assert fetched < 1.05 * 2000 * 5 * 8
