"""obstore reads inputs on S3 with the endpoint and credentials that s3fs found, and s3fs reads what it does not."""

import os

import pytest
from serving import serving

from dask_score.storage import Location

DATA = bytes(range(200))


@pytest.fixture
def server(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    (tmp_path / "credentials").write_text("[lab]\naws_access_key_id = OFLAB\naws_secret_access_key = dummy\n")
    (tmp_path / "bucket").mkdir()
    for name, data in (("plain", DATA), ("odd [1]%20", DATA), ("empty", b"")):
        (tmp_path / "bucket" / name).write_bytes(data)
    with serving(tmp_path) as server:
        yield server


def libraries(server):
    return {"s3fs" if "botocore" in agent.lower() else "obstore" for agent, _ in server.signatures}


@pytest.mark.parametrize(
    ("options", "key", "library"),
    [
        ({"key": "GIVEN", "secret": "dummy"}, "GIVEN", "obstore"),
        ({"profile": "lab"}, "OFLAB", "obstore"),
        ({"anon": True}, None, "obstore"),
        ({"profile": "lab", "requester_pays": True}, "OFLAB", "s3fs"),
    ],
)
def test_any_part_is_read_with_the_jobs_credentials(server, options, key, library):
    bucket = Location("s3://bucket", {"endpoint_url": server.url, **options})
    for start, stop in ((None, None), (5, 9), (190, 300), (-7, None)):
        assert bytes((bucket / "plain").read_part(start, stop)) == DATA[start:stop]
    assert bytes((bucket / "empty").read_part(None, None)) == b""
    with pytest.raises(FileNotFoundError):
        (bucket / "absent").read_part(None, None)
    assert libraries(server) == {library}
    assert all(f"Credential={key}/" in signature if key else not signature for _, signature in server.signatures)
    assert bytes((bucket / "odd [1]%20").read_part(3, 5)) == DATA[3:5]


def test_s3fs_takes_over_for_good_only_where_obstore_never_worked(server):
    for is_first, left in ((True, {"s3fs"}), (False, {"obstore"})):
        file = Location("s3://bucket/plain", {"endpoint_url": server.url, "key": f"{is_first}", "secret": "dummy"})
        if not is_first:
            file.read_part(0, 1)
        faults = [404 if is_first else 503]
        server.fault = lambda path, faults=faults: faults and faults.pop()
        assert bytes(file.read_part(1, 3)) == DATA[1:3]
        server.signatures.clear()
        assert bytes(file.read_part(1, 3)) == DATA[1:3] and libraries(server) == left
