"""One pass over a census that weighs its groups and finds households that the survey cannot speak for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.census.blocks import Block
from pysae_native.census.kernels import linear_predictor
from pysae_native.census.layout import Layout
from pysae_native.census.runner import Runner
from pysae_native.unit.model import UnitFit


@dataclass(frozen=True, eq=False)
class Inspection:
    sizes: np.ndarray  # (n_groups,) total weights
    extreme: np.ndarray  # (n_groups,) households whose x'β is far beyond every surveyed response
    odd_lines: int  # households whose own poverty line is outside the range of the surveyed responses


def inspect_census(run: Runner, layout: Layout, fit: UnitFit) -> Inspection:
    """Far beyond means by more than half the responses' range, on the model's scale."""
    low, high = float(fit.transformed.min()), float(fit.transformed.max())
    usual = low - (high - low) / 2, high + (high - low) / 2
    job = fit.parameters.coefficients, usual, (float(fit.response.min()), float(fit.response.max()))
    sizes, extreme, odd_lines = np.zeros(layout.n_groups), np.zeros(layout.n_groups, dtype=np.int64), 0
    for groups, part in run(_inspect, job):
        sizes[groups] += part.sizes
        extreme[groups] += part.extreme
        odd_lines += part.odd_lines
    return Inspection(sizes, extreme, odd_lines)


def _inspect(
    block: Block, job: tuple[np.ndarray, tuple[float, float], tuple[float, float]]
) -> tuple[np.ndarray, Inspection]:
    coefficients, (low, high), (poorest, richest) = job
    outline, location = block.outline, block.design
    if block.fields.coefficients is None:
        location = np.empty((1, block.n_rows))
        linear_predictor(block.design, coefficients[None], location)
    rows = np.flatnonzero((location[0] < low) | (location[0] > high))
    groups = outline.cell_groups[np.searchsorted(block.starts, rows, side="right") - 1]
    extreme = np.bincount(groups.ravel(), minlength=outline.groups.size)
    odd_lines = 0
    if "line" in block.fields.extras:
        odd_lines = int(((block.lines <= poorest) | (block.lines > richest)).sum())
    return outline.groups, Inspection(block.group_weights, extreme, odd_lines)
