"""The weighted group lasso, with its penalty chosen by cross-validation.

It minimises Σ w (y - a - x'β)² / (2 Σ w) + λ Σ_g √p_g ‖X_g β_g‖, where group g has p_g columns and the norm
is a weighted standard deviation. So a group enters whole, whatever its coding. With groups of one column this
is the lasso on standardised columns, which glmnet solves. All the work is done on cross-products.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pysae_native.indicators.compiling import kernel

_PENALTIES = 100
_MOST_SWEEPS = 20_000
# The columns are scaled to variance 1, so a direction with less variance than this is rounding.
_NULL_VARIANCE = 1e-10


@dataclass(frozen=True, eq=False)
class LassoPath:
    """Fits at falling penalties, with the cross-validated mean squared error and its standard error."""

    penalties: np.ndarray  # (L,)
    coefficients: np.ndarray  # (L, p)
    error: np.ndarray
    standard_error: np.ndarray

    @property
    def best(self) -> int:
        return int(self.error.argmin())

    @property
    def simplest(self) -> int:
        """The largest penalty whose error is within one standard error of the smallest."""
        return int(np.argmax(self.error <= self.error[self.best] + self.standard_error[self.best]))


def fold_moments(columns: np.ndarray, y: np.ndarray, weights: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The weighted cross-products of (1, columns, y) in each fold, (folds, p + 2, p + 2)."""
    moments = []
    for number in range(fold.max() + 1):
        rows = np.flatnonzero(fold == number)
        block = np.column_stack([np.ones(rows.size), columns[rows], y[rows]]) * np.sqrt(weights[rows, None])
        moments.append(block.T @ block)
    return np.array(moments)


def cross_validate(
    moments: np.ndarray, starts: np.ndarray, free: np.ndarray, *, wide: bool, tolerance: float = 1e-9
) -> LassoPath:
    """The path from `fold_moments` of standardised columns, of which group g has starts[g]:starts[g + 1].

    The `free` groups have no penalty. A `wide` design, with more columns than rows, gets a shorter path.
    """
    total, factors = moments.sum(axis=0), np.sqrt(np.diff(starts)) * ~free
    whole = _GroupedRegression(total, starts)
    penalties = whole.largest_penalty(factors) * np.geomspace(1, 1e-2 if wide else 1e-4, _PENALTIES)
    errors = []
    for held in moments:
        problem = _GroupedRegression(total - held, starts)
        slopes = problem.path(penalties, factors, tolerance)
        intercepts = problem.means[-1] - slopes @ problem.means[:-1]
        residuals = np.column_stack([-intercepts, -slopes, np.ones(_PENALTIES)])
        errors.append(np.sum(residuals @ held * residuals, axis=1) / held[0, 0])
    shares = moments[:, 0, 0] / total[0, 0]
    error = shares @ errors
    spread = np.sqrt(shares @ (errors - error) ** 2 / (len(moments) - 1))
    return LassoPath(penalties, whole.path(penalties, factors, tolerance), error, spread)


class _GroupedRegression:
    """Centred cross-products, with each group's columns turned into orthonormal ones."""

    def __init__(self, moments: np.ndarray, starts: np.ndarray) -> None:
        self.starts, self.means = starts, moments[0, 1:] / moments[0, 0]
        covariance = moments[1:, 1:] / moments[0, 0] - np.outer(self.means, self.means)
        self.turn = np.zeros((starts[-1], starts[-1]))
        for first, end in pairwise(starts):
            values, vectors = np.linalg.eigh(covariance[first:end, first:end])
            self.turn[first:end, first:end] = vectors / np.sqrt(
                np.where(values > _NULL_VARIANCE, values, np.inf)
            )
        self.gram = np.ascontiguousarray(self.turn.T @ covariance[:-1, :-1] @ self.turn)
        self.cross, self.variance = covariance[-1, :-1] @ self.turn, covariance[-1, -1]

    def largest_penalty(self, factors: np.ndarray) -> float:
        """The smallest penalty at which every penalised group is out."""
        free = np.repeat(factors == 0, np.diff(self.starts))
        kept = np.linalg.lstsq(self.gram[np.ix_(free, free)], self.cross[free], rcond=None)[0]
        slopes = np.sqrt(np.add.reduceat((self.cross - self.gram[:, free] @ kept) ** 2, self.starts[:-1]))
        return float(np.max(slopes / np.where(factors > 0, factors, np.inf))) * (1 + 1e-9)

    def path(self, penalties: np.ndarray, factors: np.ndarray, tolerance: float) -> np.ndarray:
        found = np.zeros((penalties.size, self.cross.size))
        _descend(
            self.gram, self.cross.copy(), self.starts, factors, penalties, tolerance * self.variance, found
        )
        return found @ self.turn.T


@kernel
def _descend(
    gram: np.ndarray,
    slope: np.ndarray,
    starts: np.ndarray,
    factors: np.ndarray,
    penalties: np.ndarray,
    tolerance: float,
    found: np.ndarray,
) -> None:
    """Descent one group at a time, each penalty starting from the last one's solution."""
    beta, target = np.zeros(slope.size), np.zeros(slope.size)
    for step in range(penalties.size):
        for _ in range(_MOST_SWEEPS):
            largest = 0.0
            for g in range(factors.size):
                square = 0.0
                for j in range(starts[g], starts[g + 1]):
                    target[j] = beta[j] + slope[j]
                    square += target[j] ** 2
                limit = penalties[step] * factors[g]
                kept = 1 - limit / np.sqrt(square) if square > limit**2 else 0.0
                for j in range(starts[g], starts[g + 1]):
                    change, row = kept * target[j] - beta[j], gram[j]
                    if change != 0:
                        beta[j] = kept * target[j]
                        largest = max(largest, change**2)
                        for k in range(slope.size):
                            slope[k] -= change * row[k]
            if largest < tolerance:
                break
        for j in range(slope.size):
            found[step, j] = beta[j]
