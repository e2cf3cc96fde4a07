"""Exact expectations of the mean and the poverty indicators, for one block.

These indicators are weighted means over households, so their best predictors are sums of
one-dimensional expectations under each household's predictive distribution, N(x'β + effect, sd²).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pysae_native.census.blocks import Block
from pysae_native.census.runner import tiles
from pysae_native.indicators.definitions import LINEAR, Indicator
from pysae_native.indicators.evaluation import from_sums
from pysae_native.indicators.kernels import N_SUMS, add_sums
from pysae_native.unit.census.closed_forms import add_closed_forms, add_effects, add_terms, scratch_for
from pysae_native.unit.census.quadrature import power_terms
from pysae_native.unit.census.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Expectation:
    """A job: these `LINEAR` indicators under each model."""

    scenarios: Scenarios
    indicators: Sequence[Indicator]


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
    scenarios, outline = job.scenarios, block.outline
    n_terms = 1 + max(LINEAR.index(indicator.name) for indicator in job.indicators)
    whole, weights = np.flatnonzero(~outline.spanning), block.weights
    values = np.empty((len(scenarios), whole.size, len(job.indicators)))
    spanning_sums = np.empty((len(scenarios), outline.groups.size - whole.size, N_SUMS))
    outside = np.zeros(2)
    if scenarios.observed is not None:
        weights = weights.copy()
        weights[block.links[0]] = 0

    closed = scenarios.inverse.kind in ("none", "log")
    # The closed forms keep nothing per household and model, unless the variances differ between models.
    per_household = block.n_rows // (32 if closed and not scenarios.variance_models else 1)
    for models in tiles(len(scenarios), max(outline.width, per_household)):
        sums = _observed_sums(block, scenarios, models)
        effect, area_part, cluster_part = scenarios.effect_parts(
            np.arange(models.start, models.stop), outline.places
        )
        effects = effect, area_part**2 + cluster_part**2
        if closed:
            _add_closed_forms(block, scenarios, models, effects, weights, n_terms, sums)
        else:
            outside += _add_by_quadrature(block, scenarios, models, *effects, weights, sums)
        sums[..., -1] = block.group_weights
        from_sums(sums, job.indicators, values[models], whole)
        spanning_sums[models] = sums[:, outline.spanning]
    return Expected(outline.groups[whole], values, outline.groups[outline.spanning], spanning_sums, outside)


def _observed_sums(block: Block, scenarios: Scenarios, models: slice) -> np.ndarray:
    """The sums over the households that keep their observed values."""
    sums = np.zeros((models.stop - models.start, block.outline.groups.size, N_SUMS))
    if scenarios.observed is not None:
        rows, survey_rows = block.links
        observed, factor = scenarios.observed[models].take(survey_rows, axis=1), scenarios.line_factor[models]
        cells = np.searchsorted(rows, block.starts), block.outline.cell_groups
        add_sums(observed, block.weights[rows], block.lines[rows], factor, *cells, False, sums)
    return sums


def _add_closed_forms(
    block: Block,
    scenarios: Scenarios,
    models: slice,
    effects: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    n_terms: int,
    sums: np.ndarray,
) -> None:
    numbers = scenarios.unit_sd[models], scenarios.line_factor[models], scenarios.inverse.shift[models]
    add_closed_forms(
        block.design,
        block.scale(scenarios, models),
        block.lines,
        weights,
        block.starts,
        block.outline.cell_groups,
        (block.coefficients(scenarios, models), *effects, *numbers),
        scenarios.inverse.kind == "log",
        n_terms,
        scratch_for(block.starts),
        sums,
    )


def _add_by_quadrature(
    block: Block,
    scenarios: Scenarios,
    models: slice,
    effect: np.ndarray,
    variance: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> np.ndarray:
    """Add the terms under a power transformation. Returns `outside` of `Expected`."""
    inverse, scale, outside = scenarios.inverse, block.scale(scenarios, models), np.zeros(2)
    sd, cut, terms = np.empty(block.n_rows), np.empty(block.n_rows), np.empty((4, block.n_rows))
    for s, mean in enumerate(block.location(scenarios, models)):
        model = models.start + s
        spread, factor = scale[min(s, len(scale) - 1)], scenarios.line_factor[model]
        add_effects(mean, scenarios.unit_sd[model], spread, effect[s], variance[s], block.starts, sd)
        cut[:] = inverse.transformations[model].forward(factor * block.threshold)
        low, high = inverse.low[model], inverse.high[model]
        shape = inverse.power[model], inverse.shift[model], inverse.kind == "dual", low, high
        power_terms(mean, sd, cut, factor * block.lines, block.starts, shape, terms)
        add_terms(terms, weights, block.starts, block.outline.cell_groups, sums[s])
        if len(scenarios) == 1 and inverse.kind == "box_cox":
            predicted = weights > 0
            outside += ndtr((low - mean) / sd) @ predicted, ndtr((mean - high) / sd) @ predicted
    return outside
