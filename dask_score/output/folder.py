"""The output folder: whose it is, which job it holds, who may write to it, and how results replace older ones."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from dask_score.errors import InputError, LaterReleaseError, RunError, listing
from dask_score.storage import OUTPUT_MARKER, Location

FORMAT_VERSION = 2
RESULTS = "results.parquet"
RESULTS_FILE = "part-0.parquet"
SELECTED = "selected.csv"
MODEL = "model.csv"
RECORD = "run.json"
REPORT = "report.html"
_LOCK = ".lock"
_IDENTITY = "job.json"
_REFUSED = "refused"
_HARMLESS = {"batch", _LOCK, ".DS_Store", "Thumbs.db", "lost+found", ".gitkeep", ".keep"}
_LEASE_SECONDS = 60.0


class OutputFolder:
    def __init__(self, location: Location) -> None:
        self.location, self.staging = location, location / "staged"

    def record(self) -> dict[str, Any]:
        """The run.json of a finished run."""
        record = self._read_json(self.location / RECORD)
        if record is None or "format_version" not in record:
            if (self.location / OUTPUT_MARKER).exists():
                raise InputError(f"{self.location} holds no finished run. Run its job to the end first.")
            raise InputError(
                f"{self.location} is not an output folder of dask-score: it has no run.json. Name a job's `output`."
            )
        return self._checked(record)

    def _checked(self, document: dict[str, Any]) -> dict[str, Any]:
        if document["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.location} has format {document['format_version']}, and this dask-score reads up to "
                f"{FORMAT_VERSION}. Upgrade dask-score."
            )
        return document

    @staticmethod
    def _read_json(file: Location) -> dict[str, Any] | None:
        try:
            document = json.loads(file.read())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
        return document if isinstance(document, dict) else None

    def check_is_ours(self) -> bool:
        """Refuse a folder that holds anything but our output. Returns whether it is marked as ours, in this format."""
        if self.location.is_local and os.path.isfile(self.location.path):
            raise InputError(f"The output {self.location} is a file. Set `output` to a folder.")
        names = self.location.children()
        if OUTPUT_MARKER in names:
            marker = self._checked({"format_version": 0} | (self._read_json(self.location / OUTPUT_MARKER) or {}))
            return bool(marker["format_version"] == FORMAT_VERSION)
        # A copy made with * loses the marker.
        if "job_key" in (record := self._read_json(self.location / RECORD) or {}):
            self._checked(record)
        elif foreign := [name for name in names if name not in _HARMLESS and not name.startswith(".draft-")]:
            raise InputError(
                f"The output {self.location} holds {listing(foreign, 3)}, and is not a folder of dask-score's. "
                "Set `output` to a new or empty folder; even --overwrite leaves other files alone."
            )
        return False

    @contextmanager
    def claimed(self, shared: bool, say: Callable[[str], None]) -> Iterator[None]:
        """Keep other runs out, but for other shards. A folder in which nothing was achieved is not left behind."""
        try:
            marked, existed = self.check_is_ours(), self.location.exists()
            if not marked:
                (self.location / OUTPUT_MARKER).write(json.dumps({"format_version": FORMAT_VERSION}).encode())
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            reason = error.strerror or type(error).__name__
            raise InputError(
                f"The output {self.location} cannot be written: {reason}. Choose another `output`."
            ) from None
        with self._locked(shared, say):
            try:
                yield
            except InputError:
                if not existed and not shared and self.location.is_local and not self._jobs():
                    self.location.remove()
                raise

    @contextmanager
    def _locked(self, shared: bool, say: Callable[[str], None]) -> Iterator[None]:
        # Parts are atomic and the same whoever makes them, so where there are no locks a second run only wastes work.
        if not self.location.is_local or os.name != "posix":
            yield
            return
        import fcntl

        def is_free(mode: int) -> bool:
            try:
                fcntl.flock(file, mode | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in (errno.EAGAIN, errno.EACCES)
            return True

        with open((self.location / _LOCK).path, "a+b") as file:
            mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            if not is_free(mode):
                # Shards and the run that finishes their work wait for each other. A second plain run has no purpose.
                if not shared and not is_free(fcntl.LOCK_SH):
                    raise InputError(
                        f"Another run is using {self.location}. Wait for it to end, or choose another `output`."
                    )
                fcntl.flock(file, fcntl.LOCK_UN)
                say(f"Waiting for {'another run' if shared else 'the shards'} to finish with {self.location}.")
                fcntl.flock(file, mode)
            yield

    def _jobs(self) -> list[str]:
        return (self.location / "parts").children()

    def parts_folder(self, identity: Mapping[str, Any]) -> Location:
        return self.location / "parts" / job_key(identity)

    def changes(self, identity: Mapping[str, Any]) -> list[str]:
        """What differs from the job whose work the folder holds; nothing if this job has begun, or none has."""
        key, jobs = job_key(identity), self._jobs()
        finished = (self._read_json(self.location / RECORD) or {}).get("job_key", key)
        if key in jobs and not (self.parts_folder(identity) / _REFUSED).exists():
            return []
        others = [job for job in jobs if job != key and not (self.location / "parts" / job / _REFUSED).exists()]
        for other in [finished] if finished != key else others:
            earlier = self._read_json(self.location / "parts" / other / _IDENTITY)
            own = json.loads(json.dumps(identity))
            if earlier is not None or other == finished:
                differing = [name for name in own | earlier if own.get(name) != earlier.get(name)] if earlier else []
                return differing or ["input or model"]
        return []

    @contextmanager
    def begun(self, identity: Mapping[str, Any], overwrite: bool) -> Iterator[Location]:
        """The folder for this job's parts. Earlier results stay as they are until `publishing` replaces them."""
        if not overwrite and (changes := self.changes(identity)):
            raise InputError(
                f"{self.location} holds the work of a different job: its {' and '.join(changes)} changed. "
                "Choose another `output`, or give --overwrite to replace it."
            )
        parts = self.parts_folder(identity)
        (parts / _IDENTITY).write(json.dumps(identity).encode())
        parts.remove_files([_REFUSED])
        try:
            yield parts
        except LaterReleaseError:
            raise
        except InputError:
            # The user will now mend the job or its input, which should not then need --overwrite.
            with suppress(OSError):
                if any(name.startswith("strip") for name in parts.children()):
                    (parts / _REFUSED).write(b"")
                else:
                    parts.remove()
            raise

    @contextmanager
    def publishing(self, identity: Mapping[str, Any]) -> Iterator[Location]:
        """A local folder to write the results in. When they are all there, they replace the old ones, run.json last."""
        import tempfile

        local = self.location.is_local
        for name in self.location.children():
            if name.startswith(".draft-") and local:  # left by a run that was killed
                (self.location / name).remove()
        draft = Location(
            os.path.join(self.location.path if local else tempfile.gettempdir(), f".draft-{uuid.uuid4().hex}")
        )
        try:
            yield draft
            with self._lease():
                (self.location / REPORT).remove()
                has_model = (draft / MODEL).exists()
                if not has_model and self._has_searched():
                    (self.location / MODEL).remove()
                for name in (f"{RESULTS}/{RESULTS_FILE}", SELECTED, *([MODEL] if has_model else []), RECORD):
                    if local and not (self.location / RESULTS).exists():
                        name = RESULTS
                    (self.location / name).replace_with((draft / name).path)
        finally:
            draft.remove()
        for job in self._jobs():
            if job != job_key(identity):
                (self.location / "parts" / job).remove()

    def _has_searched(self) -> bool:
        """Otherwise a model.csv is the user's own."""
        return bool((self._read_json(self.location / RECORD) or {}).get("job", {}).get("stepwise"))

    @contextmanager
    def _lease(self) -> Iterator[None]:
        """On an object store, keeps two runs from mixing their files. A killed run's lease runs out."""
        if self.location.is_local:
            yield
            return
        lease, deadline = self.location / _LOCK, time.time() + 10 * _LEASE_SECONDS
        while True:
            try:
                lease.write(json.dumps({"until": time.time() + _LEASE_SECONDS}).encode(), replace=False)
                break
            except FileExistsError:
                if time.time() > deadline:
                    raise RunError(
                        f"Another run is writing its results to {self.location}. If none is, remove {lease}."
                    ) from None
                if (self._read_json(lease) or {}).get("until", 0) < time.time():
                    lease.remove()
                time.sleep(0.5)
        try:
            yield
        finally:
            lease.remove()


def job_key(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
