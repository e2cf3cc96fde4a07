"""The simulation and the bootstrap of `ebp`, which emdi and povmap share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError, choice, listing, number, switch, whole_number
from pysae_bridge._indicators import ignoring_weights
from pysae_bridge.compat._bootstrap import mse_of_every_replicate
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat.emdi._conventions import r_conventions
from pysae_bridge.compat.emdi._ebp_inputs import Tables
from pysae_bridge.compat.emdi._ebp_methods import COLUMNS, emdi_indicators, warn_of_cells
from pysae_bridge.compat.emdi._ebp_transform import EbpInverse
from pysae_bridge.compat.emdi._wild import fit_for_wild_draws
from pysae_bridge.compat.emdi._workers import EbpStreams
from pysae_native.indicators.definitions import Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.r_random import RDraws
from pysae_native.unit.census.sequential import (
    DrawObserver,
    parametric_replicate,
    predict_census_by_census,
    wild_replicate,
)
from pysae_native.unit.model import Parameters, UnitFit


@dataclass(frozen=True, eq=False)
class EbpSettings:
    """The options of the simulation, checked. `replicates` is 0 if no MSE is wanted."""

    draws: int
    replicates: int
    wild: bool
    threshold: Any
    seed: int | None
    cpus: int
    parallel_mode: str
    indicators: dict[str, Indicator]  # by the name of their column

    @classmethod
    def read(cls, given: Mapping[str, Any], standard: Mapping[str, str] = COLUMNS) -> EbpSettings:
        wild = choice("boot_type", given["boot_type"], ("parametric", "wild")) == "wild"
        draws = whole_number("L", given["L"], at_least=1)
        replicates = whole_number("B", given["B"], at_least=2) if switch("MSE", given["MSE"]) else 0
        streams = given["seed"], whole_number("cpus", given["cpus"], at_least=1), given["parallel_mode"]
        indicators = emdi_indicators(given["custom_indicator"], "pop_weights", standard)
        if given["pop_weights"] is not None and (unweighted := ignoring_weights(indicators.values())):
            raise InputError(
                f"With pop_weights, the function {listing(unweighted)} needs an argument named pop_weights."
            )
        return cls(draws, replicates, wild and replicates > 0, given["threshold"], *streams, indicators)


class EbpColumns:
    """The way from the indicators (n_groups, n_indicators) to the result's columns. emdi changes nothing."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def of_truth(self, values: np.ndarray) -> np.ndarray:
        return values

    def of_estimate(
        self, values: np.ndarray, y: np.ndarray, line: float, truth: np.ndarray | None
    ) -> np.ndarray:
        """`y` is the response of the sample that gave the values. A bootstrap sample has a `truth`."""
        return values


class EbpRun:
    """One call's draws, in R's order: the point estimate, and then the bootstrap.

    `error_scale` multiplies the unit errors of each bootstrap sample.
    """

    def __init__(
        self,
        settings: EbpSettings,
        tables: Tables,
        columns: EbpColumns,
        error_scale: np.ndarray | float = 1.0,
    ) -> None:
        self._error_scale = error_scale
        self.settings, self.tables, self.columns = settings, tables, columns
        self._indicators = list(settings.indicators.values())
        self._streams = EbpStreams(settings.seed, settings.cpus, settings.parallel_mode)
        self._back = EbpInverse()
        self._prepared: IndicatorGroups | None = None

    def figures(
        self, fitted: UnitFit, refit: Callable[[np.ndarray], Parameters], observe: DrawObserver | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The estimates and their MSEs. `observe` sees the draws of the point estimate."""
        settings, tables, y = self.settings, self.tables, self.tables.response
        line = _line(0.6 * np.median(y) if settings.threshold is None else settings.threshold, y)
        values = self._predict(fitted.parameters, line, self._streams.main, observe)
        estimates = self.columns.of_estimate(values, y, line, None)
        threshold = settings.threshold if callable(settings.threshold) else line
        mse = self._bootstrap(fitted, refit, threshold, estimates.shape) if settings.replicates else None
        self._streams.finish()
        self._back.report()
        if (tables.group_sizes == 1).any():
            meets("emdi-ebp-Q9")
        undefined = np.isnan(estimates) if mse is None else np.isnan(estimates + mse)
        warn_of_cells(
            "Some simulated populations do not define", undefined, self.columns.names, tables.labels
        )
        return estimates, mse

    def _bootstrap(
        self,
        fitted: UnitFit,
        refit: Callable[[np.ndarray], Parameters],
        threshold: Any,
        shape: tuple[int, ...],
    ) -> np.ndarray:
        census, sample, wild = self.tables.census, self.tables.sample, self.settings.wild
        fit = fit_for_wild_draws(fitted.parameters) if wild else fitted.parameters
        twice = not wild and (census.survey_domain < 0).any() and follows_r("emdi-ebp-Q1")
        one_line = not callable(threshold) or follows_r("emdi-ebp-Q4")
        streams = self._streams.of_replicates()

        def replicate() -> tuple[np.ndarray, np.ndarray, bool]:
            stream = next(streams)
            if wild:
                generated = wild_replicate(census, sample, fit, fitted.transformed, stream)
            else:
                variance = fit.unit_variance + (fit.area_variance if twice else 0.0)
                generated = parametric_replicate(census, sample, fit, variance, stream, self._error_scale)
            incomes, y = (self._back(values[None], fit.transformation)[0] for values in generated)
            true_line = _line(threshold, incomes)
            again = refit(y)
            line = true_line if one_line else _line(threshold, y)
            estimate = self._predict(again, line, stream)
            truth = self._groups(true_line).evaluate(incomes[None], self._indicators)[0]
            estimate = self.columns.of_estimate(estimate, y, line, truth)
            return estimate, self.columns.of_truth(truth), again.converged

        return mse_of_every_replicate(replicate, self.settings.replicates, shape)

    def _predict(
        self, fit: Parameters, line: float, stream: RDraws, observe: DrawObserver | None = None
    ) -> np.ndarray:
        census, groups, draws = self.tables.census, self._groups(line), self.settings.draws
        return predict_census_by_census(
            census, fit, groups, self._indicators, draws, stream, self._back, observe
        )

    def _groups(self, line: float) -> IndicatorGroups:
        tables = self.tables
        if self._prepared is None or self._prepared.threshold != line:
            conventions = r_conventions(tables.weights, interpolates=True)
            self._prepared = IndicatorGroups(
                tables.group_sizes, tables.weights, line, conventions, rows=tables.group_rows
            )
        return self._prepared


def _line(threshold: Any, y: np.ndarray) -> float:
    return number(
        "threshold", np.asarray(threshold(y.copy())).squeeze()[()] if callable(threshold) else threshold
    )
