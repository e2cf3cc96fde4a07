"""Prediction intervals calibrated by the bootstrap."""

from __future__ import annotations

import numpy as np

from pysae_native.area.likelihood import ModelFit
from pysae_native.area.mse import blup_mse
from pysae_native.replicates.loop import Replicates

MAX_PIVOTS = 100_000_000


def calibrated_interval(
    fit: ModelFit, replicates: Replicates, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """estimate + q s, with q the bootstrap quantiles of (truth - estimate) / s.

    Chatterjee, Lahiri and Li (2008) take s = sqrt(g1), which is 0 whenever a fit puts the area variance at 0.
    Here s = sqrt(g1 + g2): it differs only to order 1 / m, and is always positive.
    """

    def spread(fitted: ModelFit) -> np.ndarray:
        return np.sqrt(blup_mse(fitted).total)

    with np.errstate(invalid="ignore"):
        pivots = [np.nan_to_num(-each.errors[0] / spread(each.refits[0].fit)) for each in replicates]
    if not pivots:
        return np.full(fit.estimate.size, np.nan), np.full(fit.estimate.size, np.nan)
    tail = (1 - confidence) / 2
    quantiles = np.quantile(pivots, [tail, 1 - tail], axis=0, method="weibull")
    lower, upper = fit.estimate + quantiles * spread(fit)
    return lower, upper
