"""Which samples a response uses, and its covariates there, rescaled to be orthonormal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_score.stats.steps import Band, Program, SampleStep

# A covariate of which the earlier ones leave less than this share of the variance is redundant.
_REDUNDANT = 1e-12


@dataclass(frozen=True)
class Covariate:
    """A numeric covariate as (value − origin)/unit, or the indicator of one level of a categorical one."""

    column: str
    label: str
    level: int | None = None
    origin: float = 0.0
    unit: float = 1.0

    def values(self, band: Band) -> np.ndarray:
        values = band.read(self.column)
        return (values - self.origin) / self.unit if self.level is None else values == self.level


@dataclass(frozen=True)
class Design:
    required: tuple[str, ...]  # a sample is used where none of these columns is missing
    covariates: tuple[Covariate, ...]
    mean: np.ndarray
    whitening: np.ndarray

    @classmethod
    def empty(cls, required: Sequence[str]) -> Design:
        return cls(tuple(required), (), np.zeros(0), np.zeros((0, 0)))

    @property
    def width(self) -> int:
        """The number of columns beside the intercept."""
        return len(self.covariates)

    def used(self, band: Band) -> np.ndarray:
        def compute() -> np.ndarray:
            used = np.ones(band.count, dtype=bool)
            for column in self.required:
                used &= ~np.isnan(band.read(column))
            return used

        return band.remember(("used", self.required), compute)

    def raw(self, band: Band) -> np.ndarray:
        matrix = np.empty((self.width, band.count))
        for line, covariate in zip(matrix, self.covariates, strict=True):
            line[:] = covariate.values(band)
        return matrix

    def matrix(self, band: Band) -> np.ndarray:
        """Covariates × samples, with mean 0 and identity covariance over all samples used; 0 for the others."""

        def compute() -> np.ndarray:
            matrix = self.whitening @ (self.raw(band) - self.mean[:, None])
            matrix[:, ~self.used(band)] = 0.0
            return matrix

        return band.remember(("design", self.required), compute) if self.width else np.empty((0, band.count))

    def unscale(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn an intercept and coefficients of `matrix` into those of the covariates as given."""
        scaled = coefficients[1:] @ self.whitening
        slopes = scaled / [covariate.unit for covariate in self.covariates]
        origins = [covariate.origin for covariate in self.covariates]
        return np.concatenate([[coefficients[0] - scaled @ self.mean - slopes @ origins], slopes])


@dataclass(frozen=True)
class Spread:
    """The count, means and centred cross-products of a few variables."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, used: np.ndarray) -> Spread:
        lines = lines if used.all() else lines[:, used]
        mean = lines.sum(axis=1) / max(lines.shape[1], 1)
        centred = lines - mean[:, None]
        return cls(lines.shape[1], mean, centred @ centred.T)

    def merge(self, later: Spread) -> Spread:
        count, gap = self.count + later.count, later.mean - self.mean
        share = later.count / max(count, 1)
        return Spread(
            count, self.mean + share * gap, self.scatter + later.scatter + self.count * share * np.outer(gap, gap)
        )


@dataclass(frozen=True)
class _DescribeCovariates(SampleStep):
    design: Design

    def summarise(self, band: Band) -> Spread:
        return Spread.of(self.design.raw(band), self.design.used(band))


@dataclass(frozen=True)
class DesignFit:
    design: Design
    count: int
    redundant: tuple[tuple[str, tuple[str, ...]], ...]  # each one left out, with the covariates that explain it


def fit_design(required: Sequence[str], candidates: Sequence[Covariate]) -> Program[DesignFit]:
    """Keep the covariates that add something, in order. `candidates` holds every level of a categorical one."""
    design = replace(Design.empty(required), covariates=tuple(candidates))
    spread: Spread = yield _DescribeCovariates(design)
    covariance = spread.scatter / max(spread.count, 1)
    kept: list[int] = []
    redundant: list[tuple[str, tuple[str, ...]]] = []
    # The commonest level is the reference, so that a rare one that separates the response has its own name.
    reference = {candidates[index].column: index for index in np.argsort(spread.mean, kind="stable").tolist()}
    whitening = np.zeros(covariance.shape)
    for index, covariate in enumerate(candidates):
        variance, mean = covariance[index, index], spread.mean[index]
        constant = variance <= 1e-26 * mean**2
        if covariate.level is not None and mean == 0:
            continue
        if covariate.level is not None and not constant and index == reference[covariate.column]:
            continue
        earlier = whitening[: len(kept)]
        explained = earlier @ covariance[index]
        coefficients = explained @ earlier
        left = variance - explained @ explained
        if constant or left <= _REDUNDANT * variance:
            shares = np.zeros(len(candidates)) if constant else coefficients**2 * np.diag(covariance) / variance
            redundant.append(
                (covariate.label, tuple(candidates[other].label for other in np.flatnonzero(shares > 1e-8).tolist()))
            )
            continue
        coefficients[index] = -1.0
        whitening[len(kept)] = -coefficients / np.sqrt(left)
        kept.append(index)
    covariates = tuple(candidates[index] for index in kept)
    design = Design(tuple(required), covariates, spread.mean[kept], whitening[: len(kept), kept])
    return DesignFit(design, spread.count, tuple(redundant))
