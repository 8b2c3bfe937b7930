"""Fitted slopes as people report them: as a ratio where the family has one, with a 95% interval."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_Z = 1.959963984540054  # the normal distribution's 97.5% point
_LARGEST_EXPONENT = 700.0
SEARCH_CAUTION = (
    "These features were chosen on the same data, so their p-values are too small and their intervals too narrow."
)


@dataclass(frozen=True)
class Effect:
    """A fitted slope. The score test's one-step slope is none: its exponential can be far from the ratio."""

    slope: float
    std_error: float
    is_ratio: bool

    @classmethod
    def of(cls, slope: float | None, std_error: float | None, response: Mapping[str, Any]) -> Effect | None:
        if slope is None or std_error is None or not math.isfinite(slope + std_error):
            return None
        return cls(slope, std_error, is_ratio=bool(response.get("ratio")))

    @property
    def interval(self) -> tuple[float, float]:
        """Wald's, for the slope."""
        return self.slope - _Z * self.std_error, self.slope + _Z * self.std_error

    def __str__(self) -> str:
        values = [self.slope, *self.interval]
        if self.is_ratio:
            values = [math.exp(value) if value < _LARGEST_EXPONENT else math.inf for value in values]
        # A ratio for one unit of income may be 1.00002, so digits are added until the three differ.
        for digits in range(3, 10):
            middle, low, high = (_rounded(value, digits) for value in values)
            if low != middle != high or math.isinf(values[-1]):
                break
        return f"{middle} ({low} to {high})"


def _rounded(value: float, digits: int) -> str:
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def effect_name(response: Mapping[str, Any]) -> str:
    return response.get("ratio") or "fitted slope"


def best_effects(response: Mapping[str, Any], test: str) -> list[Effect | None]:
    """For each of the test's `best` rows in run.json: the slope of `select.details`, or else that of the LRT."""
    lrt_rows = {row["feature_index"]: row for row in response["tests"].get("lrt", {}).get("best", [])}
    effects = []
    for row in response["tests"][test]["best"]:
        lrt = lrt_rows.get(row["feature_index"], {})
        detailed = Effect.of(row.get("fitted_estimate"), row.get("fitted_std_error"), response)
        effects.append(detailed or Effect.of(lrt.get("estimate"), lrt.get("std_error"), response))
    return effects


def model_effects(response: Mapping[str, Any]) -> list[Effect | None]:
    """For each feature of the stepwise model, from their joint fit."""
    return [Effect.of(row["estimate"], row["std_error"], response) for row in response["stepwise"]["model"]]
