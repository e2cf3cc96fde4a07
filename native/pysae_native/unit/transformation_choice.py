"""Choosing and judging a transformation under survey weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pysae_native.unit.logistic_integrals import normal_rule
from pysae_native.unit.model import FitOptions, UnitFit
from pysae_native.unit.power import candidate, search_interval
from pysae_native.unit.transformations import Transformation

#: Poverty rates are compared at the lines that have these shares of the survey below them.
RATES = np.arange(1, 20) / 20


def weighted_choice(
    y: np.ndarray, weights: np.ndarray, options: FitOptions, deviance: Callable[[np.ndarray], float]
) -> tuple[Transformation, float]:
    """The transformation with the least `deviance` of T(y) once scaled to a Jacobian of 1, and that deviance.

    The ordered quantiles have no likelihood to compare, and get NaN.
    """
    from scipy.optimize import minimize_scalar

    if options.transform == "ordered_quantile":
        return candidate(y, options, 0.0, weights), np.nan

    def value(parameter: float) -> float:
        scale = candidate(y, options, parameter)
        return deviance(scale.forward(y) * np.exp(-scale.mean_log_slope(y, weights)))

    parameter = options.parameter or 0.0
    if options.estimates_parameter:
        low, high = search_interval(y, options)
        # A shift acts through the logarithm of the smallest shifted value.
        origin = float(y.min()) if options.transform == "shifted_log" else 0.0
        to, back = (np.log, np.exp) if options.transform == "shifted_log" else (float, float)
        ends = to(low + origin), to(high + origin)
        found = minimize_scalar(lambda at: value(back(at) - origin), bounds=ends, options={"xatol": 1e-4})
        parameter = min(low, high, float(back(found.x) - origin), key=value)
    return candidate(y, options, parameter), value(parameter)


@dataclass(frozen=True)
class ScaleFigures:
    """All are weighted. The errors compare what the model expects of the sample with what the sample has."""

    skewness: float
    kurtosis: float
    rate_error: float  # the largest, over the poverty lines at `RATES`
    mean_error: float  # as a share of the sample's mean


def scale_figures(fit: UnitFit) -> ScaleFigures:
    sample, parameters, y = fit.sample, fit.parameters, fit.response
    share, scale = sample.relative_weights / y.size, parameters.transformation
    residuals = fit.residuals - share @ fit.residuals
    residuals = residuals / np.sqrt(share @ residuals**2)
    sd = np.sqrt(sample.groups.spread(fit.effect_variances) + fit.unit_variances)
    order = np.argsort(y)
    lines = y[order][np.searchsorted(np.cumsum(share[order]), RATES)]
    # Units on a line count half, so that tied incomes favour neither side.
    errors = [
        share @ (ndtr((scale.forward(line) - fit.fitted) / sd) - (y < line) - (y == line) / 2)
        for line in lines
    ]
    ceiling = fit.ceiling if scale.bounds[1] < np.inf else np.inf
    mean = sum(
        weight * share @ np.minimum(scale.inverse(fit.fitted + node * sd), ceiling)
        for node, weight in zip(*normal_rule(21), strict=True)
    )
    return ScaleFigures(
        float(share @ residuals**3),
        float(share @ residuals**4),
        float(max(errors, key=abs)),
        float(mean / (share @ y) - 1),
    )
