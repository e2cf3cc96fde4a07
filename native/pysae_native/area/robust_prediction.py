"""Robust predictions with independent effects for all areas, sampled or not. Arrays are (n_areas,)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.area.regression import quadratic_rows
from pysae_native.area.robust import (
    RobustFit,
    RobustModel,
    coefficient_covariance,
    fit_robust,
    linear_form,
    pseudo_linear_mse,
)
from pysae_native.replicates.loop import Replicates
from pysae_native.replicates.tally import Tally


@dataclass(frozen=True, eq=False)
class RobustPrediction:
    """`leading` is the MSE with known parameters and no outliers; `fit` covers the sampled areas."""

    estimate: np.ndarray
    synthetic: np.ndarray
    leading: np.ndarray
    sampled: np.ndarray
    limit: float | None
    fit: RobustFit

    @property
    def converged(self) -> bool:
        return self.fit.converged


def predict_robust(
    direct: np.ndarray, design: np.ndarray, sampling_variance: np.ndarray, tuning: float, limit: float | None
) -> RobustPrediction:
    """Fit the areas whose `sampling_variance` is not NaN; the others get the synthetic estimate."""
    sampled = ~np.isnan(sampling_variance)
    fit = fit_robust(RobustModel(direct[sampled], design[sampled], sampling_variance[sampled], tuning))
    synthetic = design @ fit.coefficients
    estimate, leading = synthetic.copy(), np.full(direct.size, fit.area_variance)
    estimate[sampled] = fit.estimate(limit)
    leading[sampled] *= fit.model.sampling_variance / fit.equations.variance
    return RobustPrediction(estimate, synthetic, leading, sampled, limit, fit)


def robust_accuracy(prediction: RobustPrediction, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-linear MSE of each area, and the covariance of the coefficients.

    An estimate held at `limit` standard errors from the direct one has the MSE (1 + limit^2) psi, and an
    unsampled area A + x' Cov(beta) x.
    """
    fit = prediction.fit
    form = linear_form(fit)
    covariance = coefficient_covariance(fit, form.coefficient_map)
    own = pseudo_linear_mse(fit, form)
    if prediction.limit is not None:
        held = fit.estimate(prediction.limit) != fit.estimate()
        own = np.where(held, (1 + prediction.limit**2) * fit.model.sampling_variance, own)
    mse = fit.area_variance + quadratic_rows(design, covariance)
    mse[prediction.sampled] = own
    return mse, covariance


def robust_bootstrap_mse(
    prediction: RobustPrediction, replicates: Replicates
) -> tuple[np.ndarray, np.ndarray]:
    """E (estimate* - truth*)^2, and that plus g1 - E g1*, which undoes the bias of g1 at the estimated A.

    Each replicate is refitted to a `RobustPrediction`. The correction is that of Butar and
    Lahiri (2003); it can make the MSE negative.
    """
    errors = leading = Tally.empty(prediction.estimate.size)
    for batch in replicates:
        errors += Tally.of(batch.errors)
        leading += Tally.of(batch.refits[0].fit.leading[None])
    return errors.mean_square, errors.mean_square - leading.mean + prediction.leading
