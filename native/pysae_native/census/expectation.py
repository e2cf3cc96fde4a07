"""Exact expectations of the mean and the poverty indicators, for one block.

These indicators are weighted means over households, so their best predictors are sums of
one-dimensional expectations under each household's predictive distribution, N(x'β + effect, sd²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pysae_native.census import kernels
from pysae_native.census.blocks import Block
from pysae_native.census.quadrature import power_terms
from pysae_native.census.runner import tiles
from pysae_native.census.scenarios import Scenarios
from pysae_native.indicators.kernels import N_SUMS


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
    scenarios, outline = job.scenarios, block.outline
    sums = np.zeros((len(scenarios), outline.groups.size, N_SUMS))
    outside = np.zeros(2)
    for models in tiles(len(scenarios), block.n_rows):
        effect, area_part, cluster_part = scenarios.effect_parts(
            np.arange(models.start, models.stop), outline.places
        )
        mean = block.location(scenarios, models)
        sd = np.empty_like(mean)
        variance = area_part**2 + cluster_part**2
        scale = block.scale(scenarios, models)
        kernels.household_moments(mean, scenarios.unit_sd[models], scale, effect, variance, block.starts, sd)
        lines = scenarios.line_factor[models, None] * block.lines
        terms = _terms(block, scenarios, models, mean, sd, lines, job.n_terms)
        if scenarios.observed is not None:
            rows, survey_rows = block.links
            terms[:, :, rows] = _observed_terms(scenarios.observed[models, survey_rows], lines[:, rows])[
                : len(terms)
            ]
        kernels.add_terms(terms, block.weights, block.starts, outline.cell_groups, sums[models])
        if len(scenarios) == 1 and scenarios.inverse.kind == "box_cox":
            outside += (
                ndtr((scenarios.inverse.low - mean) / sd).sum(),
                ndtr((mean - scenarios.inverse.high) / sd).sum(),
            )
    sums[..., -1] = group_weights(block, None)[1]
    return ExpectedSums(outline.groups, sums, outside)


def group_weights(block: Block, _: None) -> tuple[np.ndarray, np.ndarray]:
    """The block's groups, and its part in the total weight of each."""
    weight = np.zeros((1, block.outline.groups.size, 1))
    kernels.add_terms(
        np.ones((1, 1, block.n_rows)), block.weights, block.starts, block.outline.cell_groups, weight
    )
    return block.outline.groups, weight.ravel()


def _terms(
    block: Block,
    scenarios: Scenarios,
    models: slice,
    mean: np.ndarray,
    sd: np.ndarray,
    lines: np.ndarray,
    n_terms: int,
) -> np.ndarray:
    inverse, cut = scenarios.inverse, np.empty_like(mean)
    for s, model in enumerate(range(models.start, models.stop)):
        cut[s] = inverse.transformations[model].forward(scenarios.line_factor[model] * block.threshold)
    terms = np.empty((max(n_terms, 3) if inverse.kind == "log" else 4, *mean.shape))
    if inverse.kind == "log":
        kernels.lognormal_terms(mean, sd, cut, lines, inverse.shift[models], *terms[:3])
        if n_terms > 3:
            kernels.lognormal_severity(mean, sd, cut, lines, inverse.shift[models], *terms[1:])
    elif inverse.kind == "none":
        kernels.normal_terms(mean, sd, cut, lines, terms)
        terms[0] -= inverse.shift[models, None]
    else:
        for s, model in enumerate(range(models.start, models.stop)):
            dual = inverse.kind == "dual"
            shape = (
                inverse.power[model],
                inverse.shift[model],
                dual,
                inverse.low[model],
                inverse.high[model],
            )
            one_model = np.empty((4, block.n_rows))
            power_terms(mean[s], sd[s], cut[s], lines[s], block.starts, shape, one_model)
            terms[:, s] = one_model
    return terms


def _observed_terms(values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    gap = np.maximum(1 - values / lines, 0)
    return np.array([values, values < lines, gap, gap**2])
