"""SVG path data for dots, lines and clouds, from coordinates between 0 and 1 with y pointing up."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

UNITS = 2000  # the side of the square in which paths are drawn; the browser stretches it over the plot
ROWS = 125  # a cell of a cloud is about two pixels, and a dot is twice as wide
_PART = 32_768  # features handled at once, so that temporaries stay in the cache


def parts(length: int) -> Iterator[slice]:
    return (slice(start, start + _PART) for start in range(0, length, _PART))


def _whole_units(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[int, int]]:
    drawn = np.isfinite(x) & np.isfinite(y)
    across, down = np.rint(np.clip([x[drawn], 1 - y[drawn]], 0, 1) * UNITS).astype(int).tolist()
    return zip(across, down, strict=True)


def dots(x: np.ndarray, y: np.ndarray) -> str:
    """Strokes of no length, which round caps turn into dots."""
    return "".join(f"M{across} {down}h0" for across, down in dict.fromkeys(_whole_units(x, y)))


def line(x: np.ndarray, y: np.ndarray) -> str:
    return "M" + " ".join(f"{across} {down}" for across, down in _whole_units(x, y))


def cells(place: np.ndarray, count: int) -> np.ndarray:
    """The nearest of the grid lines 0 to `count`, and `count + 1` for NaN."""
    scaled = np.multiply(place, count, dtype=np.float32)
    scaled += 0.5
    return np.fmin(scaled, np.float32(count + 1), out=scaled).astype(np.int32)


class Cloud:
    """Which cells of a grid hold a point. Unlike a sample, this loses no outlier."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._grid = np.zeros((columns + 2, ROWS + 2), dtype=bool)  # the last column and row are for NaN

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        self._grid.reshape(-1)[(cells(x, self._columns) * (ROWS + 2) + cells(y, ROWS)).astype(np.intp)] = True

    def path(self) -> str:
        """One upright stroke for each run of occupied cells, so the size depends on the grid and not on the points."""
        column, row = np.nonzero(np.diff(self._grid[:-1, -2::-1], axis=1, prepend=False, append=False))
        across = column[::2] * UNITS // self._columns
        top, bottom = row[::2] * (UNITS // ROWS), (row[1::2] - 1) * (UNITS // ROWS)
        strokes = zip(across.tolist(), top.tolist(), (bottom - top).tolist(), strict=True)
        return "".join(f"M{x} {y}v{length}" for x, y, length in strokes)
