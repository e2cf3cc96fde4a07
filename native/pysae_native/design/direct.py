"""Direct estimators of domain means and totals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.design.groups import divide, group_sum, spread
from pysae_native.design.influence import Influence
from pysae_native.design.variance import Domains


@dataclass(frozen=True, eq=False)
class DomainEstimate:
    """(n_domains,) estimates and design variances; NaN where the sample cannot give one."""

    estimate: np.ndarray
    variance: np.ndarray
    influence: Influence | None = None

    def times(self, factor: np.ndarray) -> DomainEstimate:
        influence = None if self.influence is None else self.influence.times(factor)
        return DomainEstimate(self.estimate * factor, self.variance * factor**2, influence)


def settle(
    influence: Influence,
    estimate: np.ndarray,
    variance: np.ndarray | None = None,
    *,
    centred: bool = True,
    exact_if_enumerated: bool = True,
) -> DomainEstimate:
    """Withhold the variances that the sample cannot support, and turn rounding error into exact zeros.

    The variance is by default that of the `influence`. `centred` says that its scores sum to zero in each
    domain, so one cluster shows nothing.
    """
    domains = influence.domains
    if variance is None:
        variance = influence.variance()
    unknown = (domains.sample_size == 0) | np.isnan(estimate) | (domains.one_cluster & centred)
    variance = np.where(np.sqrt(variance) <= 1e-14 * np.abs(estimate), 0.0, variance)
    variance = np.where(domains.enumerated & exact_if_enumerated, 0.0, variance)
    return DomainEstimate(estimate, np.where(unknown, np.nan, variance), influence)


def mean_scores(domains: Domains, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hájek means Σ w y / Σ w, and their (n,) scores w (y - mean) / Σ w."""
    share = domains.design.weights * spread(divide(np.ones(1), domains.estimated_size, 0.0), domains.domain)
    mean = domains.sum(share * y)
    # A second pass makes the mean of equal values exactly that value, and so their variance exactly zero.
    mean += domains.sum(share * (y - spread(mean, domains.domain)))
    return np.where(domains.sample_size > 0, mean, np.nan), share * (y - spread(mean, domains.domain))


def hajek_mean(domains: Domains, y: np.ndarray) -> DomainEstimate:
    mean, scores = mean_scores(domains, y)
    return settle(Influence.of_mean(domains, scores), mean)


def horvitz_thompson_total(domains: Domains, y: np.ndarray) -> DomainEstimate:
    """Σ w y over each domain (Hidiroglou, eq. 2.3); NaN for a domain with no sample."""
    scores = domains.design.weights * y
    total = np.where(domains.sample_size > 0, domains.sum(scores), np.nan)
    return settle(Influence(domains, scores), total, centred=False)


def effective_sample_size(domains: Domains) -> np.ndarray:
    """Kish's (Σ w)² / Σ w²."""
    return divide(domains.estimated_size**2, domains.sum(domains.design.weights**2), 0.0)


def known_size_synthetic(weighted: np.ndarray, stratum: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Domain means Σ_g N_dg m_g / N_d, with m_g the post-stratum's Horvitz-Thompson mean Σ w y / N_g.

    `weighted` is w y, (n,), and `counts` is (n_domains, n_strata).
    """
    means = divide(group_sum(weighted, stratum, counts.shape[1]), counts.sum(axis=0), 0.0)
    return divide(counts @ means, counts.sum(axis=1))
