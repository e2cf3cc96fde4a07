"""Direct estimates of poverty and inequality indicators, with design variances.

The estimates are those of `pysae_native.indicators`. A linearised variance is that of the domain mean of the
indicator's influence values (Deville 1999), with m the mean, r = y / m and z the poverty line:

    poverty indicators  [y < z] (1 - y / z)^a
    gini                E|y - Y| / m - gini r
    theil               r ln r - (theil + 1) r
    mean_log_deviation  r - ln r
    quintile_share      ((y - Q80) [y > Q80] - share (y - Q20) [y <= Q20]) / E(Y [Y <= Q20])
    quantile Q          -[y <= Q] / density, the density from Woodruff's (1952) 95% interval
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from pysae_native.design.bootstrap import repeated_rows, rescaled_weights
from pysae_native.design.direct import DomainEstimate, mean_influence, mean_scores, settle
from pysae_native.design.influence import Influence
from pysae_native.design.quantiles import DomainDistribution, quantile_level
from pysae_native.design.replicate_weights import Deviations
from pysae_native.design.sample import Design, Shared
from pysae_native.design.variance import Domains
from pysae_native.indicators.definitions import LINEAR, NAMES, POVERTY, Indicator, linear_terms
from pysae_native.indicators.evaluation import evaluate, weighted_median
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.replicates.tally import tally

#: A bootstrap keeps its replicates, for covariances, while they number at most this many values.
MOST_KEPT = 25_000_000


@dataclass(frozen=True, eq=False)
class Line:
    """A poverty line: known (a number, or one per unit), or `share` of the whole sample's median."""

    value: float | np.ndarray | None = None
    share: float | None = None
    among: np.ndarray | None = None  # (n,) the units of that median, if they are not those of the domains

    def at(self, rows: np.ndarray) -> Line:
        value = self.value[rows] if isinstance(self.value, np.ndarray) else self.value
        return Line(value, self.share, None if self.among is None else self.among[rows])

    def units(self, domain: np.ndarray) -> np.ndarray:
        return domain >= 0 if self.among is None else self.among

    def of(self, y: np.ndarray, weights: np.ndarray) -> float | np.ndarray | None:
        return self.value if self.share is None else self.share * weighted_median(y, weights)


def point_estimates(
    y: np.ndarray,
    weights: np.ndarray,
    domain: np.ndarray,
    n_domains: int,
    indicators: Sequence[Indicator],
    line: Line,
) -> np.ndarray:
    """(n_domains, n_indicators) estimates. Units of domain -1 are left out."""
    threshold = line.value if line.share is None else line.of(y, weights * line.units(domain))
    weights = np.where(domain >= 0, weights, 0.0)
    levels = {j: quantile_level(item) for j, item in enumerate(indicators) if not item.among(NAMES)}
    levels = {j: level for j, level in levels.items() if level is not None}
    found = np.empty((n_domains, len(indicators)))
    if common := [j for j in range(len(indicators)) if j not in levels]:
        found[:, common] = evaluate(
            y,
            domain,
            n_domains,
            [indicators[j] for j in common],
            weights=weights,
            threshold=threshold,
        )
    if levels:
        domains = Domains(Design(weights, ()), np.where(weights != 0, domain, -1), n_domains)
        distribution = DomainDistribution(domains, y)
        found[:, list(levels)] = np.column_stack(
            [distribution.estimate(level or 0.0) for level in levels.values()]
        )
    return found


def linearised(
    domains: Domains, y: np.ndarray, indicators: Sequence[Indicator], line: Line
) -> list[DomainEstimate]:
    """Estimates and variances of built-in indicators. An estimated poverty line adds its own error.

    Under replicate weights each indicator is computed again. Quantiles keep Woodruff's method even then,
    since a jackknife of a quantile is not consistent.
    """
    weights = domains.design.weights * line.units(domains.domain)
    threshold = line.of(y, weights)
    estimates = point_estimates(y, weights, domains.domain, domains.n_domains, indicators, Line(threshold))
    distribution = DomainDistribution(domains, y)
    line_scores = None
    if line.share is not None and any(indicator.among(POVERTY) for indicator in indicators):
        nation = DomainDistribution(Domains(domains.design, line.units(domains.domain) - 1), y)
        median = nation.quantile_influence(np.array([weighted_median(y, weights)]))
        line_scores = median.chained(np.array([line.share])).scores
    means = POVERTY if line_scores is None else ()
    again = [item for item in indicators if quantile_level(item) is None and not item.among(means)]
    deviations = dict(zip(again, _replicated(domains, y, again, line), strict=False))

    results = []
    for indicator, estimate in zip(indicators, estimates.T, strict=True):
        if quantile_level(indicator) is not None:
            results.append(settle(distribution.quantile_influence(estimate), estimate))
            continue
        with np.errstate(all="ignore"):
            values = _influence(indicator.name, distribution, distribution.per_unit(estimate), threshold)
        # Where the indicator is undefined there is no estimate, and so no variance either.
        values = np.where(np.isfinite(values), values, 0.0)
        if indicator.among(means):
            results.append(settle(mean_influence(domains, values)[1], estimate))
            continue
        scores, shared = mean_scores(domains, values)[1], None
        if line_scores is not None and indicator.among(POVERTY):
            assert isinstance(threshold, float)
            shared = Shared.national(
                line_scores[:, None], _slope(indicator.name, distribution, threshold)[:, None]
            )
        influence = replace(Influence.of_mean(domains, scores, shared), deviations=deviations.get(indicator))
        variance = influence.variance()
        if shared is not None:
            # Where none or all are poor, the sample shows no variance. What the estimated poverty line adds
            # would look like a small true variance, so it is left out.
            variance[domains.sum(scores != 0) == 0] = 0.0
        results.append(settle(influence, estimate, variance, exact_if_enumerated=shared is None))
    return results


def _replicated(
    domains: Domains, y: np.ndarray, indicators: Sequence[Indicator], line: Line
) -> list[Deviations]:
    """The indicators' deviations under the design's replicate weights; none if it has none."""
    replicates = domains.design.replicates
    if replicates is None or not indicators:
        return []
    # Rows that are put in order once need no sort in each replicate.
    built_in = all(indicator.function is None for indicator in indicators)
    rows = np.lexsort((y, domains.domain)) if built_in else np.arange(len(y))
    values, domain = y[rows], domains.domain[rows]
    fixed = line.at(rows)
    nation = np.flatnonzero(line.units(domains.domain))
    nation = nation[np.argsort(y[nation], kind="stable")]

    def statistic(weights: np.ndarray) -> np.ndarray:
        own = fixed if line.share is None else Line(line.of(y[nation], weights[nation]))
        return point_estimates(values, weights[rows], domain, domains.n_domains, indicators, own)

    errors = replicates.errors_of(statistic, statistic(domains.design.weights))
    return [replicates.deviations(errors[:, :, j]) for j in range(len(indicators))]


def reweighted(
    domains: Domains, y: np.ndarray, indicators: Sequence[Indicator], line: Line
) -> list[DomainEstimate]:
    """Estimates of any indicators that take weights, with variances from the design's replicate weights."""
    estimates = point_estimates(
        y, domains.design.weights, domains.domain, domains.n_domains, indicators, line
    )
    return [
        settle(
            Influence(domains, None, deviations=deviations), estimate, exact_if_enumerated=line.share is None
        )
        for estimate, deviations in zip(estimates.T, _replicated(domains, y, indicators, line), strict=True)
    ]


def bootstrapped(
    domains: Domains,
    y: np.ndarray,
    indicators: Sequence[Indicator],
    line: Line,
    *,
    replicates: int,
    seed: int,
    weighted: bool = True,
    rank: np.ndarray | None = None,
) -> tuple[list[DomainEstimate], np.ndarray]:
    """Estimates and bootstrap variances of any indicators, and (n_domains, k) counts of replicates used.

    A line that is a share of the median is estimated anew in each replicate. Indicators that are not
    `weighted` see each resampled unit as often as it was drawn. One seed resamples the same clusters only
    under the same `rank` of the units, which by default follows y.
    """
    design, domain, count = domains.design, domains.domain, domains.n_domains
    rank = np.argsort(np.lexsort((design.weights, y, domain))) if rank is None else rank
    estimates = point_estimates(y, design.weights, domain, count, indicators, line)
    draws = (rescaled_weights if weighted else repeated_rows)(design, rank, np.random.default_rng(seed))
    kept = (
        np.full((replicates, *estimates.shape), np.nan)
        if 1 < replicates <= MOST_KEPT / estimates.size
        else None
    )

    def make(numbers: range) -> Batch | None:
        if (drawn := next(draws)) is None:
            return None
        if weighted:
            found = point_estimates(y, drawn, domain, count, indicators, line)
        else:
            own = line.at(drawn)
            found = point_estimates(y[drawn], design.weights[drawn], domain[drawn], count, indicators, own)
        if kept is not None:
            kept[numbers[0]] = found - estimates
        return Batch(found[None], estimates[None])

    sums = tally(Replicates(make, replicates), *estimates.shape)
    results = []
    for j, variance in enumerate(sums.variance.T * domains.inflation):
        deviations = None
        if kept is not None:
            deviations = Deviations.of(kept[:, :, j], np.full(replicates, 1 / (replicates - 1)), on_mean=True)
        influence = Influence(domains, None, deviations=deviations, resampling=(rank, seed))
        results.append(settle(influence, estimates[:, j], variance, exact_if_enumerated=line.share is None))
    return results, sums.count


def _influence(
    name: str, distribution: DomainDistribution, estimate: np.ndarray, threshold: float | np.ndarray | None
) -> np.ndarray:
    y = distribution.y
    if name in LINEAR:
        return linear_terms(name, y, threshold)
    if name == "quintile_share":
        low, high = (distribution.per_unit(distribution.quantile(level)) for level in (0.2, 0.8))
        bottom = distribution.per_unit(distribution.mean(y * (y <= low)))
        return (np.maximum(y - high, 0) - estimate * np.minimum(y - low, 0)) / bottom
    ratio = y / distribution.per_unit(distribution.mean(y))
    if name == "theil":
        return xlogy(ratio, ratio) - (estimate + 1) * ratio
    if name == "mean_log_deviation":
        return ratio - np.log(ratio)
    ratio = np.where(np.isfinite(ratio), ratio, 0.0)
    distance = ratio * (2 * distribution.cumulative(1.0) - 1) - 2 * distribution.cumulative(ratio)
    return np.where(estimate == 0, 0.0, distance - estimate * ratio)


def _slope(name: str, distribution: DomainDistribution, line: float) -> np.ndarray:
    """The derivative of a poverty indicator with respect to the line."""
    power, y = POVERTY.index(name), distribution.y
    if power == 0:
        return distribution.density(line)
    return distribution.mean((y < line) * power * (1 - y / line) ** (power - 1) * y / line**2)
