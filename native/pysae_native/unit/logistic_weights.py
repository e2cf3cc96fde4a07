"""Survey weights in the logistic mixed model: the step from the sample's log odds to the population's.

By Bayes's rule, the two differ by the logarithm of the ratio of the chances of selection with y = 1 and with
y = 0. The likelihood of the unweighted sample gives the sample's model, with all the precision that the data
allow. The weights then serve to estimate the difference, as x'δ + ε_d with ε_d ~ N(0, τ²). With m(η) a unit's
expected probability given its domain's sample, and weights w of mean 1 in each domain, δ solves

    Σ w x (y - m(x'β + x'δ)) = Σ x (y - m(x'β)).

So weights that are equal within each domain change nothing. What is left of the equation in a domain
estimates its ε_d, which is shrunk as in a Fay-Herriot model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pysae_native.unit.groups import Groups
from pysae_native.unit.logistic import LogisticFit
from pysae_native.unit.logistic_integrals import normal_rule
from pysae_native.unit.model import Sample

_NODES = 7
# A prior that keeps δ finite in a rare category: its shift has a standard deviation of about 3.
_PRIOR_PRECISION = 1 / 9


@dataclass(frozen=True, eq=False)
class Shift:
    """What the population's log odds have beyond the sample's."""

    coefficients: np.ndarray  # (p,) δ
    areas: np.ndarray  # (D,) ε


@dataclass(frozen=True, eq=False)
class Selection:
    """The estimated shift, and how well it is known."""

    shift: Shift
    covariance: np.ndarray  # of δ
    area_variance: float  # τ²
    area_noise: np.ndarray  # (D,) the variance of each domain's own estimate of ε
    converged: bool

    def draw(self, seed: int, codes: np.ndarray) -> tuple[np.ndarray, Shift]:
        """For a bootstrap: true ε of the domains `codes` (-1 if unsampled), and an estimate of the shift."""
        rng, count = np.random.default_rng(seed), self.area_noise.size
        true = np.sqrt(self.area_variance) * rng.standard_normal(count + codes.size)
        own = true[:count] + np.sqrt(self.area_noise) * rng.standard_normal(count)
        values, vectors = np.linalg.eigh(self.covariance)
        error = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ rng.standard_normal(values.size)
        estimate = Shift(
            self.shift.coefficients + error, own * _shrinkage(self.area_variance, self.area_noise)
        )
        return true[np.where(codes >= 0, codes, count + np.arange(codes.size))], estimate


def estimate_selection(
    sample: Sample, y: np.ndarray, trials: np.ndarray, fit: LogisticFit, effects: np.ndarray
) -> Selection:
    """From the sample's rows, its fit, and the posterior mean and variance (2, D) of each domain's effect."""
    design, domains = sample.design, Groups(sample.domain)
    clusters = None if sample.cluster is None else sample.groups
    relative, scaled = _scaled_weights(sample.relative_weights, trials, domains, clusters)
    log_odds = design @ fit.coefficients + domains.spread(effects[0])
    # A cluster's own effect is left out, so that clusters chosen for their outcomes show in the residuals.
    spread = domains.spread(np.sqrt(effects[1] + fit.cluster_spread**2))
    sampled = _expected(log_odds, spread)[0]
    prior = _prior_precision(design, trials)
    delta, converged = np.zeros(design.shape[1]), False
    for _ in range(100):
        risk, slope = _expected(log_odds + design @ delta, spread)
        scores = scaled * (y - trials * risk) - (y - trials * sampled)
        slope *= relative * trials
        inverse = np.linalg.inv(np.array([(column * slope) @ design for column in design.T]) + prior)
        step = inverse @ (scores @ design - prior @ delta)
        move = np.abs(design @ step).max()
        if converged := bool(move < 1e-8):
            break
        delta += step / max(move, 1.0)

    if clusters is None:
        squares = (
            y * (scaled * (1 - risk) - (1 - sampled)) ** 2 + (trials - y) * (scaled * risk - sampled) ** 2
        )
        middle, noise = np.array([(column * squares) @ design for column in design.T]), domains.total(squares)
    else:
        totals = np.array([clusters.total(column * scores) for column in design.T])
        squares = clusters.total(scores) ** 2
        middle, noise = totals @ totals.T, domains.total(clusters.spread(squares / clusters.sizes))
    left, size = domains.total(scores), np.maximum(domains.total(slope), 1e-12)
    variance = max(float(np.sum(left**2 - noise) / np.sum(size**2)), 0.0)
    # A domain's own `noise` is correlated with its estimate, and would bias the shrinkage. So it is pooled.
    pooled, areas = noise.sum() / size.sum(), np.zeros(domains.count)
    log_odds += design @ delta
    for _ in range(50 if variance > 0 else 0):
        risk, slope = _expected(log_odds + domains.spread(areas), spread)
        left = domains.total(scaled * (y - trials * risk) - (y - trials * sampled))
        step = (variance * left - pooled * areas) / (
            variance * domains.total(relative * trials * slope) + pooled
        )
        areas += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-8:
            break
    return Selection(Shift(delta, areas), inverse @ middle @ inverse, variance, pooled / size, converged)


def _prior_precision(design: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Of δ: the sum of h (x - mean)(x - mean)' over the rows, with leverages h, times `_PRIOR_PRECISION`.

    The leverages of a category add up to about 1, however rare it is. The prior depends on δ only through
    x'δ, so the choice of a reference category changes no estimate.
    """
    root = np.linalg.cholesky(np.array([(column * trials) @ design for column in design.T]))
    leverage = trials * sum((design @ row) ** 2 for row in np.linalg.inv(root))
    mean = trials @ design / trials.sum()
    weighted = ((column - centre) * leverage for column, centre in zip(design.T, mean, strict=True))
    return _PRIOR_PRECISION * np.array([column @ design - column.sum() * mean for column in weighted])


def _shrinkage(variance: float, noise: np.ndarray) -> np.ndarray:
    return variance / (variance + noise) if variance > 0 else np.zeros_like(noise)


def _scaled_weights(
    weights: np.ndarray, trials: np.ndarray, domains: Groups, clusters: Groups | None
) -> tuple[np.ndarray, np.ndarray]:
    """The weights over their domain's mean; and over the mean of its other clusters or units.

    A mean that includes the unit itself moves with the unit's outcome, and hides part of the selection.
    """
    relative = weights / domains.spread(domains.mean(weights, trials))
    count = domains.spread(domains.total(trials))
    others, their_weight = count - 1, count - relative
    if clusters is not None:
        others = count - clusters.spread(clusters.total(trials))
        their_weight = count - clusters.spread(clusters.total(relative * trials))
    return relative, relative * np.where(others > 0, others / np.maximum(their_weight, 1e-12), 1.0)


def _expected(log_odds: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean probability under a normal effect, and its derivative in the log odds."""
    risk, slope = np.zeros_like(log_odds), np.zeros_like(log_odds)
    for node, weight in zip(*normal_rule(_NODES), strict=True):
        p = expit(log_odds + node * spread)
        risk += weight * p
        slope += weight * p * (1 - p)
    return risk, slope
