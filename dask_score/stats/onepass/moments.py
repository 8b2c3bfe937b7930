"""The summary of the one pass: X′B and (X∘X)′W for thin B and W, about a centre near each feature's mean.

B's rows are called *lines*. The first lines mark *groups* of samples; every line is zero outside its group, and its
sums are taken about that group's centre. W is the leading lines of B.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# Squares of deviations beyond this, or below its inverse, come near the limits of float64.
_EXTREME = 1e120


def unit_for(size: np.ndarray) -> np.ndarray:
    """A power of two to divide deviations of this size by, so that their squares stay in range: nearly always 1."""
    extreme = (size > _EXTREME) | ((size < 1 / _EXTREME) & (size > 0))
    unit = np.ones(size.shape)
    unit[extreme] = np.ldexp(1.0, np.frexp(size[extreme])[1] - 1)
    return unit


def shift_powers(sums: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """From Σw dᵏ for k = 0, 1, ... along the first axis, Σw (d + offset)ᵏ, by Pascal's triangle."""
    sums = sums.copy()
    for order in range(1, len(sums)):
        sums[order:] += offset * sums[order - 1 : -1]
    return sums


@dataclass(frozen=True)
class Moments:
    """The last axis runs over the features of a strip. d stands for (x − centre)/unit, and is 0 at a gap."""

    group_of: np.ndarray  # for each line
    total: np.ndarray  # Σb for each line, over all samples
    centre: np.ndarray  # for each group
    unit: np.ndarray  # for each group
    linear: np.ndarray  # Σbd for each line
    squared: np.ndarray  # Σwd² for each leading line
    higher: np.ndarray  # Σd³, Σd⁴, ... as far as they are needed, × each design's group; they may be out of range
    # The rest have no rows while there is nothing to record.
    absent: np.ndarray  # sums over each feature's gaps: of each line, then of what a refit needs
    infinite: np.ndarray  # for each group, how many of those gaps are infinities

    @property
    def groups(self) -> int:
        return len(self.centre)

    @property
    def observed(self) -> np.ndarray:
        """Σb over the samples at which each feature is observed; one column if that is all of them."""
        return self.total[:, None] - (self.absent[: len(self.total)] if len(self.absent) else 0.0)

    @property
    def counts(self) -> np.ndarray:
        return self.total[: self.groups, None] - (self.absent[: self.groups] if len(self.absent) else 0.0)

    def moved(self, offset: np.ndarray, ratio: np.ndarray | float = 1.0) -> tuple[np.ndarray, ...]:
        """`linear`, `squared` and `higher` with d × ratio + offset in place of d."""
        leading, designs = len(self.squared), slice(self.higher.shape[1])
        offset = np.where(self.counts > 0, offset, 0.0)
        linear, squared, higher = self.linear, self.squared, self.higher
        if len(higher):
            lower = np.broadcast_arrays(self.counts[designs], linear[designs], squared[designs])
            higher = shift_powers(np.concatenate([lower, higher]), offset[designs])[3:]
        offset = self._for_lines(offset)
        if np.any(ratio != 1):
            higher = np.where(np.asarray(ratio)[designs] == 1, higher, np.nan)
            ratio = self._for_lines(np.asarray(ratio))
            linear, squared = linear * ratio, squared * ratio[:leading] * ratio[:leading]
        moved = linear + offset * self.observed
        return moved, squared + offset[:leading] * (linear[:leading] + moved[:leading]), higher

    def _for_lines(self, by_group: np.ndarray) -> np.ndarray:
        return by_group if self.groups == 1 else by_group[self.group_of]

    def merge(self, later: Moments) -> Moments:
        groups, first_count, later_count = self.groups, self.counts, later.counts
        first_centre = np.where(first_count > 0, self.centre, later.centre)
        gap = np.where(later_count > 0, later.centre - first_centre, 0.0)
        count = np.maximum(first_count + later_count, 1)
        mean = self.linear[:groups] / count * self.unit + later.linear[:groups] / count * later.unit
        centre = first_centre + (mean + gap * (later_count / count))
        sizes = [np.sqrt(np.abs(side.squared[:groups]) / count) * side.unit for side in (self, later)]
        unit = unit_for(np.maximum(np.maximum(*sizes), np.abs(gap)))
        (linear, squared, higher), (later_linear, later_squared, later_higher) = (
            side.moved((side.centre - centre) / unit, side.unit / unit) for side in (self, later)
        )
        return Moments(
            self.group_of,
            self.total + later.total,
            centre,
            unit,
            linear + later_linear,
            squared + later_squared,
            higher + later_higher,
            _add(self.absent, later.absent),
            _add(self.infinite, later.infinite),
        )

    def filled(self, values: np.ndarray) -> Moments:
        """The moments had each feature's gaps held this value, which is given for each group."""
        if not len(self.absent):
            return self
        centre = np.where(self.counts > 0, self.centre, values)
        d, absent, leading = (
            self._for_lines((values - centre) / self.unit),
            self.absent[: len(self.total)],
            len(self.squared),
        )
        squared = self.squared + absent[:leading] * d[:leading] ** 2
        designs = slice(self.higher.shape[1])
        higher = self.higher + absent[designs] * d[designs] ** self._orders
        linear = self.linear + absent * d
        return replace(self, centre=centre, linear=linear, squared=squared, higher=higher, absent=self.absent[:0])

    @property
    def _orders(self) -> np.ndarray:
        return np.arange(3, 3 + len(self.higher))[:, None, None]

    def standardised(self) -> Standardised:
        """The sums of each feature at mean 0 and variance 1 within each group."""
        groups, counts = self.groups, np.broadcast_to(self.counts, self.centre.shape)
        mean = self.linear[:groups] / np.maximum(counts, 1)
        linear, squared, higher = self.moved(-mean)
        # Filling a constant feature's gaps with its rounded mean can leave a trace of variance.
        varies = squared[:groups] > 1e-13 * self.squared[:groups]
        deviation = np.sqrt(np.where(varies, squared[:groups], 0.0) / np.maximum(counts, 1))
        inverse = self._for_lines(np.where(varies, 1 / deviation, 0.0))
        squared = squared * inverse[: len(squared)] * inverse[: len(squared)]
        spread = deviation[: higher.shape[1]]
        higher = np.where((spread > 1e-30) & (spread < 1e30), higher / spread**self._orders, np.nan)
        offset, deviation = mean * self.unit, deviation * self.unit
        return Standardised(counts, self.centre, offset, deviation, linear * inverse, squared, higher)


@dataclass(frozen=True)
class Standardised:
    counts: np.ndarray
    # The mean is centre + offset. Apart, the two keep the digits that a difference of means needs.
    centre: np.ndarray
    offset: np.ndarray
    deviation: np.ndarray  # with divisor n
    linear: np.ndarray
    squared: np.ndarray
    higher: np.ndarray  # NaN where they left the range of float64


def _add(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    return first + later if len(first) and len(later) else first if len(first) else later
