"""Adjusting small area estimates so that they add up to figures for larger regions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """`estimate` is (n_areas,); `before` (n_groups,) holds the weighted sums before the adjustment.

    `solvable` is False for a group that has a gap and nothing to spread it over. Its estimates are NaN.
    """

    estimate: np.ndarray
    before: np.ndarray
    solvable: np.ndarray


def benchmark(
    estimate: np.ndarray, weight: np.ndarray, spread: np.ndarray, group: np.ndarray, target: np.ndarray
) -> Benchmarked:
    """Make sum weight * estimate equal `target` (n_groups,) in each group; the rest are (n_areas,).

    new = estimate + spread * gap / sum weight * spread, which minimises sum weight (new - estimate)^2 /
    spread under the constraint. A `spread` of 1 gives the difference adjustment, the estimates give the
    ratio adjustment, and their MSEs move the least reliable areas most. Datta, Ghosh, Steorts and
    Maples (2011).
    """
    before = np.bincount(group, weight * estimate, target.size)
    capacity = np.bincount(group, weight * spread, target.size)
    gap = target - before
    step = np.divide(gap, capacity, out=np.where(gap == 0, 0.0, np.nan), where=capacity != 0)
    return Benchmarked(estimate + spread * step[group], before, ~np.isnan(step))


def move_interval(
    before: np.ndarray, after: np.ndarray, lower: np.ndarray, upper: np.ndarray, critical_value: float
) -> tuple[np.ndarray, np.ndarray]:
    """Centre an interval on the new estimate, widened as adding the squared adjustment to the MSE does.

    Each arm a becomes sqrt(a^2 + (critical_value * adjustment)^2), so an asymmetric interval stays so.
    """
    extra = critical_value * (after - before)
    return after - np.hypot(before - lower, extra), after + np.hypot(upper - before, extra)
