"""Indicators of every group of a census under many models, put together from its blocks.

Results are added in block order, so they do not depend on who computed them, or when.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from pysae_native.census.expectation import Expectation, expect
from pysae_native.census.histograms import BINS, Binning
from pysae_native.census.kernels import add_at
from pysae_native.census.layout import Layout, rows_by_group
from pysae_native.census.runner import Runner, Threads
from pysae_native.census.simulation import (
    Simulation,
    describe_gathered,
    overall_histograms,
    sharing,
    simulate,
)
from pysae_native.indicators.definitions import LINEAR, RANKED, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups, from_ranks, from_sums
from pysae_native.indicators.kernels import N_SUMS
from pysae_native.unit.census.scenarios import Populations, Scenarios

#: Numbers that one pass over the blocks may keep for groups that span blocks (32 MB).
_PASS_VALUES = 1 << 22
#: Household values that one block simulates in a pass, which is a fraction of a second.
_TASK_VALUES = 1 << 24


@dataclass(frozen=True, eq=False)
class Prediction:
    values: np.ndarray  # (n_models, n_groups, n_indicators)
    outside: np.ndarray  # households per census below and above the transformation's range


@dataclass(eq=False)
class Engine:
    """A laid-out census and the means to work on it.

    `advance` is told of each finished piece of work, counted in households times censuses.
    """

    layout: Layout
    run: Runner
    threads: Threads
    binning: Binning
    line: float
    advance: Callable[[int], None] = lambda work: None
    _gathered: tuple[np.ndarray, IndicatorGroups] | None = field(default=None, init=False)

    def predict(
        self, scenarios: Scenarios, indicators: Sequence[Indicator], draws: int, model_streams: np.ndarray
    ) -> Prediction:
        """Expected indicators: exact for the `LINEAR` ones, the mean over `draws` censuses for the rest."""
        exact = np.array([indicator.among(LINEAR) for indicator in indicators])
        if exact.all():
            return self.expect(scenarios, indicators)
        values = np.empty((len(scenarios), self.layout.n_groups, exact.size))
        if exact.any():
            values[..., exact] = self.expect(scenarios, list(compress(indicators, exact))).values
        part = self.simulate(scenarios, list(compress(indicators, ~exact)), draws, model_streams)
        values[..., ~exact] = part.values
        return Prediction(values, part.outside)

    def expect(self, scenarios: Scenarios, indicators: Sequence[Indicator]) -> Prediction:
        """Exact expectations of `LINEAR` indicators."""
        spanning, models = np.flatnonzero(self.layout.spanning), np.arange(len(scenarios))
        values = np.zeros((models.size, self.layout.n_groups, len(indicators)))
        sums, outside = np.zeros((models.size, spanning.size, N_SUMS)), np.zeros(2)
        parts = self.run(expect, Expectation(scenarios, indicators))
        for rows, part in zip(self.layout.block_rows.tolist(), parts, strict=True):
            add_at(part.values, models, part.whole, values)
            add_at(part.sums, models, np.searchsorted(spanning, part.spanning), sums)
            outside += part.outside
            self.advance(rows * models.size)
        found = np.empty((*sums.shape[:2], len(indicators)))
        from_sums(sums, indicators, found)
        values[:, spanning] = found
        return Prediction(values, outside)

    def simulate(
        self, scenarios: Scenarios, indicators: Sequence[Indicator], draws: int, model_streams: np.ndarray
    ) -> Prediction:
        """The mean of the indicators over `draws` simulated censuses for each model."""
        layout = self.layout
        binned, gathered = sharing(layout.spanning, layout.large, indicators)
        kept = layout.spanning.sum() * N_SUMS + binned.sum() * BINS * 2 + layout.group_rows[gathered].sum()
        calls = layout.n_groups / layout.n_blocks * sum(item.function is not None for item in indicators)
        step = max(
            int(min(_PASS_VALUES / (kept + 1), _TASK_VALUES / (layout.block_rows.max() + 500 * calls))), 1
        )
        if gathered.any() and self._gathered is None:
            self._gathered = self._prepare_gathered(gathered, indicators)

        totals, outside = np.zeros((len(scenarios), layout.n_groups, len(indicators))), np.zeros(2)
        count = len(scenarios) * draws
        for first in range(0, count, step):
            populations = Populations.of(model_streams, draws, range(first, min(first + step, count)))
            job = Simulation(scenarios, populations, indicators, self.binning)
            outside += self._one_pass(job, np.flatnonzero(binned), bool(gathered.any()), totals)
        if draws > 1:
            totals /= draws
        return Prediction(totals, outside / count)

    def medians(self, scenarios: Scenarios, model_streams: np.ndarray) -> np.ndarray:
        """The median of all households in the one census that `simulate` draws for each model."""
        job = Simulation(scenarios, Populations.of(model_streams, 1, range(len(scenarios))), (), self.binning)
        histograms = np.zeros((len(scenarios), BINS, 2))
        for part in self.run(overall_histograms, job):
            histograms += part
        return self.binning.ranks(histograms)[:, RANKED.index("median")]

    def _one_pass(
        self, job: Simulation, binned: np.ndarray, gathering: bool, totals: np.ndarray
    ) -> np.ndarray:
        """Add the indicators of the job's populations to their models' totals."""
        model, spanning = job.populations.model, np.flatnonzero(self.layout.spanning)
        gathered, groups = self._gathered if gathering and self._gathered else (spanning[:0], None)
        sums = np.zeros((model.size, spanning.size, N_SUMS))
        histograms = np.zeros((model.size, binned.size, BINS, 2))
        values = np.empty((model.size, groups.weights.size if groups else 0))
        filled, outside = 0, np.zeros(2)
        for rows, part in zip(self.layout.block_rows.tolist(), self.run(simulate, job), strict=True):
            add_at(part.totals, np.arange(model[0], model[-1] + 1), part.whole, totals)
            add_at(part.sums, np.arange(model.size), np.searchsorted(spanning, part.spanning), sums)
            for own, index in enumerate(np.searchsorted(binned, part.binned)):
                histograms[:, index] += part.histograms[:, own]
            values[:, filled : filled + part.values.shape[1]] = part.values
            filled += part.values.shape[1]
            outside += part.outside
            self.advance(rows * model.size)

        def finish(some: slice) -> np.ndarray:
            found = np.empty((*sums[some].shape[:2], len(job.indicators)))
            if binned.size:
                ranked = np.empty((len(found), binned.size, len(job.indicators)))
                from_ranks(self.binning.ranks(histograms[some]), job.indicators, ranked)
                found[:, np.searchsorted(spanning, binned)] = ranked
            if groups:
                own = np.empty((len(found), gathered.size, len(job.indicators)))
                groups.evaluate_nonadditive(
                    values[some], job.indicators, own, job.scenarios.line_factor[model[some]]
                )
                found[:, np.searchsorted(spanning, gathered)] = own
            from_sums(sums[some], job.indicators, found)
            return found

        if spanning.size:
            step = max((1 << 17) // (values[0].size + histograms[0].size + 1), 1)
            pieces = [slice(first, first + step) for first in range(0, model.size, step)]
            for some, found in zip(pieces, self.threads.map(finish, pieces), strict=True):
                add_at(found, model[some], spanning, totals)
        return outside

    def _prepare_gathered(
        self, wanted: np.ndarray, indicators: Sequence[Indicator]
    ) -> tuple[np.ndarray, IndicatorGroups]:
        """The spanning groups whose values are brought together, over the rows that the blocks hand on."""
        cell_rows, weights, lines = map(
            np.concatenate, zip(*self.run(describe_gathered, indicators), strict=True)
        )
        starts = np.concatenate([[0], np.cumsum(cell_rows)])
        present, sizes, rows = rows_by_group(starts, self.layout.cell_groups, wanted)
        return present, IndicatorGroups(sizes, weights, lines if lines.size else self.line, rows=rows)
