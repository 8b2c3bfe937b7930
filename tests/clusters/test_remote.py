"""Clusters that are started with Dask's own commands: over TLS, with other versions, and on several hosts."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from runs import wait_until

from dask_score.clusters.settings import temporary_tls

pytestmark = pytest.mark.cluster

QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SCHEDULER = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", "0", *QUIET]
WORKER = [sys.executable, "-m", "distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny", *QUIET]


def tls_setting(tls):
    return f"cluster.tls={json.dumps(tls.model_dump())}"


def test_tls(study, spawn, tmp_path):
    file = tmp_path / "scheduler.json"
    with temporary_tls(str(tmp_path)) as tls, temporary_tls(str(tmp_path)) as other:
        shared = ["--host", "127.0.0.1", "--protocol", "tls", "--scheduler-file", file]
        shared += ["--tls-ca-file", tls.ca_file, "--tls-cert", tls.cert, "--tls-key", tls.key]
        scheduler = spawn(*SCHEDULER, *shared)
        spawn(*WORKER, *shared)
        spawn(*WORKER, *shared)
        where = f"cluster.scheduler_file={file}"
        assert "Give `cluster.tls`" in study.start(where).ends_with(2)
        assert "certificates" in study.start(where, tls_setting(other), "cluster.timeout=3").ends_with(1)
        study.finish(where, tls_setting(tls), "cluster.workers=2")
    assert scheduler.poll() is None


@pytest.mark.parametrize(
    ("odd_one", "package", "message"),
    [
        ("worker", "raise ModuleNotFoundError('dask_score')", "has no dask-score"),
        ("worker", "__version__ = '0.0.1'", "has dask-score 0.0.1"),
        ("scheduler", "raise ModuleNotFoundError('dask_score')", "The scheduler has no dask-score"),
    ],
)
def test_another_version_is_refused(study, spawn, tmp_path, odd_one, package, message):
    (tmp_path / "other").mkdir()
    (tmp_path / "other/dask_score.py").write_text(package)
    file = tmp_path / "scheduler.json"
    for role, command in (("scheduler", SCHEDULER), ("worker", WORKER)):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "other")} if role == odd_one else None
        spawn(*command, "--host", "127.0.0.1", "--scheduler-file", file, env=environment)
    assert message in study.start(f"cluster.scheduler_file={file}").ends_with(1, seconds=60)
    assert study.parts() == 0


@pytest.mark.parametrize("lost", ["worker", "scheduler"])
def test_a_run_that_loses_its_cluster_ends_and_resumes(study, spawn, tmp_path, lost):
    shared = ["--host", "127.0.0.1", "--scheduler-file", tmp_path / "scheduler.json"]
    processes = {"scheduler": spawn(*SCHEDULER, *shared), "worker": spawn(*WORKER, *shared)}
    wait_until(lambda: "Registered to" in processes["worker"].text, "the worker")
    run = study.start(f"cluster.scheduler_file={shared[-1]}", "cluster.timeout=3")
    study.wait_for_parts(run, 2)
    processes[lost].kill()
    assert lost in run.ends_with(1, seconds=60).strip().splitlines()[-1]
    assert study.finish()["reused"] >= 2


def ip(arguments):
    subprocess.run(["ip", *arguments.split()], check=True)


@pytest.fixture
def hosts():
    """Three network namespaces at 10.0.0.1 to 10.0.0.3, joined by a bridge in the first and to nothing else."""
    names = hub, *others = [f"dask-score-{os.getpid()}-{index}" for index in range(3)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", hub], capture_output=True).returncode:
        pytest.skip("network namespaces need root and iproute2")
    try:
        ip(f"-n {hub} link add eth0 type bridge")
        for index, name in enumerate(others):
            ip(f"netns add {name}")
            ip(f"-n {hub} link add port{index} type veth peer name eth0 netns {name}")
            ip(f"-n {hub} link set port{index} master eth0 up")
        for index, name in enumerate(names):
            ip(f"-n {name} address add 10.0.0.{index + 1}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_a_workers_link_is_cut(hosts, study, spawn, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "11s")  # the least that Dask accepts
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    file = tmp_path / "scheduler.json"
    scheduler, *_ = [
        spawn("ip", "netns", "exec", host, *command, "--host", f"10.0.0.{index + 1}", "--scheduler-file", file)
        for index, (host, command) in enumerate(zip(hosts, [SCHEDULER, WORKER, WORKER], strict=True))
    ]
    run = study.start(f"cluster.scheduler_file={file}", "cluster.workers=2", prefix=["ip", "netns", "exec", hosts[0]])
    study.wait_for_parts(run, 3)
    ip(f"-n {hosts[0]} link set port1 down")
    run.ends_with(0)
    study.check()
    assert "Remove worker addr: tcp://10.0.0.3" in scheduler.text
