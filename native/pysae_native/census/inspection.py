"""One pass over a census that weighs its groups and finds households that the survey cannot speak for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.census.blocks import Block
from pysae_native.census.layout import Layout
from pysae_native.census.runner import Runner


@dataclass(frozen=True, eq=False)
class Inspection:
    sizes: np.ndarray  # (n_groups,) total weights
    cell_sizes: np.ndarray  # (n_cells,)
    extreme: np.ndarray  # (n_groups,) households whose x'β is far beyond every surveyed response
    odd_lines: np.ndarray  # for each column of poverty lines, those outside the surveyed responses' range


@dataclass(frozen=True, eq=False)
class Usual:
    """What the survey leads one to expect of a census household."""

    coefficients: np.ndarray
    linear_range: tuple[float, float]  # of the surveyed responses, on the scale of x'β
    value_range: tuple[float, float]
    line_fields: Sequence[str]


def inspect_census(run: Runner, layout: Layout, usual: Usual) -> Inspection:
    """Far beyond means by more than half the responses' range, on the model's scale."""
    sizes, extreme = np.zeros((2, layout.n_groups))
    cell_sizes, odd_lines = [], np.zeros(len(usual.line_fields))
    for groups, part in run(_inspect, usual):
        sizes[groups] += part.sizes
        cell_sizes.append(part.cell_sizes)
        extreme[groups] += part.extreme
        odd_lines += part.odd_lines
    return Inspection(sizes, np.concatenate(cell_sizes), extreme, odd_lines)


def _inspect(block: Block, usual: Usual) -> tuple[np.ndarray, Inspection]:
    (low, high), (poorest, richest) = usual.linear_range, usual.value_range
    outline, margin = block.outline, (high - low) / 2
    known = block.fields.coefficients is not None
    location = (block.design if known else block.location(usual.coefficients[None]))[0]
    rows = np.flatnonzero((location < low - margin) | (location > high + margin))
    groups = outline.cell_groups[np.searchsorted(block.starts, rows, side="right") - 1]
    extreme = np.bincount(groups.ravel(), np.repeat(block.counts[rows], groups.shape[1]), outline.groups.size)
    lines = [block.extra(name, 1.0) for name in usual.line_fields]
    odd_lines = np.array([block.counts @ ((line <= poorest) | (line > richest)) for line in lines])
    return outline.groups, Inspection(block.group_weights, block.cell_weights, extreme, odd_lines)
