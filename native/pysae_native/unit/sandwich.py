"""The design-based variance of survey-weighted regression coefficients."""

from __future__ import annotations

import numpy as np

from pysae_native.design.sample import Design
from pysae_native.design.variance import total_covariance
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import UnitFit


def sandwich_covariance(fit: UnitFit, design: Design) -> np.ndarray:
    """D·Var(Σ w x e)·D with D = (X'WX)⁻¹: Haslett, Isidro and Jones (2010), eq. (24)."""
    influence = Refitter(fit.sample, fit.options).influence(fit.parameters)
    residuals = fit.transformed - fit.sample.design @ fit.parameters.coefficients
    return total_covariance(design, influence * residuals[:, None])
