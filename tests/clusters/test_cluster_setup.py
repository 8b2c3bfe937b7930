import os
import re
import socket
import stat
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from dask_score.clusters import jobqueue, resources
from dask_score.clusters.cluster import check_workers, granted_cores, granted_memory, open_cluster
from dask_score.errors import InputError, RunError
from dask_score.job.config import Cluster
from dask_score.storage import Location


def enter(**keys):
    with open_cluster(Cluster(**keys), lambda line: None) as client:
        return client


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 256 GiB, with the cgroup files and the variables given."""
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in resources._CORE_VARIABLES:
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(resources, "_machine_memory", lambda: 256 * 2**30)
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_core_quotas", resources._core_quotas.__wrapped__)

    def set_up(settings):
        for name, value in settings.items():
            if name.isupper():
                monkeypatch.setenv(name, value)
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(value + "\n")

    return set_up


@pytest.mark.parametrize(
    ("settings", "cores", "gibibytes"),
    [
        ({}, 64, 256),
        ({"own": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ({"own": "0::/", "cpu.max": "50000 100000", "memory.max": str(2**31)}, 1, 2),
        ({"own": "0::/job/step", "job/cpu.max": "450000 100000", "job/memory.max": str(2**33)}, 4, 8),
        ({"own": "2:cpu,cpuacct:/", "cpu,cpuacct/cpu.cfs_quota_us": "9", "cpu,cpuacct/cpu.cfs_period_us": "3"}, 3, 256),
        ({"own": "2:cpu:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64, 256),
        ({"own": "4:memory:/a", "memory/a/memory.limit_in_bytes": str(2**32)}, 64, 4),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_CPU": "1024"}, 4, 8),
        ({"SLURM_CPUS_ON_NODE": "128", "SLURM_MEM_PER_NODE": "0"}, 64, 256),
        ({"NSLOTS": "6", "SLURM_MEM_PER_NODE": "2048"}, 6, 2),
        ({"NCPUS": "many"}, 64, 256),
    ],
)  # fmt: skip
def test_what_is_granted(machine, settings, cores, gibibytes):
    machine(settings)
    assert (granted_cores(), granted_memory()) == (cores, gibibytes * 2**30)


def test_threads_do_not_import_distributed():
    code = (
        "import sys; from dask_score.clusters.cluster import *; from dask_score.job.config import Cluster\n"
        "with open_cluster(Cluster(), print) as client:\n"
        "    assert client is None and granted_cores() >= 1 and granted_memory() > 2**20\n"
        "assert 'distributed' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def active():
    from distributed import Client, LocalCluster

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_the_active_client_is_used_and_left_open(active):
    assert enter() is active
    assert enter(type="threads") is None
    assert active.submit(abs, -1).result() == 1


def test_remote_by_scheduler_file_starts_with_the_workers_there_are(active, tmp_path):
    active.write_scheduler_file(tmp_path / "scheduler.json")
    said = []
    spec = Cluster(scheduler_file=tmp_path / "scheduler.json", workers=2, timeout=1)
    with open_cluster(spec, said.append) as client:
        assert client is not active and client.submit(abs, -2).result() == 2
    assert "1 of 2 workers" in said[-1]
    assert active.submit(abs, -1).result() == 1


def test_the_wait_for_workers_is_bounded(active):
    active.retire_workers(list(active.nthreads()), close_workers=True)
    with pytest.raises(RunError, match=r"No workers of the active Dask client within 0\.2 s"):
        enter(timeout=0.2)


def test_an_adaptive_cluster_is_made_to_start_a_worker(active):
    active.cluster.sync(active.cluster.scale_down, list(active.cluster.workers))
    assert not active.nthreads()
    active.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
    assert len(enter(timeout=20).nthreads()) == 1


def test_workers_must_see_the_input(active, tmp_path):
    check_workers(active, [Location(str(tmp_path))])
    with pytest.raises(InputError, match="absent cannot be seen on 1 of 1 workers"):
        check_workers(active, [Location(str(tmp_path)), Location(str(tmp_path / "absent"))])


def test_an_absent_scheduler_is_reported(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match=r"No connection to a scheduler at tcp://127\.0\.0\.1"):
            enter(address=f"127.0.0.1:{deaf.getsockname()[1]}", timeout=0.3)
    with pytest.raises(RunError, match="gave no scheduler's address"):
        enter(scheduler_file=tmp_path / "scheduler.json", timeout=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"address": "127.0.0.1"}, "not of the form"),
        ({"address": "http://127.0.0.1:1"}, "not of the form"),
        ({"address": "tcp://me:hunter2@127.0.0.1:1"}, "not of the form"),
        ({"address": "tls://127.0.0.1:1"}, "Give `cluster.tls`"),
        ({"address": "127.0.0.1:1", "tls": {"ca_file": "absent.pem", "cert": __file__}}, "cannot read absent.pem"),
        ({"address": "127.0.0.1:1", "tls": {"ca_file": __file__, "cert": __file__}}, "must be PEM"),
        ({"type": "slurm"}, "needs `cluster.memory`"),
        ({"type": "pbs", "options": {"waltime": 1, "job_script_prologue": "hunter2"}}, "Did you mean 'walltime'"),
        ({"type": "lsf", "options": {"n_workers": 2}}, "use `cluster.workers`"),
        ({"type": "sge", "options": {"cores": 1, "processes": 2}}, "a core for each process"),
    ],
)
def test_faults_are_found_before_anything_starts(keys, message):
    with pytest.raises(InputError, match=message) as caught:
        enter(**keys)
    assert "hunter2" not in str(caught.value)


def test_a_host_that_cannot_submit(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RunError, match="`qsub` is not on the PATH"):
        enter(type="pbs", memory="1GiB", options={"shared_temp_directory": str(tmp_path)})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_job_scripts_have_the_options_and_private_credentials(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    given = {"cores": 4, "queue": "night", "job_script_prologue": "module load x"}
    spec = Cluster(type=kind, memory="2GiB", options=given | ({"use_stdin": True} if kind == "lsf" else {}))
    with ExitStack() as stack:
        options = jobqueue.queue_options(spec, stack)
        assert options.pop("scheduler_options")["dashboard_address"] == "127.0.0.1:0"
        del options["silence_logs"]
        script = jobqueue._cluster_class(spec).job_cls("tls://127.0.0.1:1", name="w", **options).job_script()
        key = Path(re.search(r"--tls-key (\S+)", script)[1])
        assert key.is_relative_to(tmp_path / ".cache") and "PRIVATE KEY" in key.read_text()
        assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert not key.parent.exists()
    for part in ("night", "\nmodule load x\n", "--nthreads 4", "2.00GiB", "--dashboard-address 127.0.0.1:0"):
        assert part in script
