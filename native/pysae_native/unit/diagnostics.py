"""Figures by which to judge a nested-error fit."""

from __future__ import annotations

import numpy as np

from pysae_native.unit.model import UnitFit


def fit_statistics(fit: UnitFit) -> dict[str, float]:
    """Shares of variance (Nakagawa and Schielzeth 2013), the residuals' shape, and the likelihood.

    The likelihood is that of the response on its original scale, so that transformations compare;
    under REML the Jacobian counts n - p times, as in the search for a transformation.
    """
    parameters, (n, p) = fit.parameters, fit.sample.design.shape
    explained = float(np.var(fit.sample.design @ parameters.coefficients, ddof=1))
    shared, own = parameters.area_variance + parameters.cluster_variance, float(fit.unit_variances.mean())
    residuals = fit.residuals / np.sqrt(fit.unit_variances)
    residuals = (residuals - residuals.mean()) / residuals.std()
    statistics = {
        "intraclass_correlation": shared / (shared + own),
        "marginal_r_squared": explained / (explained + shared + own),
        "conditional_r_squared": (explained + shared) / (explained + shared + own),
        "residual_skewness": float(np.mean(residuals**3)),
        "residual_kurtosis": float(np.mean(residuals**4)),
    }
    if fit.loglikelihood is not None and fit.sample.weights is None:
        count = n - p if fit.options.method == "reml" else n
        loglikelihood = fit.loglikelihood + count * parameters.transformation.mean_log_slope(fit.response)
        k = p + 1 + fit.options.has_area_effect(fit.sample) + (fit.sample.cluster is not None)
        k += fit.options.estimates_parameter
        statistics["log_likelihood"] = loglikelihood
        statistics["aic"] = 2 * k - 2 * loglikelihood
        statistics["bic"] = k * float(np.log(n)) - 2 * loglikelihood
    return statistics


def standardised_effects(effect: np.ndarray, variance: float, posterior_variance: np.ndarray) -> np.ndarray:
    """Predicted effects over their own standard deviations; 0 where the variance is 0."""
    spread = np.sqrt(np.maximum(variance - posterior_variance, 0.0))
    return np.divide(effect, spread, out=np.zeros_like(effect), where=spread > 0)


def distance_from_others(estimates: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """Each fit's coefficients less the mean of the other fits', over its standard errors; all (fits, p).

    Haslett, Isidro and Jones (2010), section 7. NaN marks a term that a fit, or every other, lacks.
    """
    others = np.count_nonzero(~np.isnan(estimates), axis=0) - 1
    mean = (np.nansum(estimates, axis=0) - estimates) / np.where(others > 0, others, np.nan)
    return (estimates - mean) / standard_errors
