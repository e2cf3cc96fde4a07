"""The logistic mixed model, logit p_i = x_i'β + σ·z_d with z_d ~ N(0, 1), fitted by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups
from pysae_native.unit.logistic_integrals import DomainIntegrals, averaged, normal_rule
from pysae_native.unit.quasi_newton import descend, follow_gradient, hessian, polish

#: The σ up to which the quadrature of predictions keeps its accuracy.
LARGEST_SPREAD = 4.0

_REGRESSION_STEPS = 25
#: The likelihood is even in σ, and so flat at 0. A search therefore starts no nearer to 0 than this.
SMALLEST_START = 0.3
#: A search that ends nearer to 0 than this has found the boundary.
ZERO_SPREAD = 1e-3
# The integrals are taken over runs of whole domains of about this many cells, to keep arrays small.
_RUN_CELLS = 4096
_NULL_EIGENVALUE = 1e-11


@dataclass(frozen=True, eq=False)
class LogisticFit:
    coefficients: np.ndarray  # (p,)
    spread: float  # σ
    loglikelihood: float  # without the binomial coefficients
    converged: bool
    finite: bool  # False if the coefficients run off, as they do when the outcome is separated
    cluster_spread: float = 0.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """The distribution of each place's whole effect given the sample, as nodes and weights (places, K)."""

    effects: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedEffects:
    """Posterior means and variances of the effects, (2, D) and (2, C), and each row's probability."""

    areas: np.ndarray
    clusters: np.ndarray
    fitted: np.ndarray


def mean_and_variance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, m), of the m distributions with these nodes and weights (K, m)."""
    mean = np.sum(weights * values, axis=0)
    return np.array([mean, np.sum(weights * (values - mean) ** 2, axis=0)])


def prediction_nodes(spread: float) -> int:
    """Enough nodes for expected probabilities to be right to 1e-6, up to `LARGEST_SPREAD`."""
    return int(min(10 + 8 * spread**2, 140))


class LogisticModel:
    """The covariates of a sample. Rows with the same place and covariates are pooled into cells.

    Methods take the successes of each cell, `y = model.cells.total(successes)`.
    """

    def __init__(
        self,
        design: np.ndarray,
        domain: np.ndarray,
        trials: np.ndarray,
        nodes: int,
        cluster: np.ndarray | None = None,
    ) -> None:
        self.cells, self._rows = _pool(design, domain if cluster is None else cluster)
        self.domains, self.trials = Groups(domain[self._rows]), self.cells.total(trials)
        self._nodes = nodes
        self._columns, self._to_coefficients = _basis(design, self._rows)
        starts = np.cumsum(self.domains.sizes) - self.domains.sizes
        starts = starts[np.unique(starts // _RUN_CELLS, return_index=True)[1]].tolist()
        self._slices = [slice(*ends) for ends in pairwise([*starts, self.trials.size])]

    def log_odds(self, coefficients: np.ndarray) -> np.ndarray:
        """x'β of each cell."""
        return self._columns @ np.linalg.solve(self._to_coefficients, coefficients)

    def fit(self, y: np.ndarray, start: LogisticFit | None = None, *, exact: bool = True) -> LogisticFit:
        """Fit from the σ of `start`, or from 1. σ is exactly 0 if the likelihood is highest there.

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
        # Whether the likelihood rises as σ leaves 0. If not, it may still have a higher peak further out.
        rises = np.sum(residual**2 - weight) > 0
        if rises or exact:
            spread = max(start.spread if start else 1.0, SMALLEST_START)
            # A marginal coefficient is the conditional one over this factor (Zeger and others 1988).
            point = np.append(plain * np.sqrt(1 + 0.346 * spread**2), spread)
            scale = self._scale(point)
            point, converged = descend(objective, point, scale)
            if exact:
                # Near the top, a few more steps cost less than the Hessian that `polish` takes.
                top, reached = follow_gradient(objective, point, scale, 1e-9, steps=point.size + 8)
                point = top if reached else polish(objective, point, scale)
            if rises or (abs(point[-1]) > ZERO_SPREAD and objective(point)[0] < objective(best)[0]):
                best = point
        coefficients = self._to_coefficients @ best[:-1]
        return LogisticFit(coefficients, abs(float(best[-1])), -objective(best)[0], converged, finite)

    def runs_off(self, y: np.ndarray) -> bool:
        """Whether the coefficients grow without coming to rest, the sign of separation."""
        return not self._regression(y)[1]

    def area_level_parameters(self) -> int:
        """How many combinations of the covariates are constant within every domain."""
        return self._constant_within(self.domains)

    def _constant_within(self, groups: Groups) -> int:
        ones = np.ones(self.trials.size)
        totals = self._totals(groups, ones)
        within = self._information(ones) - totals.T @ (totals / groups.sizes[:, None])
        return int(np.sum(np.linalg.eigvalsh(within) < _NULL_EIGENVALUE))

    def covariance(self, fit: LogisticFit, y: np.ndarray) -> np.ndarray:
        """(p, p), from the observed information of β and the spreads together. One of 0 is held there."""
        p, spreads = fit.coefficients.size, self._spreads(fit)
        point = np.append(np.linalg.solve(self._to_coefficients, fit.coefficients), spreads)
        scale = self._scale(point)[:, np.append(np.ones(p), spreads) > 0]
        root = self._to_coefficients @ scale[:p]
        return root @ np.linalg.solve(hessian(lambda at: self._objective(at, y), point, scale), root.T)

    def posterior(self, fit: LogisticFit, y: np.ndarray, nodes: int) -> Posterior:
        """A row for each domain, and last one for a domain that the sample did not reach."""
        fixed, (z, rule) = self.log_odds(fit.coefficients), normal_rule(nodes)
        found = [run.posterior(fixed[cells], fit.spread, y[cells], nodes)[:2] for cells, run in self._runs]
        effects, weights = (np.hstack(parts).T for parts in zip(*found, strict=True))
        return Posterior(np.vstack([effects, fit.spread * z]), np.vstack([weights, rule]))

    def describe(self, fit: LogisticFit, y: np.ndarray) -> FittedEffects:
        fixed, moments, fitted = self.log_odds(fit.coefficients), [], []
        for cells, run in self._runs:
            effects, weights, p = run.posterior(
                fixed[cells], fit.spread, y[cells], prediction_nodes(fit.spread)
            )
            moments.append(mean_and_variance(effects, weights))
            fitted.append(averaged(p, weights, run.domains))
        return FittedEffects(np.hstack(moments), np.empty((2, 0)), self.cells.spread(np.concatenate(fitted)))

    def _spreads(self, fit: LogisticFit) -> list[float]:
        return [fit.spread]

    def _regression(self, y: np.ndarray) -> tuple[np.ndarray, bool]:
        """Logistic regression with no effects, by Newton's method; and whether it came to rest."""

        def deviance(coordinates: np.ndarray) -> float:
            eta = self._columns @ coordinates
            return float(self.trials @ (np.log1p(np.exp(-np.abs(eta))) + np.maximum(eta, 0)) - y @ eta)

        coordinates = np.zeros(self._columns.shape[1])
        value = deviance(coordinates)
        for _ in range(_REGRESSION_STEPS):
            p = expit(self._columns @ coordinates)
            information = self._information(self.trials * p * (1 - p))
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
        p, spread = expit(self._columns @ point[:-1]), max(point[-1], SMALLEST_START)
        weight = self.trials * np.maximum(p * (1 - p), 1e-4)
        size, totals = self.domains.total(weight), self._totals(self.domains, weight)
        shared = spread**2 / (1 + spread**2 * size)
        information = np.zeros((point.size, point.size))
        information[:-1, :-1] = self._information(weight)
        information[:-1, :-1] -= totals.T @ (totals * shared[:, None])
        information[-1, -1] = 2 * np.sum((shared * size) ** 2) / spread**2 + 1
        return np.linalg.inv(np.linalg.cholesky(information)).T

    def _objective(self, point: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient."""
        values, gradients = zip(*(run.objective(point, y[cells]) for cells, run in self._runs), strict=True)
        return sum(values), np.sum(gradients, axis=0)

    @cached_property
    def _runs(self) -> list[tuple[slice, DomainIntegrals]]:
        return [
            (
                cells,
                DomainIntegrals(
                    self._columns[cells], self.trials[cells], part(self.domains, cells), self._nodes
                ),
            )
            for cells in self._slices
        ]

    def _information(self, weight: np.ndarray) -> np.ndarray:
        parts = [self._columns[at].T @ (self._columns[at] * weight[at, None]) for at in self._slices]
        return np.sum(parts, axis=0)

    def _totals(self, groups: Groups, weight: np.ndarray) -> np.ndarray:
        return np.column_stack([groups.total(column * weight) for column in self._columns.T])


def part(groups: Groups, items: slice) -> Groups:
    """The groups of a run of items that are in order of their groups."""
    return Groups(groups.codes[items] - groups.codes[items.start])


def _pool(design: np.ndarray, place: np.ndarray) -> tuple[Groups, np.ndarray]:
    """The cells, in order of place and then of the covariates; and a row of each."""
    keys = [place, *design.T]
    order = np.lexsort(keys[::-1])
    first = np.zeros(place.size, dtype=bool)
    first[0] = True
    for key in keys:
        first[1:] |= np.diff(key[order]) != 0
    codes = np.empty_like(order)
    codes[order] = np.cumsum(first) - 1
    return Groups(codes), order[first]


def _basis(design: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns that span design[rows], and the matrix that turns coordinates into coefficients.

    They are found a run of rows at a time, so that no further copy of the design is made.
    """
    runs, centring = np.array_split(rows, -(-rows.size // _RUN_CELLS)), np.eye(design.shape[1])
    constant = (np.ptp(design, axis=0) == 0) & (design[0] != 0)
    means = design.mean(axis=0) * ~constant * constant.any()
    if constant.any():
        centring[constant.argmax()] -= means / design[0, constant.argmax()]
    triangles = [np.linalg.qr(design[run] - means, mode="r") for run in runs]
    inverse = np.linalg.inv(np.linalg.qr(np.vstack(triangles * 2), mode="r"))
    columns, done = np.empty((rows.size, design.shape[1])), 0
    for run in runs:
        columns[done : done + run.size] = (design[run] - means) @ inverse
        done += run.size
    return columns, centring @ inverse
