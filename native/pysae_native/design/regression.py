"""The regression estimator of domain totals, of which ratio, post-stratified, GREG and synthetic are cases.

    total_d = X_d' b + correction_d,   b = (Σ w h x')⁻ Σ w h y,   e = y - x'b

X_d holds the domain's known totals, and the instrument h is x divided by the model's variance
(Hidiroglou, eq. 3.3). The estimators differ in the units that b is fitted to and in the correction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pysae_native.design.calibration import CalibrationDistance, calibrate
from pysae_native.design.direct import DomainEstimate, hajek_mean, mean_scores, recomputed, settle
from pysae_native.design.groups import divide, group_mean, group_sum, spread
from pysae_native.design.influence import AreaBias, Influence
from pysae_native.design.linear import Normal, least_squares, normal_equations
from pysae_native.design.sample import Calibrated, Shared
from pysae_native.design.variance import Domains


@dataclass(frozen=True, eq=False)
class Model:
    """The sample's values and the population's totals. Units of no domain hold zeros."""

    y: np.ndarray  # (n,)
    x: np.ndarray  # (n, p)
    instrument: np.ndarray  # (n, p)
    totals: np.ndarray  # (n_domains, p)
    size: np.ndarray  # (n_domains,)
    region: np.ndarray  # (n_domains,) the domains of a region share coefficients


@dataclass(frozen=True, eq=False)
class SurveyRegression:
    domains: Domains
    model: Model
    coefficients: np.ndarray  # (n_regions, p)
    residuals: np.ndarray  # (n,)
    normal: Normal
    group: np.ndarray  # (n,) region of each unit, -1 outside the domains

    @property
    def synthetic(self) -> np.ndarray:
        return np.einsum("dj,dj->d", self.model.totals, self.coefficients[self.model.region])

    @property
    def unexplained(self) -> np.ndarray:
        """(n_domains, p): totals that the region's sample says nothing about, as of an empty post-stratum."""
        return self.normal.unexplained(self.model.totals, self.model.region)

    def influence(self, totals: np.ndarray) -> Shared:
        """The scores of totals' b, for (n_domains, p) `totals`: totals' A⁻ w h e."""
        scores = self.model.instrument * (self.domains.design.weights * self.residuals)[:, None]
        return Shared(scores, self.normal.solve(totals, self.model.region), self.group, self.model.region)


def _refitted(
    fit: SurveyRegression,
    influence: Influence,
    estimate: np.ndarray,
    estimator: Callable[[SurveyRegression], np.ndarray],
    *,
    needs_sample: bool = False,
) -> Influence:
    """Under replicate weights, the influence with the deviations of the whole estimator, fit included."""

    def statistic(domains: Domains) -> np.ndarray:
        again = fit_regression(domains, fit.model)
        lost = again.unexplained.any(axis=1) | ((domains.estimated_size == 0) & needs_sample)
        return np.where(lost, np.nan, estimator(again))

    return recomputed(influence, estimate, statistic)


def fit_regression(domains: Domains, model: Model) -> SurveyRegression:
    group = np.where(domains.domain >= 0, model.region[domains.domain], -1)
    weighted = model.instrument * domains.design.weights[:, None]
    normal = normal_equations(weighted, model.x, group, int(model.region.max()) + 1)
    coefficients, residuals = least_squares(normal, weighted, model.x, model.y, group)
    return SurveyRegression(domains, model, coefficients, residuals, normal, group)


def domain_greg(fit: SurveyRegression) -> DomainEstimate:
    """GREG on each domain's own coefficients (`model.region` numbers the domains themselves).

    The variance is that of Σ w g e, with g = 1 + (X_d - X̂_d)' A⁻ h (Särndal, Swensson and Wretman 1992,
    eq. 6.6.4). A domain with as many units as coefficients has no residuals, and so no variance estimate.
    """
    domains, model, weights = fit.domains, fit.model, fit.domains.design.weights
    shortfall = fit.normal.solve(model.totals - domains.sum(model.x * weights[:, None]))
    g = 1 + np.einsum("ij,ij->i", model.instrument, spread(shortfall, domains.domain))
    total = np.where(domains.sample_size > 0, fit.synthetic + domains.sum(weights * fit.residuals), np.nan)
    saturated = (domains.sample_size <= fit.normal.rank) & ~domains.enumerated
    influence = Influence(domains, weights * g * fit.residuals)
    influence = _refitted(fit, influence, total, lambda again: domain_greg(again).estimate, needs_sample=True)
    return settle(influence, total, np.where(saturated, np.nan, influence.variance()))


def calibrated_greg(fit: SurveyRegression) -> DomainEstimate:
    """Σ w y over the domain, with weights calibrated (linear distance) to the totals of its region."""
    domains, model, design = fit.domains, fit.model, fit.domains.design
    n_regions = len(fit.coefficients)
    # Units of no domain hold zeros, so any group will do for them.
    group = np.maximum(fit.group, 0)
    totals = group_sum(model.totals, model.region, n_regions)
    weights = calibrate(
        design.weights,
        model.x,
        totals,
        distance=CalibrationDistance(),
        group=group,
        instrument=model.instrument,
    ).weights
    known = Calibrated(model.x, model.instrument, design.weights, group, n_regions, CalibrationDistance())
    after = Domains(replace(design, weights=weights, calibrated=known), domains.domain, domains.n_domains)
    total = np.where(domains.sample_size > 0, after.sum(weights * model.y), np.nan)
    influence = Influence(after, weights * model.y)
    influence = _refitted(fit, influence, total, lambda again: calibrated_greg(again).estimate)
    return settle(influence, total, centred=False)


def corrected(
    fit: SurveyRegression, kind: Literal["re", "mre", "are"], dampening: float = 2.0
) -> DomainEstimate:
    """X_d' b + c Σ w e over the domain (Hidiroglou, eq. 3.7 to 3.11).

    RE, the modified GREG, has c = 1 and the variance of Σ w e. MRE has c = N / N̂ and the variance of
    c Σ w (e - ē). ARE has c = (N̂ / N)^(dampening - 1) where N̂ < N, and MRE's c elsewhere; as in the
    paper it takes MRE's variance. An unsampled domain gets X_d' b, and no variance.
    """
    domains, weights, size = fit.domains, fit.domains.design.weights, fit.model.size
    correction = domains.sum(weights * fit.residuals)
    if kind == "re":
        total, influence = fit.synthetic + correction, Influence(domains, weights * fit.residuals)
    else:
        factor = divide(size, domains.estimated_size, 1.0)
        if kind == "are":
            factor = np.where(factor > 1, factor ** (1 - dampening), factor)
        total = fit.synthetic + factor * correction
        influence = Influence.of_mean(domains, mean_scores(domains, fit.residuals)[1]).times(size)
    influence = _refitted(
        fit,
        influence,
        total,
        lambda again: corrected(again, kind, dampening).estimate,
        needs_sample=kind == "mre",
    )
    return settle(influence, total, centred=kind != "re")


@dataclass(frozen=True, eq=False)
class Synthetic:
    """Synthetic totals and what their MSE estimators need, all (n_domains,)."""

    estimate: np.ndarray
    variance: np.ndarray
    unbiased: np.ndarray
    simplified: np.ndarray
    averaged: np.ndarray
    influence: Influence


def synthetic(fit: SurveyRegression, *, predictive: bool, classes: np.ndarray) -> Synthetic:
    """X_d' b, or in predictive form Σ y over the sample plus x'b over the rest (Hidiroglou, eq. 2.5-2.16).

    With s this estimate and t N times the Hájek mean, the MSE estimators of Chauvet's course are

        unbiased    (s - t)² - v(s - t) + v(s)
        simplified  (s - t)² - v(t)
        averaged    N_d² times the mean of unbiased / N² over the domain's class

    Any of them can be negative. The first two are NaN where t has no variance estimate.
    """
    domains, model, size = fit.domains, fit.model, fit.model.size
    own = fit.residuals if predictive else np.zeros_like(fit.residuals)
    shared = fit.influence(model.totals - domains.sum(model.x) if predictive else model.totals)
    estimate = fit.synthetic + domains.sum(own)
    bias = AreaBias(_expected_sums(fit), size - domains.sample_size * predictive)
    influence = _refitted(
        fit,
        Influence(domains, own, shared, bias=bias),
        estimate,
        lambda again: again.synthetic + domains.sum(again.residuals * predictive),
    )
    variance = influence.variance()

    direct = hajek_mean(domains, model.y).times(size)
    other = direct.influence
    assert other is not None and other.scores is not None
    if influence.deviations is not None and other.deviations is not None:
        apart = np.square(influence.deviations.values - other.deviations.times(size).values).sum(axis=1)
    else:
        apart = domains.variance(own - other.scores * spread(size, domains.domain), shared)
    distance = np.where(np.isnan(direct.variance), np.nan, (estimate - direct.estimate) ** 2)
    unbiased = distance - apart + variance

    exact = (domains.sample_size == size) & predictive
    member = np.where(np.isnan(unbiased) | exact, -1, classes)
    mean_mse = group_mean(unbiased / size**2, member, int(classes.max()) + 1)
    variance, unbiased, simplified, averaged = (
        np.where(exact, 0.0, value)
        for value in (variance, unbiased, distance - direct.variance, size**2 * mean_mse[classes])
    )
    return Synthetic(estimate, variance, unbiased, simplified, averaged, influence)


def _expected_sums(fit: SurveyRegression) -> np.ndarray:
    """(n_domains, p) the mean of each domain's Σ w h over all samples, as far as it can be known.

    An unsampled domain could have been sampled, unless the domains are strata.
    """
    domains, model, weights = fit.domains, fit.model, fit.domains.design.weights
    sums, n_regions = domains.sum(model.instrument * weights[:, None]), len(fit.coefficients)
    size = model.size * ((domains.sample_size > 0) | (not domains.fills_its_strata))
    counted = group_sum(domains.estimated_size, model.region, n_regions)
    size = size * divide(counted, group_sum(size, model.region, n_regions), 0.0)[model.region]
    if np.array_equal(model.instrument, model.x):
        return model.totals * (size / model.size)[:, None]
    means = divide(sums, domains.estimated_size[:, None])
    regional = divide(group_sum(sums, model.region, n_regions), counted[:, None], 0.0)[model.region]
    return np.where(np.isnan(means), regional, means) * size[:, None]
