"""The logistic mixed model, logit p_i = x_i'β + σ·z_d with z_d ~ N(0, 1), fitted by maximum likelihood.

Each domain's integral over z is taken by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994),
which with one node is Laplace's approximation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups
from pysae_native.unit.quasi_newton import descend, hessian, polish
from pysae_native.unit.sums import GroupedDesign, orthonormal_basis

#: The σ up to which the quadrature of predictions keeps its accuracy.
LARGEST_SPREAD = 4.0

_REGRESSION_STEPS = 25
_SMALLEST_START = 0.3
_ZERO_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class LogisticFit:
    coefficients: np.ndarray  # (p,)
    spread: float  # σ
    loglikelihood: float  # without the binomial coefficients
    converged: bool
    finite: bool  # False if the coefficients run off, as they do when the outcome is separated


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each domain's effect σ·z given its sample, as nodes and weights (D, K)."""

    effects: np.ndarray
    weights: np.ndarray


def prediction_nodes(spread: float) -> int:
    """Enough nodes for expected probabilities to be right to 1e-6, up to `LARGEST_SPREAD`."""
    return int(min(10 + 8 * spread**2, 140))


@cache
def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class LogisticModel:
    """The covariates of a sample. Rows with the same domain and covariates are pooled into cells.

    Methods take the successes of each cell, `y = model.cells.total(successes)`.
    """

    def __init__(self, design: np.ndarray, domain: np.ndarray, trials: np.ndarray, nodes: int) -> None:
        cells, row_cell = np.unique(np.column_stack([domain, design]), axis=0, return_inverse=True)
        self.cells = Groups(row_cell.ravel())
        self.design, self.domains = cells[:, 1:], Groups(cells[:, 0].astype(np.intp))
        self.trials = self.cells.total(trials)
        self._nodes = nodes
        # Twice each cell, so that a model with as many coefficients as cells still has a basis.
        self._basis = orthonormal_basis(np.vstack([self.design, self.design]))
        self._columns = np.ascontiguousarray(self._basis.columns[: len(cells)])

    def fit(self, y: np.ndarray, start: float = 1.0, *, exact: bool = True) -> LogisticFit:
        """Fit from σ = `start`. σ is exactly 0 if the likelihood is highest there.

        Without `exact` the search stops within 1e-4 of a standard error, which is enough for a bootstrap.
        """

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            return self._objective(point, y)

        plain, finite = self._regression(y)
        best, converged = np.append(plain, 0.0), True
        p = expit(self._columns @ plain)
        residual, weight = (
            self.domains.total(y - self.trials * p),
            self.domains.total(self.trials * p * (1 - p)),
        )
        rises = np.sum(residual**2 - weight) > 0
        if rises or exact:
            spread = max(start, _SMALLEST_START)
            # A marginal coefficient is the conditional one over this factor (Zeger and others 1988).
            point = np.append(plain * np.sqrt(1 + 0.346 * spread**2), spread)
            scale = self._scale(point)
            point, converged = descend(objective, point, scale)
            if exact:
                point = polish(objective, point, scale)
            if rises or (abs(point[-1]) > _ZERO_SPREAD and objective(point)[0] < objective(best)[0]):
                best = point
        coefficients = self._basis.to_coefficients @ best[:-1]
        return LogisticFit(coefficients, abs(float(best[-1])), -objective(best)[0], converged, finite)

    def runs_off(self, y: np.ndarray) -> bool:
        """Whether the coefficients grow without coming to rest, the sign of separation."""
        return not self._regression(y)[1]

    def area_level_parameters(self) -> int:
        """How many combinations of the covariates are constant within every domain."""
        ones = np.ones(self.trials.size)
        design = GroupedDesign(self._columns, self.domains, ones, ones)
        return self._columns.shape[1] - design.inverse_root(design.within).shape[1]

    def covariance(self, fit: LogisticFit, y: np.ndarray) -> np.ndarray:
        """(p, p), from the observed information of β and σ together."""
        to_coefficients = self._basis.to_coefficients
        point = np.append(np.linalg.solve(to_coefficients, fit.coefficients), fit.spread)
        scale = self._scale(point)[:, : None if fit.spread else -1]
        root = to_coefficients @ scale[:-1]
        return root @ np.linalg.solve(hessian(lambda at: self._objective(at, y), point, scale), root.T)

    def posterior(self, fit: LogisticFit, y: np.ndarray, nodes: int) -> Posterior:
        fixed = self.design @ fit.coefficients
        mode, curvature = self._modes(fixed, fit.spread, y)
        z, weights = self._integrate(fixed, fit.spread, y, mode, curvature, nodes)[:2]
        return Posterior(fit.spread * z.T, weights.T)

    def describe(self, fit: LogisticFit, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each domain's posterior mean and variance of its effect, and each row's expected probability."""
        posterior = self.posterior(fit, y, prediction_nodes(fit.spread))
        mean = np.sum(posterior.weights * posterior.effects, axis=1)
        variance = np.sum(posterior.weights * (posterior.effects - mean[:, None]) ** 2, axis=1)
        p = expit((self.design @ fit.coefficients)[:, None] + self.domains.spread(posterior.effects, axis=0))
        return (
            mean,
            variance,
            self.cells.spread(np.sum(p * self.domains.spread(posterior.weights, axis=0), axis=1)),
        )

    def _regression(self, y: np.ndarray) -> tuple[np.ndarray, bool]:
        """Logistic regression with no effects, by Newton's method; and whether it came to rest."""

        def deviance(coordinates: np.ndarray) -> float:
            eta = self._columns @ coordinates
            return float(self.trials @ np.logaddexp(0, eta) - y @ eta)

        coordinates = np.zeros(self._columns.shape[1])
        value = deviance(coordinates)
        for _ in range(_REGRESSION_STEPS):
            p = expit(self._columns @ coordinates)
            information = self._columns.T @ (self._columns * (self.trials * p * (1 - p))[:, None])
            ridge = 1e-14 * np.trace(information) * np.eye(len(information))
            step = np.linalg.solve(information + ridge, self._columns.T @ (y - self.trials * p))
            if np.abs(self._columns @ step).max() < 1e-7:
                return coordinates + step, True
            while (trial := deviance(coordinates + step)) > value * (1 + 1e-12):
                step /= 2
            coordinates, value = coordinates + step, trial
        return coordinates, False

    def _scale(self, point: np.ndarray) -> np.ndarray:
        """A square root of the parameters' approximate covariance, from the linearised model."""
        p, spread = expit(self._columns @ point[:-1]), max(point[-1], _SMALLEST_START)
        weight = self.trials * np.maximum(p * (1 - p), 1e-4)
        size, totals = self.domains.total(weight), self.domains.total(self._columns * weight[:, None], axis=0)
        shared = spread**2 / (1 + spread**2 * size)
        information = np.zeros((point.size, point.size))
        information[:-1, :-1] = self._columns.T @ (self._columns * weight[:, None])
        information[:-1, :-1] -= totals.T @ (totals * shared[:, None])
        information[-1, -1] = 2 * np.sum((shared * size) ** 2) / spread**2 + 1
        return np.linalg.inv(np.linalg.cholesky(information)).T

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
        eta = fixed + self.domains.spread(spread * z)
        odds = np.exp(np.minimum(eta, 700.0))
        height = self.domains.total(y * eta - self.trials * (np.log1p(odds) + np.maximum(eta - 700.0, 0.0)))
        height += (np.log(rule) + nodes**2 / 2)[:, None] - z**2 / 2
        top = height.max(axis=0)
        weights = np.exp(height - top)
        total = weights.sum(axis=0)
        return (
            z,
            weights / total,
            odds / (1 + odds),
            float(np.sum(top + np.log(total) - np.log(curvature) / 2)),
        )

    def _objective(self, point: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and a gradient that allows for the nodes moving with the parameters."""
        total, to_cells, spread = self.domains.total, self.domains.spread, point[-1]
        fixed = self._columns @ point[:-1]
        mode, curvature = self._modes(fixed, spread, y)
        z, weights, p, loglikelihood = self._integrate(fixed, spread, y, mode, curvature, self._nodes)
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
        return -loglikelihood, -np.append(per_cell @ self._columns, per_spread)
