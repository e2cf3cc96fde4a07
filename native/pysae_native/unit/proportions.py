"""The empirical best predictor of domain proportions under the logistic mixed model, and its MSE.

    p̂_d = [Σ_s y + Σ_r E(p_i | the domain's sample)] / N_d

over the domain's sampled units s and its other units r: Jiang and Lahiri (2001). The sum over r is the
census's less the sample's, so the two tables need no link.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit, stdtrit

from pysae_native.indicators.compiling import summing_kernel
from pysae_native.unit.logistic import LogisticFit, LogisticModel, normal_rule, prediction_nodes

_TILE_ELEMENTS = 2**16
# Replicates take one pass over the census for as many as have this many nodes in all domains together.
_PASS_NODES = 2**22
_LARGEST_LOG_ODDS = 300.0
_FEWEST_DEGREES = 3.0


@dataclass(frozen=True, eq=False)
class CountedRows:
    """Rows of a census or a sample. A row stands for `counts` units, each of weight `weights`."""

    domain: np.ndarray  # (m,) codes among the census's K domains
    design: np.ndarray  # (m, p)
    counts: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Proportions:
    """Arrays are (K,)."""

    estimate: np.ndarray
    synthetic: np.ndarray
    direct: np.ndarray  # NaN where unsampled
    direct_variance: np.ndarray  # binomial, at the estimate
    size: np.ndarray  # the sum of the weights
    rest: np.ndarray  # the part of it that is predicted
    units: np.ndarray
    inconsistent: np.ndarray  # the sample cannot be a part of this census
    moments: np.ndarray  # (3, p): the census's count, sums and sums of squares of the covariates


@dataclass(frozen=True, eq=False)
class ProportionBootstrap:
    mse: np.ndarray  # (K,)
    degrees: np.ndarray  # (K,) of freedom of the MSE
    irregular: int  # fits that did not converge or whose coefficients ran off; they are kept

    def interval(self, estimate: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Student's interval on the scale of the log odds, which follows the skew of a rare outcome."""
        inside = (estimate > 0) & (estimate < 1)
        margin = stdtrit(self.degrees, 0.5 + confidence / 2) * np.sqrt(self.mse)
        safe = np.where(inside, estimate, 0.5)
        centre, reach = logit(safe), margin / (safe * (1 - safe))
        lower, upper = expit(centre - reach), expit(centre + reach)
        return np.where(inside, lower, estimate - margin), np.where(inside, upper, estimate + margin)


@dataclass(frozen=True, eq=False)
class _Scenarios:
    """B models, each with a distribution of effects for each domain: (B, p), (B, K, nodes), (B, K, nodes)."""

    coefficients: np.ndarray
    effects: np.ndarray
    weights: np.ndarray


class ProportionPredictor:
    """Predicts for the K domains of a census, which `census` yields in blocks anew on each call.

    `sample` has the model's rows, with domain -1 where the census lacks it, and `sample_domain` (K,) has
    each census domain's code in the model, or -1. If not `observed`, every census unit is predicted.
    `mapper` is a `map` that keeps the order and may use threads.
    """

    def __init__(
        self,
        model: LogisticModel,
        sample: CountedRows,
        sample_domain: np.ndarray,
        census: Callable[[], Iterable[CountedRows]],
        *,
        observed: bool,
        mapper: Callable[..., Iterable[Any]] = map,
    ) -> None:
        self._model, self._sample, self._sample_domain = model, sample, sample_domain
        self._census, self._observed, self._map = census, observed, mapper
        self._listed = CountedRows(*(part[sample.domain >= 0] for part in vars(sample).values()))

    def predict(self, fit: LogisticFit, successes: np.ndarray) -> Proportions:
        """The estimates, given the successes of each row of the sample."""
        count, nodes = self._sample_domain.size, prediction_nodes(fit.spread)
        prior = self._prior(fit, nodes)
        posterior = self._posterior([fit], [self._model.cells.total(successes)], nodes)

        def summarise(rows: CountedRows) -> tuple[np.ndarray, np.ndarray]:
            sizes = [
                np.bincount(rows.domain, part, count) for part in (rows.counts * rows.weights, rows.counts)
            ]
            moments = np.array([rows.counts @ rows.design**power for power in range(3)])
            return np.vstack([_sums(rows, posterior)[0], _sums(rows, prior)[0], *sizes]), moments

        totals, moments = np.zeros((4, count)), np.zeros((3, fit.coefficients.size))
        for block_totals, block_moments in self._map(summarise, self._census()):
            totals += block_totals
            moments += block_moments
        predicted, synthetic, size, units = totals
        own, _, sampled_size, _ = summarise(self._listed)[0]
        known = self._sample.domain >= 0
        seen = np.bincount(self._listed.domain, (successes * self._sample.weights)[known], count)
        rest = np.maximum(size - sampled_size * self._observed, 0.0)
        rest[rest < 1e-12 * size] = 0.0
        unsampled = predicted - own * self._observed
        slack = 1e-9 * size
        inconsistent = (unsampled < -slack) | (unsampled > size - sampled_size * self._observed + slack)
        estimate = np.minimum((np.clip(unsampled, 0, rest) + seen * self._observed) / size, 1.0)

        listed, base = self._listed, np.where(sampled_size > 0, sampled_size, np.nan)
        spread = np.bincount(listed.domain, listed.counts * listed.weights**2, count) / base**2 * rest / size
        return Proportions(
            estimate,
            synthetic / size,
            seen / base,
            estimate * (1 - estimate) * spread,
            size,
            rest,
            units,
            inconsistent,
            moments,
        )

    def bootstrap(
        self,
        fit: LogisticFit,
        point: Proportions,
        replicates: int,
        generator: np.random.Generator,
        advance: Callable[[int], None],
    ) -> ProportionBootstrap:
        """The parametric bootstrap of González-Manteiga and others (2007).

        Given a replicate's effects, the true sum over r has a known mean and variance, which stand in for
        drawing it. `advance` is told of each replicate twice: when it is fitted, and when it has predicted.
        """
        count, nodes = self._sample_domain.size, prediction_nodes(fit.spread)
        squares, spreads, irregular = np.zeros(count), [], 0
        per_pass = max(1, min(_PASS_NODES // (count * nodes), _PASS_NODES // self._model.trials.size))
        for start in range(0, replicates, per_pass):
            fits, refitted, truth = self._replicates(
                fit, min(per_pass, replicates - start), nodes, generator, advance
            )
            spreads += [each.spread for each in fits]
            irregular += sum(not (each.converged and each.finite) for each in fits)
            errors = partial(_errors, refitted=refitted, truth=truth)
            totals = sum(self._map(errors, self._census()), -errors(self._listed) * self._observed)
            squares += np.sum(totals[0] ** 2 + np.maximum(totals[1], 0.0), axis=0)
            advance(len(fits))
        mse = squares * (point.rest > 0) / (replicates * point.size**2)
        return ProportionBootstrap(mse, self._degrees(point, mse, np.array(spreads) ** 2), irregular)

    def _degrees(self, point: Proportions, mse: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each MSE, from how its leading term varies with σ̂².

        In the linearised model that term is s²σ²/(1 + σ²·n·p(1 - p)), with s = p(1 - p) times the
        predicted share of the domain.
        """
        binomial = point.estimate * (1 - point.estimate)
        information = binomial * np.bincount(self._listed.domain, self._listed.counts, mse.size)
        quantiles = np.quantile(variances, (np.arange(50) + 0.5) / 50)[:, None]
        leading = (binomial * point.rest / point.size) ** 2 * quantiles / (1 + quantiles * information)
        return np.clip(2 * mse**2 / np.maximum(leading.var(axis=0), 1e-100), _FEWEST_DEGREES, 1e6)

    def _prior(self, fit: LogisticFit, nodes: int) -> _Scenarios:
        z, weights = (np.tile(part, (1, self._sample_domain.size, 1)) for part in normal_rule(nodes))
        return _Scenarios(fit.coefficients[None], fit.spread * z, weights)

    def _posterior(self, fits: list[LogisticFit], responses: list[np.ndarray], nodes: int) -> _Scenarios:
        z, rule = normal_rule(nodes)
        effects, weights = [], []
        for fit, y in zip(fits, responses, strict=True):
            posterior = self._model.posterior(fit, y, nodes)
            # Code -1, an unsampled domain, picks the prior that is appended here.
            effects.append(np.vstack([posterior.effects, fit.spread * z])[self._sample_domain])
            weights.append(np.vstack([posterior.weights, rule])[self._sample_domain])
        return _Scenarios(np.array([fit.coefficients for fit in fits]), np.array(effects), np.array(weights))

    def _replicates(
        self,
        fit: LogisticFit,
        count: int,
        nodes: int,
        generator: np.random.Generator,
        advance: Callable[[int], None],
    ) -> tuple[list[LogisticFit], _Scenarios, _Scenarios]:
        """New samples' fits, their predictors, and the model with the effects that they were drawn from."""
        model, sampled, codes = self._model, self._model.domains.count, self._sample_domain
        fixed, trials = model.design @ fit.coefficients, model.trials.astype(np.int64)
        own_effect = np.where(codes >= 0, codes, sampled + np.arange(codes.size))
        responses, fits, effects = [], [], np.empty((count, codes.size, 1))
        for b in range(count):
            drawn = fit.spread * generator.standard_normal(sampled + codes.size)
            responses.append(
                generator.binomial(trials, expit(fixed + drawn[model.domains.codes])).astype(float)
            )
            effects[b, :, 0] = drawn[own_effect]
            fits.append(model.fit(responses[-1], fit.spread, exact=False))
            advance(1)
        truth = _Scenarios(fit.coefficients[None], effects, np.ones_like(effects))
        return fits, self._posterior(fits, responses, nodes), truth


def _errors(rows: CountedRows, refitted: _Scenarios, truth: _Scenarios) -> np.ndarray:
    """(2, B, K): the predicted sums less their true expectations, and the true sums' variances."""
    expected, variance = _sums(rows, truth)
    return np.array([_sums(rows, refitted)[0] - expected, variance])


def _sums(rows: CountedRows, scenarios: _Scenarios) -> np.ndarray:
    """(2, B, K): each domain's Σ count·weight·E(p), and with one node also Σ count·weight²·p(1 - p)."""
    replicates, count, _ = scenarios.effects.shape
    sums = np.zeros((2, replicates, count))
    for domain, design, counts, weights in _tiles(rows, len(scenarios.coefficients)):
        odds = np.exp(-np.clip(scenarios.coefficients @ design.T, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
        starts = np.flatnonzero(np.diff(domain, prepend=-1, append=-1))
        mass = counts * weights
        _accumulate(odds, mass, mass * weights, starts, domain, scenarios.effects, scenarios.weights, sums)
    return sums


def _tiles(rows: CountedRows, models: int) -> Iterator[list[np.ndarray]]:
    """The rows in order of domain, in pieces whose odds under all models stay in cache."""
    order = np.argsort(rows.domain, kind="stable")
    step = max(1024, _TILE_ELEMENTS // models)
    for start in range(0, order.size, step):
        yield [part[order[start : start + step]] for part in vars(rows).values()]


@summing_kernel
def _accumulate(
    odds: np.ndarray,
    mass: np.ndarray,
    square_mass: np.ndarray,
    starts: np.ndarray,
    domain: np.ndarray,
    effects: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`odds` (B or 1, m) is exp(-x'β), so that p = 1 / (1 + odds·exp(-u)) needs no exponential per node."""
    for b in range(effects.shape[0]):
        for segment in range(starts.size - 1):
            first, last = starts[segment], starts[segment + 1]
            d, against, units = domain[first], odds[min(b, odds.shape[0] - 1), first:last], mass[first:last]
            for k in range(effects.shape[2]):
                factor, total = np.exp(-max(effects[b, d, k], -_LARGEST_LOG_ODDS)), 0.0
                for i in range(against.size):
                    total += units[i] / (1 + against[i] * factor)
                sums[0, b, d] += weights[b, d, k] * total
            if effects.shape[2] == 1:
                squares, total = square_mass[first:last], 0.0
                for i in range(against.size):
                    p = 1 / (1 + against[i] * factor)
                    total += squares[i] * p * (1 - p)
                sums[1, b, d] += total
