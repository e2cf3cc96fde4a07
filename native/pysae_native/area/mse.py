"""The second-order MSE of the EBLUP, for any covariance structure. The notation is that of `structure`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.area.likelihood import ModelFit


@dataclass(frozen=True, eq=False)
class MseTerms:
    """total = g1 + g2 + 2 g3 - g4 - bias_term; all are (N,), and `total` can be negative."""

    total: np.ndarray
    g1: np.ndarray
    g2: np.ndarray
    g3: np.ndarray
    g4: np.ndarray
    bias_term: np.ndarray


def second_order_mse(
    fit: ModelFit, *, variance: float | np.ndarray | None = None, bias: float | np.ndarray | None = None
) -> MseTerms:
    """Estimate the MSE of each row, sampled or not.

    g1 is the error if everything were known, g2 comes from the coefficients and g3 from the covariance
    parameters. g3 once more, g4 and `bias_term` undo the bias of g1 at estimated parameters.

    `variance` (q, q) and `bias` (q,) describe the estimator of those parameters. By default the variance J
    is the inverse information, and the bias is 0 for REML and -J tr(Q X' W G_j W X) / 2 for ML.

    Prasad and Rao (1990); Datta and Lahiri (2000); Singh, Shukla and Kundu (2005) for g4.
    """
    covariance, size = fit.covariance, fit.parameters.size
    variance = parameter_covariance(fit) if variance is None else np.reshape(variance, (size, size))
    if bias is None:
        bias = np.zeros(size) if fit.restricted else -variance @ fit.point.design_traces() / 2
    bias = np.reshape(bias, size)
    g1, g2 = covariance.prediction_variance(), coefficient_term(fit)
    g3, g4 = covariance.parameter_terms(variance)
    bias_term = covariance.variance_slope(bias) if bias.any() else np.zeros(g1.size)
    return MseTerms(g1 + g2 + 2 * g3 - g4 - bias_term, g1, g2, g3, g4, bias_term)


def coefficient_term(fit: ModelFit) -> np.ndarray:
    """g2 = diag(M X Q X' M')."""
    point = fit.point
    remainder = point.likelihood.basis - fit.covariance.multiply(point.weighted_basis)
    return np.einsum("in,in->n", point.basis_covariance @ remainder.T, remainder.T)


def parameter_covariance(fit: ModelFit) -> np.ndarray:
    """The inverse information. What the data cannot identify is taken as known, and gets the variance 0.

    That is so for a correlation whose variance is 0.
    """
    information = fit.point.information(fit.structure.restricted_information)
    diagonal = information.diagonal()
    unit = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    units = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(information * units)
    kept = values > 1e-10
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * units
