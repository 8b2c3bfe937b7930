"""What a test gives for each feature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """Parts store these numbers. From CONSTANT on, a feature has no results."""

    OK = 0
    SEPARATED = 1
    CONSTANT = 2
    COLLINEAR = 3
    NON_FINITE = 4
    TOO_FEW = 5
    NOT_CONVERGED = 6


STATUS_NAMES = [status.name.lower() for status in Status]


def marked(status: np.ndarray, where: np.ndarray, new: Status) -> np.ndarray:
    """Give the new status to the features that meet the condition and are still ok."""
    return np.where(where & (status == Status.OK), np.int8(new), status)


@dataclass(frozen=True)
class Outcome:
    n: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    df_resid: np.ndarray
    estimate: np.ndarray
    std_error: np.ndarray
    neg_log10_p: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, n: np.ndarray, status: np.ndarray, **results: np.ndarray | float) -> Outcome:
        """Results that are not given are NaN, and so are all results of a feature that could not be tested."""
        status = marked(status, ~np.isfinite(results["neg_log10_p"]), Status.NOT_CONVERGED)
        tested = status <= Status.SEPARATED
        columns = {field.name: np.where(tested, results.get(field.name, np.nan), np.nan) for field in fields(cls)[1:-1]}
        return cls(n=n.astype(np.int64), status=status, **columns)

    @classmethod
    def join(cls, pieces: Sequence[Outcome]) -> Outcome:
        if len(pieces) == 1:
            return pieces[0]
        return cls(*(np.concatenate([getattr(piece, field.name) for piece in pieces]) for field in fields(cls)))
