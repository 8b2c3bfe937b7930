import pandas as pd
import pytest
from opening import column, names_of, open_job

from dask_score.errors import InputError

FEATURES = "id,a\n007,1\n7,2\nb,3\n"


def pair(folder, samples, features=FEATURES, feature_id="id", sample_id="id", exclude=()):
    (folder / "x.csv").write_text(features)
    (folder / "s.csv").write_text(samples)
    features = {"path": "x.csv", "id": feature_id, "exclude": list(exclude)}
    return open_job(folder, features, {"path": "s.csv", "id": sample_id})


def test_ids_join_as_text_in_any_order(tmp_path):
    inputs = pair(tmp_path, "y,ID\n30, b\n20,7\n10,007\n")
    assert column(inputs.samples, "y") == [10, 20, 30]
    assert inputs.samples.schema.names == ["y"] and names_of(inputs.features) == ["a"]
    assert inputs.notes == ["Matched 3 IDs, of 3 in the features and 3 in s.csv."] and not inputs.warnings


def test_unmatched_ids_of_both_sides_are_reported(tmp_path):
    inputs = pair(tmp_path, "id,y\nB,30\n7,20\nz,0\nw,0\n")
    assert column(inputs.samples, "y") == [None, 20, None]
    (warning,) = inputs.warnings
    assert "('007', 'b')" in warning and "('B', 'z', 'w')" in warning and "'b' is not 'B'" in warning


@pytest.mark.parametrize("ids", [[12, 3], [12.0, 3.0], pd.Categorical(["12", "3"])])
def test_a_stored_index_of_any_type_joins(tmp_path, ids):
    pd.DataFrame({"a": [1, 2]}, index=pd.Index(ids, name="patient")).to_parquet(tmp_path / "x.parquet")
    (tmp_path / "s.csv").write_text(",y\n3,1\n12,2\n")
    inputs = open_job(tmp_path, {"path": "x.parquet", "id": "patient"}, {"path": "s.csv", "id": "row_names"})
    assert column(inputs.samples, "y") == [2, 1]


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ("id,y\n7,1\nb,2\n7,3\n", {}, r"s\.csv, column 'id': the ID '7' is in rows 1 and 3"),
        ("id,y\n7,1\n", {"features": "id,a\n7,1\n7,2\n"}, r"x\.csv, column 'id': the ID '7'"),
        ("id,y\n7,1\n,2\n", {}, "row 2 has no ID"),
        ("id,y\np,1\nq,2\n", {}, r"No ID of .*'007'.* is in .*'p'"),
        ("id,y\n7,1\n", {"sample_id": None}, "features.id is set, but samples.id is not"),
        ("id,y\n7,1\n", {"feature_id": None}, "samples.id is set, but features.id is not"),
        ("y\n1\n2\n", {"features": "a\n1\n2\n3\n", "feature_id": None, "sample_id": None}, "has 3 samples, .* has 2"),
    ],
)
def test_what_cannot_be_paired_is_refused(tmp_path, samples, options, message):
    with pytest.raises(InputError, match=message):
        pair(tmp_path, samples, **options)


def by_position(folder, samples, features, **options):
    return pair(folder, samples, features, feature_id=None, sample_id=None, **options)


@pytest.mark.parametrize(
    ("features", "samples"),
    [
        ("a,id\n1,p\n2,q\n", "y,ID\n1,q\n2,p\n"),
        ("a,eid\n1,101\n2,102\n", "y,eid\n1,102\n2,101\n"),
        ("a,eid\n1,01\n2,02\n", "y,eid\n1,02\n2,01\n"),
        (",a\np,1\nq,2\n", "y,sample_id\n1,q\n2,p\n"),
        ("mouse,a\np,1\nq,2\n", "mouse,y\nq,1\np,2\n"),
    ],
)
def test_obvious_ids_in_different_orders_are_never_paired_by_position(tmp_path, features, samples):
    with pytest.raises(InputError, match=r"same IDs in different orders .* `samples\.id"):
        by_position(tmp_path, samples, features)


def test_pairing_by_position_goes_on_where_nothing_speaks_against_it(tmp_path):
    assert not by_position(tmp_path, ",y\np,5\nq,6\n", ",a\np,1\nq,2\n").warnings
    assert not by_position(tmp_path, "eid,y\n001,5\n002,6\n", "eid,a\n001,1\n002,2\n").warnings
    inputs = by_position(tmp_path, "id,y\nq,5\np,6\n", "id,a\np,1\nq,2\n", exclude=["id"])
    assert column(inputs.samples, "y") == [5, 6] and inputs.samples.schema.names == ["y"]


def test_doubtful_pairing_by_position_warns(tmp_path):
    assert "differ" in by_position(tmp_path, "id,y\nr,5\ns,6\n", "id,a\np,1\nq,2\n").warnings[-1]
    assert "nothing but delimiters" in by_position(tmp_path, "y,z\n5,1\n,\n6,1\n", "a\n1\n2\n").warnings[-1]


def test_csv_in_hive_folders_is_not_paired_by_position_in_silence(tmp_path):
    for site, value in (("a", 2), ("b", 1)):
        (tmp_path / f"x/site={site}").mkdir(parents=True)
        (tmp_path / f"x/site={site}/part.csv").write_text(f"f,g\n{value},0\n")
    (tmp_path / "s.csv").write_text("y\n1\n2\n")
    assert "partitioned by 'site', which reorders its rows" in open_job(tmp_path, "x", "s.csv").warnings[-1]
