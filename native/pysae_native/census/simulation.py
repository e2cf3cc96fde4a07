"""Simulating the households of one block, and summarising them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.census import kernels
from pysae_native.census.blocks import Block
from pysae_native.census.histograms import BINS, Bins
from pysae_native.census.protocol import ModelStack, Populations, PovertyLine
from pysae_native.census.runner import tiles
from pysae_native.indicators.definitions import ENTROPY, LINEAR, RANKED, Indicator
from pysae_native.indicators.evaluation import from_sums
from pysae_native.indicators.kernels import N_SUMS, add_sums


@dataclass(frozen=True, eq=False)
class Simulation:
    """A job: these indicators of these populations."""

    models: ModelStack
    populations: Populations
    indicators: Sequence[Indicator]
    line: PovertyLine
    binning: Bins


@dataclass(frozen=True, eq=False)
class Simulated:
    """One block's result. Groups are numbers in the layout."""

    whole: np.ndarray  # groups that lie in the block
    totals: np.ndarray  # (n_models in the job, whole, n_indicators), summed over each model's populations
    spanning: np.ndarray  # groups that reach beyond it
    sums: np.ndarray  # (n_populations, spanning, N_SUMS)
    binned: np.ndarray  # spanning groups that get a histogram
    histograms: np.ndarray  # (n_populations, binned, BINS, 2)
    values: np.ndarray  # (n_populations, rows of the cells of gathered groups)
    outside: np.ndarray  # values below and above the transformation's range


def sharing(
    spanning: np.ndarray, large: np.ndarray, indicators: Sequence[Indicator]
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the spanning groups that are summarised by histograms, and of those gathered in full."""
    functions = any(indicator.function is not None for indicator in indicators)
    ranked = any(indicator.among(RANKED) for indicator in indicators)
    binned = spanning & large & (ranked and not functions)
    return binned, spanning & ~binned & (ranked or functions)


def gathered_rows(block: Block, indicators: Sequence[Indicator]) -> tuple[np.ndarray, np.ndarray]:
    """The number of rows that each cell hands on in full, and those rows."""
    outline, sizes = block.outline, np.diff(block.starts)
    cells = sharing(outline.spanning, outline.large, indicators)[1][outline.cell_groups].any(axis=1)
    return sizes * cells, np.flatnonzero(np.repeat(cells, sizes) if cells.any() else cells)


def describe_gathered(block: Block, job: Simulation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows per cell, weights and poverty lines (none if they are all alike) of what `simulate` hands on."""
    block = block.expanded()
    sizes, rows = gathered_rows(block, job.indicators)
    return sizes, block.weights[rows], block.lines(job.line)[rows if job.line.field else rows[:0]]


def draw(
    block: Block, models: ModelStack, populations: Populations, outside: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Tiles of the populations and their values, in which linked households keep what was observed."""
    for tile, values in models.scenarios.draw(block, populations, outside):
        if models.observed is not None:
            rows, survey_rows = block.links
            values[:, rows] = models.observed[populations.model[tile, None], survey_rows]
        yield tile, values


@dataclass(frozen=True, eq=False)
class Households:
    """One block's simulated values (n_populations, n_rows), and whose they are."""

    values: np.ndarray
    cell: np.ndarray  # in the layout
    row: np.ndarray  # in the census's table
    size: np.ndarray


def households(block: Block, job: Simulation) -> Households:
    block = block.expanded()
    values = np.concatenate([values for _, values in draw(block, job.models, job.populations, np.zeros(2))])
    cell = block.outline.first_cell + np.repeat(np.arange(block.starts.size - 1), np.diff(block.starts))
    return Households(values, cell, block.extra("row", 0.0), block.weights)


def histograms_of(block: Block, job: tuple[Simulation, np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    """The block's part in the histograms of some groups, or with None in one of all households.

    Returns the positions among those groups of the ones that it has, and (n_populations, those, n_bins, 2).
    """
    (simulation, groups), block = job, block.expanded()
    outline, populations, bins = block.outline, simulation.populations, simulation.binning
    if groups is None:
        present, cells = (
            np.zeros(1, dtype=int),
            (np.array([0, block.n_rows]), np.zeros((1, 1), dtype=np.int64)),
        )
    else:
        wanted = np.isin(outline.groups, groups)
        present = np.searchsorted(groups, outline.groups[wanted])
        cells = block.starts, np.where(wanted, np.cumsum(wanted) - 1, -1)[outline.cell_groups]
    histograms = np.zeros((len(populations), present.size, bins.size, 2))
    for batch in tiles(len(histograms) if present.size else 0, outline.width):
        for tile, values in draw(block, simulation.models, populations[batch], np.zeros(2)):
            bins.count(values, block.weights, *cells, histograms[batch][tile])
    return present, histograms


def simulate(block: Block, job: Simulation) -> Simulated:
    """Indicators of the groups that lie in the block, and the block's part in the others."""
    block = block.expanded()
    lines, line_factor = block.lines(job.line), job.models.line_factor(job.line)
    outline, indicators, count = block.outline, job.indicators, len(job.populations)
    additive = any(indicator.among(LINEAR + ENTROPY) for indicator in indicators)
    logarithms = any(indicator.among(ENTROPY) for indicator in indicators)
    if all(indicator.among(LINEAR + ENTROPY) for indicator in indicators):
        whole, groups = np.flatnonzero(~outline.spanning), None
    else:
        whole, groups = block.whole_groups(job.line)
    binned = sharing(outline.spanning, outline.large, indicators)[0]
    histogram_of_cell = np.where(binned, np.cumsum(binned) - 1, -1)[outline.cell_groups]
    rows = gathered_rows(block, indicators)[1]

    model = job.populations.model - job.populations.model[0]
    totals = np.zeros((model[-1] + 1, whole.size, len(indicators)))
    spanning_sums = np.zeros((count, outline.spanning.sum(), N_SUMS))
    histograms = np.zeros((count, binned.sum(), BINS, 2))
    gathered = np.empty((count, rows.size))
    outside = np.zeros(2)
    for batch in tiles(count, outline.width):
        factors = line_factor[job.populations.model[batch]]
        found = np.empty((factors.size, *totals.shape[1:]))
        sums = np.zeros((factors.size, outline.groups.size if additive else 0, N_SUMS))
        for tile, values in draw(block, job.models, job.populations[batch], outside):
            if additive:
                cells = block.starts, outline.cell_groups
                add_sums(values, block.weights, lines, factors[tile], *cells, logarithms, sums[tile])
            if groups is not None:
                groups.evaluate_nonadditive(values, indicators, found[tile], factors[tile])
            if histograms.size:
                own = histograms[batch][tile]
                job.binning.count(values, block.weights, block.starts, histogram_of_cell, own)
            if rows.size:
                gathered[batch][tile] = values.take(rows, axis=1)
        if additive:
            from_sums(sums, indicators, found, whole)
            spanning_sums[batch] = sums[:, outline.spanning]
        kernels.add_at(found, model[batch], np.arange(whole.size), totals)
    numbers = outline.groups
    return Simulated(
        numbers[whole],
        totals,
        numbers[outline.spanning],
        spanning_sums,
        numbers[binned],
        histograms,
        gathered,
        outside,
    )
