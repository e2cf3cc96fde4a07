"""Sources of joint errors made from others: agreeing with published MSEs, and sums of independent ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysae_native.replicates.joint import (
    DeferredErrors,
    FactorErrors,
    JointErrors,
    ReplicateErrors,
    chunks,
    picking,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def as_replicates(errors: JointErrors) -> ReplicateErrors | None:
    """The source itself, if it is a bootstrap or a posterior."""
    while isinstance(errors, DeferredErrors):
        errors = errors.source
    return errors if isinstance(errors, ReplicateErrors) else None


def as_posterior(errors: JointErrors) -> ReplicateErrors | None:
    """The source itself, if its replicates are draws of the true values."""
    replicates = as_replicates(errors)
    return replicates if replicates is not None and replicates.posterior else None


def with_published_mse(errors: JointErrors, size: int, rows: np.ndarray, mse: np.ndarray) -> JointErrors:
    """The errors of some of a source's `size` rows, with its correlations and with these MSEs.

    The two differ where a model works on another scale, or its variances were smoothed. A row of which the
    source knows nothing is taken as independent of the others, and one with no MSE has no error.
    A posterior is left as it is, since its draws are exact.
    """
    if as_posterior(errors):
        return errors.combined(picking(rows, size))
    own, wanted = errors.variance(picking(rows, size)), np.where(mse > 0, mse, 0.0)
    known = own > 0
    weights = picking(
        rows.copy(), size, np.sqrt(np.divide(wanted, own, out=np.zeros(rows.size), where=known))
    )
    weights.eliminate_zeros()
    unknown = np.where(known, 0.0, np.sqrt(wanted))
    scaled = errors.combined(weights)
    return SummedErrors((scaled, FactorErrors(unknown))) if unknown.any() else scaled


@dataclass(frozen=True, eq=False)
class SummedErrors(JointErrors):
    """The sum of independent sources over the same rows, such as two surveys."""

    parts: tuple[JointErrors, ...]

    def covariance(self, weights: csr_array) -> np.ndarray:
        return np.sum([part.covariance(weights) for part in self.parts], axis=0)

    def variance(self, weights: csr_array) -> np.ndarray:
        return np.sum([part.variance(weights) for part in self.parts], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        first, *others = self.parts
        for errors in first.draw(count, rng):
            yield errors + sum(np.concatenate(list(part.draw(len(errors), rng))) for part in others)

    def freedom(self, weights: csr_array) -> np.ndarray:
        """Satterthwaite (1946)."""
        variances = np.array([part.variance(weights) for part in self.parts])
        noise = np.sum(variances**2 / np.array([part.freedom(weights) for part in self.parts]), axis=0)
        return np.divide(variances.sum(axis=0) ** 2, noise, out=np.full(noise.size, np.inf), where=noise > 0)


def posterior_summaries(
    posterior: ReplicateErrors, weights: csr_array, confidence: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each combination's credible limits, and the share of its draws on the rarer side of 0."""
    tail, found = (1 - confidence) / 2, np.empty((3, weights.shape[0]))
    for some in chunks(weights.shape[0], posterior.count // 4):
        draws = np.concatenate([batch.truth for batch in posterior.pieces(weights[some])])
        found[:2, some] = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
        found[2, some] = np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))
    return found[0], found[1], found[2]
