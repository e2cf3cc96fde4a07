"""The sums from which variances within and between clusters can be pooled over domains.

In a domain the error of an estimate is about scale * Σ a r, with weights a that add up to 1 and values r:
the outcome for a mean, the residual for a regression estimator, the influence value for other indicators.
If r is a cluster's effect plus a unit's, with variances σc² and σe², then

    variance = scale² design_factor [σe² unit_weights (1 - unit_fraction)
                                     + σc² cluster_weights (1 - cluster_fraction)]

    E within_squares  = σe² within_freedom
    E between_squares = σe² between_unit + σc² between_cluster

The squares within clusters have the weights n a. Those between them are Σ over the clusters of (Σ a r)², as
in the design variance, so they show it too if units with large weights vary more. Strata are ignored.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pysae_native.design.groups import (
    cross_codes,
    divide,
    group_count,
    group_of,
    group_sum,
    over_group_total,
    spread,
)
from pysae_native.design.influence import Influence


@dataclass(frozen=True, eq=False)
class ComponentSums:
    """One entry for each estimate; NaN where there is no sample, or the indicator has no linear form.

    Without clusters each unit is a cluster of its own: only σc² + σe² can then be estimated, and only that
    sum is needed.
    """

    units: np.ndarray  # n
    clusters: np.ndarray  # m, at the first stage at which the cluster was drawn at random
    within_squares: np.ndarray
    within_freedom: np.ndarray  # n - m under equal weights
    between_squares: np.ndarray
    between_unit: np.ndarray  # (m - 1) / (m n) for equal clusters and weights
    between_cluster: np.ndarray  # (m - 1) / m² for the same
    unit_weights: np.ndarray  # Σ a²
    cluster_weights: np.ndarray  # Σ over the clusters of (Σ a)²
    unit_fraction: np.ndarray  # the sampling fractions that the design states; 0 if it states none
    cluster_fraction: np.ndarray
    scale: np.ndarray  # 1 for a mean, the domain's size for a total
    design_factor: np.ndarray  # the pooled effect of calibration, replicate weights or a random domain size

    @classmethod
    def interleaved(cls, parts: Sequence[ComponentSums]) -> ComponentSums:
        """The sums of several indicators, domain by domain."""
        return cls(*(np.column_stack([getattr(p, f.name) for p in parts]).ravel() for f in fields(cls)))


def component_sums(influence: Influence | None, variance: np.ndarray) -> ComponentSums:
    """The sums of one indicator, whose (n_domains,) design variances are `variance`."""
    if influence is None or influence.scores is None:
        return ComponentSums(*np.full((len(fields(ComponentSums)), len(variance)), np.nan))
    design, count = influence.domains.design, len(variance)
    weights = design.weights if influence.mean_weights is None else influence.mean_weights
    domain = np.where(weights != 0, influence.domains.domain, -1)
    total, n = group_sum(weights, domain, count), group_count(domain, count).astype(float)
    extent = total if influence.mean_weights is None else np.ones(count)
    a = over_group_total(weights, total, domain)
    r = divide(influence.scores, a * spread(extent, domain), 0.0)
    r = r - spread(group_sum(a * r, domain, count), domain)

    cluster, cluster_fraction, unit_fraction = _random_clusters(influence)
    cell, n_cells = cross_codes(domain, cluster)
    owner = group_of(cell, n_cells, domain)
    # Calibrated weights can be negative, and a sum of squares must not be.
    size, square = group_sum(np.abs(a), cell, n_cells), group_sum(a * a, cell, n_cells)
    cell_mean = divide(group_sum(np.abs(a) * r, cell, n_cells), size, 0.0)

    def by_domain(values: np.ndarray) -> np.ndarray:
        return group_sum(values, owner, count)

    unit_weights, cluster_weights = by_domain(square), by_domain(group_sum(a, cell, n_cells) ** 2)
    own_share, m = by_domain(divide(square, size, 0.0)), group_count(owner, count).astype(float)
    fractions = [
        divide(group_sum(a * a * f, domain, count), unit_weights) for f in (unit_fraction, cluster_fraction)
    ]
    scale = extent * influence.factor

    # A cluster's total loses a part of its own variance to the domain's mean, and gains some from the others.
    between, kept = by_domain((size * cell_mean) ** 2), 1 - 2 * size + spread(cluster_weights, owner)

    factor = 1.0
    if design.calibrated is not None or influence.mean_weights is None or influence.deviations is not None:
        # The design's variance is compared with the simple formula on the same values. In a small domain both
        # are too small by the same factor, which then cancels.
        plain = between * (1 - fractions[1]) * scale**2
        if influence.domains.fills_its_strata:
            plain = plain * divide(m, m - 1, 0.0)
        pooling = np.where(
            np.isfinite(variance) & (plain > 0), divide(m - 1, cluster_weights * scale**2), 0.0
        )
        factor = float(divide(np.nansum(pooling * variance), np.nansum(pooling * plain), 1.0))

    sums = (
        n,
        m,
        np.where(n > m, n * group_sum(np.abs(a) * (r - cell_mean[cell]) ** 2, domain, count), 0.0),
        np.where(n > m, n * (by_domain(size) - own_share), 0.0),
        np.where(m > 1, between, 0.0),
        np.where(m > 1, np.maximum(by_domain(square * kept), 0), 0.0),
        np.where(m > 1, np.maximum(by_domain(size**2 * kept), 0), 0.0),
        unit_weights,
        cluster_weights,
        *fractions,
        scale,
        np.full(count, factor),
    )
    return ComponentSums(*(np.where(n > 0, values, np.nan) for values in sums))


def _random_clusters(influence: Influence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's first cluster that was not taken with certainty, its fraction, and that of all stages."""
    stages = influence.domains.design.stages
    n = len(influence.domains.domain)
    cluster, fraction, reach, settled = np.arange(n), np.ones(n), np.ones(n), np.zeros(n, dtype=bool)
    for depth, stage in enumerate(stages, start=1):
        share = stage.share[stage.stratum[stage.cluster]]
        drawn = ~settled & (share > 0)
        cluster = np.where(drawn, depth * n + stage.cluster, cluster)
        fraction = np.where(drawn, 1 - share, fraction)
        reach, settled = reach - share, settled | drawn
    if len(stages[-1].stratum) < n:
        # The design does not say which share of a cluster's units was taken; the weights do.
        reach = np.minimum(reach, divide(1.0, np.abs(influence.domains.design.weights), 0.0))
    return cluster, fraction, np.maximum(reach, 0)
