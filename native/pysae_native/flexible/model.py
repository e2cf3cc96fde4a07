"""The flexible model's posterior.

A unit is 0 with probability Φ(zero part), if the survey has zeros. Otherwise

    T(y_i) = unit · (location_i + exp(log spread_i) · error_i),    error ~ a mixture of normals.

The location has the formula's terms, their bends, an area effect u, an area slope and a cluster effect. The
log spread and the zero part have the terms of the spread, u, and area effects of their own; the zero part has
cluster effects too.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from pysae_native.flexible.mixture import Mixture
from pysae_native.flexible.regression import RegressionState
from pysae_native.flexible.scale import HeapedScale
from pysae_native.flexible.terms import AreaContext, DerivedTerms
from pysae_native.unit.model import Sample
from pysae_native.unit.residual_tests import UnitResiduals


@dataclass(frozen=True, eq=False)
class FlexibleDraws:
    """Draws of every parameter. The first axis of each array runs over them."""

    location: RegressionState  # the area effects include their context
    context: np.ndarray  # the coefficients of the areas' context
    spread: RegressionState  # the last coefficient is that of u
    zeros: RegressionState | None  # likewise
    errors: Mixture
    reach: np.ndarray  # (n_draws, 2) the smallest and largest residual, spread · error, of a census unit
    selection: np.ndarray  # (n_draws, 2) the survey's mean residual less the population's, in both parts

    def __len__(self) -> int:
        return len(self.reach)

    def __getitem__(self, index: np.ndarray) -> FlexibleDraws:
        return _picked(self, index)


def _picked(part: Any, index: np.ndarray) -> Any:
    if not dataclasses.is_dataclass(part):
        return None if part is None else part[index]
    kind: Any = type(part)
    return kind(*(_picked(getattr(part, field.name), index) for field in dataclasses.fields(part)))


@dataclass(frozen=True, eq=False)
class FlexiblePosterior:
    scale: HeapedScale
    terms: DerivedTerms
    context: AreaContext
    unit: float
    prior_share: (
        np.ndarray
    )  # (2, n_areas) the prior's part in the area effects on the location and the spread
    draws: FlexibleDraws


@dataclass(frozen=True, eq=False)
class FlexibleFit:
    """A posterior together with its survey."""

    posterior: FlexiblePosterior
    sample: Sample
    response: np.ndarray
    seed: int

    @cached_property
    def nonzero(self) -> np.ndarray:
        return self.response != 0

    @cached_property
    def transformed(self) -> np.ndarray:
        """T(y), with the units of a heap spread over its interval; NaN for zeros."""
        found, y = np.full(self.response.size, np.nan), self.response[self.nonzero]
        found[self.nonzero] = self.posterior.scale.forward(y, heap_shares(y.size, self.seed))
        return found

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(n_draws, p) the straight line in the formula's terms that is nearest to the location's curve."""
        design, posterior = self.sample.design, self.posterior
        sizes = np.abs(design).max(axis=0)
        lines = np.linalg.lstsq(design / sizes, self._terms[0].T, rcond=None)[0].T / sizes
        return posterior.unit * posterior.draws.location.coefficients @ lines

    def parts(self, draws: slice = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit's curve, its effects and its spread, on the scale of T, at the mean of some draws."""
        (terms, index, spread_terms), sample = self._terms, self.sample
        own, unit = self.posterior.draws[np.arange(len(self.posterior.draws))[draws]], self.posterior.unit
        location, spread = own.location, own.spread
        effects = location.area.mean(axis=0)[sample.domain]
        if location.slope.size:
            effects += location.slope.mean(axis=0)[sample.domain] * index
        if sample.cluster is not None:
            effects += location.cluster.mean(axis=0)[sample.cluster]
        logs = (
            spread.coefficients[:, :-1].mean(axis=0) @ spread_terms + np.log(own.errors.variance).mean() / 2
        )
        logs += (spread.area + spread.coefficients[:, -1:] * location.area).mean(axis=0)[sample.domain]
        return unit * location.coefficients.mean(axis=0) @ terms, unit * effects, unit * np.exp(logs)

    def normal_scores(self, standardised: np.ndarray, draws: slice = slice(None, None, 25)) -> np.ndarray:
        """Errors of variance 1, mapped through their learnt distribution to the standard normal."""
        errors = self.posterior.draws.errors
        mixtures = [
            Mixture(*own)
            for own in zip(errors.shares[draws], errors.means[draws], errors.sds[draws], strict=True)
        ]
        below = sum(mixture.cdf(standardised * np.sqrt(mixture.variance)) for mixture in mixtures)
        return ndtri(np.clip(below / len(mixtures), 1e-12, 1 - 1e-12))

    def drawn_residuals(self) -> UnitResiduals:
        """The last draw's errors, without zeros. The model says they are independent (Johnson, 2007)."""
        last, rows = slice(-1, None), self.nonzero
        curve, effects, spread = self.parts(last)
        scores = self.normal_scores(((self.transformed - curve - effects) / spread)[rows], last)
        return UnitResiduals(scores, curve[rows], self.sample.design[rows], self.sample.domain[rows])

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.posterior.terms.evaluate(self.sample.design.T)


def heap_shares(count: int, seed: int) -> np.ndarray:
    """Where in its heap's interval each unit is placed."""
    return np.random.default_rng([seed, 1]).random(count)
