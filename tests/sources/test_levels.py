"""Categorical features as tiles of levels, and the codes that mean missing."""

import pickle
import unicodedata

import dask
import dask.array
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal
from opening import names_of, open_job

from dask_score.conversion.store import convert
from dask_score.errors import InputError
from dask_score.levels import Levels
from dask_score.sources.memory import open_objects
from dask_score.sources.parquet import features as parquet_features
from dask_score.sources.parquet import table as parquet_table

ROWS = 90
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "city": RANDOM.choice(["Zürich", unicodedata.normalize("NFD", "Zürich"), "Oslo", "Bern", None], ROWS),
        "a": RANDOM.normal(size=ROWS),
        "code": RANDOM.choice([1, 2, 2.5, -9, np.nan], ROWS),
        "y": RANDOM.normal(size=ROWS),
        "late": ["p"] * 40 + list(RANDOM.choice(["q", "p", "-9"], 50)),
        "b": RANDOM.integers(0, 3, ROWS),
    }
)
# The same partitions of the rows, in plain labels.
EXPECTED = TABLE.assign(
    city=TABLE.city.str.normalize("NFC"), code=TABLE.code.replace(-9, np.nan), late=TABLE.late.replace("-9", None)
)


def read_columns(features, rows=None, columns=None, wanted=None):
    """Each wanted feature's numbers, or the keys of its levels, from tiles that come band by band."""
    rows, columns = rows or range(features.shape[0]), columns or range(features.shape[1])
    wanted = np.ones(len(columns), bool) if wanted is None else wanted
    (reader,) = dask.compute(features.reader(rows, columns), traverse=False)
    names, parts, band = names_of(features), {}, range(rows.start, rows.start)
    for tile in pickle.loads(pickle.dumps(reader))(wanted):
        height, width = tile.values.shape
        assert range(tile.row, tile.row + height) == band or tile.row == band.stop
        band = range(tile.row, tile.row + height)
        assert (features.categorical(tile.column, tile.column + width) == isinstance(tile.values, Levels)).all()
        if isinstance(tile.values, Levels):
            assert tile.values.keys.dtype == np.uint64 and tile.values.codes.flags.c_contiguous
            values = tile.values.keys[tile.values.codes][:, None]
        else:
            values = tile.values.toarray() if scipy.sparse.issparse(tile.values) else tile.values
            values = np.where(values == features.missing_code, np.nan, values)
        for offset in range(width):
            parts.setdefault(names[tile.column + offset], []).append(values[:, offset])
    assert band.stop == rows.stop
    return {names[at]: np.concatenate(parts[names[at]]) for at in np.array(columns)[wanted]}


def assert_reads_as_table(features, categorical):
    names = names_of(features)
    assert sorted(names) == sorted({"a", "b", "code", *categorical})
    assert {name for name, mark in zip(names, features.categorical(0, len(names)), strict=True) if mark} == categorical
    whole = read_columns(features)
    for name, values in whole.items():
        if name in categorical:
            assert_array_equal(pd.factorize(values)[0], pd.factorize(EXPECTED[name], use_na_sentinel=False)[0])
        else:
            np.testing.assert_allclose(values, EXPECTED[name], rtol=1e-15)
    columns = range(1, len(names))
    for wanted in (np.ones(len(columns), bool), *np.eye(len(columns), dtype=bool)):
        for name, values in read_columns(features, range(17, 71), columns, wanted).items():
            assert_array_equal(values, whole[name][17:71])


def write(folder, form):
    if form == "parts":
        (folder / form).mkdir()
        TABLE[:40].to_parquet(folder / "parts/0.parquet", row_group_size=13)
        TABLE[40:].astype({"late": "category", "b": float}).to_parquet(folder / "parts/1.parquet", index=False)
    elif form == "plain.parquet":
        TABLE.to_parquet(folder / form, use_dictionary=False)
    elif form == "duckdb.parquet":
        duckdb.from_df(TABLE).query("t", f"copy t to '{folder / form}' (parquet_version v2, dictionary_size_limit 0)")
    elif form == "polars.parquet":
        pl.from_pandas(TABLE).cast({"city": pl.Categorical}).write_parquet(folder / form, row_group_size=25)
    else:
        TABLE.to_csv(folder / "x.csv", index=False)
        if form == "x.zarr":
            convert(folder / "x.csv", folder / form)
    return form


@pytest.mark.parametrize("form", ["parts", "plain.parquet", "duckdb.parquet", "polars.parquet", "x.csv", "x.zarr"])
def test_levels_from_files(tmp_path, form):
    section = {"path": write(tmp_path, form), "missing_value": -9}
    assert_reads_as_table(open_job(tmp_path, section | {"categorical": True}).features, {"city", "late"})
    assert_reads_as_table(open_job(tmp_path, section | {"categorical": ["c*", "B"]}).features, {"city", "code", "b"})
    only_text = open_job(tmp_path, section | {"categorical": True, "include": "late"}).features
    assert len(set(read_columns(only_text)["late"])) == 3 and names_of(only_text) == ["late"]
    with pytest.raises(InputError, match=r"features\.categorical: .* no column 'y'.*`samples\.categorical`"):
        open_job(tmp_path, section | {"categorical": "y"})


def test_levels_from_a_streamed_row_group(tmp_path, monkeypatch):
    for module in (parquet_features, parquet_table):
        monkeypatch.setattr(module, "BAND_ROWS", 16)
    TABLE.to_parquet(tmp_path / "x.parquet")
    section = {"path": "x.parquet", "missing_value": -9, "categorical": ["city", "late", "b"]}
    assert_reads_as_table(open_job(tmp_path, section).features, {"city", "late", "b"})


def test_the_warning_about_text_names_the_key(tmp_path):
    assert "`features.categorical: true`" in open_job(tmp_path, write(tmp_path, "x.csv")).warnings[0]
    assert "`categorical=True`" in open_objects(TABLE, "y", family="gaussian").warnings[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda table: table,
        lambda table: table.astype({"city": "category", "late": "string", "b": "Int8"}),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: dd.from_pandas(table, npartitions=4),
        lambda table: pa.concat_tables([pa.Table.from_pandas(table)[:50], pa.Table.from_pandas(table)[50:]]),
        lambda table: pl.from_pandas(table).cast({"city": pl.Categorical}).lazy(),
        lambda table: duckdb.from_df(table),
    ],
    ids=["pandas", "pandas types", "pandas on arrow", "dask", "arrow", "polars", "duckdb"],
)
def test_levels_from_tables_in_memory(make):
    for categorical, expected in ((True, {"city", "late"}), (["c*", "b"], {"city", "code", "b"})):
        inputs = open_objects(make(TABLE), "y", family="gaussian", categorical=categorical, missing_value=-9)
        assert_reads_as_table(inputs.features, expected)


@pytest.mark.parametrize(
    "make",
    [np.array, np.asfortranarray, scipy.sparse.csr_array, lambda X: dask.array.from_array(X, (25, 2)), zarr.array],
)
def test_numbers_of_a_matrix_as_levels(make):
    X = make(TABLE[["a", "code", "b"]].to_numpy())
    features = open_objects(X, TABLE.y, family="gaussian", categorical="x1", missing_value=[7, -9]).features
    read = read_columns(features, range(10, 80))
    assert_array_equal(read["x0"], TABLE.a[10:80])
    assert_array_equal(read["x2"], TABLE.b[10:80])
    assert_array_equal(pd.factorize(read["x1"])[0], pd.factorize(EXPECTED.code[10:80], use_na_sentinel=False)[0])


@pytest.mark.parametrize("as_category", [False, True])
def test_a_column_of_ids_stays_within_the_projected_memory(tmp_path, as_category):
    rows = 2 * 2**17 + 5
    ids = pa.compute.binary_join_element_wise("a rather long identifier", pa.array(np.arange(rows)).cast("str"), "-")
    table = pa.table({"id": ids.dictionary_encode() if as_category else ids, "y": np.ones(rows, "i1")})
    pq.write_table(table, tmp_path / "x.parquet")
    features = open_job(tmp_path, {"path": "x.parquet", "categorical": True}).features
    before, peak, keys = pa.total_allocated_bytes(), 0, []
    for tile in features.reader(range(rows), range(1))(np.ones(1, bool)):
        peak = max(peak, pa.total_allocated_bytes() - before)
        assert len(tile.values.keys) == len(tile.values.codes)
        keys.append(tile.values.keys)
    assert len(np.unique(np.concatenate(keys))) == rows
    assert peak < features.reading_bytes(rows, 1)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32", "float64"])
@pytest.mark.parametrize("codes", [[3, 9], [-999.9, 9, 3], [3, 1e300, 9]])
def test_several_missing_codes(dtype, codes):
    X = np.array([[1, 3], [9, 2], [3, 0]], dtype)
    for matrix in (X, scipy.sparse.csc_array(X)):
        read = read_columns(open_objects(matrix, [0, 1, 0], missing_value=codes).features)
        assert_array_equal([read["x0"], read["x1"]], [[1, np.nan, np.nan], [np.nan, 2, 0]])
        assert matrix.sum() == 18


def test_one_code_costs_no_copy():
    X = np.full((1000, 1000), -9, "int8")
    features = open_objects(X, np.arange(1000) % 2, missing_value=-9).features
    (tile,) = features.reader(range(1000), range(1000))(np.ones(1000, bool))
    assert features.missing_code == -9 and np.shares_memory(tile.values, X)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (lambda rng: rng.integers(0, 3, 500), -127),
        (lambda rng: rng.integers(20, 800, 500), -9),
        (lambda rng: rng.normal(size=500), -9),
        (lambda rng: rng.normal(0, 20, 500), -999),
        (lambda rng: np.r_[-9, -9, -9, rng.integers(-8, 9, 497)], None),
        (lambda rng: np.r_[-99, rng.normal(size=499)], None),
    ],
)
def test_a_usual_code_that_is_not_declared_draws_a_warning(tmp_path, values, code):
    rng = np.random.default_rng(0)
    coded = values(rng)
    if code:
        coded[::25] = code
    table = pd.DataFrame({"clean": rng.normal(size=500), "a": coded, "y": coded})
    table.to_parquet(tmp_path / "x.parquet")
    for inputs in (open_job(tmp_path, "x.parquet"), open_objects(table, "y", family="gaussian")):
        assert len(inputs.warnings) == (2 if code else 0)
        for warning, name in zip(inputs.warnings, "ay", strict=False):
            assert f"'{name}', the value {code} is" in warning and "clean" not in warning
    declared = {"missing_value": code or -5}
    assert not open_job(tmp_path, {"path": "x.parquet", **declared}, declared).warnings
