"""A response's null model, and how it reads a band of samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dask_score.stats.families import Family, family_named
from dask_score.stats.kernels.batches import batch_slots
from dask_score.stats.kernels.likelihood_sums import Callback, evaluate_rows
from dask_score.stats.model.derivatives import SampleDerivatives
from dask_score.stats.model.design import Design, Mask
from dask_score.stats.model.parameters import ParameterLayout
from dask_score.stats.model.regressors import FactoredRegressors
from dask_score.stats.model.samples import Samples
from dask_score.stats.steps import Band

ModelKey = tuple[str, str]  # the response's name and its family's
_AT_A_LIMIT = 1e-11  # of the largest information in any direction


@dataclass(frozen=True)
class CodedResponse:
    name: str
    family_name: str
    column: str
    levels: int = 0  # of a categorical response
    typical: float = 0.0  # a value in the family's range, which stands in for samples that are left out
    # A least-squares response is fitted as (y − origin)/unit, so that its location and scale do not matter.
    origin: float = 0.0
    unit: float = 1.0
    against_rest: int | None = None  # the response is the indicator of this level of its column


@dataclass(frozen=True)
class Model:
    """A response against the intercept and covariates: η = offset + γ₀ + Zγ."""

    response: CodedResponse
    samples: Samples
    parameters: np.ndarray  # as `layout` orders them
    baseline_hazard: np.ndarray | None = None  # for Cox's model: Λ at the time of each group of samples

    @cached_property
    def family(self) -> Family:
        return family_named(self.response.family_name, self.samples.trials, self.samples.status)

    @cached_property
    def layout(self) -> ParameterLayout:
        levels = self.response.levels
        return ParameterLayout(self.family.predictors(levels), self.design.width + 1, self.family.shapes(levels))

    @property
    def design(self) -> Design:
        return self.samples.design

    @property
    def mask(self) -> Mask:
        return self.samples.design.mask

    @property
    def predictors(self) -> int:
        return self.layout.predictors

    @property
    def key(self) -> ModelKey:
        return self.response.name, self.response.family_name

    @property
    def columns(self) -> list[str]:
        return [self.response.column, *self.samples.columns]

    @property
    def identity(self) -> Sequence[object]:
        return *self.key, self.mask.name, self.parameters

    @property
    def samples_are_alike(self) -> bool:
        """Whether all have the same η and the same weight."""
        return not (self.design.width or self.samples.has_offset or self.samples.has_weights)

    @property
    def has_sufficient_means(self) -> bool:
        """Whether the means of the response's statistics are all that the null model needs."""
        return self.family.has_sufficient_means and self.samples_are_alike

    @property
    def has_constant_weight(self) -> bool:
        if self.family.observed_information or self.samples.has_weights:
            return False
        return self.family.constant_weight or self.samples_are_alike

    @property
    def has_indicators(self) -> bool:
        """Whether the statistics mark the response's levels, one for each predictor."""
        return self.family.categorical and self.family.has_sufficient_means

    @property
    def callback(self) -> Callback:
        return Callback(self.family.callback_address, self.predictors, self.layout.shape_count)

    def observed(self, band: Band) -> np.ndarray:
        """y as the family takes it."""
        response, samples = self.response, self.samples
        y = samples.read(band, response.column, response.typical)
        if response.against_rest is not None:
            y = (y == response.against_rest).astype(float)
        if samples.trials is not None:
            y = np.where(samples.used(band), y / samples.read(band, samples.trials, 1.0), 0.0)
        if self.family.least_squares:
            y = y - samples.offsets(band) if samples.has_offset else y
            y = (y - response.origin) / response.unit
        return y

    def statistics(self, band: Band) -> np.ndarray:
        """The functions of the response on which ℓ depends, × samples. For a time, δ is the last."""

        def compute() -> np.ndarray:
            statistics = self.family.statistics(self.observed(band), self.predictors)
            if self.family.observed_information:
                statistics.append(self.samples.events(band))
            return np.ascontiguousarray(statistics[0][None]) if len(statistics) == 1 else np.array(statistics)

        return band.remember(("statistics", self.key, self.mask), compute)

    def kernel_arguments(self, band: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The statistics, Z, the offsets and the weights. Where there are none of the last two, they are empty."""
        statistics, offsets, weights = self._beside_covariates(band)
        return statistics, self.design.matrix(band), offsets, weights

    def _beside_covariates(self, band: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        samples = self.samples
        if self.baseline_hazard is None:
            statistics = self.statistics(band)
        else:
            statistics = np.array([self.baseline_hazard[samples.groups(band)], samples.events(band)])
        offsets, weights = np.empty((0, band.count)), np.empty(0)
        if samples.has_offset and not self.family.least_squares:
            offsets = band.remember(("offsets", self.key, self.mask), lambda: samples.offsets(band)[None])
        if samples.has_weights:
            weights = band.remember(("weights", self.key, self.mask), lambda: samples.weights(band))
        return statistics, offsets, weights

    def kernel_offsets(self, band: Band) -> np.ndarray:
        """Predictors × samples. There are no rows without an offset, or where it is taken off the response."""
        return self._beside_covariates(band)[1]

    def linear_predictor(self, band: Band) -> np.ndarray:
        """η, for a model of one predictor."""
        intercept, *slopes = self.parameters[self.layout.of_predictor(0)]
        return intercept + np.dot(slopes, self.design.matrix(band)) + self.samples.offsets(band)

    def baseline(self, band: Band) -> np.ndarray:
        """Each sample's log-likelihood; NaN for those left out."""
        values = self._evaluate(band, "value", np.empty((1, band.count)))[0]
        values[~self.samples.used(band)] = np.nan
        return values

    def residuals(self, band: Band, out: np.ndarray | None = None) -> np.ndarray:
        """∂ℓ/∂η, predictors × samples; 0 for those left out."""
        return self._evaluate(band, "residual", np.empty((self.predictors, band.count)) if out is None else out)

    def derivatives(
        self, band: Band, expected: bool, effect: np.ndarray | None = None, used: np.ndarray | None = None
    ) -> SampleDerivatives:
        """With `effect` (predictors × samples) added to η, and only at the samples marked as `used`, if given."""
        slots = batch_slots(self.predictors, self.layout.shape_count)
        out = np.empty((slots.end - slots.value, band.count))
        self._evaluate(band, "value", out, expected, effect, used)
        return SampleDerivatives(self.layout, self.design.regressors(band), out)

    def _evaluate(
        self,
        band: Band,
        first_slot: str,
        out: np.ndarray,
        expected: bool = False,
        effect: np.ndarray | None = None,
        used: np.ndarray | None = None,
    ) -> np.ndarray:
        statistics, offsets, weights = self._beside_covariates(band)
        regressors, parameters = self.design.regressors(band), np.ascontiguousarray(self.parameters)
        if isinstance(regressors, FactoredRegressors):  # all of η then goes in as an offset
            eta = regressors.combinations(self.layout.by_predictor(parameters))
            effect = eta if effect is None else eta + effect
            covariates = np.empty((0, band.count))
            parameters = np.append(np.zeros(self.predictors), parameters[self.layout.shapes])
        else:
            covariates = regressors.matrix()
        if effect is not None:
            offsets = np.ascontiguousarray(effect + offsets if len(offsets) else effect)
        slot = getattr(batch_slots(self.predictors, self.layout.shape_count), first_slot)
        evaluate_rows(statistics, covariates, offsets, weights, parameters, self.callback, int(expected), slot, out)
        used = self.samples.used(band) if used is None else used
        if not used.all():
            out[:, ~used] = 0.0
        return out


def counts_of_levels(indicator_means: np.ndarray, count: int) -> np.ndarray:
    """The reference level, which has no indicator, goes first."""
    others = np.rint(indicator_means * count)
    return np.concatenate([[count - others.sum()], others])


@dataclass(frozen=True, kw_only=True)
class NullModel(Model):
    """A model at its maximum-likelihood fit."""

    count: int
    statistic_means: np.ndarray
    information: np.ndarray  # Iₙₙ: expected, unless the family has only the observed one
    dispersion: (
        float  # φ = Σr²/Σw: the factor by which a score statistic is too large if the family's variance is wrong
    )
    dispersion_error: float
    level_counts: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of a categorical response
    # Under robust variance: the number of groups, or else of samples, and Σ sₙsₙ′ over them.
    group_count: int = 0
    score_products: np.ndarray | None = None
    log_likelihood: float = 0.0  # kept for Cox's model alone, whose ℓ is no sum over samples
    unbounded: tuple[str, ...] = ()  # levels of covariates whose coefficients have no finite fit, and stand at a limit

    @property
    def may_have_local_maxima(self) -> bool:
        return self.family.may_have_local_maxima(self.statistic_means, self.parameters[self.layout.shapes])

    @property
    def events(self) -> int | None:
        """For a time that may be censored."""
        return round(self.statistic_means[-1] * self.count) if self.family.observed_information else None

    @property
    def parameters_at_a_limit(self) -> int:
        if not self.unbounded:
            return 0
        return len(self.information) - int(np.linalg.matrix_rank(self.information, rtol=_AT_A_LIMIT, hermitian=True))

    @cached_property
    def inverse_information(self) -> np.ndarray:
        """A direction in which the fit stands at a limit has no information, and is left out."""
        if self.unbounded:
            return np.linalg.pinv(self.information, _AT_A_LIMIT, hermitian=True)
        deviations = np.sqrt(np.abs(np.diag(self.information)))
        scale = 1 / np.outer(deviations, deviations)
        return np.linalg.inv(self.information * scale) * scale
