"""Tests of what a unit-level model assumes of its errors, each with a measure of the failure's size.

In a large survey every test rejects, so the size says whether a failure can matter.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from pysae_native.design.groups import cross_codes
from pysae_native.unit.groups import Groups
from pysae_native.unit.model import Sample, UnitFit

_FEWEST_UNITS = 20
_MOST_SQUARES = 8


@dataclass(frozen=True)
class Finding:
    statistic: float
    degrees_of_freedom: int
    p_value: float
    size: float

    @classmethod
    def chi_squared(cls, statistic: float, degrees: int, size: float) -> Finding:
        return cls(float(statistic), int(degrees), float(chdtrc(degrees, statistic)), float(size))


@dataclass(frozen=True, eq=False)
class UnitResiduals:
    """Residuals that are standard normal if the model holds. Arrays are (n,), and `design` is (n, p).

    Estimated effects make a residual correlate with the `mates` other residuals of its cluster or area.
    A test that these data do not allow gives None.
    """

    values: np.ndarray
    fitted: np.ndarray  # without the effects
    design: np.ndarray
    domain: np.ndarray
    mates: np.ndarray | float = 0.0
    correlation: np.ndarray | float = 0.0

    @classmethod
    def of(cls, fit: UnitFit) -> UnitResiduals:
        fitted = fit.sample.design @ fit.parameters.coefficients
        return cls.given_effects(fit.residuals, fit.unit_variances, fit.effect_variances, fitted, fit.sample)

    @classmethod
    def given_effects(
        cls,
        residuals: np.ndarray,
        variances: np.ndarray | float,
        shared: np.ndarray,
        fitted: np.ndarray,
        sample: Sample,
    ) -> UnitResiduals:
        """A residual's variance is its error's, less the posterior variance `shared` of its effects."""
        shared, mates = sample.groups.spread(shared), sample.groups.spread(sample.groups.sizes - 1.0)
        left = np.maximum(variances - shared, 0.02 * variances)
        correlation = -np.minimum(shared / left, 1 / np.maximum(mates, 1))
        return cls(residuals / np.sqrt(left), fitted, sample.design, sample.domain, mates, correlation)

    def skewness(self) -> Finding | None:
        """The size is the skewness itself."""
        if not self._usable:
            return None
        n, skewness = self.values.size, float(np.mean(self._squares * self._standard))
        variance = 6 * (n - 2) / ((n + 1) * (n + 3)) * max(self._inflation(3), 0.5)
        return Finding.chi_squared(skewness**2 / variance, 1, skewness)

    def kurtosis(self) -> Finding | None:
        """Anscombe and Glynn (1983). The size is the kurtosis less 3."""
        if not self._usable:
            return None
        n = max(self.values.size / self._inflation(4), _FEWEST_UNITS)
        kurtosis = float(np.mean(self._squares**2))
        variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
        standard = (kurtosis - 3 * (n - 1) / (n + 1)) / variance**0.5
        skew = (
            6
            * (n * n - 5 * n + 2)
            / ((n + 7) * (n + 9))
            * (6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3))) ** 0.5
        )
        a = 6 + 8 / skew * (2 / skew + (1 + 4 / skew**2) ** 0.5)
        root = ((1 - 2 / a) / max(1 + standard * (2 / (a - 4)) ** 0.5, 1e-3)) ** (1 / 3)
        return Finding.chi_squared((1 - 2 / (9 * a) - root) ** 2 * 9 * a / 2, 1, kurtosis - 3)

    def spread_by_area(self) -> Finding | None:
        """Levene's (1960) test. The size is the coefficient of variation of the areas' true spreads."""
        areas, sizes = self._areas, np.abs(self._standard)
        if not self._usable or not 1 < areas.count <= sizes.size / 2 or sizes.std() < 1e-9:
            return None
        between = np.sum(areas.total(sizes - sizes.mean()) ** 2 / areas.sizes)
        return self._spread(between, areas.count - 1)

    def spread_by_fitted(self) -> Finding | None:
        """Glejser's (1969) test, on the fitted value and its square. The size is as for the areas."""
        sizes = np.abs(self._standard)
        if not self._usable or not self._index.any() or sizes.std() < 1e-9:
            return None
        held = np.clip(self._index, -3, 3)
        basis = _orthonormal(np.array([held - held.mean(), held**2 - np.mean(held**2)]))
        return self._spread(np.sum((basis @ sizes) ** 2), len(basis))

    def curvature(self) -> Finding | None:
        """Ramsey's (1969) test, with the squares of the first covariates that have more than two values.

        The size is the standard deviation of the curve that the model lacks, over that of the errors.
        """
        if not self._usable:
            return None
        columns = self._columns
        ends = (columns == columns.min(axis=1, keepdims=True)) | (
            columns == columns.max(axis=1, keepdims=True)
        )
        squares = np.vstack([self._index, columns[~ends.all(axis=1)][:_MOST_SQUARES]]) ** 2
        basis = self._new_directions(np.vstack([squares, squares[0] * self._index]))
        if not len(basis):
            return None
        statistic = np.sum((basis @ self._standard) ** 2) / self._contrast
        return Finding.chi_squared(statistic, len(basis), _excess(statistic, len(basis), self.values.size))

    def slope_by_area(self) -> Finding | None:
        """Whether areas have slopes of their own on the fitted value.

        The size is the standard deviation of what those slopes add, over that of the errors.
        """
        areas = self._areas
        within = self._index - areas.spread(areas.total(self._index) / areas.sizes)
        squares = areas.total(within**2)
        known = squares > 1e-6
        if not self._usable or known.sum() < 2:
            return None
        statistic = np.sum(areas.total(within * self._standard)[known] ** 2 / squares[known]) / self._contrast
        return Finding.chi_squared(statistic, known.sum(), _excess(statistic, known.sum(), self.values.size))

    def cluster_effects(self, cluster: np.ndarray) -> Finding | None:
        """The F test of clusters within areas. The size is the design effect that the model leaves out.

        If over a quarter of the clusters have one unit, the survey probably did not sample them as clusters,
        and they then do little harm. A design effect below 2 is then taken as 1.
        """
        areas = self._areas
        clusters = Groups(cross_codes(self.domain, cluster)[0])
        between_degrees, within_degrees = clusters.count - areas.count, self.values.size - clusters.count
        if not self._usable or min(between_degrees, within_degrees) < 1:
            return None
        of_clusters, of_areas = (np.sum(g.total(self._standard) ** 2 / g.sizes) for g in (clusters, areas))
        within = max(self._squares.sum() - of_clusters, 1e-12) / within_degrees
        ratio = (of_clusters - of_areas) / between_degrees / within
        mates = clusters.spread(clusters.sizes)
        typical = (mates.size - np.sum(areas.total(mates) / areas.sizes)) / between_degrees
        share = max(ratio - 1, 0) / (max(ratio - 1, 0) + typical)
        p_value = fdtrc(between_degrees, within_degrees, max(ratio, 0))
        effect = float(1 + (mates.mean() - 1) * share)
        scattered = np.mean(clusters.sizes == 1) > 0.25 and effect < 2
        return Finding(float(ratio), between_degrees, float(p_value), 1.0 if scattered else effect)

    def informative_weights(self, weights: np.ndarray) -> Finding | None:
        """Whether the log weights explain the residuals within areas: Pfeffermann and Sverchkov (1999).

        The size is what weighting adds to the mean residual, in standard deviations.
        """
        areas, logs = self._areas, np.log(weights)
        logs = logs - areas.spread(areas.total(logs) / areas.sizes)
        if not self._usable or np.ptp(logs) < 1e-9 or not len(basis := self._new_directions(logs[None])):
            return None
        shift = np.average(self._standard, weights=np.exp(logs))
        return Finding.chi_squared((basis[0] @ self._standard) ** 2 / self._contrast, 1, shift)

    def _spread(self, explained: float, degrees: int) -> Finding:
        sizes = np.abs(self._standard)
        noise = sizes.var() * self._inflation(2)
        size = _excess(explained / noise, degrees, sizes.size) * noise**0.5 / sizes.mean()
        return Finding.chi_squared(explained / noise, degrees, size)

    def _inflation(self, power: int) -> float:
        """By how much their correlation multiplies the variance of the residuals' moment of this order."""
        return 1 + float(np.mean(self.mates * self.correlation**power))

    def _new_directions(self, terms: np.ndarray) -> np.ndarray:
        """An orthonormal basis (k, n) of what these terms add to the design."""
        terms = terms - terms.mean(axis=1, keepdims=True)
        return _orthonormal(terms - terms @ self._span.T @ self._span, 1e-8 * np.sum(terms**2))

    @cached_property
    def _contrast(self) -> float:
        """The variance of a contrast between mates, which their negative correlation raises above 1."""
        return 1 - float(np.mean(np.where(np.greater(self.mates, 0), self.correlation, 0)))

    @cached_property
    def _usable(self) -> bool:
        return self.values.size >= max(_FEWEST_UNITS, self.design.shape[1] + 10) and self.values.std() > 0

    @cached_property
    def _standard(self) -> np.ndarray:
        return (self.values - self.values.mean()) / (self.values.std() or 1.0)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._standard**2

    @cached_property
    def _areas(self) -> Groups:
        return Groups((np.cumsum(np.bincount(self.domain) > 0) - 1)[self.domain])

    @cached_property
    def _index(self) -> np.ndarray:
        if np.ptp(self.fitted) <= 1e-10 * np.abs(self.fitted).max():
            return np.zeros(self.fitted.size)
        return (self.fitted - self.fitted.mean()) / self.fitted.std()

    @cached_property
    def _columns(self) -> np.ndarray:
        columns = np.ascontiguousarray(self.design.T)
        columns = columns[np.ptp(columns, axis=1) > 0]
        return (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1, keepdims=True)

    @cached_property
    def _span(self) -> np.ndarray:
        return _orthonormal(self._columns)


def _orthonormal(terms: np.ndarray, smallest: float = 0.0) -> np.ndarray:
    """An orthonormal basis of the rows, without directions whose sum of squares is next to nothing."""
    values, vectors = np.linalg.eigh(terms @ terms.T)
    kept = values > max(smallest, 1e-11 * values.max(initial=0))
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ terms


def _excess(statistic: float, degrees: int, count: int) -> float:
    """The root mean square of the signal in a chi-squared statistic, in units of the noise."""
    return float(max(statistic - degrees, 0) / count) ** 0.5
