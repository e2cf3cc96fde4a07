"""Direct estimators of domain means and totals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysae_native.design.groups import divide, group_sum, over_group_total, spread
from pysae_native.design.influence import Influence
from pysae_native.design.replicate_weights import Deviations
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
    variance = np.where(np.sqrt(np.abs(variance)) <= 1e-14 * np.abs(estimate), 0.0, variance)
    variance = np.where(domains.enumerated & exact_if_enumerated, 0.0, variance)
    return DomainEstimate(estimate, np.where(unknown, np.nan, variance), influence)


def mean_scores(domains: Domains, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hájek means Σ w y / Σ w, and their (n,) scores w (y - mean) / Σ w."""
    share = over_group_total(domains.design.weights, domains.estimated_size, domains.domain)
    mean = domains.sum(share * y)
    # A second pass makes the mean of equal values exactly that value, and so their variance exactly zero.
    mean += domains.sum(share * (y - spread(mean, domains.domain)))
    return np.where(domains.sample_size > 0, mean, np.nan), share * (y - spread(mean, domains.domain))


def mean_influence(domains: Domains, y: np.ndarray) -> tuple[np.ndarray, Influence]:
    """Hájek means and the make-up of their errors."""
    mean, scores = mean_scores(domains, y)
    influence = Influence.of_mean(domains, scores)
    if domains.design.replicates is None:
        return mean, influence
    residuals = y - spread(mean, domains.domain)
    return mean, replace(influence, deviations=_ratio_deviations(domains, residuals, np.ones(len(y))))


def _ratio_deviations(domains: Domains, residuals: np.ndarray, x: np.ndarray) -> Deviations:
    """A replicate's ratio exceeds the full sample's R by Σ w (y - R x) / Σ w x."""
    replicates = domains.design.replicates
    assert replicates is not None
    return replicates.deviations(divide(*replicates.sums([residuals, x], domains.domain, domains.n_domains)))


def hajek_mean(domains: Domains, y: np.ndarray) -> DomainEstimate:
    mean, influence = mean_influence(domains, y)
    return settle(influence, mean)


def ratio_of_totals(domains: Domains, y: np.ndarray, x: np.ndarray) -> DomainEstimate:
    """R = Σ w y / Σ w x, with the scores w (y - R x) / Σ w x; NaN where the denominator is 0."""
    weights = domains.design.weights
    below = domains.sum(weights * x)
    ratio = divide(
        domains.sum(weights * y), np.where(np.abs(below) > 1e-13 * domains.sum(np.abs(weights * x)), below, 0)
    )
    residuals = y - spread(np.nan_to_num(ratio), domains.domain) * x
    scores = over_group_total(weights * residuals, below, domains.domain)
    # Only the units that enter the ratio say how many clusters it rests on.
    used = (x != 0) | (y != 0)
    inner = Domains(domains.design, np.where(used, domains.domain, -1), domains.n_domains)
    is_mean = bool((x[used] > 0).all())
    deviations = None if domains.design.replicates is None else _ratio_deviations(domains, residuals, x)
    influence = Influence(
        inner, scores, mean_weights=weights * x if is_mean else weights, deviations=deviations
    )
    return settle(influence, ratio)


def horvitz_thompson_total(domains: Domains, y: np.ndarray) -> DomainEstimate:
    """Σ w y over each domain (Hidiroglou, eq. 2.3); NaN for a domain with no sample."""
    scores = domains.design.weights * y
    total = np.where(domains.sample_size > 0, domains.sum(scores), np.nan)
    deviations = None if domains.design.replicates is None else domains.deviations(scores)
    return settle(Influence(domains, scores, deviations=deviations), total, centred=False)


def recomputed(
    influence: Influence, estimate: np.ndarray, statistic: Callable[[Domains], np.ndarray]
) -> Influence:
    """Under replicate weights, the influence with the deviations of a `statistic`; otherwise as it is."""
    domains, replicates = influence.domains, influence.domains.design.replicates
    if replicates is None:
        return influence
    errors = replicates.errors_of(lambda weights: statistic(domains.reweighted(weights)), estimate)
    return replace(influence, deviations=replicates.deviations(errors / influence.factor))


def effective_sample_size(domains: Domains) -> np.ndarray:
    """Kish's (Σ w)² / Σ w²."""
    return divide(domains.estimated_size**2, domains.sum(domains.design.weights**2), 0.0)


def known_size_synthetic(weighted: np.ndarray, stratum: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Domain means Σ_g N_dg m_g / N_d, with m_g the post-stratum's Horvitz-Thompson mean Σ w y / N_g.

    `weighted` is w y, (n,), and `counts` is (n_domains, n_strata).
    """
    means = divide(group_sum(weighted, stratum, counts.shape[1]), counts.sum(axis=0), 0.0)
    return divide(counts @ means, counts.sum(axis=1))
