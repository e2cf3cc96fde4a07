"""What an allocation minimises, and the precision that it can expect."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A quotient in which 0/0 is 0 and x/0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)


@dataclass(frozen=True, eq=False)
class Objective:
    """sum(priority * mse) + national_priority * sum(priority) * national variance; arrays are (n_domains,).

    With n units, a direct mean has mse = variance / n. A composite one has
    mse = variance * omega / (1 + n * omega), where omega is `variance_ratio`. The national variance is
    that of the stratified mean. Longford (2006), eq. (1), (3) and (4).
    """

    size: np.ndarray
    variance: np.ndarray
    priority: np.ndarray
    national_priority: float
    variance_ratio: np.ndarray | None

    @cached_property
    def _national_terms(self) -> np.ndarray:
        return (self.size / self.size.sum()) ** 2 * self.variance

    @cached_property
    def _borrowed(self) -> np.ndarray:
        """The sample size that the national mean is worth to a domain: 1 / omega."""
        if self.variance_ratio is None:
            return np.zeros_like(self.size)
        return _ratio(np.ones_like(self.size), self.variance_ratio)

    @cached_property
    def shares(self) -> np.ndarray:
        """The priorities, scaled to sum to 1."""
        return self.priority / self.priority.sum()

    def losses(self, n: np.ndarray) -> np.ndarray:
        """Each domain's term of the objective, over the sum of the priorities."""
        local = _ratio(self.shares * self.variance, n + self._borrowed)
        return local + _ratio(self.national_priority * self._national_terms, n)

    def gain(self, n: np.ndarray, step: float = 0.0) -> np.ndarray:
        """The fall of the objective per unit from n to n + step; at step 0, minus its derivative."""
        own = n + self._borrowed
        local = _ratio(self.shares * self.variance, own * (own + step))
        return local + _ratio(self.national_priority * self._national_terms, n * (n + step))

    def standard_error(self, n: np.ndarray, *, finite_population: bool) -> np.ndarray:
        """Each domain's root MSE with these sample sizes."""
        effective = _ratio(n, 1 - n / self.size) if finite_population else n
        return np.sqrt(_ratio(self.variance, effective + self._borrowed))

    def national_standard_error(self, n: np.ndarray, *, finite_population: bool) -> float:
        """The standard error of the stratified national mean; infinite if a domain has no sample."""
        unsampled_share = 1 - n / self.size if finite_population else 1.0
        return float(np.sqrt(_ratio(self._national_terms * unsampled_share, n).sum()))

    def size_for(self, standard_error: np.ndarray, *, finite_population: bool) -> np.ndarray:
        """The smallest sample sizes that reach these standard errors: `standard_error` inverted."""
        effective = np.maximum(self.variance / standard_error**2 - self._borrowed, 0)
        return effective / (1 + effective / self.size) if finite_population else effective
