"""Figures that describe a flexible fit, on the scale that it chose."""

from __future__ import annotations

import numpy as np

from pysae_native.flexible.model import FlexibleFit
from pysae_native.flexible.regression import AREA_FREEDOM

_PARTS = 4


def variance_components(fit: FlexibleFit) -> dict[str, float]:
    """The variances of the effects among sampled places, and the mean variance of the units' errors."""
    location, unit = fit.posterior.draws.location, fit.posterior.unit
    found = {"area": location.area.var(axis=1, ddof=1).mean()}
    if location.cluster.size:
        found["cluster"] = np.mean(location.spreads[:, 2] ** 2)
    found = {name: float(variance * unit**2) for name, variance in found.items()}
    return found | {"unit": float(np.mean(fit.parts()[2] ** 2))}


def spread_summaries(fit: FlexibleFit) -> dict[str, float]:
    """How far the fit is from the normal model: in the errors' shape, their spread, and the areas' slopes.

    The slope is that on the index, whose standard deviation is 1.
    """
    draws = fit.posterior.draws
    errors, squares = draws.errors, draws.errors.sds**2
    third = np.sum(errors.shares * errors.means * (errors.means**2 + 3 * squares), axis=1)
    fourth = np.sum(
        errors.shares * (errors.means**4 + 6 * errors.means**2 * squares + 3 * squares**2), axis=1
    )
    found = {
        "error_skewness": np.median(third / errors.variance**1.5),
        "error_kurtosis": np.median(fourth / errors.variance**2),
        "sd_of_log_spread": np.log(fit.parts()[2]).std(),
        "sd_of_area_log_spread": draws.spread.spreads[:, 0].mean()
        * (AREA_FREEDOM / (AREA_FREEDOM - 2)) ** 0.5,
    }
    if draws.location.slope.size:
        found["sd_of_area_slope"] = fit.posterior.unit * draws.location.slope.std(axis=1, ddof=1).mean()
    return {name: float(value) for name, value in found.items()}


def chain_drift(fit: FlexibleFit) -> float:
    """The largest split R-hat (Gelman and others, 2013) of the coefficients and the main variances."""
    draws = fit.posterior.draws
    spread = draws.spread.coefficients[:, 0] + np.log(draws.errors.variance) / 2
    chains = np.column_stack([fit.coefficients, draws.location.spreads[:, 0], spread])
    length = len(chains) // _PARTS
    parts = chains[: length * _PARTS].reshape(_PARTS, length, -1)
    ratio = parts.mean(axis=1).var(axis=0, ddof=1) / parts.var(axis=1, ddof=1).mean(axis=0)
    return float(np.sqrt((length - 1) / length + ratio.max()))
