"""Quick least-squares fits that prepare the sampler: its starting point, and its weights."""

from __future__ import annotations

import numpy as np

from pysae_native.unit.groups import Groups

#: The precision of the prior that holds each bend near 0, in units of one observation.
_BEND_PENALTY = 0.05


class PilotRegression:
    """Least squares on `terms` (k, n), of which the first is 1, with shrunken area means."""

    def __init__(self, terms: np.ndarray, n_linear: int, domain: np.ndarray) -> None:
        self.terms, self.areas = terms, Groups(np.unique(domain, return_inverse=True)[1])
        penalty = np.where(np.arange(len(terms)) < n_linear, 1e-9 * domain.size, _BEND_PENALTY)
        penalty[0] = 0
        self._inverse = np.linalg.inv(terms @ terms.T + np.diag(penalty))

    def fit(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the residuals that remain after the area effects."""
        areas, effects = self.areas, np.zeros(y.size)
        for _ in range(3):
            coefficients = self._inverse @ (self.terms @ (y - effects))
            residuals = y - coefficients @ self.terms
            means = areas.total(residuals) / areas.sizes
            within = np.sum((residuals - areas.spread(means)) ** 2) / max(y.size - areas.count, 1)
            between = max(np.mean(residuals**2) - within, 0.0)
            effects = areas.spread(means * between / (between + within / areas.sizes + 1e-300))
        return coefficients, residuals - effects


def working_weights(weights: np.ndarray, pilot: PilotRegression) -> np.ndarray:
    """The part of the survey weights that covariates and areas do not explain, with mean 1.

    The model conditions on covariates and areas, so only this part can bias it, and the rest would only
    add noise: Pfeffermann and Sverchkov (1999). No unit may count for more than max(10, √n / 2) others.
    """
    logs = np.log(weights)
    if np.ptp(logs) < 1e-9:
        return np.ones(weights.size)
    means = pilot.areas.total(logs) / pilot.areas.sizes
    if np.ptp(logs - pilot.areas.spread(means)) < 1e-9 and pilot.areas.count < logs.size:
        return np.ones(weights.size)
    rest = np.exp(pilot.fit(logs)[1])
    rest = np.minimum(rest / rest.mean(), max(10, np.sqrt(rest.size) / 2))
    return rest / rest.mean()


def efficiency(weights: np.ndarray, residuals: np.ndarray) -> float:
    """The factor by which weights of mean 1 sum to the effective size of the sample.

    It is Kish's, or that of the residuals' weighted mean if large weights go with large residuals.
    """
    squares = np.minimum(residuals**2, 9 * residuals.var())
    return float(min(weights.sum() / (weights @ weights), (weights @ squares) / (weights**2 @ squares)))
