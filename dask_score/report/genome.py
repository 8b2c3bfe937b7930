"""The features laid out by chromosome and position, and the peaks among them."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_score.report import scales
from dask_score.report.series import Features, joined, take
from dask_score.report.wording import printable

_UNPLACED = "?"
_AFTER_NUMBERS = ("x", "y", "xy", "par1", "par2", "m", "mt")
_GAP = 0.005  # between chromosomes, as a share of their total length
_MOST_GAPS = 40
# A peak reaches a megabase to either side, or more where the plot cannot show so little, or less in a short region.
_PEAK_BASES = 1e6
_PEAK_SHARES = (0.008, 0.05)


class Loci(NamedTuple):
    """Of consecutive features."""

    first_row: int
    names: Sequence[str]  # of chromosomes
    codes: np.ndarray  # places in `names`, or −1
    position: np.ndarray

    @property
    def is_placed(self) -> np.ndarray:
        return (self.codes >= 0) & np.isfinite(self.position)


class Located(NamedTuple):
    along: np.ndarray  # the place on the scale, in its units
    chromosome: np.ndarray  # counted from the left


@dataclass(frozen=True)
class Genome:
    scale: scales.Scale
    numbers: dict[str, int]  # of the chromosomes, by their labels
    origins: np.ndarray  # for each, the place of its position 0; then that of row 0 among features without a place
    row_length: float  # such features stand by their rows, this far apart
    peak_reach: float

    def locate(self, loci: Loci) -> Located:
        chromosome = np.array([*(self.numbers.get(_label(name), 0) for name in loci.names), 0], np.int32)[loci.codes]
        position, unplaced = loci.position, np.flatnonzero(~loci.is_placed)
        if len(unplaced):
            position = position.copy()
            chromosome[unplaced], position[unplaced] = len(self.numbers), (loci.first_row + unplaced) * self.row_length
        return Located(position + self.origins[chromosome], chromosome)

    def peaks(self, pieces: Iterable[Features], most: int) -> Features:
        """Those of these features, best first, that have no better one nearby on their chromosome."""
        kept: list[Features] = []
        for piece in pieces:
            kept = [self._best_of_each_stretch(joined([*kept, piece]))]
        along, chromosome = kept[0]["along"], kept[0]["chromosome"]
        found: list[int] = []
        for rank in range(len(along)):
            is_near = (np.abs(along[:rank] - along[rank]) <= self.peak_reach) & (chromosome[:rank] == chromosome[rank])
            if not is_near.any():
                found.append(rank)
            if len(found) == most:
                break
        return take(kept[0], np.array(found, dtype=int))

    def _best_of_each_stretch(self, features: Features) -> Features:
        """Best first. The stretches are so short that no other feature can be a peak."""
        order = np.argsort(-features["neg_log10_p"], kind="stable")
        stretch = (features["along"] * (8 / self.peak_reach)).astype(np.int64)
        stretch += features["chromosome"].astype(np.int64) << 32
        return take(features, order[np.sort(np.unique(stretch[order], return_index=True)[1])])


def _label(name: str) -> str:
    return re.sub(r"(?i)^chr(?=.)", "", name)


class _Extent(NamedTuple):
    first: float = math.inf
    last: float = -math.inf

    def with_also(self, first: float, last: float) -> _Extent:
        return _Extent(min(self.first, first), max(self.last, last))


def lay_out(pieces: Iterable[Loci]) -> Genome | None:
    """Features that lack a chromosome or a position go last, in the input's order."""
    extents: dict[str, _Extent] = defaultdict(_Extent)
    unplaced_rows, unplaced, placed = _Extent(), 0, 0
    for loci in pieces:
        is_placed = loci.is_placed
        codes, position = loci.codes[is_placed], loci.position[is_placed]
        first, last = np.full(len(loci.names), np.inf), np.full(len(loci.names), -np.inf)
        np.minimum.at(first, codes, position)
        np.maximum.at(last, codes, position)
        for code in np.flatnonzero(np.isfinite(first)).tolist():
            label = _label(loci.names[code])
            extents[label] = extents[label].with_also(first[code], last[code])
        if len(rows := loci.first_row + np.flatnonzero(~is_placed)):
            unplaced_rows = unplaced_rows.with_also(rows[0], rows[-1])
        placed, unplaced = placed + len(codes), unplaced + len(rows)
    if not placed:
        return None

    labels = sorted(extents, key=_order)
    numbers, row_length = {label: number for number, label in enumerate(labels)}, 0.0
    first, last = np.array([extents[label] for label in labels]).T
    if unplaced:
        length = max(float((last - first).sum()), 1) * max(unplaced / placed, 0.02)
        row_length = length / max(unplaced_rows.last - unplaced_rows.first, 1)
        labels.append(_UNPLACED)
        first, last = (
            np.append(first, unplaced_rows.first * row_length),
            np.append(last, unplaced_rows.first * row_length + length),
        )
    total = max(float((last - first).sum()), 1.0)
    least, most = (share * total for share in _PEAK_SHARES)
    reach = max(least, min(_PEAK_BASES, most))
    if len(labels) == 1:
        title = f"Position on chromosome {printable(labels[0], 40)}"
        margin = max(total * 0.012, 0.5)
        scale = scales.linear(title, first[0] - margin, last[0] + margin, least_step=1)
        return Genome(scale, numbers, np.zeros(1), row_length, reach)

    gap = total * _GAP * min(_MOST_GAPS / len(labels), 1)
    edges = np.concatenate([[0], np.cumsum(last - first + 2 * gap)])
    sections = scales.sections("Chromosome", [printable(label, 40)[:10] for label in labels], edges)
    return Genome(sections, numbers, edges[:-1] + gap - first, row_length, reach)


def _order(label: str) -> tuple[int, list[int | str]]:
    """1, 2, 10, then X, Y and the mitochondrion, then any others."""
    if label.lower() in _AFTER_NUMBERS:
        return 1 + _AFTER_NUMBERS.index(label.lower()), []
    pieces = re.split(r"([0-9]{1,18})", label)
    natural = [int(piece) if piece.isascii() and piece.isdigit() else piece for piece in pieces]
    return 0 if re.fullmatch(r"[0-9]+[A-Za-z]?", label) else 1 + len(_AFTER_NUMBERS), natural
