"""The two-fold logistic model, logit p_i = x_i'β + σ_u·a_d + σ_v·b_c with standard normal a and b.

A domain's likelihood is an integral over a of a product of integrals over each b. Both are taken by
Gauss-Hermite quadrature about the joint mode, on the scales of the normal approximation there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups
from pysae_native.unit.logistic import (
    SMALLEST_START,
    ZERO_SPREAD,
    FittedEffects,
    LogisticFit,
    LogisticModel,
    Posterior,
    mean_and_variance,
    part,
    prediction_nodes,
)
from pysae_native.unit.logistic_integrals import CellOdds, averaged, normal_rule, normalised
from pysae_native.unit.quasi_newton import descend, follow_gradient, polish

_BOOTSTRAP_NODES = 4
_MOST_PREDICTION_NODES = 12


@dataclass(frozen=True, eq=False)
class _PosteriorGrid:
    """The posterior at K values of each domain's a, and at K values of each cluster's b for each of those."""

    a: np.ndarray  # (K, D)
    a_weights: np.ndarray
    b: np.ndarray  # (K, K, C)
    joint_weights: np.ndarray  # of a and b together
    residuals: np.ndarray  # (K, K, C) each cluster's successes less their expectation
    fitted: np.ndarray  # each cell's expected probability
    loglikelihood: float


@dataclass(frozen=True, eq=False)
class _NestedIntegrals:
    """The cells of some whole domains."""

    trials: np.ndarray
    clusters: Groups  # of cells
    parents: Groups  # of clusters

    def grid(self, fixed: np.ndarray, spreads: np.ndarray, y: np.ndarray, count: int) -> _PosteriorGrid:
        clusters, parents, (area, cluster) = self.clusters, self.parents, spreads
        odds = CellOdds(fixed, clusters, y, self.trials)
        mode_a, mode_b, curvature_a, curvature_b, coupling = self._mode(odds, area, cluster)
        nodes, rule = normal_rule(count)
        base = (np.log(rule) + nodes**2 / 2)[:, None]
        a = mode_a + nodes[:, None] / np.sqrt(curvature_a)
        centres = mode_b - coupling * parents.spread(a - mode_a)
        b = centres[:, None] + nodes[:, None] / np.sqrt(curvature_b)
        weights, residuals = np.empty_like(b), np.empty_like(b)
        height, fitted = base - a**2 / 2, np.empty((count, y.size))
        for k in range(count):
            effects = area * parents.spread(a[k]) + cluster * b[k]
            own, residuals[k], p = odds.likelihood(effects)
            weights[k], logarithm = normalised(own + base - b[k] ** 2 / 2)
            height[k] += parents.total(logarithm)
            fitted[k] = averaged(p, weights[k], clusters)
        a_weights, logarithm = normalised(height)
        by_cluster = parents.spread(a_weights)
        loglikelihood = logarithm.sum() - (np.log(curvature_a).sum() + np.log(curvature_b).sum()) / 2
        expected = averaged(fitted, by_cluster, clusters)
        return _PosteriorGrid(
            a, a_weights, b, weights * by_cluster[:, None], residuals, expected, float(loglikelihood)
        )

    def _mode(self, odds: CellOdds, area: float, cluster: float) -> tuple[np.ndarray, ...]:
        """The most likely a and b; the curvature in a, and in b given a; and how far b falls as a rises."""
        clusters, parents = self.clusters, self.parents
        a, b = np.zeros(parents.count), np.zeros(clusters.count)
        for iteration in range(200):
            p = odds.probabilities(area * parents.spread(a) + cluster * b)
            residual = odds.successes - clusters.total(self.trials * p)
            weight = clusters.total(self.trials * p * (1 - p))
            curvature_b, slope_b = 1 + cluster**2 * weight, cluster * residual - b
            coupling = area * cluster * weight / curvature_b
            curvature_a = 1 + area**2 * parents.total(weight / curvature_b)
            step_a = (parents.total(area * residual - coupling * slope_b) - a) / curvature_a
            step_b = slope_b / curvature_b - coupling * parents.spread(step_a)
            move = np.abs(area * parents.spread(step_a) + cluster * step_b)
            if move.max() < 1e-5:
                break
            # Newton's step can overshoot where the log odds move by more than about 1, so it is cut to that.
            largest = np.zeros(parents.count)
            np.maximum.at(largest, parents.codes, move)
            damping = 1 / np.maximum(largest * (1 + iteration // 30), 1.0)
            a, b = a + damping * step_a, b + parents.spread(damping) * step_b
        return a, b, curvature_a, curvature_b, coupling


class ClusteredLogisticModel(LogisticModel):
    """Clusters are numbered in the order of their domains. `nodes` is the number for each level."""

    def __init__(
        self, design: np.ndarray, domain: np.ndarray, trials: np.ndarray, nodes: int, cluster: np.ndarray
    ) -> None:
        super().__init__(design, domain, trials, nodes, cluster)
        self.clusters = Groups(cluster[self._rows])
        self.parents = Groups(self.domains.codes[np.cumsum(self.clusters.sizes) - 1])

    def fit(self, y: np.ndarray, start: LogisticFit | None = None, *, exact: bool = True) -> LogisticFit:
        """As for one level. Without `exact` the integrals have fewer nodes, too."""
        nodes = self._nodes if exact else min(self._nodes, _BOOTSTRAP_NODES)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            return self._objective(point, y, nodes)

        plain, finite = self._regression(y)
        spreads = np.maximum(self._spreads(start) if start else [0.7, 0.7], SMALLEST_START)
        point = np.append(plain * np.sqrt(1 + 0.346 * spreads @ spreads), spreads)
        scale = self._scale(point)
        # The objective and its gradient are each approximated by quadrature, so one is not exactly the slope
        # of the other. The search therefore looks for the gradient's root first.
        found, converged = follow_gradient(objective, point, scale, 1e-8 if exact else 1e-2)
        point = found if converged else polish(objective, descend(objective, point, scale)[0], scale)
        converged = converged or bool(np.abs(objective(point)[1] @ scale).max() < 1e-2)
        point[-2:] = np.where(np.abs(point[-2:]) > ZERO_SPREAD, np.abs(point[-2:]), 0.0)
        coefficients, (area, cluster) = self._to_coefficients @ point[:-2], point[-2:].tolist()
        return LogisticFit(coefficients, area, -objective(point)[0], converged, finite, cluster)

    def cluster_level_parameters(self) -> int:
        """The rank of the domains' indicators together with the covariates that are constant in clusters."""
        return self.domains.count + self._constant_within(self.clusters) - self.area_level_parameters()

    def posterior(self, fit: LogisticFit, y: np.ndarray, nodes: int) -> Posterior:
        """Rows for an unsampled cluster of each domain, each sampled cluster, and an unsampled domain."""
        count = min(nodes, _MOST_PREDICTION_NODES)
        z, rule = normal_rule(prediction_nodes(fit.cluster_spread))
        unsampled, sampled = [], []
        for run, grid in self._grids(fit, y):
            area = fit.spread * grid.a[:, None]
            fresh = area + fit.cluster_spread * z[:, None]
            unsampled.append(_gauss_rules(fresh, grid.a_weights[:, None] * rule[:, None], count))
            own = run.parents.spread(area) + fit.cluster_spread * grid.b
            sampled.append(_gauss_rules(own, grid.joint_weights, count))
        z, rule = normal_rule(count)
        prior = np.hypot(fit.spread, fit.cluster_spread) * z, rule
        return Posterior(*(np.vstack(parts) for parts in zip(*unsampled, *sampled, prior, strict=True)))

    def describe(self, fit: LogisticFit, y: np.ndarray) -> FittedEffects:
        areas, clusters, fitted = [], [], []
        for _, grid in self._grids(fit, y):
            areas.append(mean_and_variance(fit.spread * grid.a, grid.a_weights))
            b, weights = (each.reshape(-1, grid.b.shape[2]) for each in (grid.b, grid.joint_weights))
            clusters.append(mean_and_variance(fit.cluster_spread * b, weights))
            fitted.append(grid.fitted)
        return FittedEffects(np.hstack(areas), np.hstack(clusters), self.cells.spread(np.concatenate(fitted)))

    def _spreads(self, fit: LogisticFit) -> list[float]:
        return [fit.spread, fit.cluster_spread]

    @cached_property
    def _nested(self) -> list[tuple[slice, _NestedIntegrals]]:
        runs = []
        for cells in self._slices:
            own = slice(self.clusters.codes[cells.start], self.clusters.codes[cells.stop - 1] + 1)
            runs.append(
                (
                    cells,
                    _NestedIntegrals(self.trials[cells], part(self.clusters, cells), part(self.parents, own)),
                )
            )
        return runs

    def _grids(self, fit: LogisticFit, y: np.ndarray) -> list[tuple[_NestedIntegrals, _PosteriorGrid]]:
        fixed, spreads = self.log_odds(fit.coefficients), np.array(self._spreads(fit))
        return [(run, run.grid(fixed[cells], spreads, y[cells], self._nodes)) for cells, run in self._nested]

    def _objective(self, point: np.ndarray, y: np.ndarray, nodes: int = 0) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood. Its gradient is the posterior mean of that with the effects known."""
        value, gradient = 0.0, np.zeros(point.size)
        for cells, run in self._nested:
            columns = self._columns[cells]
            grid = run.grid(columns @ point[:-2], point[-2:], y[cells], nodes or self._nodes)
            rise = grid.joint_weights * grid.residuals
            value -= grid.loglikelihood
            gradient[:-2] -= (y[cells] - run.trials * grid.fitted) @ columns
            gradient[-2:] -= np.sum(rise.sum(axis=1) * run.parents.spread(grid.a)), np.sum(rise * grid.b)
        return value, gradient

    def _scale(self, point: np.ndarray) -> np.ndarray:
        p, (area, cluster) = expit(self._columns @ point[:-2]), np.maximum(point[-2:], SMALLEST_START)
        weight = self.trials * np.maximum(p * (1 - p), 1e-4)
        size, totals = self.clusters.total(weight), self._totals(self.clusters, weight)
        information = np.zeros((point.size, point.size))
        information[:-2, :-2] = self._information(weight)
        for position, spread in ((-1, cluster), (-2, area)):
            kept = 1 / (1 + spread**2 * size)
            information[:-2, :-2] -= totals.T @ (totals * (spread**2 * kept)[:, None])
            information[position, position] = 2 * np.sum((spread * kept * size) ** 2) + 1
            if position == -1:
                size, totals = self.parents.total(size * kept), self.parents.total(totals * kept[:, None], 0)
        return np.linalg.inv(np.linalg.cholesky(information)).T


def _gauss_rules(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For m distributions on many points (..., m), rules (m, count) with the same first 2·count - 1 moments.

    Lanczos's recurrence gives each one's Jacobi matrix, whose eigenvalues are the nodes.
    """
    m = values.shape[-1]
    values, current = values.reshape(-1, m), np.sqrt(weights.reshape(-1, m))
    jacobi, previous, link = np.zeros((m, count + 1, count + 1)), np.zeros_like(current), np.zeros(m)
    for k in range(count):
        jacobi[:, k, k] = np.sum(values * current**2, axis=0)
        following = (values - jacobi[:, k, k]) * current - link * previous
        link = np.linalg.norm(following, axis=0)
        link[link < 1e-7] = 0.0
        jacobi[:, k + 1, k] = link
        previous, current = current, following / np.where(link > 0, link, np.inf)
    nodes, vectors = np.linalg.eigh(jacobi[:, :count, :count])
    return nodes, vectors[:, 0] ** 2
