"""The weighted distribution in each domain, its quantiles, and their errors by Woodruff's (1952) method."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np

from pysae_native.design.direct import mean_influence
from pysae_native.design.groups import divide, over_group_total, spread
from pysae_native.design.influence import Influence
from pysae_native.design.variance import Domains
from pysae_native.distributions import standard_normal_quantile
from pysae_native.indicators.definitions import QUANTILES, Indicator

_TIE = 1e-9


def quantile_level(indicator: Indicator) -> float | None:
    """The probability of "median" or of a name such as "quantile_2.5"; None for any other indicator."""
    if indicator.function is not None:
        return None
    found = re.fullmatch(r"quantile_([0-9]{1,2}(\.[0-9]+)?)", indicator.name)
    return QUANTILES.get(indicator.name, (float(found[1]) / 100 or None) if found else None)


class DomainDistribution:
    """The weighted distribution of y in each domain."""

    def __init__(self, domains: Domains, y: np.ndarray) -> None:
        self.domains, self.y = domains, y
        self.share = over_group_total(domains.design.weights, domains.estimated_size, domains.domain)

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
        """All distribution functions in a row, domain d's from 2 d to 2 d + 1, so one search serves all."""
        return (2 * self.domains.domain + self.cumulative(1.0))[self._order]

    def quantile(self, level: np.ndarray | float) -> np.ndarray:
        """The first value of each domain at which the distribution function reaches its `level`."""
        ends = np.cumsum(self.domains.sample_size)
        target = 2 * np.arange(self.domains.n_domains) + np.nan_to_num(level) - _TIE
        return self.y[self._order[np.minimum(np.searchsorted(self._ladder, target), ends - 1)]]

    def estimate(self, level: float) -> np.ndarray:
        """As `quantile`, but the midpoint to the next value where the level is reached exactly."""
        found = (self.quantile(level) + self.quantile(level + 2 * _TIE)) / 2
        return np.where(self.domains.sample_size > 0, found, np.nan)

    def _share_below(self, quantile: np.ndarray) -> tuple[np.ndarray, Influence]:
        below = self.y <= self.per_unit(quantile)
        # If the quantile is the largest value, the share up to it is 1 and has no variance. The share
        # strictly below it is used then.
        largest = self.domains.sum(~below) == 0
        below &= ~(self.per_unit(largest) & (self.y == self.per_unit(quantile)))
        return mean_influence(self.domains, below.astype(float))

    def quantile_influence(self, quantile: np.ndarray) -> Influence:
        """That of the share below the quantile, over the density that Woodruff's 95% interval implies."""
        level, influence = self._share_below(quantile)
        low, high = _levels(level, influence, standard_normal_quantile(0.975))
        return influence.chained(-divide(self.quantile(high) - self.quantile(low), high - low, 0.0))

    def interval(self, quantile: np.ndarray, critical: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Woodruff's interval: the quantiles at both ends of the interval of the share below."""
        low, high = _levels(*self._share_below(quantile), critical)
        return self.quantile(low), self.quantile(high)

    def density(self, point: float) -> np.ndarray:
        """Gaussian kernel estimate, with Silverman's bandwidth 0.9 min(sd, IQR / 1.34) n^(-1/5)."""
        deviation = np.sqrt(self.mean((self.y - self.per_unit(self.mean(self.y))) ** 2))
        middle = (self.quantile(0.75) - self.quantile(0.25)) / 1.34
        scale = np.where(middle > 0, np.minimum(deviation, middle), deviation)
        reciprocal = divide(self.domains.sample_size**0.2, 0.9 * scale, 0.0)
        distance = (self.y - point) * self.per_unit(reciprocal)
        return self.mean(np.exp(-(distance**2) / 2)) * reciprocal / np.sqrt(2 * np.pi)


def _levels(
    level: np.ndarray, influence: Influence, critical: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    margin = critical * np.sqrt(np.maximum(influence.variance(), 0))
    return np.maximum(level - margin, 0), np.minimum(level + margin, 1)
