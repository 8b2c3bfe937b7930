"""Which samples a response uses, and its covariates there, rescaled to be orthonormal."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dask_score.stats.model.comoments import CoMoments
from dask_score.stats.model.regressors import Factor, FactoredColumns, FactoredRegressors, Regressors
from dask_score.stats.steps import Band, Program, SampleStep, summary_of

# A covariate of which the earlier ones leave less than this share of the variance is redundant.
_REDUNDANT = 1e-12
_MOST_MAGNIFIED = 100  # by whitening, which costs a sum of squares twice as many digits


@dataclass(frozen=True)
class Mask:
    """Which samples count."""

    required: tuple[str, ...] = ()  # none of these columns is missing
    positive: tuple[str, ...] = ()  # these, weights and trials, are above zero
    left_out: tuple[tuple[str, int], ...] = ()  # no covariate is at one of these levels
    numbered: tuple[str, ...] = ()  # these, which number groups, are not −1

    def used(self, band: Band) -> np.ndarray:
        def compute() -> np.ndarray:
            used = np.ones(band.count, dtype=bool)
            for column in self.required:
                used &= ~np.isnan(band.read(column))
            for column in self.positive:
                used &= band.read(column) > 0
            for column in self.numbered:
                used &= band.read(column) >= 0
            for column in dict(self.left_out):
                used &= ~np.isin(band.read(column), [level for name, level in self.left_out if name == column])
            return used

        return band.remember(self, compute)

    @property
    def name(self) -> str:
        return repr((self.required, self.positive, self.left_out, self.numbered))

    @property
    def columns(self) -> list[str]:
        return [*self.required, *self.positive, *dict(self.left_out), *self.numbered]

    def and_also(self, other: Mask) -> Mask:
        required = tuple(dict.fromkeys(self.required + other.required))
        return Mask(
            required, self.positive + other.positive, self.left_out + other.left_out, self.numbered + other.numbered
        )


@dataclass(frozen=True)
class Covariate:
    """A numeric covariate as (value − origin)/unit, or the indicator of one level of a categorical one."""

    column: str
    label: str
    level: int | None = None
    origin: float = 0.0
    unit: float = 1.0

    def write(self, band: Band, out: np.ndarray) -> None:
        if self.level is None:
            np.subtract(band.read(self.column), self.origin, out=out)
            out /= self.unit
        else:
            out[:] = band.read(self.column) == self.level


def _factor_among(covariates: Sequence[Covariate]) -> Factor | None:
    return Factor.among([own.column for own in covariates], [own.level for own in covariates])


def written_width(covariates: Sequence[Covariate]) -> int:
    """About how many columns it takes to sum them, given that a factor's indicators are seldom written out."""
    factor = _factor_among(covariates)
    return len(covariates) if factor is None else len(factor.others) + 2 + len(factor.places) // 16


@dataclass(frozen=True)
class Design:
    """Z = whitening × (covariates − mean) has mean 0 and identity covariance over the samples of the mask."""

    mask: Mask
    covariates: tuple[Covariate, ...]
    mean: np.ndarray
    whitening: np.ndarray
    # Designs of one mask are one design, unless a response has its own, which then bears its name.
    owner: str = ""

    @classmethod
    def empty(cls, mask: Mask) -> Design:
        return cls(mask, (), np.zeros(0), np.zeros((0, 0)))

    @property
    def key(self) -> Hashable:
        return self.mask, self.owner

    @property
    def width(self) -> int:
        """The number of columns beside the intercept."""
        return len(self.covariates)

    @property
    def deviations(self) -> np.ndarray:
        """Each covariate's standard deviation, before whitening."""
        return np.linalg.norm(np.linalg.inv(self.whitening), axis=1)

    @cached_property
    def factor(self) -> Factor | None:
        """Its sums are whitened only afterwards, so covariates that are nearly redundant rule it out."""
        factor = _factor_among(self.covariates)
        if factor is None:
            return None
        return factor if np.abs(self.whitening * self.deviations).max() <= _MOST_MAGNIFIED else None

    def raw(self, band: Band, places: Iterable[int] | None = None) -> np.ndarray:
        """All the covariates, or these, × samples, before whitening."""
        covariates = self.covariates if places is None else [self.covariates[place] for place in places]
        matrix = np.empty((len(covariates), band.count))
        for row, covariate in zip(matrix, covariates, strict=True):
            covariate.write(band, row)
        return matrix

    def factored(self, band: Band, factor: Factor, centre: np.ndarray) -> FactoredColumns:
        used = self.mask.used(band)
        others = np.where(used, self.raw(band, factor.others) - centre[:, None], 0.0)
        return FactoredColumns(factor, factor.indicator_of(band.read(factor.column), used), others)

    def regressors(self, band: Band) -> Regressors:
        matrix, factor = partial(self.matrix, band), self.factor
        if factor is None:
            return Regressors(matrix)
        columns = band.remember(("factored", self.key), lambda: self.factored(band, factor, self.mean[factor.others]))
        return FactoredRegressors(matrix, columns, self._whitening_with_intercept)

    @cached_property
    def _whitening_with_intercept(self) -> np.ndarray:
        assert self.factor is not None
        whitening, places = np.eye(self.width + 1), self.factor.places
        whitening[1:, 1:] = self.whitening
        whitening[1:, 0] = -self.whitening[:, places] @ self.mean[places]
        return whitening

    def matrix(self, band: Band) -> np.ndarray:
        """Z as covariates × samples; 0 for the samples that are left out."""

        def compute() -> np.ndarray:
            raw = self.raw(band)
            raw -= self.mean[:, None]
            matrix = self.whitening @ raw
            if not (used := self.mask.used(band)).all():
                matrix[:, ~used] = 0.0
            return matrix

        return band.remember(("design", self.key), compute) if self.width else np.empty((0, band.count))

    @property
    def unscaling(self) -> np.ndarray:
        """The matrix that turns an intercept and coefficients of Z into those of the covariates as given."""
        units = np.array([covariate.unit for covariate in self.covariates])
        origins = np.array([covariate.origin for covariate in self.covariates])
        matrix = np.eye(self.width + 1)
        matrix[1:, 1:] = self.whitening.T / units[:, None]
        matrix[0, 1:] = -self.whitening @ (self.mean + origins / units)
        return matrix

    def carried_over(self, earlier: Design, coefficients: np.ndarray) -> np.ndarray:
        """An intercept and coefficients of another design as those of this one. Covariates that are new get 0."""
        slopes = dict(zip(earlier.covariates, coefficients[1:] @ earlier.whitening, strict=True))
        centres = dict(zip(earlier.covariates, earlier.mean, strict=True))
        own_slopes = np.array([slopes.get(covariate, 0.0) for covariate in self.covariates])
        moved = self.mean - np.array([centres.get(covariate, 0.0) for covariate in self.covariates])
        return np.concatenate([[coefficients[0] + own_slopes @ moved], np.linalg.solve(self.whitening.T, own_slopes)])


@dataclass(frozen=True)
class _DescribeCovariates(SampleStep[CoMoments]):
    design: Design

    @property
    def identity(self) -> Sequence[object]:
        return "covariates", self.design.mask.name, [covariate.label for covariate in self.design.covariates]

    def summarise(self, band: Band) -> CoMoments:
        design, used = self.design, self.design.mask.used(band)
        factor = _factor_among(design.covariates)
        if factor is None or not used.any():
            return CoMoments.of(design.raw(band), used)
        centre = design.raw(band, factor.others)[:, used].mean(axis=1)
        products = design.factored(band, factor, centre).cross_products(used.astype(float))
        count, mean = int(products[0, 0]), products[0, 1:] / products[0, 0]
        scatter = products[1:, 1:] - count * np.outer(mean, mean)
        mean[factor.others] += centre
        return CoMoments(count, mean, scatter)


@dataclass(frozen=True)
class DesignFit:
    design: Design
    count: int
    redundant: tuple[tuple[str, tuple[str, ...]], ...]  # each one left out, with the covariates that explain it


def fit_design(
    mask: Mask, candidates: Sequence[Covariate], owner: str = "", has_references: bool = False
) -> Program[DesignFit]:
    """Keep the covariates that add something, in order, by Gram and Schmidt's method on their covariances.

    `candidates` holds every level of a categorical one, unless it `has_references` left out already.
    """
    found = yield from summary_of(_DescribeCovariates(replace(Design.empty(mask), covariates=tuple(candidates))))
    covariance = found.covariance
    kept: list[int] = []
    redundant: list[tuple[str, tuple[str, ...]]] = []
    # The commonest level is the reference, so that a rare one that separates the response has its own name.
    reference = {candidates[index].column: index for index in np.argsort(found.mean, kind="stable").tolist()}
    whitening = np.zeros(covariance.shape)
    for index, covariate in enumerate(candidates):
        variance, mean = covariance[index, index], found.mean[index]
        constant = variance <= 1e-26 * mean**2
        if covariate.level is not None and mean == 0:
            continue
        if covariate.level is not None and not has_references and not constant and index == reference[covariate.column]:
            continue
        earlier = whitening[: len(kept)]
        explained = earlier @ covariance[index]
        coefficients = explained @ earlier
        left = variance - explained @ explained
        if constant or left <= _REDUNDANT * variance:
            shares = np.zeros(len(candidates)) if constant else coefficients**2 * np.diag(covariance) / variance
            others = tuple(candidates[other].label for other in np.flatnonzero(shares > 1e-8).tolist())
            redundant.append((covariate.label, others))
            continue
        coefficients[index] = -1.0
        whitening[len(kept)] = -coefficients / np.sqrt(left)
        kept.append(index)
    covariates = tuple(candidates[index] for index in kept)
    design = Design(mask, covariates, found.mean[kept], whitening[: len(kept), kept], owner)
    return DesignFit(design, int(found.count), tuple(redundant))
