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


def sizes_too_alike(variance: np.ndarray, design: np.ndarray, usable: np.ndarray, column: int) -> bool:
    """Whether the sample sizes, whose logarithm is this column of `design`, cannot show their own slope.

    The area of the most unusual size is set aside, since a slope that rests on one area copies its noise.
    The others are too alike if they differ by under 25%, and the slope's standard error is above 1 or
    makes the variance of some area uncertain by more than a factor e.
    """
    logs, sizes = np.log(variance[usable]), design[usable, column]
    others = np.delete(sizes, np.abs(sizes - sizes.mean()).argmax())
    if others.size < 2 or others.std() > 0.25:
        return False
    if np.ptp(others) < 1e-9:
        return True
    residuals = logs - design[usable] @ np.linalg.lstsq(design[usable], logs, rcond=None)[0]
    error = np.sqrt(residuals @ residuals / max(logs.size - design.shape[1], 1) / others.size) / others.std()
    return bool(error * max(1.0, np.abs(design[:, column] - others.mean()).max()) > 1)


def fit_variance_function(
    variance: np.ndarray, design: np.ndarray, usable: np.ndarray, inverse: int | None = None
) -> VarianceFunction:
    """Regress log(variance) on `design` (n_areas, p) over the `usable` areas, and predict for all.

    smoothed = correction * exp(z' alpha), where correction = sum variance / sum exp(z' alpha) over the
    usable areas undoes the bias of the logarithm without assuming a law for the errors.
    Hidiroglou, Beaumont and Yung (2019). The coefficient of the column `inverse` is held at -1.
    """
    logs = np.log(variance[usable])
    free = np.arange(design.shape[1]) != inverse
    offset = design[usable][:, ~free].sum(axis=1)
    fit = WeightedRegression(design[usable][:, free]).fit(logs + offset, np.ones(logs.size))
    coefficients = np.full(free.size, -1.0)
    coefficients[free] = fit.coefficients
    unexplained, total = float(fit.residuals @ fit.residuals), float(np.sum((logs - logs.mean()) ** 2))
    predicted = np.exp(design @ coefficients)
    correction = float(variance[usable].sum() / predicted[usable].sum())
    return VarianceFunction(
        smoothed=correction * predicted,
        coefficients=coefficients,
        correction=correction,
        r_squared=1 - unexplained / total if total > 0 else 1.0,
    )
