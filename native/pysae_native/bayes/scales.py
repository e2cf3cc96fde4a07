"""The scales of the default priors. They follow the units of the outcome and of the covariates."""

from __future__ import annotations

import numpy as np

from pysae_native.bayes.families import Counted, Family, NormalFamily

# Prior scales on the logit and log scales. Areas seldom differ by more than a few times 0.5, and one standard
# deviation of a covariate seldom moves them by as much as 2.5 (Gelman and others 2008).
_LINK_SCALE, _SLOPE_SCALE, _INTERCEPT_SCALE = 0.5, 2.5, 5.0


def effect_scale(family: Family, design: np.ndarray) -> float:
    """For normal data, the spread of the direct estimates round their regression on `design`."""
    if not isinstance(family, NormalFamily):
        return _LINK_SCALE
    basis = np.linalg.qr(design)[0]
    residuals = family.direct - basis @ (family.direct @ basis)
    spread = residuals @ residuals / max(len(design) - design.shape[1], 1)
    return float(np.sqrt(max(spread, family.variance.min())))


def weak_coefficients(family: Counted, design: np.ndarray, *, intercept: bool) -> np.ndarray:
    """The mean and the standard deviation of each coefficient's normal prior, (p, 2).

    They keep the posterior proper where a category of areas has no case at all.
    """
    values, variances = family.working()
    level, spread = np.average(values, weights=1 / variances), np.sqrt(np.mean(design**2, axis=0))
    scale = _SLOPE_SCALE if intercept else _INTERCEPT_SCALE + abs(level)
    found = np.column_stack([0 * spread, scale / np.where(spread > 0, spread, 1.0)])
    if intercept:
        found[0] = np.round(level), _INTERCEPT_SCALE
    return found
