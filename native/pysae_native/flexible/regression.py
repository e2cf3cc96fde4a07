"""One Gibbs sweep of a linear mixed model whose units have known precisions.

    response_i = θ'terms_i + u_d + (tilt · u_d + b_d) · index_i + v_c + noise_i

The area effects u are Student's t, and the area slopes b and cluster effects v are normal. The coefficients
θ and each standard deviation are drawn with the effects integrated out, so the chain mixes as well when an
effect is nearly absent as when it is large. The flexible model uses three such regressions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from pysae_native.unit.groups import Groups

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The degrees of freedom of the area effects. A few areas may then lie far from the rest.
AREA_FREEDOM = 4.0
_CANDIDATES = 7


@dataclass(frozen=True, eq=False)
class RegressionState:
    """The state of a regression, or with a first axis over draws, its posterior. Absent parts are empty."""

    coefficients: np.ndarray
    area: np.ndarray
    slope: np.ndarray  # tilt · u + b
    cluster: np.ndarray
    spreads: np.ndarray  # the scales of u, b and v, and the tilt


@dataclass(frozen=True, eq=False)
class Nesting:
    """Units in clusters in areas. A cluster's weight is a power on its whole likelihood."""

    areas: Groups
    clusters: Groups | None = None
    parents: Groups | None = None  # clusters by area
    cluster_weights: np.ndarray | None = None


class MixedRegression:
    """`terms` is (k, n). Terms with the same number in `family` share a prior, and -1 leaves a term free.

    `priors` are the scales of the half-t priors on the standard deviations of a family, u, b and v.
    """

    def __init__(
        self,
        terms: np.ndarray,
        family: np.ndarray,
        nesting: Nesting,
        priors: tuple[float, float, float, float],
        index: np.ndarray | None = None,
    ) -> None:
        # One table, whose first term is 1, gives all cross products at once. It ends in index and response.
        slanted = np.zeros(terms.shape[1]) if index is None else index
        self._table = np.ascontiguousarray(np.vstack([terms, slanted, terms[0]]).T)
        self.terms, self._weighted = self._table.T[:-2], np.empty_like(self._table)
        self._by_group = _adder(nesting.clusters or nesting.areas)
        self._by_area = _adder(nesting.areas)
        self._nesting, self._index, self._priors = nesting, index, priors
        self._held = np.flatnonzero(family >= 0)
        self._family = family[self._held]
        self._family_sizes = np.bincount(self._family)
        self._family_variance = np.full(self._family_sizes.size, priors[0] ** 2)
        self._stretch = np.ones(nesting.areas.count)  # of each area's variance: Student's t as a mixture
        self.prior_share = np.ones(nesting.areas.count)  # the prior's part in each area effect's precision
        none = np.empty(0)
        spreads = np.array([priors[1], priors[2], priors[3], 0.0]) / 3
        self.state = RegressionState(np.zeros(len(terms)), np.zeros(nesting.areas.count), none, none, spreads)

    def sweep(self, response: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a new `state`, and return its fitted values."""
        areas, clusters, parents = self._nesting.areas, self._nesting.clusters, self._nesting.parents
        area_sd, slope_sd, cluster_sd, tilt = self.state.spreads
        table, index = self._table, self._index
        table[:, -1] = response
        weighted = np.multiply(table, np.sqrt(precision)[:, None], out=self._weighted)
        products = weighted.T @ weighted

        # Sums by area of each term, and of its product with the index, less the clusters' part.
        sums = _sums(self._by_group, precision, table)
        slope_sums = None if index is None else _sums(self._by_area, precision * index, table)
        area_sums = sums
        if parents is not None:
            cluster_weights = self._nesting.cluster_weights
            shrunk = sums / (sums[0] + cluster_weights / cluster_sd**2)
            products -= shrunk @ sums.T
            area_sums = parents.total(sums - shrunk * sums[0])
            if slope_sums is not None:
                slope_sums = slope_sums - parents.total(shrunk * sums[-2])
        own = area_sums[0]
        if slope_sums is not None:
            slope_precision = slope_sums[-2] + 1 / slope_sd**2
            products -= (slope_sums / slope_precision) @ slope_sums.T
            cross = slope_sums[0] + tilt * slope_sums[-2]
            area_sums = area_sums + tilt * slope_sums - slope_sums * (cross / slope_precision)
            own = area_sums[0] + tilt * area_sums[-2]
        products -= (area_sums / (own + 1 / (area_sd**2 * self._stretch))) @ area_sums.T

        coefficients = self._coefficients(products, rng)
        residual = np.concatenate([-coefficients, [0.0, 1.0]])
        score, root = residual @ area_sums, np.sqrt(self._stretch)
        area_sd = draw_spread(area_sd, score * root, own * self._stretch, self._priors[1], rng)
        area = _normal(score, own + 1 / (area_sd**2 * self._stretch), rng)
        self.prior_share = 1 / (1 + own * area_sd**2 * self._stretch)
        gammas = 2 * rng.standard_gamma((AREA_FREEDOM + 1) / 2, area.size)
        self._stretch = (AREA_FREEDOM + (area / area_sd) ** 2) / gammas
        fitted = coefficients @ self.terms + areas.spread(area)

        slope = cluster = np.empty(0)
        if slope_sums is not None:
            score, own = residual @ slope_sums - area * slope_sums[0], slope_sums[-2]
            slope_sd = draw_spread(slope_sd, score - own * tilt * area, own, self._priors[2], rng)
            kept = area / (1 + own * slope_sd**2)
            tilt = _normal(kept @ score, kept @ (area * own) + (self._priors[1] / self._priors[2]) ** 2, rng)
            slope = tilt * area + _normal(score - own * tilt * area, own + 1 / slope_sd**2, rng)
            fitted += areas.spread(slope) * index
        if clusters is not None:
            assert cluster_weights is not None
            score, own = (
                clusters.total(precision * (response - fitted)) / cluster_weights,
                sums[0] / cluster_weights,
            )
            cluster_sd = draw_spread(cluster_sd, score, own, self._priors[3], rng, cluster_weights)
            cluster = _normal(score, own + 1 / cluster_sd**2, rng)
            fitted += clusters.spread(cluster)
        self.state = RegressionState(
            coefficients, area, slope, cluster, np.array([area_sd, slope_sd, cluster_sd, tilt])
        )
        return fitted

    def _coefficients(self, products: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw θ, and then its families' variances under half-Cauchy priors (Makalic and Schmidt, 2016)."""
        k = len(self.terms)
        prior = np.full(k, 1e-4)
        prior[self._held] = 1 / self._family_variance[self._family]
        root, failed = dpotrf(products[:k, :k] + np.diag(prior), lower=1)
        if failed:
            raise np.linalg.LinAlgError("the coefficients have no proper posterior")
        half = dtrtrs(root, products[:k, -1], lower=1)[0] + rng.standard_normal(k)
        coefficients: np.ndarray = dtrtrs(root, half, lower=1, trans=1)[0]
        if self._held.size:
            count = self._family_sizes.size
            rate = rng.standard_exponential(count) / (1 / self._priors[0] ** 2 + 1 / self._family_variance)
            rate += np.bincount(self._family, coefficients[self._held] ** 2) / 2
            self._family_variance = rate / rng.standard_gamma((self._family_sizes + 1) / 2) + 1e-8
        return coefficients


def _adder(groups: Groups) -> csr_array:
    """A matrix with one row for each group, and an entry for each of its units."""
    from scipy.sparse import csr_array

    units = np.arange(groups.codes.size)
    return csr_array((np.ones(units.size), (groups.codes, units)))


def _sums(adder: csr_array, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The weighted sums of the table's columns, (n_columns, n_groups)."""
    weights.take(adder.indices, out=adder.data, mode="clip")
    return np.ascontiguousarray((adder @ table).T)


def draw_spread(
    sd: float,
    score: np.ndarray,
    precision: np.ndarray,
    prior: float,
    rng: np.random.Generator,
    weights: np.ndarray | None = None,
) -> float:
    """A step for the standard deviation of normal effects, of which the data say score / precision.

    The present value takes a random place in a short grid, and one point of the grid is drawn by its
    posterior. That leaves the posterior as it is. The prior is half-t on 3 degrees, of scale `prior`.
    """
    step, place, chance = rng.random(3)
    candidates = sd * np.exp(0.04 * 12**step * (np.arange(_CANDIDATES) - int(place * _CANDIDATES)))
    variance = candidates * candidates
    ratio = 1 + variance[:, None] * precision
    each = variance[:, None] * (score * score) / ratio - np.log(ratio)
    posterior = 0.5 * (each.sum(axis=1) if weights is None else each @ weights)
    posterior += np.log(candidates / (3 + variance / prior**2) ** 2)
    cumulative = np.exp(posterior - posterior.max()).cumsum()
    return float(candidates[cumulative.searchsorted(chance * cumulative[-1])])


def _normal(score: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (score + rng.standard_normal(np.shape(score)) * np.sqrt(precision)) / precision
