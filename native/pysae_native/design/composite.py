"""Composite estimators: weight * direct + (1 - weight) * synthetic. All arrays are (n_domains,).

The weight is always the direct estimator's, and is 0 in a domain with no direct estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.design.direct import DomainEstimate
from pysae_native.design.groups import divide, group_mean
from pysae_native.design.regression import SurveyRegression


def pooled_unit_variance(variance: np.ndarray, sample_size: np.ndarray) -> float:
    """σ² in variance = σ² / n, pooled with weights n - 1 over the domains that have a variance."""
    freedom = np.where(np.isfinite(variance), np.maximum(sample_size - 1, 0), 0)
    return float(divide(np.nansum(freedom * sample_size * variance), freedom.sum()))


def _share_of_signal(variance: np.ndarray, squared_distance: np.ndarray) -> np.ndarray:
    return np.clip(1 - divide(variance, squared_distance, 1.0), 0, 1)


def _class_mean(values: np.ndarray, usable: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return group_mean(values, np.where(usable, classes, -1), int(classes.max()) + 1, 0.0)[classes]


def optimal_weight(direct: DomainEstimate, synthetic: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    """1 - v(direct) / (synthetic - direct)², kept in [0, 1]; with `classes`, its mean in each class."""
    weight = _share_of_signal(direct.variance, (synthetic - direct.estimate) ** 2)
    return weight if classes is None else _class_mean(weight, direct.variance > 0, classes)


def james_stein_weight(direct: DomainEstimate, synthetic: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """1 - Σ v(direct) / Σ (synthetic - direct)² over each class, kept in [0, 1]."""
    usable = direct.variance > 0
    distance = _class_mean((synthetic - direct.estimate) ** 2, usable, classes)
    return _share_of_signal(_class_mean(direct.variance, usable, classes), distance)


def census_errors(fit: SurveyRegression) -> tuple[np.ndarray, np.ndarray]:
    """From a fit to a census: the error of each domain's synthetic mean, and the variance of its units."""
    domains, y, size = fit.domains, fit.model.y, fit.model.size
    mean = domains.sum(y) / size
    return fit.synthetic / size - mean, domains.sum((y - mean[domains.domain]) ** 2) / np.maximum(size - 1, 1)


def census_parts(
    direct: DomainEstimate,
    synthetic: DomainEstimate,
    bias: np.ndarray,
    unit_variance: np.ndarray,
    sample_size: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weight mse(s) / (mse(s) + v(t)) with both taken from a census, and that mse(s) (Chauvet's course).

    `synthetic` holds the estimator's variance, and `bias` is its error in the census. v(t) is the census's
    `unit_variance` over n, times the survey's pooled design effect. What the survey's s - t shows beyond the
    census's biases and its own noise is change since the census, and is added to every MSE.
    """
    simple = divide(unit_variance, sample_size, np.inf)
    usable = np.isfinite(direct.variance) & (sample_size > 1)
    pooling = ((sample_size - 1) * sample_size)[usable]
    effect = divide(pooling @ direct.variance[usable], pooling @ simple[usable], 1.0)
    excess = ((synthetic.estimate - direct.estimate - bias) ** 2 - direct.variance)[usable]
    mse = bias**2 + synthetic.variance + max(float(divide(pooling @ excess, pooling.sum(), 0.0)), 0.0)
    return divide(mse, mse + effect * simple, 1.0), mse


def sample_size_weight(estimated_size: np.ndarray, size: np.ndarray, delta: float) -> np.ndarray:
    """min(1, N̂ / (δ N)) (Drew, Singh and Choudhry 1982)."""
    return np.minimum(1.0, estimated_size / (delta * size))


def blend(weight: np.ndarray, direct: np.ndarray, synthetic: np.ndarray) -> np.ndarray:
    """The weighted mean, in which a part of weight 0 may be missing."""
    return np.where(weight > 0, weight * direct, 0.0) + np.where(weight < 1, (1 - weight) * synthetic, 0.0)


def compose(weight: np.ndarray, direct: DomainEstimate, synthetic: DomainEstimate) -> DomainEstimate:
    """The composite, and its MSE w² v(direct) + (1 - w)² mse(synthetic) for a fixed weight w."""
    mse = blend(weight, weight * direct.variance, (1 - weight) * synthetic.variance)
    return DomainEstimate(blend(weight, direct.estimate, synthetic.estimate), mse)


@dataclass(frozen=True, eq=False)
class NationalComposition:
    weight: np.ndarray
    national: DomainEstimate  # the same estimate in every domain, with its average MSE as an estimate of it
    between_variance: float
    share: np.ndarray  # of each domain in the national mean


def national_composition(
    direct: DomainEstimate, size: np.ndarray, sample_size: np.ndarray, variance_ratio: float | None = None
) -> NationalComposition:
    """Longford (2006), eq. (2): the national mean gets b = 1 / (1 + n ω), where ω = σB² / σ².

    With σ² / n = v(direct), σB² is estimated by moments: the variance of the direct estimates less their
    mean sampling variance, and at least 0. A given `variance_ratio` ω fixes b, and σB² = ω σ² with σ² pooled.
    `compose` then gives the average MSE σB² / (1 + n ω) of eq. (3), plus b² times the variance of the
    national mean, which the paper neglects.
    """
    sampled = np.isfinite(direct.estimate)
    estimate, variance = direct.estimate[sampled], direct.variance[sampled]
    share = size[sampled] / size[sampled].sum()
    if variance_ratio is None:
        between = max(float(np.var(estimate, ddof=1) - variance.mean()), 0.0)
        weight = divide(np.full(len(size), between), between + direct.variance, 1.0)
    else:
        between = variance_ratio * pooled_unit_variance(direct.variance, sample_size)
        weight = 1 - 1 / (1 + sample_size * variance_ratio)
    ones = np.ones(len(size))
    national = DomainEstimate(ones * (share @ estimate), ones * (between + share**2 @ variance))
    shares = np.where(sampled, size, 0.0) / size[sampled].sum()
    return NationalComposition(np.where(sampled, weight, 0.0), national, between, shares)
