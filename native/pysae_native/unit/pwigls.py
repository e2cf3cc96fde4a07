"""Probability-weighted iterative generalised least squares, the weighting of Pfeffermann and others (1998).

Group g has a weight W_g, and its units have weights w that add up to its sample size n_g. The estimates
maximise the weighted likelihood, whose deviance at λ = σ_g²/σ_e² and residuals r is

    Σ_g W_g [n_g ln 2πσ_e² + ln(1 + λ n_g) + (Σ w (r - r̄_g)² + n_g r̄_g² / (1 + λ n_g)) / σ_e²].

A cluster's weight is the mean survey weight of its units. Areas are not sampled, so theirs are equal.
"""

from __future__ import annotations

import numpy as np

from pysae_native.unit.groups import Groups
from pysae_native.unit.model import Sample
from pysae_native.unit.search import minimise_ratio
from pysae_native.unit.shrinkage import Shrinkage, VarianceComponents, instruments, solve_coefficients
from pysae_native.unit.sums import GroupedDesign


class WeightedLikelihood:
    """For the sample's finest groups, and `columns` that span its design."""

    def __init__(self, columns: np.ndarray, sample: Sample) -> None:
        groups, weights = sample.groups, sample.relative_weights
        self._clustered, self._sizes = sample.cluster is not None, groups.sizes
        self._group_weights = groups.total(weights) / groups.sizes
        if not self._clustered:
            weights, self._group_weights = weights / groups.spread(self._group_weights), np.ones(groups.count)
        #: Each unit's W_g·w, with mean 1.
        self.weights = weights
        self._design = GroupedDesign(columns, groups, weights, np.ones(weights.size))
        self._alone = Groups(np.arange(groups.count))

    def fit(self, responses: np.ndarray) -> tuple[np.ndarray, VarianceComponents]:
        """Coordinates (B, p), and components with their deviance, for responses (B, n)."""
        sums, n = self._design.reduce(responses), self.weights.size

        def state(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            coefficients = solve_coefficients(sums, self._shrinkage(ratio))
            precision = 1 / (ratio[:, None] + 1 / self._sizes)
            between = precision * sums.residual_means(coefficients) ** 2
            unit = (sums.within_residual(coefficients) + between @ self._group_weights) / n
            value = n * (np.log(2 * np.pi * unit) + 1) + np.log(self._sizes / precision) @ self._group_weights
            return (
                value,
                (precision * (1 - between / unit[:, None])) @ self._group_weights,
                unit,
                coefficients,
            )

        ratio, converged = minimise_ratio(lambda ratio: state(ratio)[:2], float(self._sizes.mean()))
        deviance, _, unit, coefficients = state(ratio)
        return coefficients, VarianceComponents.one_level(
            self._clustered, ratio * unit, unit, converged, deviance
        )

    def instruments(self, ratio: float) -> np.ndarray:
        """(n, p) matrix Z with which the coefficients solve Z'(y - Xβ) = 0."""
        return instruments(self._design, self._shrinkage(np.array([ratio])))

    def _shrinkage(self, ratio: np.ndarray) -> Shrinkage:
        return Shrinkage(1 / self._sizes, self._alone, ratio, np.zeros(1))
