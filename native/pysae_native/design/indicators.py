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
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import xlogy

from pysae_native.design.bootstrap import repeated_rows, replicate_variance, rescaled_weights
from pysae_native.design.direct import DomainEstimate, mean_scores, settle
from pysae_native.design.groups import divide, spread
from pysae_native.design.influence import Influence
from pysae_native.design.variance import Domains, Shared
from pysae_native.indicators.definitions import POVERTY, QUANTILES, STANDARD, Conventions, Indicator
from pysae_native.indicators.evaluation import evaluate, weighted_median

_WOODRUFF_QUANTILE = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Line:
    """A poverty line: known (a number, or one per unit), or `share` of the whole sample's median."""

    value: float | np.ndarray | None = None
    share: float | None = None

    def of(self, y: np.ndarray, weights: np.ndarray) -> float | np.ndarray | None:
        return self.value if self.share is None else self.share * weighted_median(y, weights)


def point_estimates(
    y: np.ndarray,
    weights: np.ndarray,
    domain: np.ndarray,
    n_domains: int,
    indicators: Sequence[Indicator],
    line: Line,
    conventions: Conventions = STANDARD,
) -> np.ndarray:
    """(n_domains, n_indicators) estimates. Units of domain -1 are left out."""
    weights = np.where(domain >= 0, weights, 0.0)
    threshold = line.of(y, weights)
    return evaluate(
        y, domain, n_domains, indicators, weights=weights, threshold=threshold, conventions=conventions
    )


class _Distribution:
    """The weighted distribution of y in each domain."""

    def __init__(self, domains: Domains, y: np.ndarray) -> None:
        self.domains, self.y = domains, y
        self.share = domains.design.weights * spread(
            divide(np.ones(1), domains.estimated_size, 0.0), domains.domain
        )

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort((self.y, self.domains.domain))[np.count_nonzero(self.domains.domain < 0) :]

    def per_unit(self, values: np.ndarray) -> np.ndarray:
        return spread(values, self.domains.domain)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.domains.sum(self.share * values)

    def cumulative(self, values: np.ndarray | float) -> np.ndarray:
        """(n,) the part of the domain's mean of `values` that is due to this unit and those below it."""
        running = np.cumsum((self.share * values)[self._order])
        before = np.concatenate([[0.0], running])[
            np.cumsum(self.domains.sample_size) - self.domains.sample_size
        ]
        result = np.zeros(len(self.y))
        result[self._order] = running - before[self.domains.domain[self._order]]
        return result

    @cached_property
    def _ladder(self) -> np.ndarray:
        return (2 * self.domains.domain + self.cumulative(1.0))[self._order]

    def quantile(self, level: np.ndarray | float) -> np.ndarray:
        """The first value of each domain at which the distribution function reaches its `level`."""
        ends = np.cumsum(self.domains.sample_size)
        target = 2 * np.arange(self.domains.n_domains) + np.nan_to_num(level) - 1e-9
        return self.y[self._order[np.minimum(np.searchsorted(self._ladder, target), ends - 1)]]

    def quantile_scores(self, quantile: np.ndarray) -> np.ndarray:
        below = self.y <= self.per_unit(quantile)
        # Nothing lies above a quantile that is the largest value; the step just under it is used.
        largest = self.domains.sum(~below) == 0
        below &= ~(self.per_unit(largest) & (self.y == self.per_unit(quantile)))
        level, scores = mean_scores(self.domains, below.astype(float))
        margin = _WOODRUFF_QUANTILE * np.sqrt(self.domains.variance(scores))
        low, high = np.maximum(level - margin, 0), np.minimum(level + margin, 1)
        return -scores * self.per_unit(divide(self.quantile(high) - self.quantile(low), high - low, 0.0))

    def density(self, point: float) -> np.ndarray:
        """Gaussian kernel estimate, with Silverman's bandwidth 0.9 min(sd, IQR / 1.34) n^(-1/5)."""
        deviation = np.sqrt(self.mean((self.y - self.per_unit(self.mean(self.y))) ** 2))
        middle = (self.quantile(0.75) - self.quantile(0.25)) / 1.34
        scale = np.where(middle > 0, np.minimum(deviation, middle), deviation)
        reciprocal = divide(self.domains.sample_size**0.2, 0.9 * scale, 0.0)
        distance = (self.y - point) * self.per_unit(reciprocal)
        return self.mean(np.exp(-(distance**2) / 2)) * reciprocal / np.sqrt(2 * np.pi)


def linearised(
    domains: Domains, y: np.ndarray, indicators: Sequence[Indicator], line: Line
) -> list[DomainEstimate]:
    """Estimates and variances of built-in indicators. An estimated poverty line adds its own error."""
    weights = np.where(domains.domain >= 0, domains.design.weights, 0.0)
    threshold = line.of(y, weights)
    estimates = point_estimates(y, weights, domains.domain, domains.n_domains, indicators, Line(threshold))
    distribution = _Distribution(domains, y)
    line_scores = None
    if line.share is not None and any(indicator.among(POVERTY) for indicator in indicators):
        nation = _Distribution(Domains(domains.design, np.minimum(domains.domain, 0)), y)
        line_scores = line.share * nation.quantile_scores(np.array([weighted_median(y, weights)]))

    results = []
    for indicator, estimate in zip(indicators, estimates.T, strict=True):
        shared = None
        if indicator.name in QUANTILES:
            scores = distribution.quantile_scores(estimate)
        else:
            with np.errstate(all="ignore"):
                influence = _influence(
                    indicator.name, distribution, distribution.per_unit(estimate), threshold
                )
            # Where the indicator is undefined there is no estimate, and so no variance either.
            scores = mean_scores(domains, np.where(np.isfinite(influence), influence, 0.0))[1]
        if line_scores is not None and indicator.among(POVERTY):
            assert isinstance(threshold, float)
            slope = _slope(indicator.name, distribution, threshold)
            shared = Shared.national(line_scores[:, None], slope[:, None])
        variance = domains.variance(scores, shared)
        if shared is not None:
            # The line's error alone must not pass for the variance of a domain where none or all are poor.
            variance[domains.sum(scores != 0) == 0] = 0.0
        parts = Influence.of_mean(domains, scores, shared)
        results.append(settle(parts, estimate, variance, exact_if_enumerated=shared is None))
    return results


def bootstrapped(
    domains: Domains,
    y: np.ndarray,
    indicators: Sequence[Indicator],
    line: Line,
    *,
    replicates: int,
    rng: np.random.Generator,
    weighted: bool = True,
) -> tuple[list[DomainEstimate], np.ndarray]:
    """Estimates and bootstrap variances of any indicators, and (n_domains, k) counts of replicates used.

    A line that is a share of the median is estimated anew in each replicate. Indicators that are not
    `weighted` see each resampled unit as often as it was drawn.
    """
    design, domain, shape = domains.design, domains.domain, (domains.n_domains, len(indicators))
    rank = np.argsort(np.lexsort((design.weights, y, domain)))

    def reweighted(weights: np.ndarray | None) -> np.ndarray:
        if weights is None:
            return np.full(shape, np.nan)
        return point_estimates(y, weights, domain, domains.n_domains, indicators, line)

    def repeated(rows: np.ndarray) -> np.ndarray:
        own = Line(line.value[rows]) if isinstance(line.value, np.ndarray) else line
        return point_estimates(
            y[rows], design.weights[rows], domain[rows], domains.n_domains, indicators, own
        )

    if weighted:
        runs = map(reweighted, rescaled_weights(design, rank, rng))
    else:
        runs = map(repeated, repeated_rows(design, rank, rng))
    found = replicate_variance(islice(runs, replicates), shape)
    pairs = zip(reweighted(design.weights).T, found.variance.T * domains.inflation, strict=True)
    exact = line.share is None
    return [
        settle(Influence(domains, None), value, variance, exact_if_enumerated=exact)
        for value, variance in pairs
    ], found.count


def _influence(
    name: str, distribution: _Distribution, estimate: np.ndarray, threshold: float | np.ndarray | None
) -> np.ndarray:
    y = distribution.y
    if name == "mean":
        return y
    if name in POVERTY:
        assert threshold is not None
        return np.where(y < threshold, (1 - y / threshold) ** POVERTY.index(name), 0.0)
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


def _slope(name: str, distribution: _Distribution, line: float) -> np.ndarray:
    """The derivative of a poverty indicator with respect to the line."""
    power, y = POVERTY.index(name), distribution.y
    if power == 0:
        return distribution.density(line)
    return distribution.mean((y < line) * power * (1 - y / line) ** (power - 1) * y / line**2)
