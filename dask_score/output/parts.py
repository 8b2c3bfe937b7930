"""Finished pieces of work on disk, each committed whole, from which a run resumes.

A work's result is WORK.zip, and until then each block's summary is WORK.PASS-STEP.BLOCK.zip.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

from dask_score.engine.blocks import Timed
from dask_score.engine.checkpoints import Checkpoints
from dask_score.errors import LaterReleaseError
from dask_score.output import part_format
from dask_score.output.part_format_1 import FIRST_PASS
from dask_score.stats.steps import Step, Summary
from dask_score.storage import Location

T = TypeVar("T")

_SUFFIX = ".zip"
_LOCAL_WRITERS, _REMOTE_WRITERS = 2, 32
_WAITING_BYTES = 2**26  # of parts that are not yet committed


class Parts(Checkpoints):
    resumable = True

    def __init__(self, folder: Location, say: Callable[[str], None], read_only: bool = False) -> None:
        self.folder, self._say, self._read_only = folder, say, read_only
        # By the work they belong to. One listing serves the whole run: an object store charges for every question.
        self._known: dict[str, set[str]] = defaultdict(set)
        self._of_format_1: dict[tuple[str, int], str] = {}
        for name in (file.removesuffix(_SUFFIX) for file in folder.children() if file.endswith(_SUFFIX)):
            self._known[name.partition(".")[0]].add(name)
            if old := FIRST_PASS.fullmatch(name):
                self._of_format_1[old["work"], int(old["block"])] = name
        self._step_notes: dict[str, object] = {}
        self._writers: ThreadPoolExecutor | None = None
        self._waiting: deque[tuple[Future[None], str, int]] = deque()

    def is_finished(self, work: str) -> bool:
        return work in self._known[work]

    def scanned_blocks(self, work: str) -> int:
        """Of a work that is not finished."""
        return len({name.rpartition(".")[2] for name in self._known[work] if name.startswith(f"{work}.0-")})

    def result(self, work: str) -> Timed[object] | None:
        return cast(Timed[object] | None, self._load(work))

    def save_result(self, work: str, result: Timed[object]) -> None:
        summaries = [name for name in self._known[work] if name != work]
        self._save(work, part_format.encode(result), replaces=summaries)

    def summary(self, work: str, passes: int, step: str, block: int) -> Timed[Summary] | None:
        found = self._load(f"{work}.{passes}-{step}.{block}")
        if found is None and passes == 0 and (work, block) in self._of_format_1:
            found = self._load(self._of_format_1[work, block])
        return cast(Timed[Summary] | None, found)

    def save_summary(self, work: str, passes: int, step: str, block: int, summary: Timed[Summary]) -> None:
        self._save(f"{work}.{passes}-{step}.{block}", part_format.encode(summary, self._step_notes.get(step)))

    def name_of(self, step: Step[Summary]) -> str:
        name = part_format.digest(step.identity)
        if step.order:
            self._step_notes[name] = step.order
        return name

    def agreed(self, name: str) -> object | None:
        return self._load(name)

    def agree(self, name: str, value: T) -> T:
        if self._read_only:
            return value
        try:
            self._file(name).write(part_format.encode(value), replace=False)
        except FileExistsError:
            self._known[name].add(name)
            return cast(T, self._load(name) or self.agree(name, value))
        self._known[name].add(name)
        return value

    def forget(self, prefix: str) -> None:
        works = [work for work in self._known if work.startswith(prefix)]
        self._remove([name for work in works for name in self._known.pop(work)])

    def flush(self) -> None:
        try:
            while self._waiting:
                self._waiting.popleft()[0].result()
        finally:
            if self._writers is not None:
                self._writers.shutdown()
            self._writers = None
            self._waiting.clear()

    def _file(self, name: str) -> Location:
        return self.folder / f"{name}{_SUFFIX}"

    def _remove(self, names: Sequence[str]) -> None:
        if names and not self._read_only:
            self.folder.remove_files([f"{name}{_SUFFIX}" for name in names])

    def _load(self, name: str) -> Any:
        known = self._known[name.partition(".")[0]]
        if name not in known:
            return None
        try:
            return part_format.decode(self._file(name).read())
        except FileNotFoundError:
            pass
        except part_format.DamagedPartError:
            self._say(f"The part {self._file(name)} is damaged, so its work is done again.")
            self._remove([name])
        except part_format.UnknownFormatError as unknown:
            raise LaterReleaseError(
                f"The part {self._file(name)} is whole, but this dask-score does not know {unknown}. "
                "Upgrade dask-score, or choose another `output`."
            ) from None
        known.discard(name)
        return None

    def _save(self, name: str, data: bytes, replaces: Sequence[str] = ()) -> None:
        """In the background, so that a slow store does not hold up the tasks. A failure shows at a later call."""
        if self._read_only:
            return
        work = name.partition(".")[0]
        earlier = [future for future, own, _ in self._waiting if own == work] if name == work else []

        def commit() -> None:
            wait(earlier)
            self._file(name).write(data)
            self._remove(replaces)

        writers = _LOCAL_WRITERS if self.folder.is_local else _REMOTE_WRITERS
        self._writers = self._writers or ThreadPoolExecutor(writers, "dask-score parts")
        self._waiting.append((self._writers.submit(commit), work, len(data)))
        self._known[work].difference_update(replaces)
        self._known[work].add(name)
        while self._waiting and (
            self._waiting[0][0].done()
            or len(self._waiting) > 2 * writers
            or sum(size for _, _, size in self._waiting) > _WAITING_BYTES
        ):
            self._waiting.popleft()[0].result()
