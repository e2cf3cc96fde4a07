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

    @property
    def uncorrected(self) -> np.ndarray:
        """The total without g4 and `bias_term`, which is never negative."""
        return self.g1 + self.g2 + 2 * self.g3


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


def blup_mse(fit: ModelFit) -> MseTerms:
    """g1 + g2, the MSE if the covariance parameters were known."""
    g1, g2 = fit.covariance.prediction_variance(), coefficient_term(fit)
    return MseTerms(g1 + g2, g1, g2, *np.zeros((3, g1.size)))


def coefficient_term(fit: ModelFit) -> np.ndarray:
    """g2 = diag(M X Q X' M')."""
    point = fit.point
    remainder = point.likelihood.basis - fit.covariance.multiply(point.weighted_basis)
    return np.einsum("in,in->n", point.basis_covariance @ remainder.T, remainder.T)


def guarded_mse(fit: ModelFit) -> tuple[MseTerms, bool]:
    """The second-order MSE, and whether its expansion holds.

    It breaks down when the data say almost nothing about a correlation or range, and can then be negative
    or a million times too large. The sign is an MSE under half, or over three times, the one that takes
    those parameters as known. That one is then returned.
    """
    terms = second_order_mse(fit)
    corrections = 2 * terms.g3 + np.abs(terms.g4) + np.abs(terms.bias_term)
    shapes = np.isfinite(fit.structure.upper)
    if not shapes.any() or np.all(4 * corrections <= terms.g1 + terms.g2):
        return terms, True
    plain = second_order_mse(fit, variance=parameter_covariance(fit, known=shapes))
    holds = bool(np.all((plain.total / 2 <= terms.total) & (terms.total <= 3 * plain.total)))
    return terms if holds else plain, holds


def parameter_covariance(fit: ModelFit, known: np.ndarray | None = None) -> np.ndarray:
    """The inverse information, with the variance 0 for the parameters marked as `known`.

    What the data cannot identify is also taken as known, such as a correlation whose variance is 0.
    """
    information = fit.point.information(fit.structure.restricted_information)
    diagonal = information.diagonal() if known is None else information.diagonal() * ~known
    unit = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    units = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(information * units)
    kept = values > 1e-10
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * units
