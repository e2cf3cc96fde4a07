"""The Gibbs sampler of the flexible model.

Survey weights enter as powers of the units' likelihoods (a pseudo-posterior: Savitsky and Toth, 2016),
scaled to the effective size of the sample.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pysae_native.flexible.mixture import Mixture
from pysae_native.flexible.model import FlexibleDraws, FlexibleFit, FlexiblePosterior, heap_shares
from pysae_native.flexible.pilot import PilotRegression, efficiency, working_weights
from pysae_native.flexible.regression import MixedRegression, Nesting
from pysae_native.flexible.scale import choose_scale
from pysae_native.flexible.terms import AreaContext, Curves, DerivedTerms
from pysae_native.unit.groups import Groups
from pysae_native.unit.model import Sample

WARM_UP = 150
# Prior scales for a family of coefficients, the area effects, the area slopes and the cluster effects.
# Those of the location are in standard deviations of the first fit's residuals.
_LOCATION_PRIORS = (0.05, 1.0, 0.3, 1.0)
_SPREAD_PRIORS = (0.05, 0.3, 1.0, 1.0)
_ZERO_PRIORS = (0.3, 0.5, 1.0, 0.5)
#: A census unit's residual may exceed the survey's most extreme by this share, up to so many deviations.
_BEYOND_SHARE, _BEYOND_MOST = 0.25, 1.5


def fit_flexible(sample: Sample, y: np.ndarray, draws: int, seed: int) -> FlexibleFit:
    """`draws` successive draws from the posterior, after a warm-up."""
    rng, design, nonzero = np.random.default_rng(seed), sample.design.T, y != 0
    curves = Curves.of(design, y)
    base, n_linear = curves.terms(design), 1 + curves.columns.size
    pilot = PilotRegression(base[:, nonzero], n_linear, sample.domain[nonzero])
    share = heap_shares(int(nonzero.sum()), seed)
    scale = choose_scale(y[nonzero], lambda t: pilot.fit(t)[1], share)
    response = np.zeros(y.size)
    response[nonzero] = scale.forward(y[nonzero], share)
    coefficients, residuals = pilot.fit(response[nonzero])
    if residuals.std() <= 1e-6 * response[nonzero].std():
        raise np.linalg.LinAlgError("the covariates fit the response exactly")
    centre, unit = float(response[nonzero].mean()), float(residuals.std())
    terms = DerivedTerms.of(curves, design, coefficients)

    weights = working_weights(sample.relative_weights, PilotRegression(base, n_linear, sample.domain))
    weights *= efficiency(weights[nonzero], residuals)
    slopes = np.linalg.lstsq(base[:n_linear].T, coefficients @ base, rcond=None)[0][1:]
    context = AreaContext.of(base[1:n_linear], slopes, Groups(sample.domain), sample.relative_weights)
    chain = _Chain(sample, terms, context.sampled, (response - centre) / unit, nonzero, weights, rng)
    chain.errors[nonzero] = residuals / unit
    for _ in range(WARM_UP):
        chain.step()
    states, prior_share = [], np.zeros((2, sample.n_domains))
    for _ in range(draws):
        states.append(chain.step())
        prior_share += np.array([chain.location.prior_share, chain.spread.prior_share]) / draws
    found: FlexibleDraws = _stacked(states)
    found.location.coefficients[:, 0] += centre / unit
    return FlexibleFit(FlexiblePosterior(scale, terms, context, unit, prior_share, found), sample, y, seed)


def _stacked(states: Sequence[Any]) -> Any:
    """One state of the same kind, whose arrays have a first axis over these."""
    if not dataclasses.is_dataclass(states[0]):
        return None if states[0] is None else np.array(states)
    names = [field.name for field in dataclasses.fields(states[0])]
    kind: Any = type(states[0])
    return kind(*(_stacked([getattr(state, name) for state in states]) for name in names))


def _rotation(terms: np.ndarray, n_linear: int) -> np.ndarray:
    """The matrix that frees the bends of their linear part, and gives them variance 1 in the survey.

    One prior then suits them all, and a straight relation has all its bends at 0.
    """
    rotation = np.eye(len(terms))
    linear = np.linalg.lstsq(terms[:n_linear].T, terms[n_linear:].T, rcond=None)[0]
    rotation[n_linear:, :n_linear] = -linear.T
    sd = (rotation[n_linear:] @ terms).std(axis=1)
    # A bend that the formula already spans, as with poly(x, 3), is left out.
    rotation[n_linear:] /= np.where(sd > 1e-6 * terms[n_linear:].std(axis=1), sd, np.inf)[:, None]
    return rotation


class _Chain:
    """The sampler's state. The response is in standard deviations of the first fit's residuals."""

    def __init__(
        self,
        sample: Sample,
        terms: DerivedTerms,
        area_terms: np.ndarray,
        response: np.ndarray,
        nonzero: np.ndarray,
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._response, self._nonzero, self._rng = response, nonzero, rng
        self._all_weights, self._weights = weights, weights * nonzero
        self._excess_weights = nonzero / nonzero.sum() - self._weights / self._weights.sum()
        self._excess_of_zeros = 0.0
        if not nonzero.all():
            share = np.average(~nonzero, weights=weights)
            density = np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi)
            self._excess_of_zeros = (np.mean(~nonzero) - share) / density
        self._areas = Groups(sample.domain)
        nesting = Nesting(self._areas)
        if sample.cluster is not None:
            mean_weights = sample.groups.total(weights) / sample.groups.sizes
            nesting = Nesting(self._areas, sample.groups, sample.parents, mean_weights)

        location, index, spread = terms.evaluate(sample.design.T)
        self._rotation = _rotation(location, terms.n_linear)
        family = np.r_[np.full(terms.n_linear, -1), terms.curve_of_bend]
        family = np.r_[family, family.max() + 1 + (np.arange(len(area_terms)) > 0)]
        location = np.vstack([self._rotation @ location, self._areas.spread(area_terms)])
        self.location = MixedRegression(
            location, family, nesting, _LOCATION_PRIORS, index if index.any() else None
        )
        self._area_terms = area_terms
        # The index with its square, the columns, and u each have a prior of their own.
        spread, family = np.vstack([spread, 0 * index]), np.r_[-1, 0, 0, np.full(len(spread) - 3, 2), 1]
        self.spread = MixedRegression(spread, family, Nesting(self._areas), _SPREAD_PRIORS)
        self._zeros = None if nonzero.all() else MixedRegression(spread, family, nesting, _ZERO_PRIORS)
        self._propensity = np.full(response.size, ndtri(1 - nonzero.mean()))
        self._mixture = Mixture.start()
        self._log_spread, self.errors = np.zeros((2, response.size))

    def step(self) -> FlexibleDraws:
        rng, weights = self._rng, self._weights
        component = self._mixture.allocate(self.errors, rng)
        self._mixture = mixture = self._mixture.updated(self.errors, component, weights, rng)
        mean, inverse_variance = mixture.means.take(component), (mixture.sds**-2).take(component)

        spread = np.exp(self._log_spread)
        precision = weights * inverse_variance / (spread * spread)
        fitted = self.location.sweep(self._response - spread * mean, precision, rng)
        residuals = (self._response - fitted) * self._nonzero
        state = self.location.state
        rotated, context = np.split(state.coefficients, [len(self._rotation)])
        state = dataclasses.replace(
            state, coefficients=rotated @ self._rotation, area=state.area + context @ self._area_terms
        )
        area = self._areas.spread(state.area)

        # The log spread is not linear in the data, so its sweep uses the working response of Fisher
        # scoring (Gamerman, 1997). The rare unit with a very large score takes a shorter step.
        errors = residuals / spread
        score = errors * (errors - mean) * inverse_variance - 1
        expected = 2 + mean * mean * inverse_variance
        information = np.maximum(expected, np.abs(score) / 4)
        self.spread.terms[-1] = area
        self._log_spread = self.spread.sweep(
            self._log_spread + score / information, weights * information, rng
        )
        self.errors = residuals * np.exp(-self._log_spread)

        zeros, selection = None, np.array([residuals @ self._excess_weights, self._excess_of_zeros])
        if self._zeros is not None:
            self._zeros.terms[-1] = area
            self._propensity = self._zeros.sweep(self._latent_propensity(), self._all_weights, rng)
            zeros = self._zeros.state
        reach = np.array([min(residuals.min(), -3.0), max(residuals.max(), 3.0)])
        reach += np.clip(_BEYOND_SHARE * reach, -_BEYOND_MOST, _BEYOND_MOST)
        return FlexibleDraws(state, context, self.spread.state, zeros, mixture, reach, selection)

    def _latent_propensity(self) -> np.ndarray:
        """Normal values that are positive for the zeros and negative for the rest: Albert and Chib (1993)."""
        sign = np.where(self._nonzero, -1.0, 1.0)
        chance = (1 - self._rng.random(sign.size)) * ndtr(sign * self._propensity)
        return self._propensity - sign * ndtri(np.clip(chance, 1e-300, 1 - 1e-16))
