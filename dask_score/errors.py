"""The errors and warnings that users see."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in the job or its input. The message names the place, the value and the remedy."""


class LaterReleaseError(InputError):
    """The output holds work that this release cannot read. Mending the job would not help, and nothing may go."""


class RunError(RuntimeError):
    """A failure that is not the input's fault, such as a full disk or a cluster without workers."""


class ScreeningWarning(UserWarning):
    """The results need care: the message says why, and what to do instead."""


def suggestion(word: str, valid: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest valid word, or nothing if none is near."""
    by_lower_case = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.6)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def as_yaml(value: object) -> str:
    """A name, level or list of them as it must be typed in a job file, for remedies that are to be pasted."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_yaml, value))}]"
    text = str(value)
    is_plain = re.fullmatch(r"-?[\w./]([\w./ +=-]*[\w./])?", text) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    names = list(names)
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
