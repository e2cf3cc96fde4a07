"""Moment estimators of the area variance, which assume no normality. Arrays cover the sampled areas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.area.regression import WeightedRegression

_RELATIVE_TOLERANCE = 1e-12
_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class MomentFit:
    area_variance: float
    iterations: int
    converged: bool


@dataclass(frozen=True)
class NewtonRule:
    """The iteration of Fay and Herriot (1979) as R's sae runs it.

    It starts at the median sampling variance, may pass through negative values, and stops when the
    relative change is at most `tolerance`.
    """

    tolerance: float = 1e-4
    max_iterations: int = 100


def prasad_rao_moments(y: np.ndarray, design: np.ndarray, sampling_variance: np.ndarray) -> MomentFit:
    """A = max(0, [sum r^2 - sum sampling_variance (1 - leverage)] / (m - p)), from ordinary least squares.

    Prasad and Rao (1990).
    """
    regression = WeightedRegression(design)
    residuals = regression.residuals(y)
    excess = residuals @ residuals - sampling_variance @ (1 - regression.leverage)
    return MomentFit(max(0.0, float(excess) / regression.degrees_of_freedom), 0, True)


def fay_herriot_moments(
    y: np.ndarray, design: np.ndarray, sampling_variance: np.ndarray, *, newton: NewtonRule | None = None
) -> MomentFit:
    """Solve sum r^2 / (A + sampling_variance) = m - p, with r the weighted least squares residuals at A.

    The estimate is exactly 0 when the left side is at most m - p there. Fay and Herriot (1979).
    """
    regression = WeightedRegression(design)
    if newton is not None:
        return _iterate_from_median(y, regression, sampling_variance, newton)
    # The reciprocal of the left side is concave and nearly linear in A, so Newton's steps on it rise
    # from 0 to the root without overshooting.
    area_variance, smallest = 0.0, float(sampling_variance.min())
    for iteration in range(1, _MAX_ITERATIONS + 1):
        variance = area_variance + sampling_variance
        residuals = regression.residuals(y, variance)
        weighted = residuals / variance
        statistic = float(weighted @ residuals)
        if statistic <= regression.degrees_of_freedom:
            return MomentFit(area_variance, iteration, True)
        step = (statistic / regression.degrees_of_freedom - 1) * statistic / float(weighted @ weighted)
        area_variance += step
        if step <= _RELATIVE_TOLERANCE * (area_variance + smallest):
            return MomentFit(area_variance, iteration, True)
    return MomentFit(area_variance, _MAX_ITERATIONS, False)


def _iterate_from_median(
    y: np.ndarray, regression: WeightedRegression, sampling_variance: np.ndarray, rule: NewtonRule
) -> MomentFit:
    area_variance = np.median(sampling_variance)
    change, iterations = np.inf, 0
    with np.errstate(all="ignore"):
        while change > rule.tolerance and iterations < rule.max_iterations:
            variance = area_variance + sampling_variance
            try:
                residuals = regression.residuals(y, variance)
            except np.linalg.LinAlgError:
                return MomentFit(max(0.0, float(area_variance)), iterations, False)
            step = (np.sum(residuals**2 / variance) - regression.degrees_of_freedom) / np.sum(1 / variance)
            change = abs(step / area_variance)
            area_variance += step
            iterations += 1
    return MomentFit(max(0.0, float(area_variance)), iterations, bool(change <= rule.tolerance))


def moment_accuracy(method: str, area_variance: float, sampling_variance: np.ndarray) -> tuple[float, float]:
    """The variance and the bias of a moment estimator of A, to order 1 / m.

    With v = A + sampling_variance, S1 = sum 1 / v and S2 = sum 1 / v^2:

        prasad_rao    variance 2 sum v^2 / m^2    bias 0                        Prasad and Rao (1990)
        fay_herriot   variance 2 m / S1^2         bias 2 (m S2 - S1^2) / S1^3   Datta, Rao and Smith (2005)
    """
    variance = area_variance + sampling_variance
    n_areas = variance.size
    if method == "prasad_rao":
        return 2 * float(variance @ variance) / n_areas**2, 0.0
    first, second = float(np.sum(1 / variance)), float(np.sum(variance**-2.0))
    return 2 * n_areas / first**2, 2 * (n_areas * second - first**2) / first**3
