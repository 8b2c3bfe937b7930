"""A response's null model, and how it reads a band of samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_score.stats.families import FAMILIES, Family
from dask_score.stats.kernels.likelihood_sums import evaluate_rows
from dask_score.stats.model.design import Design
from dask_score.stats.steps import Band


@dataclass(frozen=True)
class Response:
    name: str
    family_name: str
    predictors: int  # one, or one for each level but the reference
    typical: float  # a value in the family's range, which stands in for samples that are left out
    # A least-squares response is fitted as (y − origin)/unit, so that its offset and scale do not matter.
    origin: float = 0.0
    unit: float = 1.0


@dataclass(frozen=True)
class Model:
    """A response against the intercept and covariates."""

    response: Response
    design: Design
    parameters: np.ndarray  # each predictor's intercept and covariates, then the shape

    @property
    def family(self) -> Family:
        return FAMILIES[self.response.family_name]

    @property
    def predictors(self) -> int:
        return self.response.predictors

    @property
    def key(self) -> tuple[str, str]:
        return self.response.name, self.response.family_name

    @property
    def poolable(self) -> bool:
        """Whether the mean terms are all that the null model needs."""
        return self.family.poolable and not self.design.width

    @property
    def has_constant_weight(self) -> bool:
        return self.family.constant_weight or not self.design.width

    @property
    def callback(self) -> tuple[int, int, int]:
        """The family as the kernels take it."""
        return self.family.callback.address, self.predictors, self.family.shapes

    def terms(self, band: Band) -> np.ndarray:
        """Terms × samples."""

        def compute() -> np.ndarray:
            response, used = self.response, self.design.used(band)
            y = band.read(response.name)
            if not used.all():
                y = np.where(used, y, response.typical)
            if self.family.least_squares:
                y = (y - response.origin) / response.unit
            terms = self.family.terms(y, self.predictors)
            return np.ascontiguousarray(terms[0][None]) if len(terms) == 1 else np.array(terms)

        return band.remember(("terms", self.key), compute)

    def baseline(self, band: Band) -> np.ndarray:
        """Each sample's log-likelihood; NaN for those left out."""
        return self._lines(band, 0, np.empty((1, band.count)), np.nan)[0]

    def residuals(self, band: Band, out: np.ndarray | None = None) -> np.ndarray:
        """∂ℓ/∂η, predictors × samples; 0 for those left out."""
        return self._lines(band, 1, np.empty((self.predictors, band.count)) if out is None else out, 0.0)

    def weights(self, band: Band) -> np.ndarray:
        """The lower triangle of the expected information among the predictors and the shape, × samples."""
        channels = self.predictors + self.family.shapes
        return self._lines(band, 1 + channels, np.empty((channels * (channels + 1) // 2, band.count)), 0.0)

    def _lines(self, band: Band, first: int, out: np.ndarray, left_out: float) -> np.ndarray:
        evaluate_rows(self.terms(band), self.design.matrix(band), self.parameters, self.callback, first, out)
        used = self.design.used(band)
        if not used.all():
            out[:, ~used] = left_out
        return out


@dataclass(frozen=True)
class NullModel(Model):
    """A model at its maximum-likelihood fit."""

    count: int
    term_means: np.ndarray
    information: np.ndarray  # expected, parameters × parameters
    dispersion: float  # Σr²/Σw: the factor by which a score statistic is too large if the family's variance is wrong
    dispersion_error: float

    @property
    def may_have_local_maxima(self) -> bool:
        return self.family.may_have_local_maxima(self.term_means, self.parameters[-1])

    @property
    def level_counts(self) -> np.ndarray:
        """For a categorical response: the samples at each level, the reference first."""
        others = np.rint(self.term_means * self.count)
        return np.concatenate([[self.count - others.sum()], others])
