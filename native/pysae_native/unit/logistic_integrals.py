"""The integrals over the domains' effects in the logistic mixed model.

They are taken by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994), which with one node is Laplace's
approximation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups


@cache
def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def binomial_terms(eta: np.ndarray, y: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each cell at the log odds `eta`, and its probability."""
    odds = np.exp(np.minimum(eta, 700.0))
    return y * eta - trials * (np.log1p(odds) + np.maximum(eta - 700.0, 0.0)), odds / (1 + odds)


def normalised(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(height) as shares along the first axis, and the logarithm of its sum."""
    top = height.max(axis=0)
    weights = np.exp(height - top)
    total = weights.sum(axis=0)
    return weights / total, top + np.log(total)


@dataclass(frozen=True, eq=False)
class DomainIntegrals:
    """The cells of some whole domains."""

    columns: np.ndarray
    trials: np.ndarray
    domains: Groups
    nodes: int

    def posterior(
        self, fixed: np.ndarray, spread: float, y: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Effects and their posterior weights (K, D), and the cells' probabilities at them (K, cells)."""
        z, weights, p, _ = self._integrate(fixed, spread, y, *self._modes(fixed, spread, y), count)
        return spread * z, weights, p

    def _modes(self, fixed: np.ndarray, spread: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's most likely z, and the curvature there, by Newton steps kept inside a bracket."""
        domains = self.domains
        successes = domains.total(y)
        low, high = np.sort([spread * successes, spread * (successes - domains.total(self.trials))], axis=0)
        z, last = np.zeros(domains.count), high - low
        for _ in range(200):
            p = expit(fixed + spread * domains.spread(z))
            expected = self.trials * p
            slope = spread * (successes - domains.total(expected)) - z
            curvature = 1 + spread**2 * domains.total(expected * (1 - p))
            step = slope / curvature
            if np.abs(step).max() < 1e-11:
                break
            low, high = np.where(slope > 0, z, low), np.where(slope < 0, z, high)
            trusted = (z + step >= low) & (z + step <= high) & (np.abs(step) < last)
            step = np.where(trusted | (np.abs(step) < 1e-9), step, (low + high) / 2 - z)
            z, last = z + step, 0.9 * np.abs(step)
        return z, curvature

    def _integrate(
        self,
        fixed: np.ndarray,
        spread: float,
        y: np.ndarray,
        mode: np.ndarray,
        curvature: np.ndarray,
        count: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Nodes z and posterior weights (K, D), cell probabilities (K, cells), and the log-likelihood."""
        nodes, rule = normal_rule(count)
        z = mode + nodes[:, None] / np.sqrt(curvature)
        terms, p = binomial_terms(fixed + self.domains.spread(spread * z), y, self.trials)
        prior = (np.log(rule) + nodes**2 / 2)[:, None] - z**2 / 2
        weights, logarithm = normalised(self.domains.total(terms) + prior)
        return z, weights, p, float(np.sum(logarithm - np.log(curvature) / 2))

    def objective(self, point: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and a gradient that allows for the nodes moving with the parameters."""
        total, to_cells, spread = self.domains.total, self.domains.spread, point[-1]
        fixed = self.columns @ point[:-1]
        mode, curvature = self._modes(fixed, spread, y)
        z, weights, p, loglikelihood = self._integrate(fixed, spread, y, mode, curvature, self.nodes)
        residuals = y - self.trials * p
        by_domain = total(residuals)
        rise = weights * (spread * by_domain - z)

        at_mode = expit(fixed + spread * to_cells(mode))
        variance = self.trials * at_mode * (1 - at_mode)
        skew = variance * (1 - 2 * at_mode)
        per_curvature = -(1 + np.sum(rise * (z - mode), axis=0)) / (2 * curvature)
        # The mode solves σΣ(y - mp) = z, so it moves by that equation's derivative over the curvature.
        per_equation = (rise.sum(axis=0) + per_curvature * spread**3 * total(skew)) / curvature
        indirect = spread**2 * skew * to_cells(per_curvature) - spread * variance * to_cells(per_equation)
        per_cell = np.sum(to_cells(weights) * residuals, axis=0) + indirect
        per_spread = np.sum(weights * by_domain * z) + total(indirect) @ mode
        per_spread += per_equation @ total(y - self.trials * at_mode) + 2 * spread * per_curvature @ total(
            variance
        )
        return -loglikelihood, -np.append(per_cell @ self.columns, per_spread)
