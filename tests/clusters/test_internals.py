"""What we rely on in Dask and `distributed` beyond their documentation."""

import logging
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client, LocalCluster, Status

from dask_score.clusters import internals, jobqueue
from dask_score.engine import executor


def test_dasks_threads_start_tasks_in_the_order_given():
    started = []
    with ThreadPoolExecutor(1) as pool:
        executor._call_in_order([partial(started.append, index) for index in range(30)], pool)
    assert started == list(range(30))


@pytest.mark.parametrize("address", ["tcp://127.0.0.1", "tcp://127.0.0.1:65536", "tcp://127.0.0.1:x", "odd://a:1"])
def test_an_address_needs_a_host_and_a_port(address):
    assert internals.has_host_and_port("tcp://127.0.0.1:8786") and not internals.has_host_and_port(address)


def test_logs_are_silenced_for_a_while(monkeypatch):
    handler = logging.StreamHandler()
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [handler])
    with internals.silenced_logs():
        assert handler.level > logging.CRITICAL
    assert handler.level == logging.NOTSET


def test_a_clusters_jobs_workers_and_port():
    options = {"processes": False, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, protocol="tcp", scheduler_kwargs=http, **options) as cluster,
        Client(cluster) as client,
    ):
        cluster.sync(jobqueue.grow, cluster, 2)
        client.wait_for_workers(2)
        assert internals.jobs_of(cluster) == {0: ["0"], 1: ["1"]} and internals.connected_workers(cluster) == {"0", "1"}
        assert client.submit(internals.in_worker_task).result() and not internals.in_worker_task()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{internals.dashboard_port(cluster)}/health") as answer:
            assert answer.read() == b"ok"


def test_a_job_that_never_started_can_be_marked_as_failed():
    from dask_jobqueue.slurm import SLURMJob

    class Cluster:
        workers = {"job": SLURMJob(cores=1, memory="1GiB")}  # noqa: RUF012

    assert Cluster.workers["job"].status == Status.created
    internals.mark_jobs_failed(Cluster)
    assert Cluster.workers["job"].status == Status.failed
