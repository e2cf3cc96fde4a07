"""Posterior means, variances and intervals: exact for a mixture of normal laws, and otherwise from draws."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pysae_native.bayes.accuracy import resample
from pysae_native.bayes.posterior import AreaPosterior
from pysae_native.bayes.support import even_sequence
from pysae_native.bayes.targets import Target
from pysae_native.replicates.joint import chunks

# Grid points with less weight than this are left out: they change no published digit.
_LIGHT = 1e-5
_SCORE_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Marginals:
    mean: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class LinearSummary:
    """The coefficients' means and covariance, and each row's mean structured part and mean own effect."""

    coefficients: np.ndarray
    covariance: np.ndarray
    structured: np.ndarray
    effect: np.ndarray


def of_draws(draws: np.ndarray, confidence: float) -> Marginals:
    """The limits are draws themselves, so the interval of a count can end at exactly 0."""
    outside = max(round(len(draws) * (1 - confidence) / 2) - 1, 0)
    found = np.empty((4, draws.shape[1]))
    for some in chunks(draws.shape[1], len(draws)):
        ordered = draws[:, some].T.copy()
        ordered.sort(axis=1)
        found[:, some] = (
            ordered.mean(axis=1),
            ordered.var(axis=1),
            ordered[:, outside],
            ordered[:, -1 - outside],
        )
    return Marginals(*found)


def linear_summary(posterior: AreaPosterior) -> LinearSummary:
    draws = posterior.draws
    structured = draws.structured.mean(axis=0)
    covariance = np.atleast_2d(np.cov(draws.coefficients.T))
    return LinearSummary(
        draws.coefficients.mean(axis=0), covariance, structured, draws.predictor.mean(axis=0) - structured
    )


def coefficients(
    posterior: AreaPosterior, found: LinearSummary, matrix: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of `matrix` @ coefficients."""
    return matrix @ (
        posterior.model.coefficient_means + found.coefficients
    ), matrix @ found.covariance @ matrix.T


def exact(posterior: AreaPosterior, target: Target, confidence: float) -> tuple[Marginals, LinearSummary]:
    """For normal data with known variances on their own scale: a normal law at each point of the support."""
    model, support = posterior.model, posterior.support
    kept = np.flatnonzero(support.weights > _LIGHT)
    weights, terms = (
        support.weights[kept] / support.weights[kept].sum(),
        model.field.coefficient_precision.size,
    )
    direct, precision = target.direct[:, 0], np.zeros(len(target.direct))
    precision[model.sampled] = 1 / model.family.working()[1]
    means, variances = np.empty((2, kept.size, direct.size))
    coefficients, covariance, structured = np.empty((kept.size, terms)), np.zeros((terms, terms)), 0 * direct
    for k, point in enumerate(support.points[position] for position in kept):
        law, own = point.conditional(model), model.own.variance(point.values)
        left = 1 / (1 + own * precision)
        means[k], variances[k] = direct + left * (law.mean - direct), left * (own + left * law.variance)
        coefficients[k] = law.coordinates[:terms]
        covariance += weights[k] * law.root[:terms] @ law.root[:terms].T
        structured += weights[k] * law.mean
    away = coefficients - weights @ coefficients
    linear = LinearSummary(
        weights @ coefficients, covariance + away.T * weights @ away, structured, weights @ means - structured
    )
    if target.rest is not None:
        means = target.fraction * direct + (1 - target.fraction) * means
        variances = (1 - target.fraction) ** 2 * (variances + 1 / target.rest)
    mean = weights @ means
    variance = weights @ (variances + (means - mean) ** 2)
    deviation = np.sqrt(variance)
    scale = np.where(deviation > 0, deviation, 1.0)
    centres, widths = (means - mean) / scale, np.where(deviation > 0, np.sqrt(variances) / scale, 1.0)
    tail = (1 - confidence) / 2
    below, above = (_quantile(weights, sign * centres, widths, tail) for sign in (1, -1))
    return Marginals(mean, variance, mean + deviation * below, mean - deviation * above), linear


def _quantile(weights: np.ndarray, centres: np.ndarray, widths: np.ndarray, tail: float) -> np.ndarray:
    """A lower quantile of each column's mixture, which has mean 0 and variance 1.

    Newton steps on the normal score of the probability, within a bracket from Chebyshev's inequality.
    """
    goal = ndtri(tail)
    found, active = np.full(centres.shape[1], goal), np.arange(centres.shape[1])
    low, high = np.full(found.size, -1 / math.sqrt(tail)), np.full(found.size, 1 / math.sqrt(1 - tail))
    for _ in range(60):
        here = found[active]
        scores = (here - centres) / widths
        reached = ndtri(np.clip(weights @ ndtr(scores), 1e-300, 1 - 1e-16))
        slope = weights @ (np.exp(scores * scores / -2) / widths) / np.exp(reached * reached / -2)
        low, high = np.where(reached < goal, here, low), np.where(reached < goal, high, here)
        step = (goal - reached) / np.maximum(slope, 1e-300)
        inside = (here + step >= low) & (here + step <= high)
        found[active] = np.where(inside, here + step, (low + high) / 2)
        # Each step squares the error, so one this short leaves about a millionth of a standard deviation.
        going = ~inside | (np.abs(step) > 3e-3)
        if not going.any():
            break
        active, centres, widths = active[going], centres[:, going], widths[:, going]
        low, high = low[going], high[going]
    return found


def hyperparameters(posterior: AreaPosterior, confidence: float) -> Marginals:
    """In the order of the model's priors. The limits spread each point of a grid over its cell."""
    model, support = posterior.model, posterior.support
    weights = support.weights
    if not model.conjugate:
        weights = np.bincount(posterior.draws.point, minlength=weights.size) / posterior.count
    values = np.array([list(point.values.values()) for point in support.points])
    mean = weights @ values
    scores = support.smoothed(
        resample(weights, _SCORE_DRAWS, 0.5), even_sequence(0, _SCORE_DRAWS, len(model.free))
    )
    ends = of_draws(scores, confidence)
    lower, upper = (np.array(list(model.values(end).values())) for end in (ends.lower, ends.upper))
    return Marginals(mean, weights @ (values - mean) ** 2, lower, upper)
