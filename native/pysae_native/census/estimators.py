"""Census EB with its bootstrap, and ELL's simulation.

Molina and Rao (2010); Guadarrama, Molina and Rao (2016); Elbers, Lanjouw and Lanjouw (2003).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysae_native.census import streams
from pysae_native.census.engine import Engine, Prediction
from pysae_native.census.intervals import Scales, Tally
from pysae_native.census.runner import result_of
from pysae_native.census.simulation import SIGNS
from pysae_native.census.streams import Purpose
from pysae_native.indicators.definitions import LINEAR, RANKED, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.unit.census.scenarios import Places, Pools, Populations, Scenarios, WildErrors
from pysae_native.unit.census.stand_ins import StandIns
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import Parameters, UnitFit

#: Under a negative Box-Cox power, incomes are capped at this multiple of the survey's largest.
CEILING_MULTIPLE = 10


@dataclass(frozen=True, eq=False)
class Bootstrapped:
    """The bootstrap after its first `done` replicates."""

    done: int
    failed: int  # refits that did not converge; they are left out
    tally: Tally


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model and a census.

    `places` are those of the survey's clusters, or of its domains if it has no clusters. With `linked`,
    census households that the survey observed keep their values. With `median_weights`, the poverty line
    is a share of the survey's median under those weights, and the bootstrap counts that as an estimate
    of the same share of the census's median.
    """

    fit: UnitFit
    places: Places
    engine: Engine
    indicators: Sequence[Indicator]
    draws: int
    seed: int
    linked: bool = False
    median_weights: np.ndarray | None = None

    @cached_property
    def ceiling(self) -> float:
        shift = self.fit.parameters.transformation.shift
        return CEILING_MULTIPLE * (float(self.fit.response.max()) + shift) - shift

    @cached_property
    def scales(self) -> Scales:
        lowest = 0.0 if self.fit.response.min() >= 0 else -np.inf
        return Scales(self.indicators, self.fit.parameters.transformation, lowest, self.ceiling)

    @property
    def censuses_per_prediction(self) -> int:
        """The work of one prediction, counted in passes over the households."""
        exact = [indicator.among(LINEAR) for indicator in self.indicators]
        return any(exact) + (0 if all(exact) else self.draws)

    def empirical_best(self) -> Prediction:
        """The indicators' expectations given the survey."""
        return self._predict([self.fit.parameters], self.fit.response[None], np.zeros(1, dtype=int))

    def bootstrap(
        self, replicates: int, wild: bool, resume: Bootstrapped | None = None
    ) -> Iterator[Bootstrapped]:
        """Parametric or wild bootstrap, reporting its state after each batch of replicates.

        A replicate generates a census and a survey from the fitted model, with the survey as part of
        the census; it refits the model to that survey, and compares its prediction with that census.
        """
        state = resume or Bootstrapped(0, 0, Tally.empty(self.engine.layout.n_groups, len(self.indicators)))
        refitter = Refitter(self.fit.sample, self.fit.options)

        def prepare(numbers: np.ndarray) -> tuple[Scenarios, np.ndarray, list[Parameters]]:
            errors = self._wild_errors(numbers) if wild else None
            truth = Scenarios.of(
                [self.fit.parameters] * numbers.size, self.ceiling, given_sample=False, errors=errors
            )
            return truth, *self._refit(refitter, truth, numbers)

        batches = self._batches(state.done, replicates, self.censuses_per_prediction + 1)
        # The next batch is refitted while the census is busy with this one.
        upcoming = self.engine.threads.submit(prepare, batches[0]) if batches else None
        for index, numbers in enumerate(batches):
            assert upcoming is not None
            truth, responses, refits = result_of(upcoming)
            if index + 1 < len(batches):
                upcoming = self.engine.threads.submit(prepare, batches[index + 1])
            truth = replace(truth, observed=responses if self.linked else None)
            if self.median_weights is not None:
                medians = self.engine.medians(truth, self._streams(Purpose.TRUTH, numbers))
                truth = replace(truth, line_factor=medians / self._survey_median)
            true = self.engine.simulate(truth, self.indicators, 1, self._streams(Purpose.TRUTH, numbers))
            estimated = self._predict(refits, responses, numbers)
            good = np.array([refit.converged for refit in refits])
            estimated.values[~good] = np.nan
            tally = state.tally.plus(estimated.values, true.values, self.scales, self.engine.threads.map)
            state = Bootstrapped(int(numbers[-1]), state.failed + int((~good).sum()), tally)
            yield state

    def ell(self, resample: bool) -> tuple[Prediction, Tally]:
        """The mean of the indicators over censuses that each have their own coefficients and effects.

        The tally holds their differences from the first census, whose variance is ELL's measure of error.
        """
        errors = Pools(*self.fit.residual_pools()) if resample else None
        tally, outside, first = (
            Tally.empty(self.engine.layout.n_groups, len(self.indicators)),
            np.zeros(2),
            None,
        )
        for numbers in self._batches(0, self.draws, 1):
            models = [self._perturbed(stream) for stream in self._streams(Purpose.COEFFICIENTS, numbers)]
            scenarios = Scenarios.of(models, self.ceiling, given_sample=False, errors=errors)
            found = self.engine.simulate(scenarios, self.indicators, 1, self._streams(Purpose.TRUTH, numbers))
            first = found.values[:1] if first is None else first
            tally = tally.plus(found.values, first, self.scales, self.engine.threads.map)
            outside += found.outside * numbers.size
        estimate = np.where(tally.count[0] == self.draws, first + tally.mean[0], np.nan)
        return Prediction(estimate, outside / self.draws), tally

    def _predict(self, fits: list[Parameters], responses: np.ndarray, numbers: np.ndarray) -> Prediction:
        scenarios = Scenarios.of(fits, self.ceiling, given_sample=True)
        scenarios = replace(scenarios, observed=responses if self.linked else None)
        if self.median_weights is not None:
            scenarios = replace(scenarios, line_factor=self._medians(responses) / self._survey_median)
        return self.engine.predict(
            scenarios, self.indicators, self.draws, self._streams(Purpose.PREDICTION, numbers)
        )

    def _refit(
        self, refitter: Refitter, truth: Scenarios, numbers: np.ndarray
    ) -> tuple[np.ndarray, list[Parameters]]:
        """The bootstrap surveys' responses, and the fits to them."""
        fit, transformation = self.fit, self.fit.parameters.transformation
        populations = Populations.of(self._streams(Purpose.TRUTH, numbers), 1, range(numbers.size))
        wild = isinstance(truth.errors, WildErrors)
        values = self._survey_errors(populations, self._streams(Purpose.SURVEY, numbers), wild)
        values *= np.sqrt(fit.unit_variances)
        values += fit.sample.design @ fit.parameters.coefficients
        values += truth.draw_effects(populations, self.places).take(fit.sample.groups.codes, axis=1)
        responses = values.copy()
        truth.inverse.apply(responses, populations.model)
        if not fit.options.estimates_transformation:
            return responses, refitter.fit_transformed(values, transformation)
        # A value on the floor of the range has no logarithm; the survey's smallest stands in for it.
        usable = np.where(responses > -transformation.shift, responses, fit.response.min())
        return responses, refitter.fit_original(usable)

    def _survey_errors(self, populations: Populations, own: np.ndarray, wild: bool) -> np.ndarray:
        """Standardised errors of a survey from each population, which also has a stream of its `own`."""

        def draw(stream: np.ndarray, keys: np.ndarray) -> np.ndarray:
            return streams.choices(stream, keys, SIGNS) if wild else streams.normals(stream, keys)

        values = draw(own, streams.combine(np.arange(self.fit.response.size)))
        if not self.linked:
            for p, keys in enumerate(self._stand_ins.keys(self._stand_ins.rows(own))):
                values[p, self._stand_ins.surveyed] = draw(populations.stream[p : p + 1], keys)[0]
        return values * self._residual_sizes if wild else values

    def _wild_errors(self, numbers: np.ndarray) -> WildErrors:
        errors = WildErrors.of(self.fit.fitted, self._residual_sizes)
        if self.linked:
            return errors
        rows = self._stand_ins.rows(self._streams(Purpose.SURVEY, numbers))
        return replace(errors, stand_ins=(rows, self._residual_sizes[self._stand_ins.surveyed]))

    @cached_property
    def _stand_ins(self) -> StandIns:
        return StandIns.of(self.fit.sample, self.engine.layout)

    def _medians(self, responses: np.ndarray) -> np.ndarray:
        assert self.median_weights is not None
        survey = IndicatorGroups(np.array([responses.shape[1]]), self.median_weights, None)
        return survey.ranks(responses)[:, 0, RANKED.index("median")]

    @cached_property
    def _survey_median(self) -> float:
        return float(self._medians(self.fit.response[None])[0])

    @cached_property
    def _residual_sizes(self) -> np.ndarray:
        return np.abs(self.fit.residual_pools()[2])

    def _perturbed(self, stream: np.uint64) -> Parameters:
        """The fit, with coefficients drawn from their sampling distribution."""
        rng, parameters = np.random.default_rng(int(stream)), self.fit.parameters
        model = parameters.heteroscedasticity
        coefficients = _normal_vector(rng, parameters.coefficients, self.fit.covariance)
        if model is not None:
            model = replace(model, coefficients=_normal_vector(rng, model.coefficients, model.covariance))
        return replace(parameters, coefficients=coefficients, heteroscedasticity=model)

    def _streams(self, purpose: Purpose, numbers: np.ndarray) -> np.ndarray:
        return streams.combine(streams.root_key(self.seed), int(purpose), numbers)

    def _batches(self, done: int, count: int, censuses: int) -> list[np.ndarray]:
        """Numbers done + 1, ..., count, in batches whose size bounds their memory and their time."""
        layout = self.engine.layout
        size = min(
            25,
            (1 << 31) // (int(layout.block_rows.sum()) * censuses),
            (1 << 21) // (layout.n_groups * max(len(self.indicators), 7)),
            (1 << 21) // self.fit.response.size,
        )
        size = max(size, 1)
        return [np.arange(first + 1, min(first + size, count) + 1) for first in range(done, count, size)]


def _normal_vector(rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A draw through the symmetric root of the correlations, which may be singular."""
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1.0)
    correlation = covariance / np.outer(divisor, divisor)
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    return mean + sd * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ rng.standard_normal(mean.size))
