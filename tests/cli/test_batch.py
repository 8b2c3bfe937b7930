"""The scripts that `submit` writes. tests/cluster/test_slurm.py gives them to a real SLURM."""

import os
import stat
import subprocess

import pytest

from dask_score.cli.batch import submit
from dask_score.errors import InputError, RunError

BASE = "features: x.zarr\nresponses: {y: binomial}\noutput: out\n"


def program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def job(tmp_path):
    file = tmp_path / "it's 100% $(odd)" / "job.yaml"
    file.parent.mkdir()
    file.write_text(BASE)
    return file


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """The file in which stand-ins for sbatch and scancel record their arguments."""
    record = tmp_path / "calls"
    program(tmp_path / "sbatch", f'echo "$@" >>{record}; echo "Notice 7"; echo "10$(wc -l <{record});site"')
    program(tmp_path / "scancel", f'echo scancel "$@" >>{record}')
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return record


def test_dry_run_shows_both_scripts_and_leaves_no_trace(job, calls):
    job.write_text(
        BASE + "batch:\n  directives: {time: 1:00:00, comment: 'a \"b\" #c', exclusive: true, signal: TERM@60}\n"
        "  final_directives: {time: 5:00, exclusive: false}\n  max_running: 2\n  setup: export TOKEN=hunter2\n"
    )
    text = submit(job, 8, dry_run=True)
    _, array, final = text.split("#!/bin/bash")
    for line in ('array="0-7%2"', 'time="1:00:00"', r'comment="a \"b\" #c"', "exclusive", 'signal="B:TERM@60"'):
        assert f"\n#SBATCH --{line}\n" in array
    assert "100%% $(odd)/out/batch/shard-%a" in array
    assert '--time="5:00"' in final and "SBATCH --exclusive" not in final and "--array" not in final
    assert "hunter2" not in text
    assert list(job.parent.iterdir()) == [job] and not calls.exists()


def test_scripts_pass_their_arguments_exactly_and_become_the_run(job, calls, tmp_path):
    python = program(tmp_path / "my python", 'printf "%s\\n" $$ "$FROM_SETUP" "$@"')
    odd = 'covariates=a\'b "c" $HOME; `d`'
    text = submit(job, 3, overrides=[odd, f"batch.python={python}", "batch.setup=export FROM_SETUP=1"])
    folder = job.parent / "out/batch"
    assert calls.read_text().splitlines() == [
        f"--parsable {folder}/shards.sbatch",
        f"--parsable --dependency=afterany:101 --clusters=site {folder}/final.sbatch",
    ]
    assert "3 shards as job 101, and the final run as job 102" in text
    assert "scancel --clusters=site 102 101" in text and "squeue --clusters=site --jobs 101,102" in text
    for name, end in (("shards.sbatch", ["--shard", "2/3"]), ("final.sbatch", [])):
        assert stat.S_IMODE((folder / name).stat().st_mode) == 0o600
        environment = {**os.environ, "SLURM_ARRAY_TASK_ID": "2"}
        with subprocess.Popen(["bash", folder / name], env=environment, stdout=subprocess.PIPE, text=True) as shell:
            lines = shell.stdout.read().splitlines()
        assert lines == [str(shell.pid), "1", "-m", "dask_score", "run", str(job), "--set", odd, *end]


def test_a_remote_output_has_its_scripts_beside_the_job(job, calls):
    submit(job, 2, overrides=["output=memory://bucket/out"])
    assert sorted(os.listdir(job.parent / "job-batch")) == ["final.sbatch", "shards.sbatch"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("storage_options.secret=hunter2", "must not hold a secret"),
        ("features.path=https://me:hunter2@host/x.csv", "must not hold a secret"),
        ("cluster={type: slurm, options: {account: hunter2}}", "must not hold a secret"),
        ("covariates=a\n#SBATCH --hold", "line break"),
        ("batch.directives.qos=a\necho b", "line break"),
        ("batch.directives.a b=c", "long name of an sbatch option"),
    ],
)
def test_refusals(job, calls, override, message):
    with pytest.raises(InputError, match=message) as caught:
        submit(job, 2, overrides=[override])
    assert "hunter2" not in str(caught.value) and not calls.exists()


def test_a_foreign_output_folder_is_left_alone(job, calls):
    with pytest.raises(InputError, match="not a folder of dask-score's"):
        submit(job, 2, overrides=["output=."])
    assert list(job.parent.iterdir()) == [job] and not calls.exists()


def test_no_shards(job):
    with pytest.raises(InputError, match="--shards is 0"):
        submit(job, 0, dry_run=True)


def test_without_slurm_nothing_is_written(job, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RunError, match="`sbatch` is not on the PATH"):
        submit(job, 2)
    assert list(job.parent.iterdir()) == [job]


@pytest.mark.parametrize(("answer", "cancelled"), [("55", "55"), ("55;north", "--clusters=north 55")])
def test_the_array_is_cancelled_if_the_final_job_is_refused(job, calls, tmp_path, answer, cancelled):
    program(tmp_path / "sbatch", f'case "$2" in --dependency*) echo "invalid qos" >&2; exit 1;; esac; echo "{answer}"')
    with pytest.raises(RunError, match=r"SLURM refused final\.sbatch: invalid qos"):
        submit(job, 2)
    assert calls.read_text() == f"scancel {cancelled}\n"
