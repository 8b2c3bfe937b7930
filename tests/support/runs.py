"""Real processes for the cluster tests, and the job that they disturb."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

DASK_SCORE = [sys.executable, "-m", "dask_score"]
ROOT = Path(__file__).parents[2]


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening_hosts(processes):
    sockets = [socket for process in processes for socket in process.net_connections("inet")]
    return [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]


class Process(subprocess.Popen):
    """A command in a process group of its own, as a shell would start it, with its output in a file."""

    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            arguments = [str(part) for part in command]
            super().__init__(arguments, stdout=file, stderr=file, process_group=0, cwd=log.parent, **options)

    @property
    def text(self):
        return self.log.read_text()

    def family(self):
        own = psutil.Process(self.pid)
        return [own, *own.children(recursive=True)]

    def workers(self):
        """They are the children of the fork server."""
        return [worker for child in psutil.Process(self.pid).children() for worker in child.children()]

    def ends_with(self, status, seconds=150):
        assert self.wait(seconds) == status, self.text
        assert "Traceback" not in self.text, self.text
        return self.text

    def end(self):
        if self.poll() is None:
            for process in self.family():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.wait()


@dataclass
class Study:
    """A job, the results of running it undisturbed, and the folder for this test's results."""

    job: Path
    expected: pd.DataFrame
    total_parts: int
    output: Path
    spawn: object

    def start(self, *settings, options=(), prefix=()):
        overrides = [part for setting in (f"output={self.output}", *settings) for part in ("--set", setting)]
        return self.spawn(*prefix, *DASK_SCORE, "run", self.job, *overrides, *options)

    def part_files(self):
        return sorted(self.output.glob("parts/*/strip*.zip"))

    def parts(self):
        return len(self.part_files())

    def wait_for_parts(self, run, count):
        wait_until(lambda: self.parts() >= count or run.poll() is not None, f"{count} parts")
        assert run.poll() is None, f"the run ended before it could be disturbed:\n{run.text}"

    def check_table(self):
        pd.testing.assert_frame_equal(pd.read_parquet(self.output / "results.parquet"), self.expected, check_exact=True)

    def check(self):
        """Assert that the results are identical to the undisturbed ones, and return the counts of parts."""
        self.check_table()
        return json.loads((self.output / "run.json").read_text())["parts"]

    def finish(self, *settings):
        self.start(*settings).ends_with(0)
        return self.check()
