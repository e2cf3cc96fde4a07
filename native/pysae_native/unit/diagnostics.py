"""Figures by which to judge a unit-level fit."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc, gammaln

from pysae_native.unit.fitting import Refitter, model_covariance, shrinkage_of
from pysae_native.unit.logistic import LogisticFit
from pysae_native.unit.model import UnitFit
from pysae_native.unit.residual_tests import Finding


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
    if (
        fit.loglikelihood is not None
        and fit.sample.weights is None
        and parameters.transformation.quantiles is None
    ):
        count = n - p if fit.options.method == "reml" else n
        loglikelihood = fit.loglikelihood + count * parameters.transformation.mean_log_slope(fit.response)
        k = p + 1 + fit.options.has_area_effect(fit.sample) + (fit.sample.cluster is not None)
        k += fit.options.estimates_parameter
        statistics |= information_criteria(loglikelihood, k, n)
    return statistics


def area_effect_test(fit: UnitFit) -> Finding | None:
    """For a model with cluster effects alone: the F test that the clusters of an area share no effect.

    It is the one-way analysis of the clusters' mean residuals y - x'β, each weighted by its precision.
    """
    sample, parameters, areas = fit.sample, fit.parameters, fit.sample.parents
    between_degrees, within_degrees = areas.count - 1, sample.n_clusters - areas.count
    if min(between_degrees, within_degrees) < 1:
        return None
    weights = 1 / fit.unit_variances
    means = sample.groups.mean(fit.transformed - sample.design @ parameters.coefficients, weights)
    precision = 1 / (parameters.cluster_variance + 1 / sample.groups.total(weights))
    shared = areas.spread(areas.mean(means, precision))
    between = precision @ (shared - np.average(means, weights=precision)) ** 2 / between_degrees
    within = precision @ (means - shared) ** 2 / within_degrees
    ratio = float(between / max(within, 1e-100))
    return Finding(ratio, between_degrees, float(fdtrc(between_degrees, within_degrees, ratio)), ratio)


def information_criteria(loglikelihood: float, parameters: int, n: float) -> dict[str, float]:
    return {
        "log_likelihood": loglikelihood,
        "aic": 2 * parameters - 2 * loglikelihood,
        "bic": parameters * float(np.log(n)) - 2 * loglikelihood,
    }


def binomial_statistics(
    fit: LogisticFit, successes: np.ndarray, trials: np.ndarray, levels: int = 1
) -> dict[str, float]:
    """The likelihood of the rows' counts, and the effects' share in a latent logistic response's variance."""
    ways = np.sum(gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1))
    criteria = information_criteria(
        fit.loglikelihood + float(ways), fit.coefficients.size + levels, trials.size
    )
    shared = fit.spread**2 + fit.cluster_spread**2
    return {"intraclass_correlation": shared / (shared + np.pi**2 / 3), **criteria}


def pearson_residuals(successes: np.ndarray, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
    return (successes - trials * p) / np.sqrt(np.maximum(trials * p * (1 - p), np.finfo(float).tiny))


def correlations(covariance: np.ndarray) -> np.ndarray:
    """Correlations from a covariance matrix; 0 for a variable that does not vary."""
    spreads = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    return np.clip(np.divide(covariance, spreads, out=np.zeros_like(covariance), where=spreads > 0), -1, 1)


def unit_influence(fit: UnitFit) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's Cook's distance Δ'Cov⁻¹Δ/p at fixed variance components, and its leverage H_ii.

    Without the unit the coefficients move by Δ = L_i·r_i/(1 - H_ii), with r the residuals and H_ii the weight
    of y_i in its own fitted value (Christensen, Pearson and Johnson 1992). This is exact for generalised
    least squares and a one-step value for weighted fits. It is NaN for a unit that alone determines a
    coefficient.
    """
    sample, parameters = fit.sample, fit.parameters
    refitter = Refitter(sample, fit.options)
    design = refitter.grouped(parameters.factors(sample))
    shrinkage = shrinkage_of(parameters, design, sample.parents)
    influence, remainder = refitter.basis_influence(parameters), shrinkage.cluster_remainder[0]
    own_effect = (1 - remainder * (1 - shrinkage.area_weight[0])) / design.size
    effects = design.means - remainder[:, None] * shrinkage.deviation(design.means[None])[0]
    free = 1 - design.weights * sample.groups.spread(own_effect)
    free -= np.sum(influence * (refitter.basis.columns - sample.groups.spread(effects, axis=0)), axis=1)
    precision = np.linalg.inv(model_covariance(influence, sample, parameters))
    deleted = fit.residuals / np.where(free > 1e-9, free, np.nan)
    return np.sum(influence * (influence @ precision), axis=1) * deleted**2 / len(precision), 1 - free


def standardised_effects(
    effect: np.ndarray, variance: float | np.ndarray, posterior_variance: np.ndarray
) -> np.ndarray:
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
