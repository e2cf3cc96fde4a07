"""How well a model predicts: WAIC, leave-one-out, and posterior predictive checks.

The criteria use each row's likelihood with its own effect integrated out. That judges how the model predicts
an area without its sample, and keeps the importance ratios stable (Li and others 2016).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pysae_native.bayes.accuracy import pareto_smoothed
from pysae_native.bayes.families import Family, NormalFamily
from pysae_native.bayes.integrals import row_integral
from pysae_native.bayes.posterior import AreaPosterior, own_effects
from pysae_native.design.groups import divide
from pysae_native.replicates.joint import chunks


@dataclass(frozen=True, eq=False)
class Pointwise:
    """For each row, NaN if unsampled, log predictive densities: with its data, by WAIC, and by leave-one-out.

    `pareto_k` says how far the last can be trusted. Vehtari, Gelman and Gabry (2017).
    """

    fitted: np.ndarray
    waic: np.ndarray
    left_out: np.ndarray
    pareto_k: np.ndarray


def pointwise(stages: Sequence[AreaPosterior]) -> Pointwise:
    """The stages of a multinomial model are independent, so their log densities add up."""
    found = np.full((4, stages[0].model.field.offset.size), np.nan)
    found[:3, stages[0].model.sampled] = 0
    for stage in stages:
        own, rows = _pointwise(stage), stage.model.sampled
        found[:3, rows] += own[:3]
        found[3, rows] = np.fmax(found[3, rows], own[3])
    return Pointwise(*found)


def _pointwise(posterior: AreaPosterior) -> np.ndarray:
    model, draws = posterior.model, posterior.draws
    logs = np.empty((model.sampled.size, posterior.count))
    for k in np.unique(draws.point):
        point, mine = posterior.support.points[k], np.flatnonzero(draws.point == k)
        integral = row_integral(model.family, model.own.variance(point.values), point.centre, point.spread)
        for some in chunks(mine.size, 8 * integral.nodes * model.sampled.size):
            logs[:, mine[some]] = integral.log_likelihood(draws.structured[mine[some]][:, model.sampled]).T
    found = np.empty((4, model.sampled.size))
    for rows in chunks(len(logs), posterior.count):
        weights, shape = pareto_smoothed(-logs[rows])
        fitted = logsumexp(logs[rows], axis=1) - math.log(posterior.count)
        left_out = logsumexp(logs[rows], b=weights, axis=1)
        found[:, rows] = fitted, fitted - logs[rows].var(axis=1, ddof=1), left_out, shape
    return found


def expected(
    family: Family, structured: np.ndarray, own: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The direct estimate that the structured part implies, and roughly its standard deviation round that."""
    (mean, variance), deviation = family.moments(structured), np.sqrt(own)
    reach = (family.moments(structured + deviation)[0] - family.moments(structured - deviation)[0]) / 2
    return mean, np.sqrt(variance + reach**2)


def gap_variance(shares: np.ndarray, pull: np.ndarray, variance: np.ndarray) -> float:
    """Roughly, the variance of Σ share (direct - estimate), if these residuals have this `variance`.

    The intercept holds Σ pull (direct - estimate) near 0, so only the rest of the shares adds variance.
    """
    held = float(divide((shares * pull) @ variance, pull**2 @ variance, 0.0))
    return float((shares - held * pull) ** 2 @ variance)


def predictive_checks(posterior: AreaPosterior, rng: np.random.Generator) -> dict[str, tuple[float, float]]:
    """Each statistic's posterior mean in the data, and the chance that replicated data are as extreme.

    `dispersion` keeps the areas' values and draws new samples (Gelman, Meng and Stern 1996). The others draw
    new own effects too, so that they test the law of the effects (Marshall and Spiegelhalter 2003).
    """
    model, draws, family = posterior.model, posterior.draws, posterior.model.family
    own = np.array([model.own.variance(point.values) for point in posterior.support.points])[
        draws.point, None
    ]
    pairs: dict[str, list[np.ndarray]] = {}
    for some in chunks(posterior.count, 8 * model.sampled.size):
        predictor, structured = (
            values[some][:, model.sampled] for values in (draws.predictor, draws.structured)
        )
        mean, variance = family.moments(predictor)
        found = {
            "dispersion": [
                np.mean((data - mean) ** 2 / variance, axis=1)
                for data in (family.direct, family.simulate(predictor, rng))
            ]
        }
        fresh = family.simulate(structured + own_effects(model, own[some], structured.shape, rng), rng)
        mean, deviation = expected(family, structured, own[some])
        for data in (np.broadcast_to(family.direct, fresh.shape), fresh):
            scores = (data - mean) / deviation
            statistics = {
                "highest_residual": scores.max(axis=1),
                "lowest_residual": scores.min(axis=1),
                "skewness": np.mean(scores**3, axis=1) / np.mean(scores**2, axis=1) ** 1.5,
                "overall_level": data.mean(axis=1),
            }
            if not isinstance(family, NormalFamily):
                statistics["areas_with_no_case"] = np.sum(data == 0, axis=1, dtype=float)
            for name, values in statistics.items():
                found.setdefault(name, []).append(values)
        for name, pair in found.items():
            pairs.setdefault(name, []).append(np.array(pair))
    joined = {name: np.hstack(pieces) for name, pieces in pairs.items()}
    return {
        name: (float(seen.mean()), min(1.0, 2 * float(min(np.mean(new >= seen), np.mean(new <= seen)))))
        for name, (seen, new) in joined.items()
    }
