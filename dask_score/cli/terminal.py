"""What the command prints: a progress bar on a terminal, plain lines in a log, and the closing summary."""

from __future__ import annotations

import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dask_score.progress import Progress

_FEWEST_FOR_INFLATION = 100  # features; with fewer, λ is mostly noise
_LOG_SECONDS = 30.0
_MOST_SERIES, _MOST_WARNINGS, _BEST = 6, 12, 10
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Names are the user's data: none may move the cursor or change the terminal."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def say(text: str, *, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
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
        self._total, self._done, self._reused = max(total_bytes, 1.0), 0.0, 0.0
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
        self._done, self._reused = self._done + size, self._reused + size * reused
        now, share, fresh = time.monotonic(), self._done / self._total, self._done - self._reused
        if fresh <= 0:
            return
        pace = f"{self._rate()}, {_duration(max(self._total - self._done, 0) * (now - self._started) / fresh)} left"
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, pace=pace)
        elif now - self._logged > (1.0 if share - self._logged_share >= 0.1 else _LOG_SECONDS):
            self._logged, self._logged_share = now, share
            self.note(f"{share:4.0%}  {pace}")


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Columns, of which the first `left` are flush left and the rest flush right."""
    rows = [[printable(cell).replace("\n", "\\n").replace("\t", "\\t") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def _number(value: float | None, form: str = ".4g") -> str:
    return "" if value is None or math.isnan(value) else format(value, form)


def _p_value(neg_log10_p: float) -> str:
    if neg_log10_p < 300:
        return f"{10**-neg_log10_p:.2g}"
    exponent = math.ceil(neg_log10_p)
    return f"{min(10 ** (exponent - neg_log10_p), 9.9):.1f}e-{exponent}"


def _series_lines(name: str, test: str, found: Mapping[str, Any], most: int) -> list[str]:
    others = [f"{count:,} {status}" for status, count in found["status_counts"].items() if status != "ok"]
    facts = ", ".join(
        [f"inflation λ = {_number(found['inflation'], '.2f')}"] * (found["tested"] >= _FEWEST_FOR_INFLATION) + others
    )
    rows = [
        (
            row["feature"] if len(row["feature"]) <= 40 else row["feature"][:39] + "…",
            *(_number(row["estimate"]), _p_value(row["neg_log10_p"]), _number(row["p_adjusted"], ".2g")),
            "yes" if row["selected"] else "no",
        )
        for row in found["best"][:most]
    ]
    table = aligned([("feature", "estimate", "p", "adjusted", "selected"), *rows]) if rows else []
    return [
        "",
        f"{name}, {test}: {found['selected']:,} of {found['tested']:,} features selected" + f" ({facts})" * bool(facts),
        *(f"  {line}" for line in table),
    ]


def closing_summary(record: Mapping[str, Any]) -> list[str]:
    series = [
        (name, test, found) for name, facts in record["responses"].items() for test, found in facts["tests"].items()
    ]
    rest = len(series) - _MOST_SERIES
    if rest > 0:
        series = sorted(series, key=lambda one: -max((row["neg_log10_p"] for row in one[2]["best"][:1]), default=0))[
            :_MOST_SERIES
        ]
    lines = [line for one in series for line in _series_lines(*one, _BEST if len(series) == 1 else _BEST // 2)]
    if rest > 0:
        lines += ["", f"Those are the strongest; run.json has the other {rest:,} pairs of response and test."]
    rows = []
    for name in dict.fromkeys(one[0] for one in series):
        comparison = record["responses"][name]["comparison"]
        for test, found in comparison.items():
            measures = (found[key] for key in ("rejection_rate", "correlation", "agreement"))
            rows.append((name, test, f"{found['seconds']:.3g} s", *(_number(value, ".4f") for value in measures)))
        for found in list(comparison.values())[:1]:
            rows.append(
                (name, "lrt", f"{found['lrt_seconds']:.3g} s", _number(found["lrt_rejection_rate"], ".4f"), "", "")
            )
    if rows:
        header = ("response", "test", "task time", "rejection rate", "correlation of p", "agreement at 5%")
        lines += ["", "Compared with the LRT:", *(f"  {line}" for line in aligned([header, *rows], left=2))]
    return [*lines, ""]
