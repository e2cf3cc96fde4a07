"""Information criteria and measures of explained variation for the Fay-Herriot model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import ModelFit
from pysae_native.replicates.loop import Replicates


@dataclass(frozen=True)
class BootstrapCriteria:
    """The criteria are NaN when no replicate succeeded."""

    aicc: float
    aicb1: float
    aicb2: float
    kicc: float
    kicb1: float
    kicb2: float


def information_criteria(log_likelihood: float, n_parameters: int, n_areas: int) -> dict[str, float]:
    """AIC, BIC and KIC: -2 log-likelihood plus 2, log(n_areas) and 3 for each parameter."""
    deviance = -2 * float(log_likelihood)
    penalties = {"aic": 2.0, "bic": float(np.log(n_areas)), "kic": 3.0}
    return {name: deviance + penalty * n_parameters for name, penalty in penalties.items()}


def bootstrap_criteria(fit: ModelFit, replicates: Replicates) -> BootstrapCriteria:
    """The bootstrap variants of AIC and KIC of Marhuenda, Morales and Pardo (2014), for independent effects.

    With v the total variances, d the change in the synthetic values, D(y | fit) the deviance, a star for a
    replicate and E the mean over replicates:

        AICc  = D(y | fit) + E sum (v + d^2 - r*^2) / v*
        AICb1 = D(y | fit) + E [D(y | fit*) - D(y* | fit*)]
        AICb2 = D(y | fit) + 2 E [D(y | fit*) - D(y | fit)]
        KIC*  = AIC* + sum log v + E sum [(v* + d^2) / v - log v* - r*^2 / v*]
    """
    structure = cast(Independent, fit.structure)
    rows = structure.rows

    def moments(fitted: ModelFit) -> tuple[np.ndarray, np.ndarray]:
        variance = fitted.parameters[0] * structure.squared_scale + structure.sampling_variance
        return fitted.synthetic[rows], variance[rows]

    y, (synthetic, variance), deviance = fit.direct[rows], moments(fit), -2 * fit.log_likelihood
    penalties = []
    for batch in replicates:
        (replicate,) = batch.refits
        new_synthetic, new_variance = moments(replicate.fit)
        shift, squares = (synthetic - new_synthetic) ** 2, (replicate.direct[rows] - new_synthetic) ** 2
        on_original = np.sum(np.log(2 * np.pi * new_variance) + (y - new_synthetic) ** 2 / new_variance)
        symmetric = np.log(variance / new_variance) + (new_variance + shift) / variance
        penalties.append(
            [
                np.sum((variance + shift - squares) / new_variance),
                on_original + 2 * replicate.fit.log_likelihood,
                2 * (on_original - deviance),
                np.sum(symmetric - squares / new_variance),
            ]
        )
    mean = np.mean(penalties, axis=0) if penalties else np.full(4, np.nan)
    akaike = deviance + mean[:3]
    return BootstrapCriteria(*map(float, akaike), *map(float, akaike + mean[3]))


def explained_variation(
    y: np.ndarray, basis: np.ndarray, sampling_variance: np.ndarray
) -> tuple[float, float]:
    """The adjusted R-squared of ordinary least squares, and that of Lahiri and Suntornchost (2015).

    `basis` is the design made orthonormal. The second takes the sampling error out of both mean squares, by
    f(x, z) = 2 x / (1 + exp(2 z / x)), a positive stand-in for x - z. Both are NaN if y is constant.
    """
    residuals, freedom = y - basis @ (y @ basis), basis.shape[0] - basis.shape[1]
    unexplained = float(residuals @ residuals) / freedom
    total = float(np.var(y, ddof=1))
    if total == 0:
        return np.nan, np.nan
    if unexplained == 0:
        return 1.0, 1.0
    residual_noise = float((1 - np.einsum("ij,ij->i", basis, basis)) @ sampling_variance) / freedom
    noise = float(sampling_variance.mean())
    log_ratio = np.logaddexp(0, 2 * noise / total) - np.logaddexp(0, 2 * residual_noise / unexplained)
    with np.errstate(over="ignore"):
        return 1 - unexplained / total, 1 - unexplained / total * float(np.exp(log_ratio))
