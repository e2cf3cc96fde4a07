"""The model of the unit variance (the "alpha model"), scaled so that its variances average the pooled one.

Equation numbers are those of Haslett, Isidro and Jones (2010).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from pysae_native.unit.ell import variance_basis
from pysae_native.unit.model import FitOptions, Heteroscedasticity, Sample


def fit_scaled(
    deviations: np.ndarray, sample: Sample, options: FitOptions, pooled: float
) -> Heteroscedasticity:
    """From the residuals (n,) about their group's mean, with the survey's weights.

    Taking out the mean of n units leaves 1 - 1/n of their variance, which is restored first.
    """
    design, sizes = sample.variance_design, sample.groups.spread(sample.groups.sizes)
    assert design is not None
    squares = deviations**2 * sizes / np.maximum(sizes - 1, 1) + options.variance_shift
    used = (sizes > 1) & (squares > 1e-24 * squares.max())
    basis = variance_basis(design, used)
    weights = sample.relative_weights[used] / sample.relative_weights[used].mean()
    estimate = _estimated_bounds if options.variance_bounds == "estimated" else _fixed_bounds
    model, root = estimate(squares[used], basis.columns, weights), basis.to_coefficients
    model = replace(
        model, coefficients=root @ model.coefficients, covariance=root @ model.covariance @ root.T
    )
    factor = pooled / float(model.variance(design).mean())
    return replace(model, bound=factor * model.bound, floor=factor * model.floor)


def _fixed_bounds(squares: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Heteroscedasticity:
    """Eq. (12), by weighted least squares."""
    bound = 1.05 * float(squares.max())
    response, weighted = np.log(squares / (bound - squares)), columns * weights[:, None]
    influence = weighted @ np.linalg.inv(columns.T @ weighted)
    coefficients = response @ influence
    variance = float(weights @ (response - columns @ coefficients) ** 2 / (len(columns) - columns.shape[1]))
    return Heteroscedasticity(coefficients, variance * influence.T @ influence, bound, variance)


def _estimated_bounds(squares: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Heteroscedasticity:
    """Eq. (11), by the normal likelihood of the residuals, with 0 < B ≤ mean e² ≤ A ≤ 1.05 max e²."""
    from scipy.optimize import minimize

    n, unit = squares.size, float(np.average(squares, weights=weights))
    squares, scaled = squares / unit, columns * np.sqrt(n)

    def parts(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and their derivatives in α, ln A and B."""
        share, upper, lower = expit(scaled @ point[:-2]), np.exp(point[-2]), point[-1]
        slopes = scaled * ((upper - lower) * share * (1 - share))[:, None]
        return lower + (upper - lower) * share, np.column_stack([slopes, upper * share, 1 - share])

    def deviance(point: np.ndarray) -> tuple[float, np.ndarray]:
        variance, slopes = parts(point)
        value = weights @ (np.log(variance) + squares / variance)
        return value / n, weights * (variance - squares) / variance**2 @ slopes / n

    limits = [(None, None)] * columns.shape[1] + [(0.0, np.log(1.05 * squares.max())), (1e-6, 1.0)]
    start = np.append(np.zeros(columns.shape[1]), [np.log(1.8), 0.2])
    point = minimize(deviance, start, jac=True, bounds=limits, options={"ftol": 1e-13, "gtol": 1e-8}).x
    # The bounds are poorly determined and trade off against α, so its covariance is for given bounds.
    variance, slopes = parts(point)
    relative = slopes[:, :-2] / variance[:, None]
    influence = relative * weights[:, None] @ np.linalg.pinv(relative.T @ (relative * weights[:, None]))
    influence *= (squares / variance - 1)[:, None]
    bounds = unit * float(np.exp(point[-2])), 0.0, unit * float(point[-1])
    return Heteroscedasticity(point[:-2] * np.sqrt(n), n * influence.T @ influence, *bounds)
