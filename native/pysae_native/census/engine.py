"""Indicators of every group of a census under many models, put together from its blocks.

Results are added in block order, so they do not depend on who computed them, or when.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from pysae_native.census.blocks import Block
from pysae_native.census.expectation import Expectation, expect
from pysae_native.census.histograms import BINS, Binning
from pysae_native.census.kernels import add_at
from pysae_native.census.layout import Layout, rows_by_group
from pysae_native.census.protocol import ModelStack, Populations, PovertyLine
from pysae_native.census.runner import Runner, Threads
from pysae_native.census.simulation import (
    Households,
    Simulation,
    describe_gathered,
    histograms_of,
    households,
    sharing,
    simulate,
)
from pysae_native.indicators.definitions import LINEAR, RANKED, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups, from_ranks, from_sums
from pysae_native.indicators.kernels import N_SUMS

#: Groups that span several blocks need running sums. One pass keeps at most this many numbers (32 MB).
_PASS_VALUES = 1 << 22
#: In one pass a block simulates at most this many household values, which takes a fraction of a second.
_TASK_VALUES = 1 << 24
#: Household values that one block hands back at a time.
_EXPORTED_VALUES = 1 << 19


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
    lines: Sequence[PovertyLine]
    advance: Callable[[int], None] = lambda work: None
    _gathered: dict[PovertyLine, tuple[np.ndarray, IndicatorGroups]] = field(default_factory=dict, init=False)

    def predict(
        self, models: ModelStack, indicators: Sequence[Indicator], draws: int, model_streams: np.ndarray
    ) -> Prediction:
        """Expected indicators: exact for the `LINEAR` ones, the mean over `draws` censuses for the rest."""

        def compute(some: Sequence[Indicator]) -> Prediction:
            if some[0].among(LINEAR):
                return self.expect(models, some)
            return self._simulate(models, some, draws, model_streams)

        return _in_parts(indicators, lambda item: (not item.among(LINEAR), item.line), compute)

    def simulate(
        self, models: ModelStack, indicators: Sequence[Indicator], draws: int, model_streams: np.ndarray
    ) -> Prediction:
        """The mean of the indicators over `draws` simulated censuses for each model.

        Each poverty line takes a pass of its own, in which the streams give the same censuses again.
        """
        return _in_parts(
            indicators,
            lambda item: item.line,
            lambda some: self._simulate(models, some, draws, model_streams),
        )

    def expect(self, stack: ModelStack, indicators: Sequence[Indicator]) -> Prediction:
        """Exact expectations of `LINEAR` indicators that share a poverty line."""
        spanning, models = np.flatnonzero(self.layout.spanning), np.arange(len(stack))
        values = np.zeros((models.size, self.layout.n_groups, len(indicators)))
        sums, outside = np.zeros((models.size, spanning.size, N_SUMS)), np.zeros(2)
        parts = self.run(expect, Expectation(stack, indicators, self.lines[indicators[0].line]))
        for rows, part in zip(self.layout.block_rows.tolist(), parts, strict=True):
            add_at(part.values, models, part.whole, values)
            add_at(part.sums, models, np.searchsorted(spanning, part.spanning), sums)
            outside += part.outside
            self.advance(rows * models.size)
        found = np.empty((*sums.shape[:2], len(indicators)))
        from_sums(sums, indicators, found)
        values[:, spanning] = found
        return Prediction(values, outside)

    def _simulate(
        self, models: ModelStack, indicators: Sequence[Indicator], draws: int, model_streams: np.ndarray
    ) -> Prediction:
        layout = self.layout
        binned, gathered = sharing(layout.spanning, layout.large, indicators)
        kept = layout.spanning.sum() * N_SUMS + binned.sum() * BINS * 2 + layout.group_rows[gathered].sum()
        calls = layout.n_groups / layout.n_blocks * sum(item.function is not None for item in indicators)
        # One call of a user's function counts as the work of simulating 500 households.
        step = max(
            int(min(_PASS_VALUES / (kept + 1), _TASK_VALUES / (layout.block_rows.max() + 500 * calls))), 1
        )
        totals, outside = np.zeros((len(models), layout.n_groups, len(indicators))), np.zeros(2)
        count = len(models) * draws
        for first in range(0, count, step):
            populations = Populations.of(model_streams, draws, range(first, min(first + step, count)))
            job = Simulation(models, populations, indicators, self.lines[indicators[0].line], self.binning)
            outside += self._one_pass(job, np.flatnonzero(binned), gathered, totals)
        if draws > 1:
            totals /= draws
        return Prediction(totals, outside / count)

    def medians(self, models: ModelStack, model_streams: np.ndarray) -> np.ndarray:
        """The median of all households in the one census that `simulate` draws for each model."""
        populations = Populations.of(model_streams, 1, range(len(models)))
        job = Simulation(models, populations, (), self.lines[0], self.binning)
        ranks, coarse = self.binning.ranks(self._histograms(job, None))
        self._refine(job, None, ranks, coarse)
        return ranks[:, 0, RANKED.index("median")]

    def households(
        self, models: ModelStack, draws: int, model_streams: np.ndarray
    ) -> Iterator[tuple[range, Households]]:
        """The censuses that `simulate` draws, a block and a few at a time, with their numbers from 0."""
        count, step = len(models) * draws, max(_EXPORTED_VALUES // int(self.layout.block_rows.max()), 1)
        for first in range(0, count, step):
            numbers = range(count)[first : first + step]
            job = Simulation(
                models, Populations.of(model_streams, draws, numbers), (), self.lines[0], self.binning
            )
            for part in self.run(households, job):
                yield numbers, part
                self.advance(part.values.size)

    def domain_means(self) -> np.ndarray:
        """The mean of each covariate over the households of each census domain, (n_domains, p)."""
        domain = self.layout.places.domain
        cell_sums = np.concatenate(list(self.run(_covariate_sums, None)), axis=1)
        totals = np.array([np.bincount(domain, row) for row in cell_sums])
        return (totals[1:] / totals[0]).T

    def _one_pass(
        self, job: Simulation, binned: np.ndarray, gathering: np.ndarray, totals: np.ndarray
    ) -> np.ndarray:
        """Add the indicators of the job's populations to their models' totals."""
        model, spanning = job.populations.model, np.flatnonzero(self.layout.spanning)
        gathered, groups = self._gathered_groups(job, gathering) if gathering.any() else (spanning[:0], None)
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

        step = max((1 << 17) // (values[0].size + histograms[0].size + 1), 1)
        pieces = [slice(first, first + step) for first in range(0, model.size if spanning.size else 0, step)]
        if binned.size:
            parts = self.threads.map(lambda some: self.binning.ranks(histograms[some]), pieces)
            ranks, coarse = map(np.concatenate, zip(*parts, strict=True))
            self._refine(job, binned, ranks, coarse)

        def finish(some: slice) -> np.ndarray:
            found = np.empty((*sums[some].shape[:2], len(job.indicators)))
            if binned.size:
                ranked = np.empty((len(found), binned.size, len(job.indicators)))
                from_ranks(ranks[some], job.indicators, ranked)
                found[:, np.searchsorted(spanning, binned)] = ranked
            if groups:
                own = np.empty((len(found), gathered.size, len(job.indicators)))
                groups.evaluate_nonadditive(
                    values[some], job.indicators, own, job.models.line_factor(job.line)[model[some]]
                )
                found[:, np.searchsorted(spanning, gathered)] = own
            from_sums(sums[some], job.indicators, found)
            return found

        for some, found in zip(pieces, self.threads.map(finish, pieces), strict=True):
            add_at(found, model[some], spanning, totals)
        return outside

    def _histograms(self, job: Simulation, groups: np.ndarray | None) -> np.ndarray:
        """Those of some groups, or with None that of everyone: (n_populations, n_groups, n_bins, 2)."""
        histograms = np.zeros(
            (len(job.populations), 1 if groups is None else groups.size, job.binning.size, 2)
        )
        for present, part in self.run(histograms_of, (job, groups)):
            histograms[:, present] += part
        return histograms

    def _refine(
        self, job: Simulation, groups: np.ndarray | None, ranks: np.ndarray, coarse: np.ndarray
    ) -> None:
        """Replace the ranks of histograms that were too coarse. The streams give the same censuses again."""
        fine = self.binning.logarithmic()
        most = max(_PASS_VALUES // (8 * fine.size), 1)
        columns = np.flatnonzero(coarse.any(axis=0))
        for first in range(0, columns.size, most):
            own = columns[first : first + most]
            rows, step = np.flatnonzero(coarse[:, own].any(axis=1)), most // own.size
            for some in np.split(rows, range(step, rows.size, step)):
                again = replace(job, populations=job.populations[some], binning=fine)
                found = fine.ranks(self._histograms(again, None if groups is None else groups[own]))[0]
                entries = np.ix_(some, own)
                ranks[entries] = np.where(coarse[entries][..., None], found, ranks[entries])

    def _gathered_groups(self, job: Simulation, wanted: np.ndarray) -> tuple[np.ndarray, IndicatorGroups]:
        """The spanning groups whose values are brought together, over the rows that the blocks hand on."""
        if job.line not in self._gathered:
            parts = self.run(describe_gathered, job)
            cell_rows, weights, lines = map(np.concatenate, zip(*parts, strict=True))
            starts = np.concatenate([[0], np.cumsum(cell_rows)])
            present, sizes, rows = rows_by_group(starts, self.layout.cell_groups, wanted)
            threshold = lines if lines.size else job.line.value
            self._gathered[job.line] = present, IndicatorGroups(sizes, weights, threshold, rows=rows)
        return self._gathered[job.line]


def _in_parts(
    indicators: Sequence[Indicator],
    key: Callable[[Indicator], Any],
    compute: Callable[[Sequence[Indicator]], Prediction],
) -> Prediction:
    """Compute the indicators that share a key together. `outside` is that of the greatest key."""
    keys = [key(indicator) for indicator in indicators]
    masks = [[own == chosen for own in keys] for chosen in sorted(set(keys))]
    parts = [compute(list(compress(indicators, mask))) for mask in masks]
    if len(parts) == 1:
        return parts[0]
    values = np.empty((*parts[0].values.shape[:2], len(indicators)))
    for mask, part in zip(masks, parts, strict=True):
        values[..., mask] = part.values
    return Prediction(values, parts[-1].outside)


def _covariate_sums(block: Block, _: None) -> np.ndarray:
    """Each cell's number of households, followed by the sums of their covariates."""
    cell = np.repeat(np.arange(block.starts.size - 1), np.diff(block.starts))
    return np.array(
        [np.bincount(cell, block.counts * row, block.starts.size - 1) for row in (1, *block.design)]
    )
