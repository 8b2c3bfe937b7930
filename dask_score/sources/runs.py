"""Runs of neighbouring rows, columns and chunks."""

from __future__ import annotations

import itertools

import numpy as np


def equal_runs(values: np.ndarray) -> list[slice]:
    """The stretches over which these values stay the same."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges) if stop > start]


def marked_runs(marks: np.ndarray) -> list[list[int]]:
    """The start and stop of each stretch that is marked."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist()


def covering_chunks(start: int, stop: int, chunk_length: int) -> range:
    """The numbers of the equal chunks that hold some of these places."""
    return range(start // chunk_length, (stop - 1) // chunk_length + 1) if start < stop else range(0)


def covering_parts(edges: np.ndarray, span: range) -> slice:
    """The same, of parts that lie between these edges."""
    return slice(int(np.searchsorted(edges, span.start, "right")) - 1, int(np.searchsorted(edges, span.stop)))
