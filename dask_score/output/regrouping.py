"""Parts hold every series of one strip, and the results need every strip of one series. A scratch file turns them.

Each part is read once, so the cost follows the number of results however many responses and strips there are.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from typing import IO

import numpy as np

from dask_score.stats.outcome import Outcome

_NAMES = [field.name for field in fields(Outcome)]
_ROW = np.dtype([(name, {"n": np.int64, "status": np.int8}.get(name, np.float64)) for name in _NAMES])


class BySeries:
    def __init__(self, scratch: IO[bytes], strips: Iterable[Sequence[Outcome]]) -> None:
        """`strips` gives each strip's outcomes, one for each series."""
        self._scratch = scratch
        self._strips: list[tuple[int, int]] = []  # where each starts in the file, and its width
        for outcomes in strips:
            rows = np.empty(len(outcomes[0].n), _ROW)
            self._strips.append((scratch.tell(), len(rows)))
            for outcome in outcomes:
                for name in _NAMES:
                    rows[name] = getattr(outcome, name)
                scratch.write(rows.data)

    def column(self, series: int, name: str) -> np.ndarray:
        """One field for every feature, as selection needs it."""
        return np.concatenate([getattr(outcome, name).copy() for outcome in self._outcomes(series)])

    def pieces(self, series: int, most: int) -> Iterator[Outcome]:
        """Whole strips, joined up to this many features."""
        waiting: list[Outcome] = []
        count = 0
        for outcome in self._outcomes(series):
            if waiting and count + len(outcome.n) > most:
                yield Outcome.join(waiting)
                waiting = []
                count = 0
            waiting.append(outcome)
            count += len(outcome.n)
        yield Outcome.join(waiting)

    def _outcomes(self, series: int) -> Iterator[Outcome]:
        for start, width in self._strips:
            self._scratch.seek(start + series * width * _ROW.itemsize)
            rows = np.frombuffer(self._scratch.read(width * _ROW.itemsize), _ROW, width)
            yield Outcome(**{name: rows[name] for name in _NAMES})
