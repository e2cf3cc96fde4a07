"""Exact expectations of the mean and the poverty indicators, for one block.

These indicators are weighted means over households, so their best predictors are sums of
one-dimensional expectations under each household's predictive distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.census.blocks import Block
from pysae_native.census.protocol import ModelStack, PovertyLine, Terms
from pysae_native.census.runner import tiles
from pysae_native.indicators.definitions import LINEAR, Indicator
from pysae_native.indicators.evaluation import from_sums
from pysae_native.indicators.kernels import N_SUMS, add_sums


@dataclass(frozen=True, eq=False)
class Expectation:
    """A job: these `LINEAR` indicators under each model."""

    models: ModelStack
    indicators: Sequence[Indicator]
    line: PovertyLine


@dataclass(frozen=True, eq=False)
class Expected:
    """One block's result. Groups are numbers in the layout."""

    whole: np.ndarray  # groups that lie in the block
    values: np.ndarray  # (n_models, whole, n_indicators)
    spanning: np.ndarray  # groups that reach beyond it
    sums: np.ndarray  # (n_models, spanning, N_SUMS), laid out as by `add_sums`
    outside: np.ndarray  # expected households below and above the transformation's range, for a lone model


def expect(block: Block, job: Expectation) -> Expected:
    """Indicators of the groups that lie in the block, and the block's part in the others."""
    stack, outline, line_factor = job.models, block.outline, job.models.line_factor(job.line)
    n_terms = 1 + max(LINEAR.index(indicator.name) for indicator in job.indicators)
    whole, weights = np.flatnonzero(~outline.spanning), block.weights
    values = np.empty((len(stack), whole.size, len(job.indicators)))
    spanning_sums = np.empty((len(stack), outline.groups.size - whole.size, N_SUMS))
    outside = np.zeros(2)
    if stack.observed is not None:
        weights = weights.copy()
        weights[block.links[0]] = 0

    for models in tiles(len(stack), max(outline.width, stack.scenarios.working_width(block))):
        sums = np.zeros((models.stop - models.start, outline.groups.size, N_SUMS))
        if stack.observed is not None:
            rows, survey_rows = block.links
            observed, lines = stack.observed[models].take(survey_rows, axis=1), block.lines(job.line)[rows]
            cells = np.searchsorted(rows, block.starts), outline.cell_groups
            add_sums(observed, block.weights[rows], lines, line_factor[models], *cells, False, sums)
        terms = Terms(n_terms, weights, job.line, line_factor[models])
        stack.scenarios.add_expectations(block, models, terms, sums, outside)
        sums[..., -1] = block.group_weights
        from_sums(sums, job.indicators, values[models], whole)
        spanning_sums[models] = sums[:, outline.spanning]
    return Expected(outline.groups[whole], values, outline.groups[outline.spanning], spanning_sums, outside)
