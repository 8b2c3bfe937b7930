"""Finished pieces of work on disk, each committed whole, from which a run resumes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from dask_score.engine.mapreduce import Checkpoints
from dask_score.errors import RunError
from dask_score.output import encoding
from dask_score.storage import Location

_SUFFIX = ".zip"


class Parts(Checkpoints):
    def __init__(self, folder: Location, say: Callable[[str], None]) -> None:
        self.folder, self._say = folder, say
        # By the work they belong to. One listing serves the whole run: an object store charges for every question.
        self._known: dict[str, set[str]] = defaultdict(set)
        for file in folder.children():
            if file.endswith(_SUFFIX):
                self._known[file.partition(".")[0]].add(file.removesuffix(_SUFFIX))

    def names(self, work: str) -> set[str]:
        """The parts of this work: its result, under its own name, and the summaries of its blocks."""
        return self._known[work.partition(".")[0]]

    def _file(self, name: str) -> Location:
        return self.folder / f"{name}{_SUFFIX}"

    def load(self, name: str) -> Any:
        if name not in self.names(name):
            return None
        try:
            return encoding.decode(self._file(name).read())
        except FileNotFoundError:
            pass
        except encoding.DAMAGE:
            self._say(f"The part {self._file(name)} is damaged, so its work is done again.")
            self._file(name).remove()
        self.names(name).discard(name)
        return None

    def save(self, name: str, value: Any) -> None:
        self._file(name).write(encoding.encode(value))
        self.names(name).add(name)

    def agree(self, name: str, value: Any) -> Any:
        """Save the value unless another process has saved one first, and return the one that stands."""
        try:
            self._file(name).write(encoding.encode(value), replace=False)
        except FileExistsError:
            self.names(name).add(name)
            return self.load(name) or self.agree(name, value)
        self.names(name).add(name)
        return value

    def forget(self, prefix: str) -> None:
        names = [name for name in self.names(prefix) if name.startswith(prefix)]
        self.folder.remove_files([f"{name}{_SUFFIX}" for name in names])
        self.names(prefix).difference_update(names)

    def digest(self, step: Any) -> str:
        return encoding.digest(step)

    def require(self, name: str) -> Any:
        """A part that must be there."""
        try:
            return encoding.decode(self._file(name).read())
        except (FileNotFoundError, *encoding.DAMAGE) as error:
            raise RunError(
                f"The part {self._file(name)} was damaged or removed during the run. Run the job again."
            ) from error
