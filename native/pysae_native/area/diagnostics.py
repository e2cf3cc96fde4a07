"""Tests and residual checks for area-level fits. Arrays cover the sampled areas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pysae_native.area.regression import WeightedRegression
from pysae_native.distributions import chi_squared_tail


@dataclass(frozen=True)
class Statistic:
    value: float
    degrees_of_freedom: int | None = None
    p_value: float | None = None


def brown_test(
    direct: np.ndarray, sampling_variance: np.ndarray, estimate: np.ndarray, mse: np.ndarray
) -> Statistic:
    """W = sum (direct - estimate)^2 / (sampling_variance + mse), against chi-squared on m degrees.

    Brown, Chambers, Heady and Heasman (2001). It treats the two estimates as independent, so it seldom
    rejects an EBLUP, which contains the direct estimate.
    """
    return chi_squared(float(np.sum((direct - estimate) ** 2 / (sampling_variance + mse))), direct.size)


def overlap_test(
    direct: np.ndarray, sampling_variance: np.ndarray, estimate: np.ndarray, mse: np.ndarray
) -> Statistic:
    """The share of areas whose two estimates are compatible at 95%, and a one-sided binomial test of it.

    The coverage check of Brown, Chambers, Heady and Heasman (2001).
    """
    compatible = int(
        np.sum(np.abs(direct - estimate) <= scipy.special.ndtri(0.975) * np.sqrt(sampling_variance + mse))
    )
    return Statistic(compatible / direct.size, None, float(scipy.special.bdtr(compatible, direct.size, 0.95)))


def curvature_test(
    y: np.ndarray, design: np.ndarray, variance: np.ndarray, synthetic: np.ndarray
) -> Statistic:
    """Whether the square of the synthetic estimate explains the residuals: Ramsey (1969).

    NaN when the design already spans that square, as one factor does.
    """
    if np.ptp(synthetic) <= 1e-10 * np.abs(synthetic).max():
        return Statistic(np.nan)
    return _added_term_test(y, design, variance, (synthetic - synthetic.mean()) ** 2)


def dependence_test(
    y: np.ndarray, design: np.ndarray, variance: np.ndarray, sampling_variance: np.ndarray
) -> Statistic:
    """Whether the logarithm of the sampling variance explains the residuals.

    It does when an estimate and its variance come from the same few units, so that low estimates look
    precise. The fit is then biased towards them. NaN when the design spans that logarithm.
    """
    logs = np.log(sampling_variance)
    if np.ptp(logs) <= 1e-12:
        return Statistic(np.nan)
    return _added_term_test(y, design, variance, logs - logs.mean())


def _added_term_test(y: np.ndarray, design: np.ndarray, variance: np.ndarray, term: np.ndarray) -> Statistic:
    new = WeightedRegression(design).residuals(term, variance)
    if np.abs(new).max() <= 1e-6 * np.abs(term).max():
        return Statistic(np.nan)
    return chi_squared(float((y @ (new / variance)) ** 2 / (new @ (new / variance))), 1)


def spread_test(standardised: np.ndarray, sampling_variance: np.ndarray) -> Statistic:
    """Whether the size of the standardised residuals depends on the sampling variance: Koenker (1981).

    It does when the sampling variances are too large or too small throughout.
    """
    squares, logs = standardised**2, np.log(sampling_variance)
    if np.ptp(squares) <= 1e-12 or np.ptp(logs) <= 1e-12:
        return Statistic(np.nan)
    return chi_squared(float(squares.size * np.corrcoef(squares, logs)[0, 1] ** 2), 1)


def shape_moments(values: np.ndarray) -> tuple[float, float]:
    """Skewness and kurtosis (3 for a normal law), with divisor m. NaN for constant values."""
    centred = values - values.mean()
    deviation = np.sqrt(np.mean(centred**2))
    if deviation == 0:
        return np.nan, np.nan
    return float(np.mean((centred / deviation) ** 3)), float(np.mean((centred / deviation) ** 4))


def normality_test(values: np.ndarray) -> Statistic:
    """The test of Shapiro and Wilk (1965), which needs from 3 to 4,999 values that are not all equal."""
    if not 3 <= values.size < 5000 or np.ptp(values) == 0:
        return Statistic(np.nan)
    from scipy.stats import shapiro

    statistic, p_value = shapiro(values / np.ptp(values))
    return Statistic(float(statistic), None, float(p_value))


def influence(
    residuals: np.ndarray, variance: np.ndarray, synthetic_variance: np.ndarray, n_coefficients: int
) -> tuple[np.ndarray, np.ndarray]:
    """Studentised residuals and Cook's distances of a weighted regression.

    With h = synthetic_variance / variance: t = r / sqrt(variance (1 - h)), and Cook's distance is
    t^2 h / (p (1 - h)). An area with h = 1 fixes a coefficient alone; its t is 0 and its distance NaN.
    """
    leverage = np.minimum(synthetic_variance / variance, 1.0)
    free = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    studentised = residuals / np.sqrt(variance * free)
    return np.where(np.isnan(free), 0.0, studentised), studentised**2 * leverage / (n_coefficients * free)


def conditional_residuals(
    errors: np.ndarray, sampling_variance: np.ndarray, blup_mse: np.ndarray
) -> np.ndarray:
    """(direct - BLUP) over its standard deviation sqrt(sampling_variance - g1 - g2), for any area effects.

    With independent effects these are the studentised residuals.
    """
    variance = sampling_variance - blup_mse
    known = variance > 1e-12 * sampling_variance
    return np.where(known, errors, 0.0) / np.sqrt(np.where(known, variance, 1.0))


def chi_squared(value: float, degrees_of_freedom: int) -> Statistic:
    return Statistic(value, degrees_of_freedom, chi_squared_tail(value, degrees_of_freedom))
