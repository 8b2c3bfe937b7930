"""On whichever SLURM answers `sinfo`. Its nodes must be this machine, since the tests use loopback and /tmp."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from runs import DASK_SCORE, ROOT, listening_hosts, wait_until

pytestmark = pytest.mark.cluster


def slurm(*command):
    return subprocess.run([str(part) for part in command], capture_output=True, text=True, check=True).stdout.strip()


@pytest.fixture
def queue(tmp_path):
    """Lists this test's jobs, which are those that work in its folder, and cancels what is left of them."""
    try:
        assert shutil.which("sinfo") and subprocess.run(["sinfo"], capture_output=True, timeout=5).returncode == 0
    except (AssertionError, subprocess.TimeoutExpired):
        pytest.skip("no SLURM answers")

    def jobs(states="pending,running,completing"):
        lines = slurm("squeue", "--noheader", "--array", f"--states={states}", "--format=%i %Z").splitlines()
        return [job for job, folder in (line.split(" ", 1) for line in lines) if Path(folder).is_relative_to(tmp_path)]

    yield jobs
    if left := jobs():
        subprocess.run(["scancel", *left])


def test_submit_with_a_shard_cancelled_and_submitted_again(queue, study, spawn, tmp_path):
    folder = tmp_path / 'it\'s "100%a" #1 $HOME'
    folder.mkdir()
    study.output = folder / "out"
    (folder / "study.zarr").symlink_to(study.job.with_name("study.zarr"))
    (folder / "job.yaml").write_text(
        study.job.read_text() + "batch:\n  directives: {time: 10:00, mem: 2G, comment: 'a \"b\" \\ #c $d'}\n"
    )
    text = spawn(*DASK_SCORE, "submit", folder / "job.yaml", "--shards", 3).ends_with(0)
    array, final = re.findall(r"as job (\d+)", text)
    assert 'Comment=a "b" \\ #c $d' in slurm("scontrol", "show", "job", final)
    log = study.output / f"batch/shard-1-{array}.log"
    wait_until(lambda: log.exists() and log.read_text() and study.parts(), "shard 1 to be at work")
    slurm("scancel", f"{array}_1")
    slurm("sbatch", "--array=1", study.output / "batch/shards.sbatch")
    wait_until(lambda: not queue(), "the jobs to end", 150)
    assert "ExitCode=143:0" in slurm("scontrol", "show", "job", f"{array}_1")
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", final)
    assert study.check()["reused"] >= study.total_parts // 2
    logs = [file.read_text() for file in study.output.glob("batch/*.log")]
    assert len(logs) == 5 and not any("Traceback" in text for text in logs)


def test_slurm_refuses_a_directive(queue, study, spawn, tmp_path):
    settings = ["--set", f"output={study.output}", "--set", "batch.directives.partition=absent"]
    assert "partition" in spawn(*DASK_SCORE, "submit", study.job, "--shards", 2, *settings).ends_with(1)


def test_the_sbatch_example(queue, study, tmp_path):
    job = tmp_path / "job.yaml"
    job.write_text(study.job.read_text().replace("study.zarr", str(study.job.with_name("study.zarr"))))
    small = ["--cpus-per-task=1", "--mem=2G", f"--chdir={tmp_path}", f"--export=PATH={Path(sys.executable).parent}"]
    script = ROOT / "pipelines/batch/array.sbatch"
    shards = slurm("sbatch", "--parsable", *small, "--array=0-1", script, job, 2).partition(";")[0]
    slurm("sbatch", *small, f"--dependency=afterany:{shards}", script, job)
    wait_until(lambda: not queue(), "the jobs to end", 150)
    assert study.check()["computed"] == 0


def workers_from_slurm(tmp_path, *settings):
    options = f"{{interface: lo, walltime: 00:10:00, shared_temp_directory: {tmp_path}/keys}}"
    return "cluster.type=slurm", "cluster.memory=2GiB", "cluster.timeout=90", f"cluster.options={options}", *settings


def test_workers_from_the_queue(queue, study, tmp_path):
    run = study.start(
        *workers_from_slurm(tmp_path, "cluster.workers=2", "cluster.options.cores=2", "cluster.options.processes=2")
    )
    study.wait_for_parts(run, 1)
    (job,) = queue()
    pids = [int(line.split()[0]) for line in slurm("scontrol", "listpids", job).splitlines()[1:]]
    processes = [*run.family(), *map(psutil.Process, pids)]
    assert set(listening_hosts(processes)) == {"127.0.0.1"}
    assert any(part.startswith("tls://127.0.0.1:") for process in processes for part in process.cmdline())
    run.ends_with(0)
    study.check()
    assert not list((tmp_path / "keys").iterdir())
    wait_until(lambda: not queue(), "the workers' jobs to end", 30)


def test_a_worker_whose_job_ends_is_replaced(queue, study, tmp_path):
    run = study.start(*workers_from_slurm(tmp_path))
    study.wait_for_parts(run, 2)
    slurm("scancel", *queue())  # the signals that the end of the walltime sends
    assert "Replacing 1 worker job" in run.ends_with(0)
    study.check()


def test_the_wait_for_the_queue_is_bounded(queue, study, tmp_path):
    held = "cluster.options.job_extra_directives=--hold"
    text = study.start(*workers_from_slurm(tmp_path, held, "cluster.timeout=3")).ends_with(1)
    assert "Waiting up to" in text and "No workers from the SLURM queue within 3 s" in text
    assert not queue()


def test_ctrl_c_cancels_the_workers_jobs(queue, study, tmp_path):
    run = study.start(*workers_from_slurm(tmp_path, "cluster.options.job_extra_directives=--hold"))
    wait_until(lambda: "Submitted" in run.text and queue(), "a job")
    os.killpg(run.pid, signal.SIGINT)
    run.ends_with(130, seconds=15)
    assert not queue() and not list((tmp_path / "keys").iterdir())


def test_the_queue_refuses_a_workers_job(queue, study, tmp_path):
    text = study.start(*workers_from_slurm(tmp_path, "cluster.options.queue=absent")).ends_with(1)
    assert "The queue refused a worker's job" in text and "partition" in text


def test_too_many_shards_name_the_sites_limit(queue, study, spawn):
    limit = re.search(r"MaxArraySize\s*=\s*(\d+)", slurm("scontrol", "show", "config"))[1]
    command = [*DASK_SCORE, "submit", study.job, "--shards", int(limit) + 1, "--set", f"output={study.output}"]
    assert f"MaxArraySize is {limit}" in spawn(*command).ends_with(1)
