"""The integrals over the domains' effects in the logistic mixed model.

They are taken by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994), which with one node is Laplace's
approximation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from pysae_native.unit.groups import Groups

LARGEST_LOG_ODDS = 300.0


@cache
def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class CellOdds:
    """Cells with log odds `fixed` plus an effect of their group. They are in the order of their groups.

    The odds are a product of two exponentials, so that no exponential is taken for each cell and effect.
    """

    def __init__(self, fixed: np.ndarray, groups: Groups, y: np.ndarray, trials: np.ndarray) -> None:
        fixed = fixed.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        self._groups, self._trials, self._odds = groups, trials, np.exp(fixed)
        self.successes, self._constant = groups.total(y), groups.total(y * fixed)

    def probabilities(self, effects: np.ndarray) -> np.ndarray:
        odds = self._at(effects)
        return odds / (1 + odds)

    def likelihood(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At effects (K, G): the groups' log-likelihoods and residuals, and the probabilities (K, cells)."""
        effects = effects.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        p = self._at(effects)
        work = p + 1
        p /= work
        np.log(work, out=work)
        work *= self._trials
        height = self._constant + self.successes * effects - self._groups.total(work)
        return height, self.successes - self._groups.total(np.multiply(p, self._trials, out=work)), p

    def _at(self, effects: np.ndarray) -> np.ndarray:
        odds = np.repeat(np.exp(np.minimum(effects, LARGEST_LOG_ODDS)), self._groups.sizes, axis=-1)
        odds *= self._odds
        return odds


def averaged(p: np.ndarray, weights: np.ndarray, groups: Groups) -> np.ndarray:
    """Each cell's mean of p (K, cells) under the weights (K, G) of its group."""
    return np.einsum("kc,kc->c", p, np.repeat(weights, groups.sizes, axis=-1))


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
        odds = CellOdds(fixed, self.domains, y, self.trials)
        z, weights, _, p, _ = self._integrate(odds, spread, *self._modes(odds, spread), count)
        return spread * z, weights, p

    def _modes(self, odds: CellOdds, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's most likely z, and the curvature there, by Newton steps kept inside a bracket."""
        domains, successes = self.domains, odds.successes
        low, high = np.sort([spread * successes, spread * (successes - domains.total(self.trials))], axis=0)
        z, last = np.zeros(domains.count), high - low
        for _ in range(200):
            p = odds.probabilities(spread * z)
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
        self, odds: CellOdds, spread: float, mode: np.ndarray, curvature: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """Nodes z, their weights and residuals (K, D), probabilities (K, cells), and the log-likelihood."""
        nodes, rule = normal_rule(count)
        z = mode + nodes[:, None] / np.sqrt(curvature)
        height, residuals, p = odds.likelihood(spread * z)
        prior = (np.log(rule) + nodes**2 / 2)[:, None] - z**2 / 2
        weights, logarithm = normalised(height + prior)
        return z, weights, residuals, p, float(np.sum(logarithm - np.log(curvature) / 2))

    def objective(self, point: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and a gradient that allows for the nodes moving with the parameters."""
        total, to_cells, spread = self.domains.total, self.domains.spread, point[-1]
        odds = CellOdds(self.columns @ point[:-1], self.domains, y, self.trials)
        mode, curvature = self._modes(odds, spread)
        z, weights, by_domain, p, loglikelihood = self._integrate(odds, spread, mode, curvature, self.nodes)
        rise = weights * (spread * by_domain - z)

        at_mode = odds.probabilities(spread * mode)
        variance = self.trials * at_mode * (1 - at_mode)
        skew = variance * (1 - 2 * at_mode)
        per_curvature = -(1 + np.sum(rise * (z - mode), axis=0)) / (2 * curvature)
        # The mode solves σΣ(y - mp) = z, so it moves by that equation's derivative over the curvature.
        per_equation = (rise.sum(axis=0) + per_curvature * spread**3 * total(skew)) / curvature
        indirect = spread**2 * skew * to_cells(per_curvature) - spread * variance * to_cells(per_equation)
        per_cell = y - self.trials * averaged(p, weights, self.domains) + indirect
        per_spread = np.sum(weights * by_domain * z) + total(indirect) @ mode
        per_spread += per_equation @ total(y - self.trials * at_mode)
        per_spread += 2 * spread * per_curvature @ total(variance)
        return -loglikelihood, -np.append(per_cell @ self.columns, per_spread)
