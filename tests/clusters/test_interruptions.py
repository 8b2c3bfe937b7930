"""Whatever stops a run, the next one ends with the results of an undisturbed run."""

import os
import random
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest
from runs import is_alive, listening_hosts, wait_until

from dask_score.clusters.cluster import granted_cores

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("seed", [1, 2])
def test_kill_9_at_random_moments(study, seed):
    moments = random.Random(seed)
    run = study.start()
    time.sleep(moments.uniform(0.2, 1.5))  # about when the output folder is being set up
    run.end()
    # The last kill comes while the results are being put together.
    for count in [*sorted(moments.sample(range(1, study.total_parts), 3)), study.total_parts]:
        run = study.start()
        wait_until(lambda: study.parts() >= count or run.poll() is not None, "parts")  # noqa: B023
        time.sleep(moments.uniform(0, 0.1))
        assert run.poll() in (None, 0), run.text
        run.end()
        if (study.output / "results.parquet").exists():  # whole or not at all
            study.check_table()
    assert study.finish()["computed"] == 0


@pytest.mark.parametrize("cluster", ["threads", "local"])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_stops_cleanly(study, cluster, number, status):
    run = study.start(f"cluster.type={cluster}")
    study.wait_for_parts(run, 3)
    family = run.family()
    os.killpg(run.pid, number)  # a terminal and a batch system both signal every process
    run.ends_with(status, seconds=30)
    wait_until(lambda: not any(map(is_alive, family)), "the workers to end", 10)
    assert not (study.output / "results.parquet").exists()
    parts = study.finish()
    assert parts["reused"] >= 3 and parts["computed"] >= 1


def test_a_local_cluster_stays_on_loopback_and_survives_a_killed_worker(study):
    run = study.start("cluster.type=local", f"cluster.workers={granted_cores() + 1}")
    study.wait_for_parts(run, 2)
    workers = run.workers()
    assert len(workers) == granted_cores()
    hosts = listening_hosts(run.family())
    assert len(hosts) >= 2 + 2 * len(workers) and set(hosts) == {"127.0.0.1"}
    workers[0].kill()
    run.ends_with(0)
    study.check()


def test_local_workers_die_with_a_killed_client(study):
    run = study.start("cluster.type=local")
    study.wait_for_parts(run, 2)
    family = run.family()
    run.kill()
    wait_until(lambda: not any(map(is_alive, family)), "the workers to end", 10)
    assert study.finish("cluster.workers=1")["reused"] >= 2


def test_a_damaged_part_is_computed_again(study):
    run = study.start()
    study.wait_for_parts(run, 4)
    run.end()
    cut, flipped, *others = study.part_files()
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 0x10
    flipped.write_bytes(content)
    assert study.finish()["reused"] == len(others)


@contextmanager
def small_disk(folder):
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")
    try:
        yield lambda size: subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_then_a_rerun(study, tmp_path):
    with small_disk(tmp_path / "disk") as resize:
        study.output = tmp_path / "disk/out"
        assert "space" in study.start().ends_with(1)
        assert not (study.output / "results.parquet").exists()
        resize("64m")
        assert study.finish()["reused"] >= 1


def test_two_runs_at_once(study):
    runs = [study.start(), study.start()]
    assert 0 in [run.wait(150) for run in runs]
    for run in runs:
        assert run.returncode == 0 or "Another run is using" in run.ends_with(2)
    study.check()


def test_shards_at_once(study):
    for shard in [study.start(options=["--shard", f"{index}/3"]) for index in range(3)]:
        shard.ends_with(0)
    assert not (study.output / "results.parquet").exists()
    assert study.finish() == {"reused": study.total_parts, "computed": 0}
