"""The features laid out by chromosome and position, and the peaks among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_score.report import scales
from dask_score.report.wording import printable

_UNPLACED = "?"
_AFTER_NUMBERS = ("x", "y", "xy", "par1", "par2", "m", "mt")
_GAP = 0.005  # between chromosomes, as a share of their total length
_MOST_GAPS = 40
# A peak reaches a megabase to either side, or more where the plot cannot show so little, or less in a short region.
_PEAK_BASES = 1e6
_PEAK_SHARES = (0.008, 0.05)


@dataclass(frozen=True)
class Genome:
    scale: scales.Scale
    along: np.ndarray  # (features,) the place on the scale, in its units
    chromosome: np.ndarray  # (features,) counted from the left
    peak_reach: float

    def peaks(self, height: np.ndarray, rows: np.ndarray, most: int) -> list[int]:
        """Those of these rows, best first, that have no better one nearby on their chromosome."""
        rows = rows[np.argsort(-height[rows], kind="stable")]
        # Only the best of each short stretch can be a peak.
        stretch = (self.along[rows] * (8 / self.peak_reach)).astype(np.int64) + (
            self.chromosome[rows].astype(int) << 32
        )
        rows = rows[np.sort(np.unique(stretch, return_index=True)[1])]
        along, chromosome = self.along[rows], self.chromosome[rows]
        found: list[int] = []
        for rank, row in enumerate(rows.tolist()):
            is_near = (np.abs(along[:rank] - along[rank]) <= self.peak_reach) & (chromosome[:rank] == chromosome[rank])
            if not is_near.any():
                found.append(row)
            if len(found) == most:
                break
        return found


def lay_out(names: Sequence[str], codes: np.ndarray, position: np.ndarray) -> Genome | None:
    """`codes` are places in `names`, or −1. Features that lack either value go last, in the input's order."""
    is_placed = (codes >= 0) & np.isfinite(position)
    if not is_placed.any():
        return None
    spellings = [re.sub(r"(?i)^chr(?=.)", "", name) for name in names]
    used = np.flatnonzero(np.bincount(codes[is_placed], minlength=len(names)))
    labels = sorted({spellings[code] for code in used.tolist()}, key=_order)
    numbers = {label: number for number, label in enumerate(labels)}
    chromosome = np.array([numbers.get(spelling, 0) for spelling in spellings], np.int32)[codes]
    if not is_placed.all():
        chromosome[~is_placed] = len(labels)
        labels.append(_UNPLACED)
    first, last = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.fmin.at(first, chromosome[is_placed], position[is_placed])
    np.fmax.at(last, chromosome[is_placed], position[is_placed])
    if not is_placed.all():
        length = max(float((last - first)[:-1].sum()), 1) * max(np.mean(~is_placed) / np.mean(is_placed), 0.02)
        position = position.copy()
        position[~is_placed] = np.linspace(0, length, np.count_nonzero(~is_placed))
        first[-1], last[-1] = 0, length

    total = max(float((last - first).sum()), 1.0)
    least, most = (share * total for share in _PEAK_SHARES)
    reach = max(least, min(_PEAK_BASES, most))
    if len(labels) == 1:
        title = f"Position on chromosome {printable(labels[0], 40)}"
        margin = max(total * 0.012, 0.5)
        return Genome(
            scales.linear(title, first[0] - margin, last[0] + margin, least_step=1), position, chromosome, reach
        )
    gap = total * _GAP * min(_MOST_GAPS / len(labels), 1)
    widths = last - first + 2 * gap
    edges = np.concatenate([[0], np.cumsum(widths)])
    along = position + (edges[:-1] + gap - first)[chromosome]
    sections = scales.sections("Chromosome", [printable(label, 40)[:10] for label in labels], edges)
    return Genome(sections, along, chromosome, reach)


def _order(label: str) -> tuple[int, list[int | str]]:
    """1, 2, 10, then X, Y and the mitochondrion, then any others."""
    if label.lower() in _AFTER_NUMBERS:
        return 1 + _AFTER_NUMBERS.index(label.lower()), []
    pieces = re.split(r"([0-9]{1,18})", label)
    natural = [int(piece) if piece.isascii() and piece.isdigit() else piece for piece in pieces]
    return 0 if re.fullmatch(r"[0-9]+[A-Za-z]?", label) else 1 + len(_AFTER_NUMBERS), natural
