"""Parts hold every series of one strip, and the results need every strip of one series. A scratch file turns them.

Each part is read once, so the cost follows the number of results however many responses and strips there are.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from dask_score.output.ranking import Tests
from dask_score.stats.outcome import Outcome

_PIECE_ROWS = 2**18
# An outcome's fields in the file, one after the other. Selection needs only the first two.
_FIELDS: dict[str, np.dtype] = {
    **dict.fromkeys((*Tests._fields, "statistic", "df", "df_resid", "std_error", "feature_mean"), np.dtype(np.float64)),
    "n": np.dtype(np.int64),
    "status": np.dtype(np.int8),
}
_ROW_BYTES = sum(dtype.itemsize for dtype in _FIELDS.values())


class _Strip(NamedTuple):
    start: int  # in the file
    width: int


class BySeries:
    """It gives a series in pieces, which are whole strips and the same for all series."""

    def __init__(self, scratch: IO[bytes], strips: Iterable[Sequence[Outcome]]) -> None:
        """`strips` gives each strip's outcomes, one for each series."""
        self._scratch = scratch
        self._pieces: list[list[_Strip]] = []
        room = 0
        for outcomes in strips:
            strip = _Strip(scratch.tell(), len(outcomes[0].n))
            if strip.width > room:
                self._pieces.append([])
                room = _PIECE_ROWS
            self._pieces[-1].append(strip)
            room -= strip.width
            for outcome in outcomes:
                scratch.write(b"".join(np.ascontiguousarray(getattr(outcome, n), t).data for n, t in _FIELDS.items()))

    def tests(self, series: int) -> Iterator[Tests]:
        return (Tests(**self._read(series, strips, Tests._fields)) for strips in self._pieces)

    def outcomes(self, series: int) -> Iterator[Outcome]:
        return (Outcome(**self._read(series, strips, list(_FIELDS))) for strips in self._pieces)

    def _read(self, series: int, strips: Sequence[_Strip], leading_fields: Sequence[str]) -> dict[str, np.ndarray]:
        found: dict[str, list[np.ndarray]] = {name: [] for name in leading_fields}
        for start, width in strips:
            self._scratch.seek(start + series * width * _ROW_BYTES)
            for name, arrays in found.items():
                arrays.append(np.frombuffer(self._scratch.read(width * _FIELDS[name].itemsize), _FIELDS[name]))
        return {name: np.concatenate(arrays) for name, arrays in found.items()}
