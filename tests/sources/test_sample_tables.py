"""Several samples tables, filters, codes and the parts that columns play."""

import re
import unicodedata
import uuid

import anndata
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from opening import column, names_of, open_job, read_samples

from dask_score.conversion.store import convert
from dask_score.errors import InputError, as_yaml
from dask_score.job.syntax import read_yaml
from dask_score.sources.samples.held import TableSamples


def save(folder, name, table):
    table = pd.DataFrame(table)
    if name.endswith(".parquet"):
        table.to_parquet(folder / name, index=False)
    else:
        table.to_csv(folder / name, index=False)
    return name


def pasted(message, key):
    """The value that a message's remedy gives to the key, as a job file would read it."""
    (setting,) = re.findall(rf"`{re.escape(key)}: ([^`]*)`", str(message))
    return read_yaml(f"key: {setting}".encode(), "pasted")[0]["key"]


@pytest.mark.parametrize("features", ["x.csv", "x.parquet", "x.csv.zarr"])
def test_tables_join_on_two_columns(tmp_path, features):
    ids = {"FID": [1, 12, 1, 5], "IID": [23, 3, 3, 5]}
    for name in ("x.csv", "x.parquet"):
        save(tmp_path, name, ids | {"a": [1.5, 2, 3, 4]})
    convert(tmp_path / "x.csv", tmp_path / "x.csv.zarr")
    (tmp_path / "y.csv").write_text("#FID,IID,y\n1,3,30\n12,3,20\n1,23,10\n5,5,40\n")
    save(tmp_path, "z.parquet", {"FID": ["1.0", "1.0", "12.0"], "IID": [23, 3, 3], "z": ["p", "r", "q"]})
    key = {"id": ["FID", "IID"]}
    samples = [{"path": "y.csv", **key}, {"path": "z.parquet", **key}]
    inputs = open_job(tmp_path, {"path": features, **key}, samples, covariates=["z"])
    assert names_of(inputs.features) == ["a"]
    assert read_samples(inputs.samples, ["y", "z"]) == {"y": [10, 20, 30, None], "z": ["p", "q", "r", None]}
    assert inputs.samples.kept.tolist() == [True, True, True, False]
    assert "('5 5')" in inputs.warnings[0]


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([{"path": "s.csv", "id": "k"}, {"path": "s.csv", "id": "k"}], "both .* have the column y"),
        ({"path": "s.csv", "id": ["k", "m"]}, "as many columns each"),
        ([{"path": "s.csv", "id": "k"}, {"path": "t.csv"}], "features.id is set, but samples.id is not"),
        ({"path": "s.csv", "id": "k", "where": {"m": "B"}}, r"has 'B' in column 'm'. Its values are \[a, b\]"),
        ({"path": "s.csv", "id": "k", "where": {"m": "a", "y": 6}}, "at once"),
        ({"path": "s.csv", "id": "k", "categorical": "n"}, "samples.categorical: .* no column 'n'"),
    ],
)
def test_faults_in_the_samples_sections(tmp_path, samples, message):
    save(tmp_path, "x.csv", {"k": [1, 2], "a": [3, 4]})
    save(tmp_path, "s.csv", {"k": [1, 2], "m": ["a", "b"], "y": [5, 6]})
    save(tmp_path, "t.csv", {"t": [1, 2]})
    with pytest.raises(InputError, match=message):
        open_job(tmp_path, {"path": "x.csv", "id": "k"}, samples)


def test_columns_with_a_part_are_samples_and_no_features(tmp_path):
    names = ["a", "y1", "y2", "y_years", "t", "Died", "w", "donor", "split"]
    save(tmp_path, "x.parquet", {name: [1, 2] for name in names})
    responses = {"y*": {"family": "poisson", "exposure": "Y_YEARS"}, "t": {"family": "cox", "status": "died"}}
    options = {"samples": {"where": {"split": 1}}, "responses": responses, "weights": "W", "groups": "donor"}
    inputs = open_job(tmp_path, "x.parquet", **options)
    assert names_of(inputs.features) == ["a"]
    assert {name: response.columns for name, response in inputs.responses.items()} == {
        "y1": {"exposure": "y_years"},
        "y2": {"exposure": "y_years"},
        "t": {"status": "Died"},
    }
    assert (inputs.weights, inputs.groups, inputs.named_responses) == ("w", "donor", {"t"})
    assert read_samples(inputs.samples, names[1:-1]) == {name: [1, None] for name in names[1:-1]}
    assert names_of(open_job(tmp_path, {"path": "x.parquet", "include": ["*", "w"]}, **options).features) == ["a", "w"]


@pytest.mark.parametrize("hold_bytes", [0, 2**30])
@pytest.mark.parametrize("name", ["x.csv", "x.parquet"])
def test_rows_that_where_leaves_out_are_null_and_raise_nothing(tmp_path, name, hold_bytes):
    table = {
        "a": np.arange(6.0),
        "y": ["1.5", "2", "pending", "4", "5", "6"],
        "site": ["n", "s", "elsewhere", "n", "s", "n"],
        "year": [2020.0, 2021, 2019, np.nan, 2020, 2020],
        "ok": [True] * 5 + [False],
    }
    samples = {"where": {"YEAR": [2020, 2021], "ok": "true"}}
    inputs = open_job(tmp_path, save(tmp_path, name, table), samples, covariates=["site"], hold_bytes=hold_bytes)
    assert isinstance(inputs.samples, TableSamples) == bool(hold_bytes) and not inputs.warnings
    assert inputs.samples.kept.tolist() == [True, True, False, False, True, False]
    assert column(inputs.samples, "y") == [1.5, 2, None, None, 5, None]
    assert column(inputs.samples, "site", range(1, 5)) == ["s", None, None, "s"]


def test_where_warns_of_another_spelling_that_it_leaves_out(tmp_path):
    save(tmp_path, "x.csv", {"a": range(4), "y": range(4), "split": ["train", "Train", "test", "train."]})
    (warning,) = open_job(tmp_path, "x.csv", {"where": {"split": "train"}}).warnings
    assert "[Train, train.]" in warning


@pytest.mark.parametrize("hold_bytes", [0, 2**30])
def test_dates_serve_as_groups_and_in_filters(tmp_path, hold_bytes):
    days = pd.date_range("2020-01-01", periods=2).date
    save(tmp_path, "x.parquet", {"a": [1, 2], "y": [1, 2], "day": days, "seen": days})
    inputs = open_job(tmp_path, "x.parquet", {"where": {"seen": "2020-01-02"}}, groups="day", hold_bytes=hold_bytes)
    assert column(inputs.samples, "day") == [None, "2020-01-02"]


def test_where_picks_one_of_several_rows_of_an_id(tmp_path):
    save(tmp_path, "x.csv", {"k": ["p", "q", "r"], "a": [1, 2, 3]})
    save(tmp_path, "s.csv", {"k": ["q", "q", "p", "r", None], "visit": [1, 2, 2, 1, 1], "y": [1, 2, 3, 4, 5]})
    inputs = open_job(tmp_path, {"path": "x.csv", "id": "k"}, {"path": "s.csv", "id": "k", "where": {"visit": 2}})
    assert column(inputs.samples, "y") == [3, 2, None] and not inputs.warnings


@pytest.mark.parametrize("name", ["x.csv", "x.parquet"])
@pytest.mark.parametrize("codes", [8, 60])
def test_numbers_among_words_are_refused_with_a_remedy_that_works(tmp_path, name, codes):
    ages = [str(age) for age in range(20, 60)]
    words = [".a", "Prefer not, #sorry"] * (codes // 2)
    save(tmp_path, name, {"a": range(40 + codes), "y": range(40 + codes), "age": ages + words})
    declared = []
    while len(declared) < 2:
        with pytest.raises(InputError, match="'age'") as refusal:
            open_job(tmp_path, name, {"missing_value": declared}, covariates=["age"])
        declared = pasted(refusal.value, "samples.missing_value")
    inputs = open_job(tmp_path, name, {"missing_value": declared}, covariates=["age"])
    assert column(inputs.samples, "age") == [*range(20, 60), *[None] * codes]
    inputs = open_job(tmp_path, name, {"categorical": ["age"]}, covariates=["age"])
    assert column(inputs.samples, "age") == ages + words and not inputs.warnings


def test_labels_that_only_look_like_numbers_stay_labels(tmp_path):
    table = {"a": range(4), "y": range(4), "site": ["1", "2", "3", "-9"], "children": ["0", "1", "2", "3+"]}
    save(tmp_path, "x.parquet", table)
    inputs = open_job(tmp_path, "x.parquet", {"missing_value": [-9, ".a"]}, covariates=["site", "children"])
    assert column(inputs.samples, "site") == ["1", "2", "3", None]
    assert column(inputs.samples, "children") == table["children"]
    assert "'children'" in inputs.warnings[0] and len(inputs.warnings) == 1


def test_a_code_in_only_one_part_and_decimal_commas(tmp_path):
    (tmp_path / "p1.csv").write_text("a;y\n1;1,5\n2;-9\n")
    (tmp_path / "p2.csv").write_text("a;y\n3;.a\n4;2,25\n")
    inputs = open_job(tmp_path, "p*.csv", {"missing_value": [".a", -9]})
    assert column(inputs.samples, "y") == [1.5, None, None, 2.25]


def test_numeric_codes_are_compared_as_stored(tmp_path):
    table = {"a": [1, 2], "y": np.array([-999.9, 1], "f4"), "u": np.array([247, 9], "u1"), "b": [True, False]}
    save(tmp_path, "x.parquet", table)
    inputs = open_job(tmp_path, "x.parquet", {"missing_value": [-999.9, -9, 9, "x"]}, covariates=["u", "b"])
    assert read_samples(inputs.samples, ["y", "u", "b"]) == {"y": [None, 1], "u": [247, None], "b": [True, False]}


def test_declared_labels_and_groups_keep_all_their_digits(tmp_path):
    donors = [str(2**60), str(2**60 + 1)]
    table = {"a": [1, 2], "y": [1, 2], "batch": [7, 8], "donor": donors}
    options = {"samples": {"categorical": "b*"}, "covariates": ["batch"], "groups": "donor"}
    assert column(open_job(tmp_path, save(tmp_path, "x.csv", table), **options).samples, "donor") == donors
    samples = open_job(tmp_path, save(tmp_path, "x.parquet", table), **options).samples
    assert pa.types.is_dictionary(samples.schema.field("batch").type) and column(samples, "batch") == [7, 8]


@pytest.mark.parametrize("hold_bytes", [0, 2**30])
def test_levels_that_differ_only_in_unicode_form_are_one(tmp_path, hold_bytes):
    apart = unicodedata.normalize("NFD", "Zürich")
    save(tmp_path, "x.parquet", {"a": [1, 2, 3], "y": [apart, "Zürich", None]})
    responses = {"y": {"family": "binomial", "event": apart}}
    inputs = open_job(tmp_path, "x.parquet", responses=responses, hold_bytes=hold_bytes)
    assert column(inputs.samples, "y") == ["Zürich", "Zürich", None] and inputs.responses["y"].event == "Zürich"


@pytest.mark.parametrize("hold_bytes", [0, 2**30])
@pytest.mark.parametrize("path", ["pandas.parquet", "polars.parquet", "cells.zarr"])
def test_ordered_categoricals_keep_their_order(tmp_path, path, hold_bytes):
    order, grades = ["low", "?", "middle", "high"], ["high", "low", "?", "middle"]
    obs = pd.DataFrame({"y": pd.Categorical(grades, order, ordered=True), "z": pd.Categorical(grades)}, list("abcd"))
    if path == "cells.zarr":
        anndata.AnnData(np.eye(4), obs=obs).write_zarr(tmp_path / path)
    save(tmp_path, "pandas.parquet", obs.assign(a=1.0))
    enum = pl.Series(grades, dtype=pl.Enum(order))
    pl.DataFrame({"y": enum, "z": grades, "a": [1.0] * 4}).write_parquet(tmp_path / "polars.parquet")
    options = {"responses": {"y": "ordinal"}, "covariates": ["z"], "hold_bytes": hold_bytes}
    samples = open_job(tmp_path, path, **options).samples
    assert (samples.level_order("y"), samples.level_order("z")) == (order, None)
    samples = open_job(tmp_path, path, {"missing_value": "?"}, **options).samples
    assert samples.level_order("y") == ["low", "middle", "high"]
    assert column(samples, "y") == ["high", "low", None, "middle"]


def test_uuids_of_duckdb_join_with_their_spelling(tmp_path):
    ids = [str(uuid.UUID(int=number * 7**40)) for number in (1, 2, 3)]
    table = duckdb.from_arrow(pa.table({"id": ids, "a": [1, 2, 3]}))
    table.project("id::uuid as id, a").write_parquet(str(tmp_path / "x.parquet"))
    save(tmp_path, "s.csv", {"id": ids[::-1], "y": [30, 20, 10]})
    inputs = open_job(tmp_path, {"path": "x.parquet", "id": "id"}, {"path": "s.csv", "id": "id"})
    assert column(inputs.samples, "y") == [10, 20, 30]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["0", "1e-05", "1.0E-4", "10"], [0, 1e-5, 1e-4, 10]),
        (["12E4", "1"], ["12E4", "1"]),
        (["007", "1"], ["007", "1"]),
    ],
)
def test_hive_keys_are_numbers_where_a_writer_would_spell_them_so(tmp_path, keys, expected):
    for number, key in enumerate(keys):
        (tmp_path / f"x/dose={key}").mkdir(parents=True)
        pq.write_table(pa.table({"a": [1], "y": [number]}), tmp_path / f"x/dose={key}/0.parquet")
    read = read_samples(open_job(tmp_path, "x", covariates=["dose"]).samples, ["y", "dose"])
    assert [dose for _, dose in sorted(zip(read["y"], read["dose"], strict=True))] == expected


def test_a_csv_part_may_have_only_its_header_but_not_only_a_row(tmp_path):
    for number, text in enumerate(["a,y\n", "a,y\n1,2\n", "\n", "a,y\n3,4\n"]):
        (tmp_path / f"p{number}.csv").write_text(text)
    assert column(open_job(tmp_path, "p*.csv").samples, "y") == [2, 4]
    (tmp_path / "p9.csv").write_text("5,6\n")
    with pytest.raises(InputError, match=r"p9\.csv: its only line is not the header"):
        open_job(tmp_path, "p*.csv")


def test_sound_parquet_that_pyarrow_cannot_read_is_not_called_damaged(tmp_path):
    pl.DataFrame({"a": pl.Series([1, 2], dtype=pl.Int128), "y": [1, 2]}).write_parquet(tmp_path / "wide.parquet")
    with pytest.raises(InputError, match=r"does not support .* Cast its Int128"):
        open_job(tmp_path, "wide.parquet")
    query = "select i as a, (hash(i) % 4294967295)::uinteger as y from range(5000) r(i)"
    duckdb.sql(f"copy ({query}) to '{tmp_path}/v2.parquet' (parquet_version v2)")
    try:
        read = column(open_job(tmp_path, "v2.parquet").samples, "y")
    except InputError as error:
        assert "PARQUET_VERSION V1" in str(error)
    else:  # one of the two libraries has been mended
        assert read == [row[1] for row in duckdb.sql(query).fetchall()]


@pytest.mark.parametrize(
    "name",
    ["#IID", "a: b", "*x", "null", "~", "", " a", "a,b", "-9", ".a", "- a", "yes", "ü", 'q"\\', "[x]", "a #b", "-"],
)
def test_values_in_remedies_survive_pasting(name):
    assert read_yaml(f"a: {as_yaml(name)}\nb: {as_yaml([name, name])}".encode(), "")[0] == {"a": name, "b": [name] * 2}
    assert len(yaml.safe_load(as_yaml([name, name]))) == 2


def shuffled_pair(folder, features, samples, names=("x.csv", "s.csv"), shuffle=True):
    rng = np.random.default_rng(0)
    noise = {f"f{j}": rng.normal(size=40) for j in range(30)}
    left = pd.DataFrame(noise).iloc[:, :15].assign(**features).join(pd.DataFrame(noise).iloc[:, 15:])
    right = pd.DataFrame({"y": np.arange(40.0) + 0.5, **samples})
    save(folder, names[0], left)
    save(folder, names[1], right.sample(frac=1, random_state=0) if shuffle else right)
    return names


WORDS = [f"D{number}" for number in range(40)]
FAMILIES = {"fam": np.arange(40) // 4, "member": np.arange(40) % 4}


@pytest.mark.parametrize("names", [("x.csv", "s.parquet"), ("x.parquet", "s.csv")])
@pytest.mark.parametrize(
    ("features", "samples"),
    [
        ({"specimen": WORDS}, {"#donor": WORDS}),
        ({"specimen": np.arange(40) ** 2 + 0.0}, {"donor": np.arange(40) ** 2}),
        ({"specimen": np.arange(40)}, {"donor": np.arange(40)}),
        (FAMILIES, {"child": FAMILIES["member"], "house": FAMILIES["fam"]}),
    ],
    ids=["words", "numbers", "counting", "two columns"],
)
def test_shuffled_ids_are_found_by_their_values(tmp_path, features, samples, names):
    with pytest.raises(InputError, match="same IDs in different orders") as refusal:
        open_job(tmp_path, *shuffled_pair(tmp_path, features, samples, names))
    left, right = (pasted(refusal.value, key) for key in ("features.id", "samples.id"))
    joined = open_job(tmp_path, {"path": names[0], "id": left}, {"path": names[1], "id": right})
    assert column(joined.samples, "y") == list(np.arange(40) + 0.5)
    in_order = open_job(tmp_path, *shuffled_pair(tmp_path, features, samples, names, shuffle=False))
    assert not any("position" in warning for warning in in_order.warnings)


def test_ids_beside_a_converted_matrix_are_compared_too(tmp_path):
    shuffled_pair(tmp_path, {"specimen": WORDS}, {"donor": WORDS})
    convert(tmp_path / "x.csv", tmp_path / "x.zarr")
    with pytest.raises(InputError, match="same IDs in different orders") as refusal:
        open_job(tmp_path, "x.zarr", "s.csv")
    left, right = (pasted(refusal.value, key) for key in ("features.id", "samples.id"))
    joined = open_job(tmp_path, {"path": "x.zarr", "id": left}, {"path": "s.csv", "id": right})
    assert column(joined.samples, "y") == list(np.arange(40) + 0.5)


def test_ranks_and_relatives_are_not_taken_for_shuffled_ids(tmp_path):
    rng = np.random.default_rng(1)
    ranks = {"r1": rng.permutation(40), "r2": rng.permutation(40)}
    assert not open_job(tmp_path, *shuffled_pair(tmp_path, ranks, {"row": range(40)}, shuffle=False)).warnings
    del ranks["r2"]
    (doubt,) = open_job(tmp_path, *shuffled_pair(tmp_path, ranks, {"row": range(40)}, shuffle=False)).warnings
    assert "'r1'" in doubt
    partners = {"spouse": WORDS[::-1], "person": WORDS}
    open_job(tmp_path, *shuffled_pair(tmp_path, partners, {"donor": WORDS}, shuffle=False))
