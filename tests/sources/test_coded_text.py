"""Our own decoding of Parquet's coded text, against the values that were written and against pyarrow."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from opening import open_job, tiles_of
from scipy.stats import chi2_contingency, contingency

from dask_score import read_results, run
from dask_score.errors import InputError
from dask_score.sources.features.level_tiles import levels_of
from dask_score.sources.parquet import coded_text
from dask_score.sources.parquet import features as parquet_features
from dask_score.sources.parquet.page_layout import CHUNK, PAGE
from dask_score.sources.parquet.page_runs import CODE, read_codes
from dask_score.sources.parquet.ranges import chunk_bytes
from dask_score.sources.parquet.table import BAND_ROWS, MERGED_ROWS

ROWS = BAND_ROWS + MERGED_ROWS + 1003


def words(rng, levels, rows=ROWS, null_share=0.0, run=1):
    codes = np.repeat(rng.integers(0, levels, rows), rng.integers(1, run + 1, rows))[:rows]
    labels = pa.array([f"é{level}" if level else "" for level in range(levels)])
    return labels.take(pa.array(codes, mask=rng.random(rows) < null_share))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    columns = {f"of {levels}": words(rng, levels) for levels in (1, 2, 5, 20, 200, 1000)}
    columns |= {"gaps": words(rng, 7, null_share=0.3), "runs": words(rng, 3, null_share=0.001, run=40)}
    columns["late"] = pa.concat_arrays([pa.nulls(25_000, pa.string()), words(rng, 4, ROWS - 25_000)])
    return pa.table(columns | {"number": rng.normal(size=ROWS), "last": words(rng, 9), "y": rng.normal(size=ROWS)})


@pytest.fixture
def left_to_pyarrow(monkeypatch):
    """The leaves that pyarrow was asked for."""
    asked, read_bands = set(), parquet_features.read_bands

    def spy(opened, run, leaves, *rest):
        asked.update(leaves)
        return read_bands(opened, run, leaves, *rest)

    monkeypatch.setattr(parquet_features, "read_bands", spy)
    return asked


def keys_of(values):
    levels = levels_of(values)
    return levels.keys[levels.codes]


def read_keys(path, rows=None):
    features = open_job(path.parent, {"path": path.name, "categorical": True}).features
    rows, found = rows or range(features.shape[0]), {}
    for tile in tiles_of(features, rows):
        if features.categorical(tile.column, tile.column + 1)[0]:
            parts = found.setdefault(tile.column, [])
            assert tile.row == rows.start + sum(map(len, parts))
            parts.append(tile.values.keys[tile.values.codes])
    return {column: np.concatenate(parts) for column, parts in found.items()}


def assert_reads_as_written(path, table, rows=None):
    found, rows = read_keys(path, rows), rows or range(len(table))
    assert sorted(found) == [column for column, kind in enumerate(table.schema.types) if kind == pa.string()]
    for column, keys in found.items():
        assert_array_equal(keys, keys_of(table.column(column)[rows.start : rows.stop]))


def by_pyarrow(**options):
    return lambda table, path: pq.write_table(table, path, **options)


def without_nulls(version):
    def write(table, path):
        schema = pa.schema([field.with_nullable(table[field.name].null_count > 0) for field in table.schema])
        pq.write_table(table.cast(schema), path, data_page_version=version)

    return write


# Each release of pyarrow has one of these for its default.
PAGE_VERSIONS = ("1.0", "2.0")
PYARROWS_OPTIONS = {
    "snappy": {},
    "groups": {"row_group_size": ROWS // 2 + 1, "compression": "zstd"},
    "small pages": {"data_page_size": 500, "compression": "none"},
    "checksums": {"write_page_checksum": True, "version": "1.0"},
}
USUAL_WRITERS = {
    **{
        f"{name} {version}": by_pyarrow(data_page_version=version, **options)
        for name, options in PYARROWS_OPTIONS.items()
        for version in PAGE_VERSIONS
    },
    **{f"required {version}": without_nulls(version) for version in PAGE_VERSIONS},
    "polars": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "duckdb": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
}


@pytest.mark.parametrize("writer", USUAL_WRITERS)
def test_the_usual_writers_pages_are_decoded_here(tmp_path, table, left_to_pyarrow, writer):
    USUAL_WRITERS[writer](table, tmp_path / "x.parquet")
    for rows in (None, range(3, 70_001), range(BAND_ROWS + 5, ROWS - 1)):
        assert_reads_as_written(tmp_path / "x.parquet", table, rows)
    assert left_to_pyarrow == {table.column_names.index("number")}


@pytest.mark.parametrize("options", [{"compression": "lz4"}, {"compression": "gzip"}])
def test_other_pages_are_left_to_pyarrow(tmp_path, table, left_to_pyarrow, options):
    pq.write_table(table, tmp_path / "x.parquet", **options)
    assert_reads_as_written(tmp_path / "x.parquet", table, range(7, ROWS))
    assert left_to_pyarrow == set(range(table.num_columns - 1))


@pytest.mark.parametrize("fault", ["a dictionary given up", "many labels", "a large chunk", "another codec"])
def test_an_unusual_column_takes_only_its_neighbours_to_pyarrow(tmp_path, left_to_pyarrow, monkeypatch, fault):
    rng, options = np.random.default_rng(1), {}
    unusual = words(rng, 3000 if fault == "many labels" else 200)
    if fault == "a dictionary given up":
        unusual = pa.concat_arrays([words(rng, 3, ROWS - 9000), words(rng, 900, 9000)])
        options["dictionary_pagesize_limit"] = 1000
    elif fault == "a large chunk":
        monkeypatch.setattr(coded_text, "largest_coded_chunk", lambda rows: rows // 2)
    elif fault == "another codec":
        options["compression"] = {"unusual": "zstd", "near": "snappy", "number": "none", "far": "zstd", "y": "none"}
    zeros = np.zeros(ROWS)
    table = pa.table({"unusual": unusual, "near": words(rng, 3), "number": zeros, "far": words(rng, 3), "y": zeros})
    pq.write_table(table, tmp_path / "x.parquet", **options)
    assert_reads_as_written(tmp_path / "x.parquet", table, range(11, ROWS))
    assert left_to_pyarrow == {0, 1, 2}


def test_many_columns_are_decoded_in_whatever_order_each_file_has_them(tmp_path, left_to_pyarrow):
    rng, rows = np.random.default_rng(3), MERGED_ROWS + 1
    columns = {f"x{number}": words(rng, 2 + number, 2 * rows, null_share=number % 2 / 10) for number in range(23)}
    table = pa.table(columns | {"y": np.zeros(2 * rows)})
    (tmp_path / "x").mkdir()
    pq.write_table(table[:rows], tmp_path / "x" / "1.parquet")
    pq.write_table(table[rows:].select([23, *range(15, 23), 2, 1, 0, *range(3, 15)]), tmp_path / "x" / "2.parquet")
    assert_reads_as_written(tmp_path / "x", table)
    assert not left_to_pyarrow


@pytest.mark.parametrize("group_rows", [ROWS, MERGED_ROWS + 1])
def test_a_job_on_decoded_pages_gives_pearsons_test_of_each_table_of_counts(tmp_path, table, group_rows):
    y = np.random.default_rng(4).integers(0, 2, ROWS)
    text = table.select(["of 2", "of 5", "of 20", "gaps", "runs", "late", "of 200", "last"])
    pq.write_table(text.append_column("y", [y]), tmp_path / "x.parquet", row_group_size=group_rows)
    job = {"features": {"path": tmp_path / "x.parquet", "categorical": True}, "responses": {"y": "binomial"}}
    found = read_results(run(job | {"output": tmp_path / "out", "report": False}))
    counts = [contingency.crosstab(keys_of(column), y).count for column in text.columns]
    assert_allclose(found.statistic, [chi2_contingency(own, correction=False).statistic for own in counts], rtol=1e-8)


def test_held_chunks_are_within_the_projection_though_the_first_row_group_is_empty(tmp_path, left_to_pyarrow):
    rows, columns = 8 * BAND_ROWS, 20
    text = pa.concat_arrays([pa.nulls(rows, pa.string()), words(np.random.default_rng(5), 1000, rows)])
    table = pa.table({f"x{number}": text for number in range(columns)} | {"y": np.zeros(2 * rows, "i1")})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=rows, data_page_version="1.0")
    features = open_job(tmp_path, {"path": "x.parquet", "categorical": True}).features

    def held(width):
        before, tiles = pa.total_allocated_bytes(), features.reader(range(rows, 2 * rows), range(width))
        return max(pa.total_allocated_bytes() - before for _ in tiles(np.ones(width, bool)))

    projected = features.reading_bytes(rows, columns) - features.reading_bytes(rows, columns - 1)
    assert 2**20 < held(columns) / columns < projected
    assert not left_to_pyarrow


def test_pyarrow_takes_over_from_the_band_in_which_we_give_up(tmp_path, table, left_to_pyarrow, monkeypatch):
    def first_band_only(stored, decompressed, pages, chunks, codes):
        return codes.shape[1] > ROWS - BAND_ROWS and read_codes(stored, decompressed, pages, chunks, codes)

    monkeypatch.setattr(coded_text, "read_codes", first_band_only)
    pq.write_table(table, tmp_path / "x.parquet")
    assert_reads_as_written(tmp_path / "x.parquet", table)
    assert left_to_pyarrow == set(range(table.num_columns - 1))


@pytest.mark.parametrize("version", PAGE_VERSIONS)
@pytest.mark.parametrize("options", [{"compression": "none"}, {}, {"write_page_checksum": True}])
def test_a_damaged_file_is_refused_or_reads_as_in_pyarrow(tmp_path, options, version):
    rng = np.random.default_rng(2)
    rows = MERGED_ROWS + 1
    table = pa.table({"x": words(rng, 5, rows, 0.0005, run=200), "y": np.zeros(rows, "i1")})
    pq.write_table(table, tmp_path / "sound.parquet", write_statistics=False, data_page_version=version, **options)
    sound = (tmp_path / "sound.parquet").read_bytes()
    place = chunk_bytes(pq.read_metadata(tmp_path / "sound.parquet").row_group(0).column(0))
    refused = 0
    for position in [*place[:100:2], *rng.choice(place, 30)]:
        damaged = bytearray(sound)
        damaged[position] ^= 1 << rng.integers(8)
        (path := tmp_path / f"{position}-{damaged[position]}.parquet").write_bytes(damaged)
        try:
            found = read_keys(path)[0]
        except InputError as error:
            assert path.name in str(error)
            refused += 1
            continue
        if not np.array_equal(found, keys_of(table["x"])):  # without checksums, some damage is beyond any reader
            expected = pq.ParquetFile(path, page_checksum_verification=True).read(["x"])
            assert_array_equal(found, keys_of(expected["x"]))
    assert refused >= 10


def test_codes_beyond_the_dictionary_are_refused_on_pyarrows_way_too(tmp_path):
    pq.write_table(pa.table({"x": ["one", "two", "six"] * 9, "y": range(27)}), tmp_path / "x.parquet", compression=None)
    # pyarrow drops the repeated label, and keeps the codes.
    (tmp_path / "x.parquet").write_bytes((tmp_path / "x.parquet").read_bytes().replace(b"two", b"one", 1))
    with pytest.raises(InputError, match="codes do not fit its labels"):
        read_keys(tmp_path / "x.parquet")


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 16), st.lists(st.tuples(st.booleans(), st.integers(1, 20)), min_size=1, max_size=6), st.data())
def test_runs_of_any_width_are_read_in_any_pieces(width, runs, data):
    rng = np.random.default_rng(width)
    page, values = bytes([width]), []
    for is_packed, length in runs:
        if is_packed:
            own = rng.integers(0, 2**width, 8 * length).tolist()
            bits = sum(value << (width * place) for place, value in enumerate(own))
            page += varint(2 * length + 1) + bits.to_bytes(width * length, "little")
        else:
            own = [int(rng.integers(2**width))] * length
            page += varint(2 * length) + own[0].to_bytes(-(-width // 8), "little")
        values += own

    def read(page, labels, cuts):
        pages, chunks, stored = np.zeros(2, PAGE), np.zeros(1, CHUNK), np.frombuffer(page, np.uint8)
        pages["stop"], pages["values"] = len(page), [labels, len(values)]
        chunks["next_page"], chunks["stop_page"] = 1, 2
        codes = np.empty((1, len(values)), CODE)
        is_sound = all(read_codes(stored, stored[:0], pages, chunks, own) for own in np.split(codes, cuts, axis=1))
        return codes[0].tolist() if is_sound else None

    cuts = sorted(data.draw(st.lists(st.integers(0, len(values)), max_size=3)))
    assert read(page, 2**width, cuts) == values
    assert read(page, max(values), cuts) is None
    assert read(page[:-1], 2**width, cuts) is None
