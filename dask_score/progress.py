"""What a run tells as it goes. This one is for programs: it is silent, but for Python warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from dask_score.errors import ScreeningWarning


class Progress:
    def note(self, message: str) -> None:
        """A fact about the input or the cluster."""

    def warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            warnings.warn(message, ScreeningWarning, stacklevel=3)

    @contextmanager
    def tracking(self, total_bytes: float, description: str) -> Iterator[None]:
        yield

    def advance(self, size: float, reused: bool) -> None:
        """This many more bytes are dealt with; `reused` if an earlier run had done them."""
