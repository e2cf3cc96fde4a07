"""Design effects, and intervals for proportions that hold in small domains."""

from __future__ import annotations

import numpy as np
from scipy.special import betaincinv

from pysae_native.design.groups import divide, group_count, group_sum, spread
from pysae_native.design.influence import Influence
from pysae_native.replicates.intervals import critical_value


def simple_variance(influence: Influence | None, count: int) -> np.ndarray:
    """The variance under simple random sampling, with replacement, of as many units as the domain has."""
    if influence is None or influence.scores is None:
        return np.full(count, np.nan)
    domains = influence.domains
    weights, n = domains.design.weights, domains.sample_size
    values = divide(influence.scores, weights, 0.0)
    values = values - spread(
        divide(domains.sum(influence.scores), domains.estimated_size, 0.0), domains.domain
    )
    squares = domains.estimated_size * domains.sum(weights * values**2)
    return divide(np.where(squares > 0, squares, np.nan), np.maximum(n - 1, 0)) * influence.factor**2


def korn_graubard(
    proportion: np.ndarray, variance: np.ndarray, influence: Influence, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval on an effective sample size (Korn and Graubard 1998).

    That size is p (1 - p) / variance, times (t(n - 1) / t(degrees of freedom))², and at most n. Where the
    sample shows no variance, as at 0 and 1, Kish's size stands in for the first factor.
    """
    domains = influence.domains
    weights = domains.design.weights if influence.mean_weights is None else influence.mean_weights
    domain, count = np.where(weights != 0, domains.domain, -1), domains.n_domains
    n, p = group_count(domain, count), np.clip(proportion, 0, 1)
    kish = divide(group_sum(weights, domain, count) ** 2, group_sum(weights**2, domain, count))
    size = np.where((variance > 0) & (p > 0) & (p < 1), divide(p * (1 - p), variance), kish)
    simple, clustered = (
        critical_value(df, confidence) for df in (np.maximum(n - 1, 1), domains.degrees_of_freedom)
    )
    size = np.where(np.isnan(variance), np.nan, np.minimum(size * (simple / clustered) ** 2, n))
    tail, cases, others = (1 - confidence) / 2, size * p, size * (1 - p)
    lower = np.where(cases == 0, 0.0, betaincinv(cases, others + 1, tail))
    return lower, np.where(others == 0, 1.0, betaincinv(cases + 1, others, 1 - tail))
