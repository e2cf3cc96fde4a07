"""The ordered-quantile transformation of Peterson and Cavanaugh (2020), which makes a sample normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, ndtri, ndtri_exp

from pysae_native.errors import InputError

_MOST_TAIL_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class OrderedQuantile:
    """t = Φ⁻¹((rank - 1/2) / n) at the sample's values, with ties averaged, and straight lines between them.

    Beyond the sample, t follows Φ⁻¹(p(y)), moved to meet the nearer end. Here p(y) = expit(α + κy) is the
    logistic curve that fits the sample's distribution function. So the map is increasing and has no bounds.
    """

    values: np.ndarray  # the sample's distinct values, ascending
    scores: np.ndarray  # their t
    intercept: float  # α
    slope: float  # κ

    @classmethod
    def fit(cls, y: np.ndarray, weights: np.ndarray | None = None) -> OrderedQuantile:
        """The map of the sample y (n,). With positive weights, a rank is a share of their sum."""
        weights = np.ones(y.size) if weights is None else weights
        values, shares, _ = _mid_shares(y, weights)
        if values.size < 3:
            raise InputError(
                f"The ordered-quantile transformation needs at least 3 distinct values, but the response has "
                f"{values.size}. Use another transformation."
            )
        rows = np.rint(np.linspace(1, y.size, min(y.size, _MOST_TAIL_POINTS))).astype(np.intp) - 1
        rows = np.argsort(y, kind="stable")[rows]
        return cls(values, ndtri(shares), *_logistic_curve(*_mid_shares(y[rows], weights[rows])))

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        y = np.asarray(y, dtype=float)
        t = np.asarray(np.interp(y, self.values, self.scores))
        for end, outside in ((0, y < self.values[0]), (-1, y > self.values[-1])):
            t[outside] = self._curve_score(y[outside]) + self._offset(end)
        return t

    def inverse(self, t: np.ndarray | float) -> np.ndarray:
        t = np.asarray(t, dtype=float)
        y = np.asarray(np.interp(t, self.scores, self.values))
        for end, outside in ((0, t < self.scores[0]), (-1, t > self.scores[-1])):
            score = t[outside] - self._offset(end)
            # In logarithms, the odds stay finite where Φ itself rounds to 1.
            y[outside] = (log_ndtr(score) - log_ndtr(-score) - self.intercept) / self.slope
        return y

    def _curve_score(self, y: np.ndarray) -> np.ndarray:
        """Φ⁻¹(p(y)), from the smaller tail of p."""
        log_odds = self.intercept + self.slope * y
        return -np.sign(log_odds) * ndtri_exp(log_expit(-np.abs(log_odds)))

    def _offset(self, end: int) -> float:
        return float(self.scores[end] - self._curve_score(self.values[end]))


def _mid_shares(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct values; the share of the weight below each, plus half its own; and its own weight."""
    values, codes = np.unique(y, return_inverse=True)
    mass = np.bincount(codes, weights)
    return values, (np.cumsum(mass) - mass / 2) / mass.sum(), mass


def _logistic_curve(values: np.ndarray, shares: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    """α and κ by binomial maximum likelihood: Newton's method, whose steps from 0 do not overshoot."""
    centre, scale = float(np.median(values)), float(values.std())
    design = np.column_stack([np.ones(values.size), (values - centre) / scale])
    coefficients = np.zeros(2)
    for _ in range(200):
        fitted = expit(design @ coefficients)
        information = design.T @ (design * (mass * fitted * (1 - fitted))[:, None])
        step = np.linalg.solve(information, design.T @ (mass * (shares - fitted)))
        coefficients += step
        if np.abs(step).max() <= 1e-12 * np.abs(coefficients).max():
            break
    slope = float(coefficients[1]) / scale
    return float(coefficients[0]) - slope * centre, slope
