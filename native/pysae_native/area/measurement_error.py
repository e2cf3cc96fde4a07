"""The Fay-Herriot model whose covariates are themselves estimates: Ybarra and Lohr (2008).

`direct` and `sampling_variance` are (n_areas,) and NaN in unsampled areas, `design` is (n_areas, p), and
`error_covariance` (n_areas, p, p) holds the covariance C of each area's covariate errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pysae_native.area.jackknife import Jackknife, equal_weights, jackknife

_RELATIVE_TOLERANCE = 1e-11
_MAX_ITERATIONS = 500


@dataclass(frozen=True)
class AbsoluteRule:
    """emdi's iteration: start from weights of 1, and stop when their mean change is within `tolerance`."""

    tolerance: float = 1e-4
    max_iterations: int = 100


@dataclass(frozen=True, eq=False)
class MeasurementErrorFit:
    """`covariance` is the sandwich covariance of the coefficients.

    `identified` is False when the errors account for all the spread of some combination of covariates;
    that combination then gets a coefficient of 0.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    area_variance: float
    iterations: int
    converged: bool
    identified: bool


@dataclass(frozen=True, eq=False)
class MeasurementErrorPrediction:
    """`model_variance` is A + beta' C beta, and `leading` the MSE with known parameters."""

    estimate: np.ndarray
    synthetic: np.ndarray
    shrinkage: np.ndarray
    model_variance: np.ndarray
    leading: np.ndarray


def fit_measurement_error(
    direct: np.ndarray,
    design: np.ndarray,
    sampling_variance: np.ndarray,
    error_covariance: np.ndarray,
    rule: AbsoluteRule | None = None,
) -> MeasurementErrorFit:
    """Iterate modified least squares and a moment equation, over the sampled areas:

    beta = [sum w (x x' - C)]^-1 sum w x y
    A    = max(0, sum (r^2 - sampling_variance - beta' C beta) / (m - p))
    w    = 1 / (A + sampling_variance + beta' C beta)
    """
    sampled = ~np.isnan(direct)
    y, noise = direct[sampled], sampling_variance[sampled]
    basis, triangle = np.linalg.qr(design[sampled])
    back = np.linalg.inv(triangle)
    n_areas, size = basis.shape
    errors = error_covariance[sampled].reshape(n_areas, -1) @ np.kron(back, back)
    weights, converged, iterations = np.ones(n_areas), False, 0
    while not converged and iterations < (_MAX_ITERATIONS if rule is None else max(rule.max_iterations, 1)):
        weighted = basis.T * weights
        shares, directions = scipy.linalg.eigh(
            (weights @ errors).reshape(size, size), weighted @ basis, check_finite=False
        )
        kept = 1 - shares > 1 / n_areas
        inverse = (directions[:, kept] / (1 - shares[kept])) @ directions[:, kept].T
        rotated = inverse @ (weighted @ y)
        residuals, error_variance = y - basis @ rotated, errors @ np.outer(rotated, rotated).ravel()
        area_variance = max(0.0, float(np.sum(residuals**2 - noise - error_variance)) / (n_areas - size))
        previous, weights = weights, 1 / (area_variance + noise + error_variance)
        change = np.abs(weights - previous)
        iterations += 1
        if rule is None:
            converged = bool(np.all(change <= _RELATIVE_TOLERANCE * weights))
        else:
            converged = bool(change.mean() <= rule.tolerance)
    scores = basis * residuals[:, None] + errors.reshape(n_areas, size, size) @ rotated
    influence = (scores * previous[:, None]) @ (back @ inverse).T
    covariance = influence.T @ influence * n_areas / (n_areas - size)
    return MeasurementErrorFit(
        back @ rotated, covariance, area_variance, iterations, converged, bool(kept.all())
    )


def predict_measurement_error(
    fit: MeasurementErrorFit,
    direct: np.ndarray,
    design: np.ndarray,
    sampling_variance: np.ndarray,
    error_covariance: np.ndarray,
) -> MeasurementErrorPrediction:
    """gamma y + (1 - gamma) x' beta, with gamma = (A + beta' C beta) / (that + sampling_variance)."""
    sampled = ~np.isnan(direct)
    synthetic = design @ fit.coefficients
    products = np.outer(fit.coefficients, fit.coefficients).ravel()
    model_variance = fit.area_variance + error_covariance.reshape(direct.size, -1) @ products
    shrinkage = np.where(sampled, model_variance / (model_variance + sampling_variance), 0.0)
    estimate = synthetic + np.where(sampled, shrinkage * (direct - synthetic), 0.0)
    leading = (1 - shrinkage) * model_variance
    return MeasurementErrorPrediction(estimate, synthetic, shrinkage, model_variance, leading)


def measurement_error_mse(
    fit: MeasurementErrorFit,
    direct: np.ndarray,
    design: np.ndarray,
    sampling_variance: np.ndarray,
    error_covariance: np.ndarray,
    rule: AbsoluteRule | None = None,
) -> Jackknife:
    """The jackknife MSE, in which both A and beta are fitted without the deleted area."""
    data = (design, sampling_variance, error_covariance)
    rows = np.flatnonzero(~np.isnan(direct))

    def without(deleted: int) -> tuple[np.ndarray, np.ndarray]:
        reduced = direct.copy()
        reduced[rows[deleted]] = np.nan
        prediction = predict_measurement_error(fit_measurement_error(reduced, *data, rule), direct, *data)
        return prediction.estimate, prediction.leading

    full = predict_measurement_error(fit, direct, *data)
    return jackknife(full.estimate, full.leading, without, equal_weights(rows.size))
