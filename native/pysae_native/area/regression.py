"""Weighted least squares with known variances, for the estimators that need no likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """A regression fit: `coefficients` (p,), their `covariance` (p, p); the rest are (n_areas,)."""

    coefficients: np.ndarray
    covariance: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray


class WeightedRegression:
    """Weighted least squares on one design (n_areas, p) of full column rank.

    The design is made orthonormal once, so that covariates of very different sizes cost no accuracy
    and a refit with other weights solves one p-by-p system.
    """

    def __init__(self, design: np.ndarray) -> None:
        self._basis, self._triangle = np.linalg.qr(design)
        self.degrees_of_freedom = design.shape[0] - design.shape[1]

    @property
    def leverage(self) -> np.ndarray:
        """The diagonal of the ordinary least squares hat matrix."""
        return np.einsum("ij,ij->i", self._basis, self._basis)

    def residuals(self, y: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """y minus its fit with weights 1 / variance; ordinary least squares without `variance`."""
        if variance is None:
            return y - self._basis @ (y @ self._basis)
        weighted = self._basis.T / variance
        return y - self._basis @ np.linalg.solve(weighted @ self._basis, weighted @ y)

    def fit(self, y: np.ndarray, variance: np.ndarray) -> WeightedFit:
        """beta = (X' V^-1 X)^-1 X' V^-1 y for V = diag(variance)."""
        weighted = self._basis.T / variance
        inverse = np.linalg.inv(weighted @ self._basis)
        rotated = inverse @ (weighted @ y)
        back = np.linalg.inv(self._triangle)
        fitted = self._basis @ rotated
        return WeightedFit(back @ rotated, back @ inverse @ back.T, fitted, y - fitted)


def least_squares_fit(design: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[WeightedFit, float]:
    """The fit and the estimate of sigma, where row i has the variance sigma^2 / weights[i].

    Rows of weight 0 are predicted only.
    """
    used = weights > 0
    regression = WeightedRegression(design[used])
    fit = regression.fit(y[used], 1 / weights[used])
    variance = float(weights[used] @ fit.residuals**2) / regression.degrees_of_freedom
    fitted, covariance = design @ fit.coefficients, variance * fit.covariance
    return WeightedFit(fit.coefficients, covariance, fitted, y - fitted), variance**0.5


def quadratic_rows(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x' matrix x for each row x of `rows`."""
    return np.einsum("ji,ji->i", matrix.T @ rows.T, rows.T)
