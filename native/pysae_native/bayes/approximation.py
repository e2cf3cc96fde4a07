"""The model, and the normal law that best fits its structured part at given hyperparameters.

In each row, log g is replaced by the parabola through three Gauss-Hermite points of the row's posterior. The
fixed point of that step is the variational normal approximation (Opper and Archambeau 2009). Unlike
Laplace's, it is centred on the posterior mean, which keeps importance weights even when there are many rows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysae_native.bayes.effects import Spread
from pysae_native.bayes.families import Family, NormalFamily
from pysae_native.bayes.gaussian import Conditional, LatentField, PriorPrecision
from pysae_native.bayes.integrals import row_integral
from pysae_native.bayes.priors import HyperPrior

_POINTS = math.sqrt(3) * np.array([[-1.0], [0.0], [1.0]])
_POINT_WEIGHTS = np.array([1, 4, 1]) / 6
_ITERATIONS, _HALVINGS, _TOLERANCE = 30, 12, 0.03
# Above this many coordinates the variances of the rows cost more than a step, so they are renewed less often.
_SMALL_FIELD = 200


@dataclass(frozen=True, eq=False)
class LatentModel:
    """`family` has the data of the rows `sampled` (positions). `own` is the spread of their own effects.

    The prior means of the coefficients are in the field's offset, so its coordinates depart from them.
    """

    family: Family
    sampled: np.ndarray
    field: LatentField
    own: Spread
    priors: Mapping[str, HyperPrior]
    coefficient_means: np.ndarray

    @cached_property
    def free(self) -> list[str]:
        """The hyperparameters that are not fixed, in the order of their scores."""
        return [name for name, prior in self.priors.items() if prior.law != "fixed"]

    @property
    def conjugate(self) -> bool:
        return isinstance(self.family, NormalFamily) and self.family.conjugate

    def values(self, scores: np.ndarray) -> dict[str, float]:
        given = dict(zip(self.free, scores, strict=True))
        return {name: float(prior.value(given.get(name, 0.0))) for name, prior in self.priors.items()}

    def conditional(self, prior: PriorPrecision, weight: np.ndarray, pull: np.ndarray) -> Conditional:
        """From the parabolas of the sampled rows."""
        if self.sampled.size < self.field.offset.size:
            padded = np.zeros((2, self.field.offset.size))
            padded[:, self.sampled] = weight, pull
            weight, pull = padded
        return Conditional(self.field, prior, weight, pull)


@dataclass(eq=False)
class Approximation:
    """The fit at one point of the hyperparameters. Arrays cover the sampled rows, `coordinates` aside.

    Row i has the parabola pull m - weight m^2 / 2. `centre` and `spread` are the mean and the
    standard deviation of m; a conjugate model needs no spread. `log_evidence` is the log of the marginal
    likelihood, up to a constant. `kept` holds the factorised law if there is memory for it.
    """

    scores: np.ndarray
    values: dict[str, float]
    weight: np.ndarray
    pull: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    coordinates: np.ndarray
    log_evidence: float
    kept: Conditional | None

    @property
    def log_posterior(self) -> float:
        return self.log_evidence - float(self.scores @ self.scores) / 2

    def conditional(self, model: LatentModel) -> Conditional:
        return self.kept or model.conditional(model.field.prior(self.values), self.weight, self.pull)


def approximate(
    model: LatentModel, scores: np.ndarray, near: Approximation | None = None, *, renew: bool = False
) -> Approximation:
    """Fit at these scores, starting from a fit `near` them, whose spreads serve again unless `renew`."""
    values, rows = model.values(scores), model.sampled
    prior, own = model.field.prior(values), model.own.variance(values)
    working, noise = model.family.working()
    if model.conjugate or near is None:
        weight = 1 / (own + noise)
        law = model.conditional(prior, weight, pull := weight * working)
        centre, coordinates = law.mean[rows], law.coordinates
        if model.conjugate:
            log_evidence = law.log_volume + (np.log(weight).sum() - weight @ (working - centre) ** 2) / 2
            return Approximation(
                scores, values, weight, pull, centre, np.zeros(1), coordinates, log_evidence, law
            )
        spread = np.sqrt(law.variance[rows])
    else:
        centre, spread, coordinates = near.centre, near.spread, near.coordinates
    renew = renew or near is None or model.field.size <= _SMALL_FIELD
    least_spread = 1e-4 * np.sqrt(np.minimum(noise, np.median(noise)))

    def parabolas(at: np.ndarray, width: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The expected log-likelihood, and each row's slope and curvature."""
        width = np.maximum(width, least_spread)
        found = row_integral(model.family, own, at, width).log_likelihood(at + _POINTS * width)
        slope = (found[2] - found[0]) / (2 * math.sqrt(3) * width)
        curvature = (2 * found[1] - found[0] - found[2]) / (3 * width**2)
        # Far out in the tail of a t law the curvature is negative, and no normal law fits.
        return float((_POINT_WEIGHTS @ found).sum()), slope, np.maximum(curvature, 1e-4 / (own + noise))

    expected, slope, curvature = parabolas(centre, spread)
    for iteration in range(_ITERATIONS):
        weight, pull = curvature, slope + curvature * centre
        law = model.conditional(prior, weight, pull)
        before = expected - model.field.penalty(prior, coordinates)
        width = np.sqrt(law.variance[rows]) if renew or iteration > 1 else spread
        # A new width moves the expected log-likelihood too, and is no reason to shorten the step.
        slack = 1 + float(weight @ np.abs(width**2 - spread**2))
        target, aim = law.mean[rows], law.coordinates
        found = at_mean = parabolas(target, width)
        for _ in range(_HALVINGS):
            if found[0] - model.field.penalty(prior, aim) > before - slack:
                break
            target, aim, width = (target + centre) / 2, (aim + coordinates) / 2, np.minimum(width, spread)
            found = parabolas(target, width)
        centre, coordinates, spread = target, aim, width
        expected, slope, curvature = found
        surprise = slope - (pull - weight * centre)
        gain = np.square(law.directions[:, rows] @ surprise).sum() + np.square(surprise * spread).sum()
        if found is at_mean and gain + np.square((curvature - weight) * spread**2).sum() < _TOLERANCE:
            break
    log_evidence = law.log_volume + at_mean[0] + float(weight @ spread**2) / 2
    return Approximation(
        scores, values, weight, pull, law.mean[rows], spread, law.coordinates, log_evidence, law
    )
