"""What the errors of one indicator are made of, kept so that covariances can be had later."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysae_native.design.groups import spread
from pysae_native.design.replicate_weights import Deviations
from pysae_native.design.sample import Shared
from pysae_native.design.variance import Domains


@dataclass(frozen=True, eq=False)
class AreaBias:
    """How effects u of the areas bias a synthetic total: by loading_d · Σ_j sums_j u_j - units_d u_d."""

    sums: np.ndarray  # (n_domains, p) what each area is expected to add to the normal equations
    units: np.ndarray  # (n_domains,) the number of units that are predicted


@dataclass(frozen=True, eq=False)
class Influence:
    """A domain's error is `factor` times the error of its sum of `scores`, with their `shared` part.

    An estimate that was computed again under each set of replicate weights has `deviations`, which then
    take the place of the scores in every covariance.
    """

    domains: Domains
    scores: np.ndarray | None  # (n,); None for an indicator that has no linear form
    shared: Shared | None = None
    factor: np.ndarray | float = 1.0  # (n_domains,)
    mean_weights: np.ndarray | None = None  # (n,) if the scores are those of a mean with these weights
    deviations: Deviations | None = None
    resampling: tuple[np.ndarray, int] | None = None  # the ranks and the seed that repeat a bootstrap
    bias: AreaBias | None = None

    @classmethod
    def of_mean(cls, domains: Domains, scores: np.ndarray, shared: Shared | None = None) -> Influence:
        return cls(domains, scores, shared, mean_weights=domains.design.weights)

    def variance(self) -> np.ndarray:
        """The design variance, without any bias."""
        if self.deviations is not None:
            return self.deviations.variance * self.factor**2
        assert self.scores is not None
        return self.domains.variance(self.scores, self.shared) * self.factor**2

    def times(self, factor: np.ndarray) -> Influence:
        """For the same figure in another unit, such as a total from a mean."""
        return replace(self, factor=self.factor * factor)

    def chained(self, slope: np.ndarray) -> Influence:
        """For a function of this figure that has this slope, such as a quantile from a share."""
        assert self.scores is not None and self.shared is None
        deviations = None if self.deviations is None else self.deviations.times(slope)
        return replace(self, scores=self.scores * spread(slope, self.domains.domain), deviations=deviations)
