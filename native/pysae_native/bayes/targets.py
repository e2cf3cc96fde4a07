"""From linear predictors to what is published: an area's mean, share or rate.

In a finite population the sample is a known part of the area, and only the rest is predicted:

    value = fraction * direct + (1 - fraction) * mean of the rest
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from pysae_native.bayes.posterior import AreaPosterior


def sampled_fraction(ratio: np.ndarray, n: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The weight of the sample in its area, from the `ratio` of the population's variance to the sample's.

    In a simple random sample that is n / size. It is 1 only if all units were seen.
    """
    return np.where(n >= size, 1.0, np.minimum(ratio, np.fmax(n / size, 1 - 1 / np.maximum(size, 2))))


@dataclass(frozen=True, eq=False)
class Target:
    """`direct` is (n_rows, outcomes), and 0 in unsampled rows. The other arrays are (n_rows,).
    `link` is "identity", "log_normal", "logit" or "log".

    `rest` is None for an infinite population. Otherwise it is the effective number of unsampled units or, for
    normal data, the reciprocal of the variance of their mean (of its logarithm under the link "log_normal").
    """

    link: str
    direct: np.ndarray
    fraction: np.ndarray
    rest: np.ndarray | None

    def values(self, stages: Sequence[AreaPosterior], rng: np.random.Generator) -> np.ndarray:
        """Draws of the published values, (count, n_rows, outcomes)."""
        found = self._shares(stages, rng) if self.link == "logit" else self._means(stages[0], rng)[:, :, None]
        if self.fraction.any():
            found = found * (1 - self.fraction[:, None])
            found += self.fraction[:, None] * self.direct
        return found

    def _means(self, stage: AreaPosterior, rng: np.random.Generator) -> np.ndarray:
        predictor = stage.draws.predictor
        if self.link == "log":
            rate = np.exp(predictor)
            return rate if self.rest is None else rng.poisson(np.minimum(rate * self.rest, 1e15)) / self.rest
        if self.rest is not None:
            variance = np.broadcast_to(1 / self.rest, predictor.shape).copy()
            if stage.draws.factor.size:
                variance[:, stage.model.sampled] *= stage.draws.factor
            predictor = predictor + np.sqrt(variance) * rng.standard_normal(predictor.shape)
            if self.link == "log_normal":
                predictor -= variance / 2
        return np.exp(predictor) if self.link == "log_normal" else predictor

    def _shares(self, stages: Sequence[AreaPosterior], rng: np.random.Generator) -> np.ndarray:
        """Each stage takes its share of what the stages before it left. The last category keeps the rest."""
        found = np.empty((stages[0].count, *self.direct.shape))
        whole = 1.0 if self.rest is None else np.maximum(np.rint(self.rest), 1).astype(np.int64)
        left: Any = whole
        for k, stage in enumerate(stages):
            chance = expit(stage.draws.predictor)
            taken = left * chance if self.rest is None else rng.binomial(left, chance)
            found[:, :, k], left = taken / whole, left - taken
        if len(stages) < found.shape[2]:
            found[:, :, -1] = left / whole
        return found
