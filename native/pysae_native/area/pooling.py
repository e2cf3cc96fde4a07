"""Sampling variances from variance components that are pooled over the areas.

An area with one or two clusters says next to nothing about its own variance. All areas together give the
variances within and between clusters, σe² and σc², and the area's own weights a then give

    pooled = σe² Σ a² + σc² Σ over its clusters (Σ a)²

The true variance is that times a factor of the area, which is scaled inverse chi-squared. The area's own sums
of squares update the factor as far as their degrees of freedom allow (You and Chapman 2006). The law of the
factors is fitted to all areas by maximum likelihood (Smyth 2004).

A variance must not follow its own estimate. With skewed values, a sample that missed the largest ones has
both a low mean and a low variance, and trusting it pulls every estimate down, by a fifth on real incomes.
Weights that depend on the outcome do the same. So each departure from the pool fades as its correlation with
the estimates grows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysae_native.design.components import ComponentSums
from pysae_native.design.groups import divide

# The candidates for the prior's degrees of freedom. At 4 or fewer, its variance would be infinite.
_PRIOR_FREEDOM = np.geomspace(5, 320, 13)
# A departure that is this strongly correlated with the estimates is not used at all.
_FOLLOWS = 0.4
# If sampling error is less than this share of the estimates' variance, the correlation counts for less.
_NOISY = 0.25


@dataclass(frozen=True, eq=False)
class AreaSquares:
    """What each sampled area's units say of the variances. See `ComponentSums` for the weights and fractions.

    E within = σe² within_unit, and E between = σe² between_unit + σc² between_cluster. `multiplier` takes a
    variance from the scale of the units' values to that of the `estimate`.
    """

    estimate: np.ndarray
    units: np.ndarray
    clusters: np.ndarray
    within: np.ndarray
    within_unit: np.ndarray
    within_freedom: np.ndarray
    between: np.ndarray
    between_unit: np.ndarray
    between_cluster: np.ndarray
    between_freedom: np.ndarray
    unit_weights: np.ndarray
    cluster_weights: np.ndarray
    unit_fraction: np.ndarray
    cluster_fraction: np.ndarray
    multiplier: np.ndarray

    @classmethod
    def of_survey(cls, sums: ComponentSums, estimate: np.ndarray, rows: np.ndarray) -> AreaSquares:
        """Unequal weights lower the degrees of freedom, as they lower Kish's effective size."""
        within = (sums.units - sums.clusters) / (sums.units * sums.unit_weights)
        between = np.where(sums.clusters > 1, np.maximum(1 / sums.cluster_weights - 1, 1e-3), 0.0)
        columns = (
            *(estimate, sums.units, sums.clusters),
            *(sums.within_squares, sums.within_freedom, within),
            *(sums.between_squares, sums.between_unit, sums.between_cluster, between),
            *(sums.unit_weights, sums.cluster_weights, sums.unit_fraction, sums.cluster_fraction),
            sums.scale**2 * sums.design_factor,
        )
        return cls(*(values[rows] for values in columns))

    @classmethod
    def of_table(cls, estimate: np.ndarray, variance: np.ndarray, size: np.ndarray) -> AreaSquares:
        """From estimated variances and sample sizes, taken as those of simple random samples."""
        known, zero = np.isfinite(variance) & (size > 1), np.zeros(size.size)
        own = np.where(known, variance, 0.0), known / size, known / size, known * (size - 1)
        return cls(estimate, size, size, zero, zero, zero, *own, 1 / size, 1 / size, zero, zero, zero + 1)

    @property
    def freedom(self) -> np.ndarray:
        return self.within_freedom + self.between_freedom

    @property
    def varies(self) -> bool:
        """Whether any area has units that differ."""
        return bool(self.within.any() or self.between.any())

    def on_log_scale(self) -> AreaSquares:
        """The squares relative to the estimates, which are those of their logarithms to first order."""
        level = self.estimate**2
        return replace(
            self, estimate=np.log(self.estimate), within=self.within / level, between=self.between / level
        )


@dataclass(frozen=True, eq=False)
class Pool:
    """The components `unit` and `cluster`, and each area's `factor` on them, with its `freedom`."""

    squares: AreaSquares
    unit: float
    cluster: float
    factor: np.ndarray
    freedom: np.ndarray

    def variance(self, *, corrected: bool = False) -> np.ndarray:
        """Each area's sampling variance; `corrected` for the sampling fractions that the design states."""
        s = self.squares
        unit = self.unit * s.unit_weights * (1 - corrected * s.unit_fraction)
        cluster = self.cluster * s.cluster_weights * (1 - corrected * s.cluster_fraction)
        return s.multiplier * self.factor * (unit + cluster)

    def own_ratio(self) -> np.ndarray:
        """The area's own estimate of its factor; 1 if it has no degrees of freedom."""
        s = self.squares
        within = s.within_freedom * divide(s.within, self.unit * s.within_unit, 1.0)
        expected = self.unit * s.between_unit + self.cluster * s.between_cluster
        return divide(within + s.between_freedom * divide(s.between, expected, 1.0), s.freedom, 1.0)


def common_pool(squares: AreaSquares) -> Pool:
    """Moment estimates of the components, with the factor 1 in every area."""
    s = squares
    within = float(divide(s.within.sum(), s.within_unit.sum(), 0.0))
    say = divide(s.between_freedom, s.between_unit + s.between_cluster, 0.0)
    excess = say @ s.between - within * (say @ s.between_unit)
    cluster = max(float(divide(excess, say @ s.between_cluster, 0.0)), 0.0)
    unit, cluster = (within, cluster) if s.within_unit.any() else (cluster, 0.0)
    if unit > 0 or cluster > 0:
        variance = unit * s.unit_weights + cluster * s.cluster_weights
        effect = variance / (unit / s.units + cluster / s.clusters)
        trust = _trust(np.log(effect), s.estimate, s.multiplier * variance)
        s = replace(s, multiplier=s.multiplier * (trust + (1 - trust) * effect.mean() / effect))
    return Pool(s, unit, cluster, np.ones(s.within.size), np.full(s.within.size, np.inf))


def _trust(departure: np.ndarray, estimate: np.ndarray, variance: np.ndarray) -> float:
    """From 1, for departures that are uncorrelated with the estimates, to 0.

    Where the estimates are precise, a departure that follows them follows the true values. That does no harm.
    """
    if min(np.ptp(departure), np.ptp(estimate) / max(np.abs(estimate).max(), 1e-300)) < 1e-9:
        return 1.0
    signal = (np.ptp(np.quantile(estimate, [0.25, 0.75])) / 1.349) ** 2
    noisy = variance.mean() / max(_NOISY * signal, variance.mean())
    return max(1 - float(noisy * np.corrcoef(departure, estimate)[0, 1] / _FOLLOWS) ** 2, 0.0)


def moderated_pool(squares: AreaSquares) -> Pool:
    """The components, and each area's departure from them as far as it can be trusted."""
    common = common_pool(squares)
    pool, everything = _with_factors(common), squares.freedom.sum() + _PRIOR_FREEDOM[0]
    trust = _trust(np.log(pool.factor), squares.estimate, common.variance())
    freedom = 1 / (trust / pool.freedom + (1 - trust) / everything)
    return replace(pool, factor=1 + trust * (pool.factor - 1), freedom=freedom)


def _with_factors(pool: Pool) -> Pool:
    own, freedom = pool.own_ratio(), pool.squares.freedom
    prior = np.minimum(_PRIOR_FREEDOM, max(freedom.sum(), _PRIOR_FREEDOM[0]))[:, None]
    scale = np.ones(prior.shape)
    for _ in range(100):
        precision = (prior + freedom) / (prior * scale + freedom * own)
        change = (precision * freedom * own).sum(axis=1, keepdims=True) / freedom.sum()
        scale = np.maximum(scale * change, 1e-12)
        if np.abs(change - 1).max() < 1e-4:
            break
    total = prior * scale + freedom * own
    terms = prior * np.log(prior * scale) - (prior + freedom) * np.log(total)
    best = (
        (terms / 2 + scipy.special.gammaln((prior + freedom) / 2) - scipy.special.gammaln(prior / 2))
        .sum(axis=1)
        .argmax()
    )
    return replace(pool, factor=total[best] / (prior[best] + freedom), freedom=prior[best] + freedom)


def effective_size(
    pools: Sequence[Pool], direct: np.ndarray, *, corrected: bool, rates: bool = False
) -> np.ndarray:
    """The size of a simple random sample that is as precise, for (n_areas, categories) shares or `rates`."""
    level = unit_level(pools, direct, rates=rates)
    variance = np.sum([pool.variance(corrected=corrected) for pool in pools], axis=0)
    return level / (variance + 1e-12 * level)


def unit_level(pools: Sequence[Pool], direct: np.ndarray, *, rates: bool = False) -> float:
    """The variance of one unit under the binomial or the Poisson law, averaged as the components are.

    It is one number for all areas, so an effective size does not depend on its area's own estimate.
    """
    own = np.column_stack([pool.own_ratio() * pool.variance() for pool in pools])
    unbiased = direct if rates else direct * (1 - direct) + own
    return float(np.average(unbiased.sum(axis=1), weights=pools[0].squares.freedom))


def population_variance(pool: Pool, size: np.ndarray, clusters_per_unit: float) -> np.ndarray:
    """How far the mean of an area's `size` units varies round the model's mean, for the factor 1."""
    clusters = np.clip(size * clusters_per_unit, 1, np.maximum(size, 1))
    return pool.unit / size + pool.cluster / clusters
