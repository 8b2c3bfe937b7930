"""A categorical feature's values in one tile: what the readers hand to the statistics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Levels:
    """Sample i has the level `keys[codes[i]]`. A missing value is a level like any other.

    A key is a 64-bit digest of the level's label. It is the same in every tile, file and process, so tiles need not
    agree on their codes, and no pass has to find the levels first. Keys may repeat, and some may go unused.
    """

    codes: np.ndarray  # (samples,) contiguous integers from 0
    keys: np.ndarray  # (levels,) uint64

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), 1
