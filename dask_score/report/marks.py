"""SVG path data for dots, lines and clouds, from coordinates between 0 and 1 with y pointing up."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

UNITS = 2000  # the side of the square in which paths are drawn; the browser stretches it over the plot
ROWS = 125  # a cell of a cloud is about two pixels, and a dot is twice as wide
_PIECE = 32_768  # features handled at once, so that temporaries stay in the cache


def pieces(length: int) -> Iterator[slice]:
    return (slice(start, start + _PIECE) for start in range(0, length, _PIECE))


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


def occupancy(length: int, columns: int, place: Callable[[slice], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Which cells of a (columns + 1, ROWS + 1) grid hold a point. Unlike a sample, this loses no outlier."""
    grid = np.zeros((columns + 2, ROWS + 2), dtype=bool)
    for piece in pieces(length):
        x, y = place(piece)
        grid.reshape(-1)[(cells(x, columns) * (ROWS + 2) + cells(y, ROWS)).astype(np.intp)] = True
    return grid[:-1, :-1]


def cloud(grid: np.ndarray) -> str:
    """One upright stroke for each run of occupied cells, so the size depends on the grid and not on the points."""
    changes = np.diff(grid[:, ::-1], axis=1, prepend=False, append=False)
    column, row = np.nonzero(changes)
    across = column[::2] * UNITS // (len(grid) - 1)
    top, bottom = row[::2] * (UNITS // ROWS), (row[1::2] - 1) * (UNITS // ROWS)
    strokes = zip(across.tolist(), top.tolist(), (bottom - top).tolist(), strict=True)
    return "".join(f"M{x} {y}v{length}" for x, y, length in strokes)
