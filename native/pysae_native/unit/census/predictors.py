"""Census EB with its bootstrap, and ELL's simulation.

Molina and Rao (2010); Guadarrama, Molina and Rao (2016); Elbers, Lanjouw and Lanjouw (2003).
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysae_native.census import streams
from pysae_native.census.engine import Prediction
from pysae_native.census.intervals import Scales
from pysae_native.census.predictor import DrawPredictor, Predictor, Setting
from pysae_native.census.protocol import ModelStack, Populations
from pysae_native.census.runner import result_of
from pysae_native.census.streams import SIGNS, Purpose
from pysae_native.indicators.definitions import LINEAR
from pysae_native.matrices import root
from pysae_native.replicates.loop import Batch
from pysae_native.unit.census.scenarios import NormalScenarios, Pools, WildErrors
from pysae_native.unit.census.stand_ins import StandIns
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import Parameters, UnitFit


class EmpiricalBest(Predictor):
    """The indicators' expectations given the survey, with a parametric or a `wild` bootstrap.

    A replicate generates a census and a survey from the fitted model, with the survey as part of
    the census; it refits the model to that survey, and compares its prediction with that census.
    Indicators with no exact expectation are averaged over `draws` censuses.
    """

    def __init__(self, setting: Setting, fit: UnitFit, draws: int, wild: bool) -> None:
        super().__init__(setting)
        self.fit, self.draws, self.wild = fit, draws, wild
        self._upcoming: dict[range, Future] = {}

    @cached_property
    def scales(self) -> Scales:
        return _scales(self.setting, self.fit)

    @property
    def passes(self) -> tuple[int, int]:
        parts = {(item.among(LINEAR), item.line) for item in self.indicators}
        prediction = sum(1 if exact else self.draws for exact, _ in parts)
        return prediction, prediction + super().passes[1]

    def estimate(self) -> Prediction:
        return self._predict([self.fit.parameters], self.fit.response[None], None)

    def censuses(self) -> Iterator[tuple[ModelStack, np.ndarray, int]]:
        scenarios = NormalScenarios.of([self.fit.parameters], self.scales.ceiling, given_sample=True)
        yield self.stack(scenarios, self.fit.response), self.streams(Purpose.PREDICTION, None), self.draws

    def replicate(self, numbers: range) -> Batch:
        submit = self.engine.threads.submit
        truth, surveys, refits = result_of(self._upcoming.pop(numbers, None) or submit(self._refit, numbers))
        # The next batch is refitted while the census is busy with this one.
        if following := range(self.setting.replicates)[numbers.stop : numbers.stop + self.batch_size]:
            self._upcoming[following] = submit(self._refit, following)
        true = self.truths(truth, surveys, numbers)
        estimated = self._predict(refits, surveys, numbers)
        return Batch(estimated.values, true.values, np.array([not refit.converged for refit in refits]))

    def _predict(self, fits: list[Parameters], surveys: np.ndarray, numbers: range | None) -> Prediction:
        models = self.stack(NormalScenarios.of(fits, self.scales.ceiling, given_sample=True), surveys)
        if self.setting.median_weights is not None:
            models = replace(models, median_factor=self.medians(surveys) / self.survey_median)
        return self.engine.predict(
            self._with_tables(models), self.indicators, self.draws, self.streams(Purpose.PREDICTION, numbers)
        )

    def _with_tables(self, models: ModelStack) -> ModelStack:
        """Tables of the exact indicators' terms, which all blocks share, where the models allow them."""
        scenarios, sample, tables = models.scenarios, self.fit.sample, {}
        if (
            scenarios.inverse.has_closed_forms
            or scenarios.inverse.kind == "ordered_quantile"
            or scenarios.variance_models
            or sample.variance_factor is not None
        ):
            return models
        incomes = np.array([self.fit.response.min(), self.fit.response.max()])
        for line in {self.engine.lines[item.line] for item in self.indicators if item.among(LINEAR)}:
            if line.field is None:
                values = enumerate(line.value * models.line_factor(line))
                tables[line] = list(
                    self.engine.threads.map(lambda own: scenarios.table(*own, incomes), values)
                )
        return replace(models, scenarios=replace(scenarios, tables=tables))

    def _refit(self, numbers: range) -> tuple[NormalScenarios, np.ndarray, list[Parameters]]:
        """The models that generate these replicates, their surveys' responses, and the fits to those."""
        fit, transformation = self.fit, self.fit.parameters.transformation
        errors = self._wild_errors(numbers) if self.wild else None
        truth = NormalScenarios.of(
            [fit.parameters] * len(numbers), self.scales.ceiling, given_sample=False, errors=errors
        )
        populations = Populations.of(self.streams(Purpose.TRUTH, numbers), 1, range(len(numbers)))
        values = self._survey_errors(populations, self.streams(Purpose.SURVEY, numbers))
        values *= np.sqrt(fit.unit_variances)
        values += fit.sample.design @ fit.parameters.coefficients
        values += truth.draw_effects(populations, self.setting.places).take(fit.sample.groups.codes, axis=1)
        responses = values.copy()
        truth.inverse.apply(responses, populations.model)
        if not fit.options.estimates_transformation:
            return truth, responses, self._refitter.fit_transformed(values, transformation)
        if transformation.quantiles is not None:
            return truth, responses, self._refitter.fit_original(responses)
        # A value on the floor of the range has no logarithm; the survey's smallest stands in for it.
        usable = np.where(responses > -transformation.shift, responses, fit.response.min())
        return truth, responses, self._refitter.fit_original(usable)

    def _survey_errors(self, populations: Populations, own: np.ndarray) -> np.ndarray:
        """Standardised errors of a survey from each population, which also has a stream of its `own`."""

        def draw(stream: np.ndarray, keys: np.ndarray) -> np.ndarray:
            return streams.choices(stream, keys, SIGNS) if self.wild else streams.normals(stream, keys)

        values = draw(own, streams.combine(np.arange(self.fit.response.size)))
        if not self.setting.linked:
            for p, keys in enumerate(self._stand_ins.keys(self._stand_ins.rows(own))):
                values[p, self._stand_ins.surveyed] = draw(populations.stream[p : p + 1], keys)[0]
        return values * self._residual_sizes if self.wild else values

    def _wild_errors(self, numbers: range) -> WildErrors:
        errors = WildErrors.of(self.fit.fitted, self._residual_sizes)
        if self.setting.linked:
            return errors
        rows = self._stand_ins.rows(self.streams(Purpose.SURVEY, numbers))
        return replace(errors, stand_ins=(rows, self._residual_sizes[self._stand_ins.surveyed]))

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self.fit.sample, self.fit.options)

    @cached_property
    def _stand_ins(self) -> StandIns:
        return StandIns.of(self.fit.sample, self.engine.layout)

    @cached_property
    def _residual_sizes(self) -> np.ndarray:
        return np.abs(self.fit.residual_pools()[2])


class EllSimulation(DrawPredictor):
    """Censuses that each have their own coefficients and effects, with normal or resampled errors."""

    def __init__(self, setting: Setting, fit: UnitFit, resample: bool) -> None:
        super().__init__(setting)
        self.fit, self._errors = fit, Pools(*fit.residual_pools()) if resample else None

    @cached_property
    def scales(self) -> Scales:
        return _scales(self.setting, self.fit)

    def scenarios(self, numbers: range) -> NormalScenarios:
        models = [self._perturbed(stream) for stream in self.streams(Purpose.COEFFICIENTS, numbers)]
        return NormalScenarios.of(models, self.scales.ceiling, given_sample=False, errors=self._errors)

    def _perturbed(self, stream: np.uint64) -> Parameters:
        """The fit, with coefficients drawn from their sampling distribution."""
        rng, parameters = np.random.default_rng(int(stream)), self.fit.parameters
        model = parameters.heteroscedasticity
        coefficients = _normal_vector(rng, parameters.coefficients, self.fit.covariance)
        if model is not None:
            model = replace(model, coefficients=_normal_vector(rng, model.coefficients, model.covariance))
        return replace(parameters, coefficients=coefficients, heteroscedasticity=model)


def _scales(setting: Setting, fit: UnitFit) -> Scales:
    lowest = 0.0 if fit.response.min() >= 0 else -np.inf
    return Scales(setting.indicators, fit.parameters.transformation, lowest, fit.ceiling)


def _normal_vector(rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A draw from a normal distribution, whose covariance may be singular."""
    return mean + root((covariance + covariance.T) / 2) @ rng.standard_normal(mean.size)
