"""The likelihood of a row's structured part m, with the row's own effect integrated out.

    g(m) = integral of p(direct | m + effect) p(effect) d effect

This is much closer to a normal curve than the likelihood itself, which is why importance sampling works on
maps of thousands of areas. The integrals use the trapezoid rule. With its nodes shifted at random the rule is
unbiased, and a node chosen in proportion to its term is a properly weighted draw of the effect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import gammaln

from pysae_native.bayes.families import Counted, Family, NormalFamily

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Nodes lie at t + _BEND t^3 standard deviations from the mode, for evenly spaced t. They reach 7.4 of them.
_NODES, _SPACING, _BEND = 8, 1.1, 0.035
# A variance factor has this many nodes, over the range in which its density is within exp(-9) of the top.
_FACTOR_NODES, _FACTOR_DROP = 11, 9.0
_MOST_FREEDOM = 1e6


@dataclass(frozen=True, eq=False)
class RowDraws:
    """log g, the linear predictor, and the factor on the sampling variance; each is (count, n_sampled)."""

    log_likelihood: np.ndarray
    predictor: np.ndarray
    factor: np.ndarray | float = 1.0


class RowIntegral(Protocol):
    """g for one variance of the own effects. `structured` is (count, n_sampled); `nodes` is the cost."""

    nodes: int

    def log_likelihood(self, structured: np.ndarray) -> np.ndarray: ...

    def draw(self, structured: np.ndarray, rng: np.random.Generator) -> RowDraws: ...


def row_integral(family: Family, variance: float, centre: np.ndarray, spread: np.ndarray) -> RowIntegral:
    """A rule that is accurate where m lies within a few `spread` of `centre`."""
    if isinstance(family, NormalFamily):
        return _OverFactors(family, variance, np.abs(family.direct - centre) + 3 * spread)
    return _OverEffect(family, variance, centre)


def _running_sums(log_terms: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The running sums of the terms along the first axis, rescaled, and the log of their true total."""
    top = log_terms.max(axis=0)
    log_terms -= top
    sums = np.exp(np.maximum(log_terms, -60, out=log_terms), out=log_terms)
    if weights is not None:
        sums *= weights
    for node in range(1, len(sums)):
        sums[node] += sums[node - 1]
    return sums, np.log(sums[-1]) + top.astype(float)


def _choose(sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A node for each entry, with probability in proportion to its term."""
    return (sums[:-1] < sums[-1] * rng.random(sums.shape[1:], dtype=sums.dtype)).sum(axis=0, dtype=np.uint8)


def _picked(values: np.ndarray, node: np.ndarray) -> np.ndarray:
    """Each entry's value at its own node."""
    if len(values) == 1:
        return values[0]
    return values.take(node.astype(np.intp) * node.size + np.arange(node.size).reshape(node.shape))


class _OverEffect:
    """For shares and counts: nodes on the effect, around the mode of the integrand."""

    nodes = _NODES

    def __init__(self, family: Counted, variance: float, centre: np.ndarray) -> None:
        self._family, self._deviation, self._centre = family, math.sqrt(variance), centre
        value, noise = family.working()
        effect, step = (value - centre) * variance / (variance + noise), 1e-3
        for _ in range(40):
            below, here, above = family.kernel(centre + effect + step * np.array([[-1.0], [0.0], [1.0]]))
            self._kept = 1 / (1 + variance * np.maximum(2 * here - below - above, 0.0) / step**2)
            move = self._kept * (variance * (above - below) / (2 * step) - effect)
            effect = effect + np.clip(move, -1, 1)
            if np.all(move**2 < 1e-3 * variance * self._kept):
                break
        self._mode, self._width = effect / self._deviation, np.sqrt(self._kept)
        self._constant = family.constant + np.log(_SPACING * self._width) - _LOG_ROOT_TWO_PI

    def _sums(self, family: Counted, structured: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, ...]:
        """The running sums of the terms, log g, and the effect at each node in its standard deviations."""
        kind = np.result_type(family.size, np.float32)
        mode = self._mode - (1 - self._kept) / self._deviation * (structured - self._centre)
        steps = np.arange(-_NODES / 2, _NODES / 2, dtype=kind)[:, None, None]
        place = _SPACING * (shift.astype(kind) + steps)
        bend = _BEND * place * place
        scores = mode.astype(kind) + self._width.astype(kind) * place * (1 + bend)
        terms = family.kernel(structured.astype(kind) + self._deviation * scores)
        terms -= 0.5 * scores * scores
        sums, log_total = _running_sums(terms, 1 + 3 * bend)
        return sums, log_total + self._constant, scores

    def log_likelihood(self, structured: np.ndarray) -> np.ndarray:
        return self._sums(self._family, structured, np.array(0.5))[1]

    def draw(self, structured: np.ndarray, rng: np.random.Generator) -> RowDraws:
        sums, log_likelihood, scores = self._sums(
            self._family.quick, structured, rng.random(structured.shape)
        )
        return RowDraws(log_likelihood, structured + self._deviation * _picked(scores, _choose(sums, rng)))


class _Factor:
    """Nodes on the logarithm of a scaled inverse chi-squared factor that multiplies the variance `own`.

    A residual as large as `reach` may be due to a large factor, so the nodes go as far as that could need.
    """

    def __init__(
        self, freedom: np.ndarray | float, own: np.ndarray | float, total: np.ndarray, reach: np.ndarray
    ) -> None:
        self._half = half = np.minimum(freedom, _MOST_FREEDOM) / 2

        def upper(drop: np.ndarray | float) -> np.ndarray:
            return 2 * drop / (3 * half) + np.sqrt(2 * drop / half)

        self._low = -np.log1p(_FACTOR_DROP / half + np.sqrt(2 * _FACTOR_DROP / half))
        high = np.minimum(
            upper(_FACTOR_DROP + reach**2 / (2 * total)),
            upper(_FACTOR_DROP) + np.log1p(reach**2 / (2 * half * own)),
        )
        self._spacing = (high - self._low) / _FACTOR_NODES
        self._constant = half * np.log(half) - gammaln(half) + np.log(self._spacing)

    def nodes(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors and the logarithms of their weights, (nodes, *shift.shape)."""
        first, steps = (
            self._low + self._spacing * shift,
            self._spacing * np.arange(_FACTOR_NODES)[:, None, None],
        )
        factors = np.exp(first) * np.exp(steps)
        return factors, (self._constant - self._half * first) - self._half * (steps + 1 / factors)


class _OverFactors:
    """For normal data: given the two variance factors all is normal, so only they need nodes."""

    def __init__(self, family: NormalFamily, variance: float, reach: np.ndarray) -> None:
        self._family, self._variance = family, variance
        total = variance + family.variance
        self._error = self._effect = None
        if family.freedom is not None:
            self._error = _Factor(family.freedom, family.variance, total, reach)
        if math.isfinite(family.effect_freedom):
            self._effect = _Factor(family.effect_freedom, variance, total, reach)
        self.nodes = _FACTOR_NODES ** ((self._error is not None) + (self._effect is not None))

    def _sums(self, structured: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        single = np.ones((1, 1, 1)), np.zeros((1, 1, 1))
        error, error_weight = self._error.nodes(shifts[0]) if self._error else single
        effect, effect_weight = self._effect.nodes(shifts[-1]) if self._effect else single
        total = (self._family.variance * error)[:, None] + self._variance * effect
        terms = (np.square(self._family.direct - structured) / total + np.log(total)) / -2
        terms += error_weight[:, None] + effect_weight
        sums, log_total = _running_sums(terms.reshape(-1, *structured.shape))
        return sums, log_total - _LOG_ROOT_TWO_PI, error, effect

    def log_likelihood(self, structured: np.ndarray) -> np.ndarray:
        return self._sums(structured, np.full((1, 1, 1), 0.5))[1]

    def draw(self, structured: np.ndarray, rng: np.random.Generator) -> RowDraws:
        shifts = rng.random(((self._error is not None) + (self._effect is not None), *structured.shape))
        sums, log_likelihood, error, effect = self._sums(structured, shifts)
        first, second = np.divmod(_choose(sums, rng), len(effect))
        factor = _picked(error, first)
        predictor = conjugate_draw(
            self._family, structured, self._variance * _picked(effect, second), factor, rng
        )
        return RowDraws(log_likelihood, predictor, factor)


def conjugate_draw(
    family: NormalFamily,
    structured: np.ndarray,
    own: np.ndarray | float,
    factor: np.ndarray | float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The predictors, given the variance of the `own` effects and the `factor` on the sampling variances."""
    noise = family.variance * factor
    shrinkage = own / (own + noise)
    predictor = structured + shrinkage * (family.direct - structured)
    predictor += np.sqrt(shrinkage * noise) * rng.standard_normal(structured.shape)
    return predictor
