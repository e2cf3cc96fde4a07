"""One pass over a census that weighs its groups and finds households that the survey cannot speak for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.census.blocks import Block
from pysae_native.census.layout import Layout
from pysae_native.census.runner import Runner

_ROWS_FOR_TWINS = 2048


@dataclass(frozen=True, eq=False)
class Inspection:
    sizes: np.ndarray  # (n_groups,) total weights
    cell_sizes: np.ndarray  # (n_cells,)
    extreme: np.ndarray  # (n_groups,) households whose x'β is far beyond every surveyed response
    odd_lines: np.ndarray  # for each column of poverty lines, those outside the surveyed responses' range
    twins: bool  # whether some rows were seen to share their cell and their x'β


@dataclass(frozen=True, eq=False)
class Usual:
    """What the survey leads one to expect of a census household."""

    coefficients: np.ndarray
    linear_range: tuple[float, float]  # of the surveyed responses, on the scale of x'β
    value_range: tuple[float, float]
    line_fields: Sequence[str]
    seek_twins: bool


def inspect_census(run: Runner, layout: Layout, usual: Usual) -> Inspection:
    """Far beyond means by more than half the responses' range, on the model's scale."""
    sizes, extreme = np.zeros((2, layout.n_groups))
    cell_sizes, odd_lines = [], np.zeros(len(usual.line_fields))
    twins = False
    for groups, part in run(_inspect, usual):
        sizes[groups] += part.sizes
        cell_sizes.append(part.cell_sizes)
        extreme[groups] += part.extreme
        odd_lines += part.odd_lines
        twins |= part.twins
    return Inspection(sizes, np.concatenate(cell_sizes), extreme, odd_lines, twins)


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
    rows = np.arange(min(block.n_rows, _ROWS_FOR_TWINS) if usual.seek_twins else 0)
    twins = (
        np.unique(np.searchsorted(block.starts, rows, side="right") + 1j * location[rows]).size < rows.size
    )
    return outline.groups, Inspection(block.group_weights, block.cell_weights, extreme, odd_lines, twins)
