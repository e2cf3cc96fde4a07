"""Smoothing of estimated sampling variances by a generalised variance function."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.area.regression import WeightedRegression


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """`smoothed` is (n_areas,); the coefficients and `r_squared` are on the log scale."""

    smoothed: np.ndarray
    coefficients: np.ndarray
    correction: float
    r_squared: float


def fit_variance_function(variance: np.ndarray, design: np.ndarray, usable: np.ndarray) -> VarianceFunction:
    """Regress log(variance) on `design` (n_areas, p) over the `usable` areas, and predict for all.

    smoothed = correction * exp(z' alpha), where correction = sum variance / sum exp(z' alpha) over the
    usable areas undoes the bias of the logarithm without assuming a law for the errors.
    Hidiroglou, Beaumont and Yung (2019).
    """
    logs = np.log(variance[usable])
    fit = WeightedRegression(design[usable]).fit(logs, np.ones(logs.size))
    unexplained, total = float(fit.residuals @ fit.residuals), float(np.sum((logs - logs.mean()) ** 2))
    predicted = np.exp(design @ fit.coefficients)
    correction = float(variance[usable].sum() / predicted[usable].sum())
    return VarianceFunction(
        smoothed=correction * predicted,
        coefficients=fit.coefficients,
        correction=correction,
        r_squared=1 - unexplained / total if total > 0 else 1.0,
    )
