"""Jackknife MSEs of the Fay-Herriot EBLUP in which only the area variance is fitted without each area.

Arrays cover all rows, sampled or not.
"""

from __future__ import annotations

import numpy as np

from pysae_native.area.fay_herriot import fit_without
from pysae_native.area.independent import Independent
from pysae_native.area.jackknife import equal_weights, jackknife
from pysae_native.area.likelihood import ModelFit, fit_at
from pysae_native.area.mse import coefficient_term


def _deleted_variances(fit: ModelFit) -> np.ndarray:
    rows = np.flatnonzero(fit.structure.sampled).tolist()
    return np.array([fit_without(fit, row).parameters[0] for row in rows])


def _at(fit: ModelFit, area_variance: float) -> ModelFit:
    return fit_at(fit.direct, fit.design, fit.structure, np.array([area_variance]))


def plain_jackknife_mse(fit: ModelFit) -> np.ndarray:
    """Jiang, Lahiri and Wan (2002), with the coefficients always fitted to all areas."""
    variances = _deleted_variances(fit)

    def without(deleted: int) -> tuple[np.ndarray, np.ndarray]:
        other = _at(fit, variances[deleted])
        return other.estimate, other.covariance.prediction_variance()

    leading = fit.covariance.prediction_variance()
    return jackknife(fit.estimate, leading, without, equal_weights(variances.size)).mse


def weighted_jackknife_mse(fit: ModelFit, *, as_emdi: bool = False) -> np.ndarray:
    """Chen and Lahiri (2003): the leading term is g1 + g2, and a deleted area weighs one minus its leverage.

    Where the result is negative, its bias term gives way to the expansion
    B^2 [sum w (A_j - A) - sum w (A_j - A)^2 / (A + psi)], with B the weight of the synthetic estimate.

    `as_emdi` weights by the area that is estimated, not by the deleted one, and puts
    |x|^2 / sum (|x|^2 / (A + psi)) for the variance of the synthetic estimate in g2.
    """
    structure = fit.structure
    assert isinstance(structure, Independent)
    noise, variances = structure.sampling_variance, _deleted_variances(fit)
    weights = 1 - np.sum(fit.point.likelihood.basis**2, axis=1)
    lengths = np.sum(fit.design**2, axis=1)

    def leading(other: ModelFit) -> np.ndarray:
        if not as_emdi:
            return other.covariance.prediction_variance() + coefficient_term(other)
        total = other.parameters[0] + noise
        return other.covariance.prediction_variance() + (noise / total) ** 2 * lengths / np.nansum(
            lengths / total
        )

    def without(deleted: int) -> tuple[np.ndarray, np.ndarray]:
        other = _at(fit, variances[deleted])
        return other.estimate, leading(other)

    own = weights[structure.sampled]
    parts = jackknife(fit.estimate, leading(fit), without, np.ones(own.size) if as_emdi else own)
    outer = weights if as_emdi else 1.0
    mse = parts.leading + outer * (parts.spread - parts.bias)
    change, total = variances - fit.parameters[0], fit.parameters[0] + noise
    expansion = (noise / total) ** 2 * (own @ change - own @ change**2 / total)
    return np.where(mse < 0, parts.leading + outer * parts.spread - expansion, mse)
