"""How the matrix is cut into blocks."""

from __future__ import annotations

import hashlib
import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_score.sources.runs import marked_runs

# A block with fewer samples than this for each sum within a group costs as much to merge as to summarise.
ROWS_FOR_A_GROUP = 16


def edges_digest(*edges: np.ndarray) -> str:
    """For the names of parts, so that the blocks of one grid never pass for those of another."""
    return hashlib.sha256(repr(tuple(own.tolist() for own in edges)).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class Grid:
    """The edges of the blocks. It is stored with the parts, so that any cluster can go on with the same blocks."""

    row_edges: np.ndarray
    column_edges: np.ndarray

    @property
    def strips(self) -> int:
        return len(self.column_edges) - 1

    @property
    def row_blocks(self) -> int:
        return len(self.row_edges) - 1

    @property
    def block_shape(self) -> tuple[int, int]:
        """The largest."""
        return int(np.diff(self.row_edges).max()), int(np.diff(self.column_edges).max())

    @cached_property
    def _digest(self) -> str:
        return edges_digest(self.row_edges, self.column_edges)

    def strip_name(self, strip: int, prefix: str = "strip") -> str:
        return f"{prefix}-{self._digest}-{strip:06d}"

    def rows(self, block: int) -> range:
        return range(self.row_edges[block], self.row_edges[block + 1])

    def columns(self, strip: int) -> range:
        return range(self.column_edges[strip], self.column_edges[strip + 1])


def cut(edges: np.ndarray | None, size: int, piece: float, slack: float = 1.0) -> np.ndarray:
    """Edges about `piece` apart, or up to `slack` times that, chosen among the given ones."""
    if piece * slack >= size:
        return np.array([0, size])
    if edges is None:
        return np.linspace(0, size, math.ceil(size / max(piece, 1)) + 1).round().astype(np.int64)
    chosen = [0]
    while chosen[-1] < len(edges) - 1:
        chosen.append(max(chosen[-1] + 1, int(np.searchsorted(edges, edges[chosen[-1]] + piece, side="right")) - 1))
    return np.unique(np.asarray(edges, dtype=np.int64)[chosen])


def cut_within(edges: np.ndarray, most: int) -> np.ndarray:
    """The edges, with more between any two that are over `most` apart."""
    pieces = (start + cut(None, stop - start, most)[1:] for start, stop in itertools.pairwise(edges))
    return np.concatenate([[0], *pieces])


def kept_spans(rows: range, kept: np.ndarray | None, edges: np.ndarray | None) -> list[range]:
    """The runs of these rows that are left without the chunks in which no row is kept."""
    if kept is None:
        return [rows]
    inner = np.zeros(0, dtype=int) if edges is None else edges[(edges > rows.start) & (edges < rows.stop)]
    bounds = np.concatenate([[rows.start], inner, [rows.stop]]).astype(int)
    needed = np.logical_or.reduceat(kept[rows.start : rows.stop], bounds[:-1] - rows.start)
    return [range(bounds[start], bounds[stop]) for start, stop in marked_runs(needed)]
