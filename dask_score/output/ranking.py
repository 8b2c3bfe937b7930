"""Adjusts and selects over all the features of one response and test, with only a piece of them in memory."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_score.scratch import Scratch, Shelves, Sorter
from dask_score.stats import selection


class Tests(NamedTuple):
    """Of consecutive features."""

    neg_log10_p: np.ndarray
    estimate: np.ndarray


class Verdicts(NamedTuple):
    p_adjusted: np.ndarray
    selected: np.ndarray


class Ranking:
    """It is made from all the pieces, and is then asked for the verdicts on each of them in turn."""

    def __init__(self, pieces: Iterable[Tests], rule: selection.Rule, samples: int, scratch: Scratch) -> None:
        self._rule, self._most = rule, rule.most(samples)
        by_evidence = Sorter("neg_log10_p", scratch, descending=selection.starts_at_strongest(rule.adjust))
        candidates = Sorter("neg_log10_p", scratch, descending=True)
        for number, piece in enumerate(pieces):
            places = np.flatnonzero(~np.isnan(piece.neg_log10_p)).astype(np.int32)
            numbers = np.full(len(places), number, np.int32)
            by_evidence.add(pa.table({"neg_log10_p": piece.neg_log10_p[places], "piece": numbers, "place": places}))
            if self._most is not None:
                candidates.add(pa.table({"neg_log10_p": piece.neg_log10_p[rule.is_candidate(*piece)]}))
        self.tested = by_evidence.rows
        self._adjusted = Shelves(scratch)  # by piece
        self.inflation = selection.inflation(self._adjust(by_evidence.sorted()))
        self._cut, self._ties_left = self._last_of_the_best(candidates.sorted())
        self._next_piece = 0

    def _adjust(self, in_order: Iterator[pa.Table]) -> float:
        """Returns the median, which passes by on the way."""
        adjustment = selection.Adjustment(self._rule.adjust, self.tested)
        middle_ranks, middle, passed = ((self.tested - 1) // 2, self.tested // 2), [], 0
        for table in in_order:
            evidence = table["neg_log10_p"].to_numpy()
            middle += [evidence[rank - passed] for rank in middle_ranks if 0 <= rank - passed < len(evidence)]
            passed += len(evidence)
            adjusted = pa.table({"place": table["place"], "adjusted": adjustment.of_next(evidence)})
            self._adjusted.deal(table["piece"].to_numpy(), adjusted)
        return sum(middle) / 2 if middle else math.nan

    def _last_of_the_best(self, strongest_first: Iterator[pa.Table]) -> tuple[float, int]:
        """The least −log₁₀ p among the `top_k` candidates, and how many of them have just that."""
        wanted, cut, ties = self._most or 0, -math.inf, 0
        for table in strongest_first:
            taken = table["neg_log10_p"].to_numpy()[:wanted]
            ties = (ties if taken[-1] == cut else 0) + int(np.count_nonzero(taken == taken[-1]))
            cut, wanted = taken[-1], wanted - len(taken)
            if not wanted:
                break
        return cut, ties

    def verdicts_on_next(self, piece: Tests) -> Verdicts:
        adjusted = np.full(len(piece.neg_log10_p), np.nan)
        for table in self._adjusted.tables(self._next_piece):
            adjusted[table["place"].to_numpy()] = table["adjusted"].to_numpy()
        self._next_piece += 1
        is_chosen = self._rule.is_candidate(*piece)
        if self._most is not None:
            tied = np.flatnonzero(is_chosen & (piece.neg_log10_p == self._cut))[: self._ties_left]
            self._ties_left -= len(tied)  # so they go to the lower positions
            is_chosen &= piece.neg_log10_p > self._cut
            is_chosen[tied] = True
        return Verdicts(selection.probability(adjusted), is_chosen & self._rule.is_significant(adjusted))
