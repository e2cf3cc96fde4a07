"""Draws from the posterior: proposed from the normal approximations, then weighted and resampled.

For normal data with known variances the proposals are exact, and all weights are equal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp

from pysae_native.bayes.accuracy import HEAVY_TAIL, effective_count, normalised, pareto_smoothed, resample
from pysae_native.bayes.approximation import Approximation, LatentModel
from pysae_native.bayes.families import NormalFamily
from pysae_native.bayes.integrals import conjugate_draw, row_integral
from pysae_native.bayes.support import Support

_MOST_ROUNDS = 8
# Standard deviations of the log weights. At the first, the effective number of draws is under 1% of the
# proposals; at the second, it is 70%.
_HOPELESS_SPREAD, _TEMPERED_SPREAD = 2.2, 0.6
# The terms of the integrals are computed in pieces of this many values, which stay in the processor's cache.
_PIECE = 40_000


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Equally weighted draws, along the first axis of every array. Their order is not random.

    `point` is each draw's position in the support. `structured` and `predictor` cover all rows. `factor` has
    the sampled rows' factors on their sampling variances, and no column if these are known.
    """

    point: np.ndarray
    coefficients: np.ndarray
    structured: np.ndarray
    predictor: np.ndarray
    factor: np.ndarray

    def at(self, positions: np.ndarray | slice) -> LatentDraws:
        return LatentDraws(*(getattr(self, field.name)[positions] for field in fields(self)))


@dataclass(frozen=True)
class Accuracy:
    """`effective_draws` allows for the draws that resampling repeats. `pareto_k` is NaN for exact draws."""

    proposals: int
    effective_draws: float
    pareto_k: float
    reliable: bool
    tempered: bool = False


@dataclass(frozen=True, eq=False)
class AreaPosterior:
    """A fitted model. Its `count` draws are made from the `seed` when they are first needed."""

    model: LatentModel
    support: Support
    count: int
    seed: tuple[int, ...]

    @cached_property
    def _sample(self) -> tuple[LatentDraws, Accuracy]:
        return _draw(self.model, self.support, self.count, np.random.default_rng(self.seed))

    @property
    def draws(self) -> LatentDraws:
        return self._sample[0]

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.count, self.count, math.nan, True) if self.model.conjugate else self._sample[1]

    def release(self) -> None:
        """Free the factorised matrices, unless there are draws still to be made from them."""
        for point, weight in zip(self.support.points, self.support.weights, strict=True):
            if "_sample" in vars(self) or weight * self.count < 1:
                point.kept = None


def _draw(
    model: LatentModel, support: Support, count: int, rng: np.random.Generator
) -> tuple[LatentDraws, Accuracy]:
    """`count` draws. Rounds of as many proposals go on until they are worth half that number."""
    kept, log_weights = _propose(model, support, count, rng)
    if model.conjugate:
        return kept, Accuracy(count, count, math.nan, True)
    if _spread(log_weights) > _HOPELESS_SPREAD:
        return _tempered(kept, log_weights, log_weights, rng)
    origin = resample(normalised(log_weights), count, rng.random())
    kept = kept.at(origin)
    while True:
        weights = normalised(log_weights)
        shape = _tail_shape(log_weights)
        # The shape of the tail means nothing while even the largest weight is close to the others.
        heavy = shape > HEAVY_TAIL and weights.max() > max(10 / count, 0.01)
        if (effective_count(weights) >= count / 2 and not heavy) or len(weights) >= _MOST_ROUNDS * count:
            break
        fresh, new = _propose(model, support, count, rng)
        share = math.exp(logsumexp(new) - logsumexp(np.concatenate([log_weights, new])))
        places = rng.permutation(count)[: int(share * count + rng.random())]
        chosen = resample(normalised(new), places.size, rng.random())
        for field in fields(kept):
            getattr(kept, field.name)[places] = getattr(fresh, field.name)[chosen]
        origin[places], log_weights = log_weights.size + chosen, np.concatenate([log_weights, new])
    effective = effective_count(np.bincount(origin).astype(float))
    if effective < min(count / 10, 200) and log_weights.size > count:
        return _tempered(fresh, new, log_weights, rng)
    return kept, Accuracy(log_weights.size, effective, shape, not heavy)


def _spread(log_weights: np.ndarray) -> float:
    """A standard deviation from the upper half alone, since a few weights near 0 do no harm."""
    return float(np.ptp(np.quantile(log_weights, [0.5, 0.841]))) + 1e-12


def _tail_shape(log_weights: np.ndarray) -> float:
    return float(pareto_smoothed(log_weights[None])[1][0])


def _tempered(
    draws: LatentDraws, log_weights: np.ndarray, every_log_weight: np.ndarray, rng: np.random.Generator
) -> tuple[LatentDraws, Accuracy]:
    """Correct the proposals only in part, where the full weights would keep just a handful of them.

    That happens with thousands of rows that each have a case or two. Their small errors add up in the
    weights, while the approximation for any one row stays good.
    """
    power = min(_TEMPERED_SPREAD / _spread(log_weights), 1.0)
    origin = resample(normalised(power * log_weights), log_weights.size, rng.random())
    effective = effective_count(normalised(every_log_weight))
    return draws.at(origin), Accuracy(
        every_log_weight.size, effective, _tail_shape(every_log_weight), False, True
    )


def own_effects(
    model: LatentModel, variance: np.ndarray | float, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Rows' own effects, from their prior."""
    freedom = model.family.effect_freedom if isinstance(model.family, NormalFamily) else math.inf
    return np.sqrt(variance) * (
        rng.standard_normal(shape) if math.isinf(freedom) else rng.standard_t(freedom, shape)
    )


def _propose(
    model: LatentModel, support: Support, count: int, rng: np.random.Generator
) -> tuple[LatentDraws, np.ndarray]:
    point = resample(support.weights, count, rng.random())
    modelled = isinstance(model.family, NormalFamily) and model.family.freedom is not None
    draws = LatentDraws(
        point,
        np.empty((count, model.field.coefficient_precision.size)),
        np.empty((count, model.field.offset.size)),
        np.empty((count, model.field.offset.size)),
        np.empty((count, model.sampled.size * modelled), dtype=np.float32),
    )
    log_weights = np.empty(count)
    for k, first, number in zip(*np.unique(point, return_index=True, return_counts=True), strict=True):
        some = slice(first, first + number)
        log_weights[some] = _fill(draws.at(some), model, support.points[k], rng)
    return draws, log_weights


def _fill(
    draws: LatentDraws, model: LatentModel, point: Approximation, rng: np.random.Generator
) -> np.ndarray:
    """Fill `draws` with proposals at one point, and return their log weights."""
    law, count, own = point.conditional(model), len(draws.point), model.own.variance(point.values)
    scores, log_weights = rng.standard_normal((count, len(law.root))), np.zeros(count)
    if not model.conjugate:
        # On the logit and log scales, a row's curvature is about its expected number of cases.
        cases = math.inf if isinstance(model.family, NormalFamily) else float(point.weight.sum())
        scores, log_weights = _with_longer_tails(scores, cases, rng)
    terms = draws.coefficients.shape[1]
    draws.coefficients[:] = law.coordinates[:terms] + scores @ law.root[:terms].T
    np.add(law.mean, law.deviations(scores, rng), out=draws.structured)
    rows: np.ndarray | slice = slice(None)
    if model.sampled.size < law.mean.size:
        rows, others = model.sampled, np.delete(np.arange(law.mean.size), model.sampled)
        effects = own_effects(model, own, (count, others.size), rng)
        draws.predictor[:, others] = draws.structured[:, others] + effects
    if isinstance(model.family, NormalFamily) and model.conjugate:
        draws.predictor[:, rows] = conjugate_draw(model.family, draws.structured[:, rows], own, 1.0, rng)
        return log_weights
    integral = row_integral(model.family, own, point.centre, point.spread)
    slope, step = (
        point.pull - point.weight * point.centre,
        max(_PIECE // (integral.nodes * point.centre.size), 1),
    )
    for first in range(0, count, step):
        some = slice(first, first + step)
        structured = draws.structured[some, rows]
        found = integral.draw(structured, rng)
        draws.predictor[some, rows] = found.predictor
        if draws.factor.size:
            draws.factor[some] = found.factor
        away = structured - point.centre
        log_weights[some] += found.log_likelihood.sum(axis=1) - away @ slope + away**2 @ point.weight / 2
    return log_weights + law.log_volume - point.log_evidence


def _with_longer_tails(
    scores: np.ndarray, cases: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Multivariate t scores, and the log of the normal density over theirs.

    With few cases the posterior of a coefficient has a longer tail than any normal law.
    """
    size = scores.shape[1]
    freedom = min(8.0 + 4 * size, 2 + cases)
    scores = scores * np.sqrt(freedom / rng.chisquare(freedom, (len(scores), 1)))
    distance = np.square(scores).sum(axis=1)
    constant = gammaln(freedom / 2) - gammaln((freedom + size) / 2) + size / 2 * math.log(freedom / 2)
    return scores, constant - distance / 2 + (freedom + size) / 2 * np.log1p(distance / freedom)
