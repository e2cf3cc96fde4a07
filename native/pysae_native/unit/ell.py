"""The fit of Elbers, Lanjouw and Lanjouw (2003), and the weighted least squares that it starts from.

Equation numbers are those of Haslett, Isidro and Jones (2010). The "clusters" of these formulas
are the sample's finest groups.
"""

from __future__ import annotations

import numpy as np

from pysae_native.errors import InputError
from pysae_native.unit.groups import Groups
from pysae_native.unit.model import Heteroscedasticity
from pysae_native.unit.shrinkage import VarianceComponents
from pysae_native.unit.sums import Basis, orthonormal_basis, times


class WeightedLeastSquares:
    """Eq. (23), and ELL's variance components from its residuals. `weights` (n,) has mean 1."""

    def __init__(self, columns: np.ndarray, groups: Groups, weights: np.ndarray) -> None:
        self.instruments = columns * weights[:, None]
        self._columns, self._groups, self._weights = columns, groups, weights
        self._projection = self.instruments @ np.linalg.inv(columns.T @ self.instruments)

    def fit(
        self, responses: np.ndarray, *, clustered: bool
    ) -> tuple[np.ndarray, VarianceComponents, np.ndarray]:
        """Coefficients (B, p), components, and residuals about their cluster's mean (B, n).

        σ_v² is eq. (10), in which u_b. is a cluster's mean residual, u.. the weighted mean of those,
        and a one-unit cluster takes the pooled within-cluster variance as its τ². σ_e² is the weighted
        mean squared residual less σ_v²; where that is not positive the pooled variance stands in, and
        the fit is marked as not converged.
        """
        n, p = self._columns.shape
        groups, sizes = self._groups, self._groups.sizes
        coefficients = responses @ self._projection
        residuals = responses - coefficients @ self._columns.T
        means = groups.total(residuals) / sizes
        deviations = residuals - groups.spread(means)
        squares = groups.total(deviations**2)
        pooled = squares.sum(axis=-1) / (n - groups.count)
        mean_noise = np.where(sizes > 1, squares / (sizes * np.maximum(sizes - 1, 1)), pooled[:, None])
        share = groups.total(self._weights) / n
        spread = share * (1 - share)
        between = (means - (means @ share)[:, None]) ** 2 @ share
        group = np.maximum((between - mean_noise @ spread) / spread.sum(), 0.0)
        unit = residuals**2 @ self._weights / (n - p) - group
        components = VarianceComponents.one_level(
            clustered, group, np.where(unit > 0, unit, pooled), unit > 0
        )
        return coefficients, components, deviations


class EllRegression:
    """Eq. (8): β = (Σ X'W V⁻¹X)⁻¹ Σ X'W V⁻¹y, with V = σ_e²(diag(factors) + λ11') in each cluster."""

    def __init__(self, columns: np.ndarray, groups: Groups, weights: np.ndarray, factors: np.ndarray) -> None:
        self._groups = groups
        self._precision = 1 / factors
        self._size = groups.total(self._precision)
        self._weighted = columns * (weights * self._precision)[:, None]
        self._totals = groups.total(self._weighted, axis=0)
        self._means = groups.mean(columns, self._precision[:, None], axis=0)
        self._within = self._weighted.T @ (columns - groups.spread(self._means, axis=0))

    def coefficients(self, responses: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        """(B, p), for responses (B, n) and ratios λ (B,)."""
        means = self._groups.mean(responses, self._precision)
        between = self._totals.T / (1 + ratio[:, None, None] * self._size)
        right = (responses - self._groups.spread(means)) @ self._weighted + times(between, means)
        return np.linalg.solve(self._within + between @ self._means, right[..., None])[..., 0]

    def instruments(self, ratio: float) -> np.ndarray:
        """V⁻¹WX up to a factor."""
        shared = self._totals * (ratio / (1 + ratio * self._size))[:, None]
        return self._weighted - self._precision[:, None] * self._groups.spread(shared, axis=0)


def fit_heteroscedasticity(deviations: np.ndarray, design: np.ndarray) -> Heteroscedasticity:
    """Eq. (12): least squares of ln(e²/(A - e²)) on `design` (n, q), with A = 1.05 max e².

    A residual e of 0, as in a one-unit cluster, says nothing about the variance and is left out.
    """
    squares = deviations**2
    bound = 1.05 * float(squares.max())
    used = squares > 1e-24 * bound
    basis = variance_basis(design, used)
    coordinates, residuals = basis.split(np.log(squares[used] / (bound - squares[used]))[None])
    variance = float(np.sum(residuals**2) / (used.sum() - design.shape[1]))
    root = basis.to_coefficients
    return Heteroscedasticity(root @ coordinates[0], variance * root @ root.T, bound, variance)


def variance_basis(design: np.ndarray, used: np.ndarray) -> Basis:
    """The basis of a variance model's covariates in the `used` rows."""
    try:
        return orthonormal_basis(design[used])
    except InputError:
        raise InputError(
            f"The heteroscedasticity model has {design.shape[1]} columns, which the {used.sum()} units that "
            "share a cluster with another cannot tell apart. Remove one of its covariates."
        ) from None
