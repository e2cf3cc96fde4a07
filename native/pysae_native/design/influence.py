"""What the sampling errors of one indicator are made of, kept so that covariances can be had later."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysae_native.design.variance import Domains, Shared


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
    deviations: np.ndarray | None = None  # (n_domains, R), whose squares add up to the variance

    @classmethod
    def of_mean(cls, domains: Domains, scores: np.ndarray, shared: Shared | None = None) -> Influence:
        return cls(domains, scores, shared, mean_weights=domains.design.weights)

    def variance(self) -> np.ndarray:
        if self.deviations is not None:
            return np.einsum("dr,dr->d", self.deviations, self.deviations) * self.factor**2
        assert self.scores is not None
        return self.domains.variance(self.scores, self.shared) * self.factor**2

    def times(self, factor: np.ndarray) -> Influence:
        return replace(self, factor=self.factor * factor)
