"""Many one-dimensional minimisations at once, one for each response of a batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

# Takes points (B,), or (1,) when all share one, and returns the objectives and their slopes, each (B,).
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_STEPS = 100
_RATIO_GRID = (0.0, 0.05, 0.3, 2.0, 12.0, 100.0)
_FAR_RATIO_GRID = (1e3, 1e4, 1e6, 1e8, 1e10, 1e12, 1e14)


def minimise(
    objective: Objective,
    grid: Sequence[np.ndarray],
    *,
    tolerance: float,
    further: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest minimum that an increasing grid brackets, and whether it was reached; both (B,).

    The `further` points extend the grid while some objective still falls. An end of the grid is
    returned exactly when the objective rises from it. Inside, the slope's root is found to within
    `tolerance` times the size of the bracket's ends.
    """
    points: list[np.ndarray] = []
    slopes: list[np.ndarray] = []
    for index, point in enumerate([*grid, *further]):
        if index >= len(grid) and not np.any(slopes[-1] < 0):
            break
        slopes.append(objective(point)[1])
        points.append(np.broadcast_to(point, slopes[-1].shape))
    # Repeating the ends makes a minimum on the boundary a bracket of width 0.
    point = np.array([points[0], *points, points[-1]])
    slope = np.array([-np.ones_like(slopes[0]), *slopes, np.ones_like(slopes[0])])
    brackets = (slope[:-1] < 0) & (slope[1:] >= 0)
    rank = np.cumsum(brackets, axis=0)
    rows = np.arange(point.shape[1])

    def refine(nth: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's minimum in its nth bracket, or in its last if it has fewer."""
        index = np.argmax(brackets & (rank == np.minimum(nth, rank[-1])), axis=0)
        low, high = (index, rows), (index + 1, rows)
        root, reached = _root(objective, point[low], point[high], slope[low], slope[high], tolerance)
        return root, reached & brackets[low]

    if rank[-1].max() <= 1:
        return refine(1)
    roots, reached = zip(*(refine(nth + 1) for nth in range(rank[-1].max())), strict=True)
    best = np.argmin([objective(root)[0] for root in roots], axis=0)
    return np.array(roots)[best, rows], np.array(reached)[best, rows]


def minimise_ratio(objective: Objective, typical_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Minimise over a ratio of variances λ ≥ 0, for groups of about `typical_size` units.

    A slope times (1 + λ·size)² is linear in λ for balanced data, which the root search exploits.
    """

    def straightened(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = objective(scaled / typical_size)
        return value, slope * (1 + scaled) ** 2 / typical_size

    scaled, reached = minimise(
        straightened,
        [np.array([point]) for point in _RATIO_GRID],
        further=[np.array([point]) for point in _FAR_RATIO_GRID],
        tolerance=1e-11,
    )
    return scaled / typical_size, reached & (scaled < _FAR_RATIO_GRID[-1])


def _root(
    objective: Objective,
    kept: np.ndarray,
    latest: np.ndarray,
    kept_slope: np.ndarray,
    latest_slope: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Regula falsi with the scaling of Anderson and Björck (1973). A finished row stays as it is."""
    limit = tolerance * np.maximum(np.abs(kept), np.abs(latest))
    active = kept != latest
    for _ in range(_MAX_STEPS):
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.where(active, latest_slope * (kept - latest) / (latest_slope - kept_slope), 0.0)
        trial = latest + step
        active = np.abs(step) > limit
        if not active.any():
            return trial, np.isfinite(trial)
        slope = objective(trial)[1]
        crossed = np.sign(slope) != np.sign(latest_slope)
        with np.errstate(divide="ignore", invalid="ignore"):
            damping = 1 - slope / latest_slope
        kept_slope = np.where(crossed, latest_slope, kept_slope * np.where(damping > 0.1, damping, 0.5))
        kept = np.where(crossed, latest, kept)
        latest, latest_slope = trial, slope
    return latest, ~active
