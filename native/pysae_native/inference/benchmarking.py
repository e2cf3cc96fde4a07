"""Adjusting small area estimates so that they add up to figures for larger regions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """`estimate` and `held` (stopped at a limit) are (n_areas,); `before` and `reached` are (n_groups,).

    `before` holds the weighted sums before the adjustment. A group is not `reached` if it has a gap and
    no area is left to take it.
    """

    estimate: np.ndarray
    held: np.ndarray
    before: np.ndarray
    reached: np.ndarray


def benchmark(
    estimate: np.ndarray,
    weight: np.ndarray,
    spread: np.ndarray,
    group: np.ndarray,
    target: np.ndarray,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Benchmarked:
    """Make sum weight * estimate equal `target` (n_groups,) in each group; the rest are (n_areas,).

    new = estimate + spread * gap / sum weight * spread, which minimises sum weight (new - estimate)^2 /
    spread under the constraint. A `spread` of 1 gives the difference adjustment, the estimates give the
    ratio adjustment, and their MSEs move the least reliable areas most. Datta, Ghosh, Steorts and
    Maples (2011). An area that would cross a limit stops there, and the others take up the rest.
    """
    lowest, highest = np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    adjusted, held = estimate, np.zeros(estimate.size, dtype=bool)
    while True:
        gap = target - np.bincount(group, weight * adjusted, target.size)
        free = np.where(held, 0.0, spread)
        capacity = np.bincount(group, weight * free, target.size)
        step = np.divide(gap, capacity, out=np.zeros(target.size), where=capacity != 0)
        moved = adjusted + free * step[group]
        adjusted, crossed = np.clip(moved, lowest, highest), (moved < lowest) | (moved > highest)
        if not crossed.any():
            reached = (capacity != 0) | (np.abs(gap) <= 1e-12 * np.abs(target))
            return Benchmarked(adjusted, held, np.bincount(group, weight * estimate, target.size), reached)
        held |= crossed


def move_interval(
    before: np.ndarray, after: np.ndarray, lower: np.ndarray, upper: np.ndarray, critical_value: float
) -> tuple[np.ndarray, np.ndarray]:
    """Centre an interval on the new estimate, widened as adding the squared adjustment to the MSE does.

    Each arm a becomes sqrt(a^2 + (critical_value * adjustment)^2), so an asymmetric interval stays so.
    """
    extra, moved = critical_value * (after - before), after != before
    return (
        np.where(moved, after - np.hypot(before - lower, extra), lower),
        np.where(moved, after + np.hypot(upper - before, extra), upper),
    )
