"""From and to an S3 server on loopback."""

import io
import json
import os
import re
import shutil
import sys

import pandas as pd
import pytest
import s3fs
import zarr
from runs import DASK_SCORE, wait_until
from serving import serving

from dask_score.storage import Location

pytestmark = pytest.mark.cluster

KEY, SECRET = "DUMMYKEY4TESTS", "dummy-secret-4-tests"


@pytest.fixture
def options(spawn, monkeypatch):
    """The storage options of a new server."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    server = spawn(sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0")
    endpoint = wait_until(lambda: re.search(r"http://127\.0\.0\.1:\d+", server.text), "the S3 server")[0]
    return {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}


def test_from_and_to_s3_with_an_interruption_and_no_secret_shown(options, study, spawn):
    store = s3fs.S3FileSystem(**options, use_listings_cache=False)
    store.mkdir("bucket")
    store.put(str(study.job.with_name("study.zarr")), "bucket/study.zarr", recursive=True)
    study.output = "s3://bucket/out"
    settings = ["features.path=s3://bucket/study.zarr", f"storage_options={json.dumps(options)}"]

    first = study.start(*settings)
    wait_until(lambda: len(store.glob("bucket/out/parts/*/strip*")) >= 3 or first.poll() is not None, "parts")
    first.terminate()
    shown = [first.ends_with(143), study.start(*settings, "cluster.type=local").ends_with(0)]
    shown.append(spawn(*DASK_SCORE, "plan", *first.args[4:]).ends_with(0))
    shown.append(study.start(*settings, "features.path=s3://bucket/absent.zarr").ends_with(2))

    files = store.cat(store.find("bucket/out"))
    pieces = [
        pd.read_parquet(io.BytesIO(files[name])) for name in sorted(files) if re.search(r"results\.parquet/[^_.]", name)
    ]
    pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), study.expected, check_exact=True)
    assert json.loads(files["bucket/out/run.json"])["parts"]["reused"] >= 2
    assert {"bucket/out/selected.csv", "bucket/out/report.html"} <= set(files)
    for content in [*files.values(), *(text.encode() for text in shown)]:
        assert KEY.encode() not in content and SECRET.encode() not in content


def test_removing_on_s3_takes_names_as_they_are(options):
    s3fs.S3FileSystem(**options).mkdir("bucket")
    bucket = Location("s3://bucket", options)
    for name in ("run1/a", "run[1]/a", "run[1]/in/b", "run/a", "run/in/b", "run.txt"):
        (bucket / name).write(b"data")
    for name in ("run[1]", "run", "absent"):
        (bucket / name).remove()
    assert sorted(bucket.files_below()) == ["run.txt", "run1/a"]


@pytest.mark.parametrize("url", ["s3://bucket/study.zarr", "{server}/bucket/study.zarr"])
def test_workers_read_from_storage_that_only_hands_out_files(study, tmp_path, monkeypatch, url):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    store = shutil.copytree(study.job.with_name("study.zarr"), tmp_path / "served/bucket/study.zarr")
    zarr.consolidate_metadata(store)
    with serving(tmp_path / "served", absent=403) as server:
        settings = [f"features.path={url.format(server=server.url)}", "cluster.type=local"]
        study.finish(*settings, f"storage_options={json.dumps({'s3': server.s3_options})}")
