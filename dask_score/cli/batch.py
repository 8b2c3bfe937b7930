"""A job as a SLURM array of shards, and a final run that depends on it."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dask_score.errors import InputError, RunError, counted
from dask_score.job.config import Job
from dask_score.job.load import load_job
from dask_score.output.folder import OutputFolder
from dask_score.storage import Location, redact

_ANSWER_SECONDS = 120


@dataclass(frozen=True)
class _Script:
    path: Path
    directives: Mapping[str, str | bool | None]
    setup: Sequence[str]
    command: str

    def text(self) -> str:
        header = [_directive(name, value) for name, value in self.directives.items() if value is not False]
        # With `exec`, SLURM's signals reach the run itself. The variable keeps a stray select.py from being imported.
        body = ["set -e", *self.setup, "export PYTHONSAFEPATH=1", f"exec {self.command}"]
        return "\n".join(["#!/bin/bash", *header, "", *body, ""])

    def preview(self) -> str:
        hidden = ["# The lines of batch.setup go here. They are not shown, as they may hold secrets."]
        return f"# {self.path}\n{redact(replace(self, setup=hidden if self.setup else []).text())}"


@dataclass(frozen=True)
class _Submitted:
    id: str
    cluster: str | None


def submit(job_file: Path, shards: int, *, overrides: Sequence[str] = (), dry_run: bool = False) -> str:
    """Write and submit the two scripts, and return what to tell the user. A dry run only returns them."""
    if shards < 1:
        raise InputError(f"--shards is {shards}, but must be 1 or more.")
    file = Path(job_file).expanduser()
    job, folder = load_job(file, overrides)
    if not file.is_file() or str(file).startswith(("/dev/stdin", "/dev/fd/")):
        raise InputError(f"{file}: the shards read the job file when they start, so it must be a file that they share.")
    file = Path(folder.path, file.name)
    array, final = _scripts(job, file, shards, _forwarded(overrides))
    if dry_run:
        return f"{array.preview()}\n{final.preview()}\n# Nothing was written or submitted."
    if not shutil.which("sbatch"):
        raise RunError("`sbatch` is not on the PATH. Submit from a SLURM login node, or use `run --shard I/N`.")
    for script in (array, final):
        _write(script)
    shard_job = _sbatch(array)
    # Where `--clusters` let SLURM choose, a job's ID means nothing on any other cluster.
    there = [f"--clusters={shard_job.cluster}"] if shard_job.cluster else []
    try:
        # The final run does whatever shards left undone, so it starts however they ended.
        final_job = _sbatch(final, f"--dependency=afterany:{shard_job.id}", *there)
    except BaseException:
        subprocess.run(["scancel", *there, shard_job.id], capture_output=True, timeout=_ANSWER_SECONDS, check=False)
        raise
    return "\n".join(
        [
            f"Submitted {counted(shards, 'shard')} as job {shard_job.id}, and the final run as job {final_job.id}.",
            f"Results:          {Location(job.output)}",
            f"Scripts and logs: {array.path.parent}",
            f"Watch:            {shlex.join(['squeue', *there, '--jobs', f'{shard_job.id},{final_job.id}'])}",
            f"Cancel:           {shlex.join(['scancel', *there, final_job.id, shard_job.id])}",
            f"Repeat shard I:   {shlex.join(['sbatch', *there, '--array=I', str(array.path)])}",
        ]
    )


def _forwarded(overrides: Sequence[str]) -> list[str]:
    """The overrides as arguments of `run`, which anyone on the node can read."""
    arguments = []
    for override in overrides:
        key = override.partition("=")[0].strip()
        if key.partition(".")[0] == "batch":
            continue
        if (
            re.match(r"\s*(storage_options|cluster\.options|cluster\s*=.*options)", override)
            or redact(override) != override
        ):
            raise InputError(
                f"--set {key}: a script must not hold a secret. Put this in the job file or the environment."
            )
        arguments += ["--set", override]
    return arguments


def _scripts(job: Job, file: Path, shards: int, arguments: list[str]) -> tuple[_Script, _Script]:
    output = Location(job.output)
    folder = file.with_name(f"{file.stem}-batch")
    if output.is_local:
        OutputFolder(output).check_is_ours()
        folder = Path(output.path, "batch")
    for text in (str(file), str(folder), *arguments):
        if re.search(r"[\x00-\x1f\x7f]", text):
            raise InputError(f"{text!r} has a line break or control character, which a batch script cannot hold.")
    if "\\" in str(folder):
        raise InputError(f"{folder}: SLURM cannot write logs to a path with a backslash. Choose another `output`.")
    logs = str(folder).replace("%", "%%")
    command = shlex.join([job.batch.python or sys.executable, "-m", "dask_score", "run", str(file), *arguments])
    shared = {"nodes": "1", "ntasks": "1", "chdir": str(file.parent), "open-mode": "append"}
    limit = f"%{job.batch.max_running}" if job.batch.max_running else ""
    array = {"job-name": "dask-score", "array": f"0-{shards - 1}{limit}", "output": f"{logs}/shard-%a-%A.log"}
    final = {"job-name": "dask-score-final", "output": f"{logs}/final-%j.log"}
    return (
        _Script(
            folder / "shards.sbatch",
            {**array, **shared, **job.batch.directives},
            job.batch.setup,
            f'{command} --shard "$SLURM_ARRAY_TASK_ID/{shards}"',
        ),
        _Script(
            folder / "final.sbatch",
            {**final, **shared, **job.batch.directives, "dependency": False, **job.batch.final_directives},
            job.batch.setup,
            command,
        ),
    )


def _directive(name: str, value: str | bool | None) -> str:
    if not isinstance(value, str):
        return f"#SBATCH --{name}"
    if name == "signal" and ":" not in value:
        value = f"B:{value}"  # otherwise it goes to job steps only, and there are none
    # sbatch reads these lines itself: it knows quotes and backslashes, and expands nothing.
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'#SBATCH --{name}="{escaped}"'


def _write(script: _Script) -> None:
    try:
        script.path.parent.mkdir(parents=True, exist_ok=True)
        script.path.unlink(missing_ok=True)
        script.path.touch(0o600, exist_ok=False)  # `batch.setup` may hold secrets
        script.path.write_bytes(os.fsencode(script.text()))
    except OSError as error:
        raise RunError(f"Cannot write {script.path}: {error.strerror}. Check `output`.") from None


def _sbatch(script: _Script, *options: str) -> _Submitted:
    command = ["sbatch", "--parsable", *options, str(script.path)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise RunError(
            f"sbatch gave no answer in {_ANSWER_SECONDS} s. Look at `squeue` before you submit again."
        ) from None
    # Sites add their own notices around the ID.
    job_id = re.search(r"(?m)^(\d+)(?:;(\S*))?\s*$", done.stdout)
    if done.returncode or not job_id:
        answer = redact(" ".join((done.stderr or done.stdout).split()))[:400]
        raise RunError(f"SLURM refused {script.path.name}: {answer}\n{_remedy(answer)}")
    return _Submitted(job_id[1], job_id[2])


def _remedy(answer: str) -> str:
    if "job array specification" not in answer:
        return "Check --shards and the job's `batch` section."
    try:
        command = ["scontrol", "show", "config"]
        settings = subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        settings = ""
    limit = re.search(r"(?m)^MaxArraySize\s*=\s*(\d+)", settings)
    if limit is None:
        return "--shards may not pass the site's MaxArraySize, which `scontrol show config` gives."
    if limit[1] == "0":
        return "This site's MaxArraySize is 0, so it allows no job arrays. Submit `run --shard I/N` for each shard."
    return f"This site's MaxArraySize is {limit[1]}. Give `--shards {limit[1]}` or fewer."
