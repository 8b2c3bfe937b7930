"""Place the names of the best features beside their dots, so that none covers another at any width."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

HEIGHT = 250  # of every plot, in pixels
_CHARACTER = 6.7  # pixels, in the 11-pixel monospaced font of labels
_HALF_LINE = 7
_DOT = 4
# Where a label may start, in pixels from its dot, in order of preference; a negative x puts it to the left.
_RIGHT_OFFSETS = [(8, 0), (7, -9), (7, 9), (8, -5), (14, -18), (14, 18), (20, 32)]
_OFFSETS = [(side * x, y) for x, y in _RIGHT_OFFSETS for side in (1, -1)]


@dataclass(frozen=True)
class Layout:
    """A range of plot widths in pixels. The style sheet shows one layout's labels, by the same limits."""

    name: str
    widths: tuple[int, int]
    labels: int
    characters: int


LAYOUTS = (
    Layout("narrow", (200, 270), 4, 14),
    Layout("medium", (270, 700), 6, 20),
    Layout("wide", (700, 1100), 12, 32),
)


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    rank: int  # its row in the table of the best features, from 1; 0 if it has none
    name: str
    selected: bool


@dataclass(frozen=True)
class Label:
    point: Dot
    text: str
    offset: tuple[int, int]


def place_labels(wanted: Sequence[Dot], points: Sequence[Dot], layout: Layout, threshold: float | None) -> list[Label]:
    """Label the wanted points, best first, clear of the other points. Skip those without room."""
    wanted = wanted[: layout.labels]
    taken = [_box(point, layout, -_DOT, _DOT, 0, _DOT) for point in (*points, *wanted)]
    if threshold is not None:
        taken.append([(1 - threshold) * HEIGHT] * 2 + [-np.inf, np.inf] * 2)
    labels = []
    for point in wanted:
        text = shorten(point.name, layout.characters)
        length = _columns(text) * _CHARACTER
        obstacles = np.array(taken)
        for x, y in _OFFSETS:
            left = x if x > 0 else x - length
            box = _box(point, layout, left, left + length, y, _HALF_LINE)
            leader = [_box(point, layout, min(x, 0), max(x, 0), y * 0.55, abs(y) * 0.3)] if abs(y) > 10 else []
            if _is_inside(box, layout) and all(_is_clear(part, obstacles) for part in [box, *leader]):
                taken += [box, *leader]
                labels.append(Label(point, text, (x, y)))
                break
    return labels


def shorten(name: str, columns: int) -> str:
    """Cut out the middle, since long names often differ only at their end."""
    if _columns(name) <= columns:
        return name
    kept = columns - 1
    while _columns(text := f"{name[: (kept + 1) // 2]}…{name[len(name) - kept // 2 :]}") > columns:
        kept -= 1
    return text


def _columns(text: str) -> float:
    return sum(map(_letter_columns, text))


def _letter_columns(letter: str) -> float:
    # Scripts beyond Latin, Greek and Cyrillic come from fallback fonts, whose letters are wider.
    if letter < "\u0530" or letter == "…":
        return 1
    return 2.1 if unicodedata.east_asian_width(letter) in "WF" else 1.5


def _box(point: Dot, layout: Layout, left: float, right: float, down: float, half_height: float) -> list[float]:
    """Top and bottom, then left and right at the least width, and again at the greatest."""
    middle = (1 - point.y) * HEIGHT + down
    sides = [point.x * width + side for width in layout.widths for side in (left, right)]
    return [middle - half_height, middle + half_height, *sides]


def _is_inside(box: list[float], layout: Layout) -> bool:
    return box[0] >= -9 and box[1] <= HEIGHT and box[2] >= 2 and box[3] <= layout.widths[0] + 8


def _is_clear(box: list[float], others: np.ndarray) -> bool:
    above_or_below = (others[:, 1] <= box[0]) | (others[:, 0] >= box[1])
    to_the_left = (others[:, 3] <= box[2]) & (others[:, 5] <= box[4])
    to_the_right = (others[:, 2] >= box[3]) & (others[:, 4] >= box[5])
    return bool(np.all(above_or_below | to_the_left | to_the_right))
