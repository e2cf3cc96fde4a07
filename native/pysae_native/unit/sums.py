"""Per-group sums: all that a fit needs from the data. Responses come in batches, one per row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysae_native.errors import InputError
from pysae_native.unit.groups import Groups

# The basis is orthonormal, so its cross-products have eigenvalues of order 1; below this one is rounding.
_NULL_EIGENVALUE = 1e-12
_MOST_PRODUCTS = 1 << 18


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal columns that span the design: columns = design @ to_coefficients.

    Fits work on these and on least-squares residuals, which makes them
    indifferent to the units and origins of the response and the covariates.
    """

    columns: np.ndarray  # (n, p)
    to_coefficients: np.ndarray  # (p, p)
    log_determinant: float  # ln |X'X|

    def split(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least-squares coordinates (B, p) and residuals (B, n)."""
        coordinates = responses @ self.columns
        fitted = coordinates @ self.columns.T
        return coordinates, np.subtract(responses, fitted, out=fitted)


def orthonormal_basis(design: np.ndarray) -> Basis:
    n, p = design.shape
    centring, centred = np.eye(p), design
    constant = np.flatnonzero((np.ptp(design, axis=0) == 0) & (design[0] != 0))
    if constant.size:
        means = design.mean(axis=0)
        means[constant[0]] = 0
        centred = design - means
        centring[constant[0]] -= means / design[0, constant[0]]
    columns, triangle = np.linalg.qr(centred)
    pivots = np.abs(np.diag(triangle))
    if n <= p or np.any(pivots <= 1e-11 * np.linalg.norm(centred, axis=0)):
        raise InputError(
            f"The {p} columns of the model are not linearly independent, or leave no residual, "
            f"in {n} sample rows. Remove a covariate."
        )
    return Basis(columns, centring @ np.linalg.inv(triangle), 2 * float(np.log(pivots).sum()))


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted group means and cross-products about them, for G groups and B responses.

    The first three fields may also carry a leading axis of length B.
    """

    size: np.ndarray  # (G,) sum of the weights
    design_means: np.ndarray  # (G, p)
    within_design: np.ndarray  # (p, p)
    response_means: np.ndarray  # (B, G)
    within_cross: np.ndarray  # (B, p)
    within_square: np.ndarray  # (B,)

    def residual_means(self, coefficients: np.ndarray) -> np.ndarray:
        """(B, G) group means of y - x'β, for coefficients (B, p)."""
        return self.response_means - times(self.design_means, coefficients)

    def within_residual(self, coefficients: np.ndarray) -> np.ndarray:
        """(B,) sum of squares of y - x'β about its group means."""
        slope = times(self.within_design, coefficients) - 2 * self.within_cross
        return self.within_square + np.sum(coefficients * slope, axis=-1)

    def between_design(self, weights: np.ndarray) -> np.ndarray:
        """(B, p, p) sum over the groups of weight·x x', for their design means x and weights (B, G)."""
        means, p = self.design_means, self.design_means.shape[-1]
        if means.ndim == 2 and len(weights) > 1 and means.size * p <= _MOST_PRODUCTS:
            return (weights @ self._design_products).reshape(-1, p, p)
        return np.swapaxes(means * weights[..., None], -1, -2) @ means

    @cached_property
    def _design_products(self) -> np.ndarray:
        """x x' of each group, (G, p²). With it, one matrix product serves all responses."""
        return (self.design_means[:, :, None] * self.design_means[:, None, :]).reshape(self.size.size, -1)

    def merge(self, precision: np.ndarray, parents: Groups) -> Sums:
        """Sums for larger groups, in which each present group's mean has weight `precision` (B or 1, G)."""
        design_means = parents.mean(self.design_means[None], precision[..., None], axis=-2)
        response_means = parents.mean(self.response_means, precision)
        design = self.design_means - parents.spread(design_means, axis=-2)
        response = self.response_means - parents.spread(response_means)
        weighted = np.swapaxes(design * precision[..., None], -1, -2)
        return Sums(
            size=parents.total(precision),
            design_means=design_means,
            within_design=self.within_design + weighted @ design,
            response_means=response_means,
            within_cross=self.within_cross + times(weighted, response),
            within_square=self.within_square + np.sum(precision * response**2, axis=-1),
        )


class GroupedDesign:
    """The covariates' share of the sums, computed once and used for every response.

    A unit's weight is its survey weight over its variance factor k. `noise` is
    the variance of a group's weighted mean error over σ_e²: You and Rao's δ².
    """

    def __init__(self, columns: np.ndarray, groups: Groups, weights: np.ndarray, factors: np.ndarray) -> None:
        self.groups = groups
        self.factors = factors
        self.weights = weights / factors
        self.size = groups.total(self.weights)
        self.noise = groups.total(self.weights**2 * factors) / self.size**2
        self.means = groups.mean(columns, self.weights[:, None], axis=0)
        centred = columns - groups.spread(self.means, axis=0)
        self.weighted_centred = centred * self.weights[:, None]
        self.within = self.weighted_centred.T @ centred

    def reduce(self, responses: np.ndarray) -> Sums:
        """The sums of `responses` (B, n)."""
        means = self.groups.mean(responses, self.weights)
        centred = responses - self.groups.spread(means)
        cross = centred @ self.weighted_centred
        square = np.square(centred, out=centred) @ self.weights
        return Sums(self.size, self.means, self.within, means, cross, square)

    def inverse_root(self, cross_products: np.ndarray) -> np.ndarray:
        """(p, rank) matrix F such that FF' is the pseudo-inverse of weighted cross-products of the basis."""
        values, vectors = np.linalg.eigh(cross_products)
        keep = values > _NULL_EIGENVALUE * self.weights.mean()
        return vectors[:, keep] / np.sqrt(values[keep])

    def residual_degrees(self) -> int:
        """Degrees of freedom left by the covariates and a fixed effect per group.

        Covariates that are constant inside every group, such as the intercept, take none.
        """
        return self.weights.size - self.groups.count - self.inverse_root(self.within).shape[1]


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Products of (a, b) or (B, a, b) matrices with (B, b) vectors, as (B, a)."""
    if matrices.ndim == 2 or len(matrices) == 1:
        return vectors @ matrices.reshape(matrices.shape[-2:]).T
    return (matrices @ vectors[..., None])[..., 0]
