"""Which files a path means, and in what order; and that no path of ours is taken as a pattern."""

import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
from opening import open_input, read_block

import dask_score
from dask_score.conversion.store import convert
from dask_score.errors import InputError
from dask_score.sources.reading.files import list_files
from dask_score.storage import Location


@pytest.fixture(params=["local", "remote"])
def root(request, tmp_path):
    return Location(str(tmp_path) if request.param == "local" else f"memory://{uuid.uuid4().hex}")


def fill(root, *names):
    for name in names:
        (root / name).write(b"data")


def labels(location):
    return [file.label for file in list_files([location])]


@pytest.mark.parametrize(
    "names",
    [
        [f"{number:08x}.parquet" for number in range(40)],
        [f"part-{number:x}.parquet" for number in range(300)],
        [f"k={key}/{number:08X}.parquet" for key in (2, 10) for number in range(18)],
        [f"part.{number}.parquet" for number in range(30)],
        ["1a.parquet", "1b.parquet", "2a.parquet", "10a.parquet"],
        ["2f0c99aa17.parquet", "10e4bb0c3d.parquet"],  # hashes stay as they were
    ],
)
def test_parts_come_in_the_order_of_their_counter(root, names):
    fill(root, *names)
    assert labels(root) == names


def test_the_parts_that_polars_writes(tmp_path):
    polars = pytest.importorskip("polars")
    polars.LazyFrame({"row": range(40)}).sink_parquet(polars.PartitionBy(tmp_path, max_rows_per_file=2))
    files = list_files([Location(str(tmp_path))])
    assert [row for file in files for row in pd.read_parquet(file.location.path).row] == list(range(40))


@pytest.mark.parametrize(
    ("log", "part"),
    [
        ("t/_delta_log/0.json", "t/k=1/j=2/0.parquet"),
        ("t/.hoodie/hoodie.properties", "t/2024/01/0.parquet"),
        ("t/metadata/v1.metadata.json", "t/data/k=1/0.parquet"),
    ],
)
def test_a_table_with_a_log_is_refused_by_any_way_in(root, log, part):
    fill(root, log, part, "plain/0.parquet")
    folder = part.rpartition("/")[0]
    for path in ("", "t", folder, f"{folder}/*.parquet", "t/*/*/*.parquet", "*/*/*/0.parquet", "t/**/*.parquet"):
        with pytest.raises(InputError, match="Delta, Hudi or Iceberg"):
            list_files([root / path])
    assert labels(root / part) == labels(root / "plain/*.parquet") == ["0.parquet"]


def test_a_pattern_within_a_folder_that_looks_like_one(root):
    fill(root, "run[1]/mine.parquet", "run1/theirs.parquet")
    assert labels(root / "run[1]/*.parquet") == labels(root / "run[1]") == ["mine.parquet"]
    assert labels(root / "run[0-9]/*.parquet") == ["run1/theirs.parquet"]


@pytest.mark.parametrize("name", ["run[1]", "run?", "r*", "run"])
def test_removing_takes_names_as_they_are(root, name):
    fill(root, "run1/a", "run1/in/b", f"{name}/a", f"{name}/[a]", f"{name}/in/b")
    (root / name).remove_files(["[a]", "absent"])
    assert (root / name).children() == ["a", "in"]
    (root / name).remove_files(["absent", "a"])
    assert (root / name).children() == ["in"]
    (root / name).remove()
    (root / name).remove()
    assert sorted(root.files_below()) == ["run1/a", "run1/in/b"] and not (root / name).exists()


def test_a_run_and_a_conversion_leave_their_namesakes_alone(tmp_path):
    bucket, store = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    theirs = ["run1/report.html", "run1/staged/x.csv", "run1/results.parquet/0", "x1/X/c/0/0", "x1/columns/0"]
    store.pipe({f"{bucket}/{name}": b"theirs" for name in theirs})
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
    table.to_csv(tmp_path / "t.csv", index=False)
    job = {"features": tmp_path / "t.csv", "responses": {"y": "gaussian"}, "output": f"{bucket}/run[1]"}
    assert list(dask_score.read_results(dask_score.run(job)).feature) == ["x"]
    for _ in range(2):
        convert(str(tmp_path / "t.csv"), f"{bucket}/x[1]", overwrite=True)
    np.testing.assert_allclose(read_block(open_input(f"{bucket}/x[1]").features), table, rtol=1e-15)
    assert [store.cat_file(f"{bucket}/{name}") for name in theirs] == [b"theirs"] * 5
    assert not store.exists(f"{bucket}/run[1]/staged")
