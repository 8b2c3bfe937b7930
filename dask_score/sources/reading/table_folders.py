"""What the writers of tables mean by their folders: the order of the parts, and logs that supersede some."""

from __future__ import annotations

import itertools
import os
import posixpath
import re
from collections.abc import Callable, Sequence

from dask_score.storage import Location, gather

_LOG_FOLDERS = ("_delta_log", ".hoodie")
# Hudi's partitions need not be key=value folders, as in 2024/01/31.
_MOST_PLAIN_LEVELS = 4


def in_written_order(labels: Sequence[str]) -> list[str]:
    """The labels, given in natural order, with each folder's parts sorted anew if they count in hexadecimal."""
    ordered = []
    for _, siblings in itertools.groupby(labels, posixpath.dirname):
        names = list(siblings)
        numbers = _hexadecimal_counters(names)
        ordered += names if numbers is None else [name for _, name in sorted(zip(numbers, names, strict=True))]
    return ordered


def _hexadecimal_counters(names: list[str]) -> list[int] | None:
    """polars names its parts 00000009, 0000000a, ..., 00000010. Longer differences are hashes, which have no order."""
    start = len(os.path.commonprefix(names))  # noqa: RUF071 (by character is what is wanted)
    end = len(os.path.commonprefix([name[start:][::-1] for name in names]))  # noqa: RUF071
    counters = [name[start : len(name) - end] for name in names]
    if not all(re.fullmatch("[0-9a-fA-F]{1,5}", counter) for counter in counters) or "".join(counters).isdigit():
        return None
    numbers = [int(counter, 16) for counter in counters]
    is_padded = len(set(map(len, counters))) == 1
    return numbers if is_padded or max(numbers) - min(numbers) == len(numbers) - 1 else None


def is_table_log(name: str) -> bool:
    """Whether a file below a table's folder belongs to the log of Delta, Hudi or Iceberg."""
    return name.endswith(".metadata.json") or any(step in _LOG_FOLDERS for step in name.split("/")[:-1])


def lies_in_logged_table(root: str, folders: Sequence[str], locate: Callable[[str], Location]) -> bool:
    """Whether such a log stands in or above the root, or between it and these folders below it."""
    candidates = set(itertools.islice(_tables_above(root), _MOST_PLAIN_LEVELS))
    for folder in set(folders):
        candidates.update(itertools.takewhile(lambda table: len(table) > len(root), _tables_above(folder)))
    logs = [f"{folder}/{log}" for folder in candidates for log in _LOG_FOLDERS]
    logs += [f"{folder.removesuffix('/data')}/metadata" for folder in candidates if folder.endswith("/data")]

    def is_log(path: str) -> bool:
        try:
            return any(is_table_log(f"{posixpath.basename(path)}/{name}") for name in locate(path).children())
        except (PermissionError, NotADirectoryError):
            return False

    return any(map(is_log, logs) if locate(root).is_local else gather(is_log, logs))


def _tables_above(folder: str) -> list[str]:
    """The folder and those above it, innermost first. A key=value folder is no table, and they may be thousands."""
    steps = folder.split("/")
    return [
        "/".join(steps[:depth])
        for depth in range(len(steps), 0, -1)
        if steps[depth - 1] and "=" not in steps[depth - 1]
    ]
