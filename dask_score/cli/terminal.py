"""What the command prints: a progress bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask_score.progress import Progress

_LOG_SECONDS = 30.0
_MOST_WARNINGS = 12
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Names are the user's data: none may move the cursor or change the terminal."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def say(text: str, *, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class TerminalProgress(Progress):
    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self._bar: Any = None

    def note(self, message: str) -> None:
        if not self.quiet:
            say(message, error=True)

    def warn(self, messages: Iterable[str]) -> None:
        messages = list(messages)
        for message in messages[:_MOST_WARNINGS]:
            say(f"Warning: {message}", error=True)
        if len(messages) > _MOST_WARNINGS:
            say(f"Warning: {len(messages) - _MOST_WARNINGS:,} more are in run.json.", error=True)

    @contextmanager
    def tracking(self, total_bytes: float, description: str) -> Iterator[None]:
        self._total = max(total_bytes, 1.0)
        self._done = self._reused = 0.0
        self._started = self._logged = time.monotonic()
        self._logged_share = 0.0
        if self.quiet or not sys.stderr.isatty():
            self.note(f"Testing: {description}")
            yield
        else:
            from rich import progress
            from rich.console import Console

            columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[pace]}")
            with progress.Progress(*columns, console=Console(stderr=True), transient=True) as self._bar:
                self._task = self._bar.add_task(description, total=self._total, pace="")
                yield
            self._bar = None
        earlier = f"; {self._reused / self._total:.0%} was done already" if self._reused else ""
        rate = f" at {self._rate()}" if self._done > self._reused * 1.000001 else ""
        self.note(f"Tested in {_duration(time.monotonic() - self._started)}{rate}{earlier}")

    def _rate(self) -> str:
        from dask.utils import format_bytes

        return f"{format_bytes(int((self._done - self._reused) / (time.monotonic() - self._started)))}/s"

    def advance(self, size: float, reused: bool) -> None:
        self._done += size
        if reused:
            self._reused += size
        now = time.monotonic()
        share = self._done / self._total
        fresh = self._done - self._reused
        if fresh <= 0:
            return
        pace = f"{self._rate()}, {_duration(max(self._total - self._done, 0) * (now - self._started) / fresh)} left"
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, pace=pace)
        elif now - self._logged > (1.0 if share - self._logged_share >= 0.1 else _LOG_SECONDS):
            self._logged = now
            self._logged_share = share
            self.note(f"{share:4.0%}  {pace}")


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Columns, of which the first `left` are flush left and the rest flush right."""
    rows = [[printable(cell).replace("\n", "\\n").replace("\t", "\\t") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]
