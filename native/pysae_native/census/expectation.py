"""Exact expectations of the mean and the poverty indicators, for one block.

These indicators are weighted means over households, so their best predictors are sums of
one-dimensional expectations under each household's predictive distribution, N(x'β + effect, sd²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pysae_native.census.blocks import Block
from pysae_native.census.closed_forms import add_closed_forms, add_effects, add_terms, scratch_for
from pysae_native.census.quadrature import power_terms
from pysae_native.census.runner import tiles
from pysae_native.census.scenarios import Scenarios
from pysae_native.indicators.kernels import N_SUMS, add_sums


@dataclass(frozen=True, eq=False)
class Expectation:
    """A job: the first `n_terms` of the `LINEAR` indicators under each model."""

    scenarios: Scenarios
    n_terms: int


@dataclass(frozen=True, eq=False)
class ExpectedSums:
    groups: np.ndarray  # the block's groups
    sums: np.ndarray  # (n_models, n_groups, N_SUMS), laid out as by `add_sums`
    outside: np.ndarray  # expected households below and above the transformation's range, for a lone model


def expect(block: Block, job: Expectation) -> ExpectedSums:
    """The block's part in each group's expected sums."""
    scenarios, outline, weights = job.scenarios, block.outline, block.weights
    sums = np.zeros((len(scenarios), outline.groups.size, N_SUMS))
    outside = np.zeros(2)
    if scenarios.observed is not None:
        rows, survey_rows = block.links
        observed, starts = scenarios.observed.take(survey_rows, axis=1), np.searchsorted(rows, block.starts)
        factor, groups = scenarios.line_factor, outline.cell_groups
        add_sums(observed, weights[rows], block.lines[rows], factor, starts, groups, False, sums)
        weights = weights.copy()
        weights[rows] = 0

    closed = scenarios.inverse.kind in ("none", "log")
    # The closed forms keep nothing per household and model, unless the variances differ between models.
    light = closed and not scenarios.variance_models
    for models in tiles(len(scenarios), max(outline.cell_key.size, block.n_rows // (16 if light else 1))):
        effect, area_part, cluster_part = scenarios.effect_parts(
            np.arange(models.start, models.stop), outline.places
        )
        effects = np.ascontiguousarray(effect), np.ascontiguousarray(area_part**2 + cluster_part**2)
        if not closed:
            outside += _add_by_quadrature(block, scenarios, models, *effects, weights, sums[models])
            continue
        numbers = scenarios.unit_sd[models], scenarios.line_factor[models], scenarios.inverse.shift[models]
        add_closed_forms(
            block.design,
            block.scale(scenarios, models),
            block.lines,
            weights,
            block.starts,
            outline.cell_groups,
            (block.coefficients(scenarios, models), *effects, *numbers),
            scenarios.inverse.kind == "log",
            job.n_terms,
            scratch_for(block.starts),
            sums[models],
        )
    sums[..., -1] = block.group_weights
    return ExpectedSums(outline.groups, sums, outside)


def group_weights(block: Block, _: None) -> tuple[np.ndarray, np.ndarray]:
    """The block's groups, and its part in the total weight of each."""
    return block.outline.groups, block.group_weights


def _add_by_quadrature(
    block: Block,
    scenarios: Scenarios,
    models: slice,
    effect: np.ndarray,
    variance: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> np.ndarray:
    """Add the terms under a power transformation. Returns `outside` of `ExpectedSums`."""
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
