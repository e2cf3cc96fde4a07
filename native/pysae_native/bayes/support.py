"""Weighted points that stand for the posterior of the hyperparameters.

One or two hyperparameters get a regular grid along the axes of their posterior (Rue, Martino and Chopin
2009). More get evenly scattered points with adaptive importance weights (Cornuet and others 2012).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtri

from pysae_native.bayes.accuracy import effective_count, normalised
from pysae_native.bayes.approximation import Approximation, LatentModel, approximate

# By the number of hyperparameters: the grid's step in standard deviations, and how far the log-density falls.
_GRIDS = {1: (0.6, 9.0), 2: (1.0, 7.0)}
# With this many sampled rows the posterior is close to normal, and a coarser grid is as accurate.
_MANY_ROWS, _COARSE_GRIDS = 500, {1: (1.0, 7.0), 2: (1.3, 5.0)}
_MOST_POINTS, _POINTS_PER_ROUND, _TAIL_FREEDOM = 1536, 128, 8.0
_NEGLIGIBLE_WEIGHT = 1e-7
_KEPT_VALUES = 1 << 23


@dataclass(frozen=True, eq=False)
class Support:
    """`cell` (d, d) has the edges of a grid's cell as its columns, and is 0 for scattered points.

    `effective_points` is infinite for a grid, which has no sampling error. `complete` says that the points
    cover the posterior.
    """

    points: list[Approximation]
    weights: np.ndarray
    cell: np.ndarray
    effective_points: float
    complete: bool

    @property
    def scores(self) -> np.ndarray:
        return np.array([point.scores for point in self.points])

    def smoothed(self, chosen: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Scores spread over the cells of the `chosen` points, and pulled in to keep their variance."""
        scores = self.scores
        mean = self.weights @ scores
        variance = self.weights @ (scores - mean) ** 2
        kept = np.sqrt(variance / np.maximum(variance + np.square(self.cell).sum(axis=1) / 12, 1e-300))
        return mean + kept * (scores[chosen] + (uniform - 0.5) @ self.cell.T - mean)


def even_sequence(first: int, count: int, dimension: int) -> np.ndarray:
    """Points that fill the unit cube evenly: multiples of the powers of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.arange(first + 1, first + count + 1)[:, None] / ratio ** np.arange(1, dimension + 1)) % 1


class _Explorer:
    """Fits points, and lets them keep their factorised law while memory lasts."""

    def __init__(self, model: LatentModel) -> None:
        field = model.field
        each = field.dense.size + (field.block.layout.storage if field.block else 0)
        self.model, self._room = model, _KEPT_VALUES // each

    def fit(self, scores: np.ndarray, near: Approximation, *, renew: bool = False) -> Approximation | None:
        """None at a point so extreme that its matrices cannot be factorised."""
        try:
            point = approximate(self.model, scores, near, renew=renew)
        except np.linalg.LinAlgError:
            return None
        return point if math.isfinite(point.log_evidence) else None

    def height(self, scores: np.ndarray, near: Approximation) -> float:
        point = self.fit(scores, near)
        return point.log_posterior if point else near.log_posterior - 50

    def keep(self, point: Approximation) -> Approximation:
        self._room -= 1
        if self._room < 0:
            point.kept = None
        return point


def find_support(model: LatentModel, draws: int) -> Support:
    """For 2,000 `draws`, scattered points are added until they are worth 120. More draws get more."""
    size, explorer = len(model.free), _Explorer(model)
    start = approximate(model, np.zeros(size))
    if not size:
        return Support([start], np.ones(1), np.zeros((0, 0)), math.inf, True)
    top, axes = _climb(explorer, start)
    return (
        _grid(explorer, top, axes)
        if size in _GRIDS
        else _scatter(explorer, top, axes, 120 * math.sqrt(draws / 2000))
    )


def _climb(explorer: _Explorer, point: Approximation) -> tuple[Approximation, np.ndarray]:
    """A point near the mode, and the axes of the posterior there, each one standard deviation long.

    These are Newton steps on differences as wide as the posterior, which rounding in the fits cannot upset.
    """
    size = point.scores.size
    axes = 0.25 * np.eye(size)
    for _ in range(30):
        here = point.log_posterior
        up, down = (
            np.array([explorer.height(point.scores + sign * axis, point) for axis in axes.T]) - here
            for sign in (1, -1)
        )
        curvature = np.diag(-up - down)
        for i, j in itertools.combinations(range(size), 2):
            both = explorer.height(point.scores + axes[:, i] + axes[:, j], point) - here
            curvature[i, j] = curvature[j, i] = up[i] + up[j] - both
        inverse = np.linalg.inv(axes)
        precision, directions = np.linalg.eigh(inverse.T @ curvature @ inverse)
        # The prior has precision 1, and the posterior is seldom much wider.
        axes = directions / np.sqrt(np.maximum(np.abs(precision), 0.7))
        move = axes.T @ inverse.T @ (up - down) / 2
        stretch = np.linalg.svd(inverse @ axes, compute_uv=False)
        step = axes @ move / max(float(np.linalg.norm(axes @ move)) / 1.5, 1.0)
        gained = 0.0
        for _ in range(5):
            found = explorer.fit(point.scores + step, point, renew=True)
            if found and found.log_posterior > here:
                point, gained = found, found.log_posterior - here
                break
            step = step / 3
        if gained < 0.3 * size and stretch.min() > 0.4 and stretch.max() < 2.5:
            break
    return point, axes


def _grid(explorer: _Explorer, top: Approximation, axes: np.ndarray) -> Support:
    """Spread from the mode, cell by cell, until the density is negligible."""
    size = len(axes)
    step, drop = (_COARSE_GRIDS if explorer.model.sampled.size >= _MANY_ROWS else _GRIDS)[size]
    points, waiting, highest = [explorer.keep(top)], [((0,) * size, top)], top.log_posterior
    seen = {waiting[0][0]}
    while waiting and len(points) < _MOST_POINTS:
        place, near = waiting.pop(0)
        for axis, sign in itertools.product(range(size), (1, -1)):
            neighbour = tuple(at + sign * (k == axis) for k, at in enumerate(place))
            if neighbour not in seen:
                seen.add(neighbour)
                if point := explorer.fit(top.scores + step * axes @ neighbour, near):
                    points.append(explorer.keep(point))
                    highest = max(highest, point.log_posterior)
                    if point.log_posterior > highest - drop:
                        waiting.append((neighbour, point))
    weights = normalised(np.array([point.log_posterior for point in points]))
    return _without_negligible(points, weights, step * axes, math.inf, not waiting)


def _scatter(explorer: _Explorer, top: Approximation, axes: np.ndarray, enough: float) -> Support:
    """Rounds of points from t laws, each fitted to the weighted points so far."""
    size, centre, axes = len(axes), top.scores, 1.1 * axes
    points: list[Approximation] = []
    laws: list[tuple[np.ndarray, np.ndarray]] = []
    for first in range(0, int(12 * enough), _POINTS_PER_ROUND):
        uniform = even_sequence(first, _POINTS_PER_ROUND, size + 1)
        radius = np.sqrt(_TAIL_FREEDOM / 2 / gammaincinv(_TAIL_FREEDOM / 2, uniform[:, -1:]))
        laws.append((centre, axes))
        fits = (explorer.fit(centre + axes @ own, top) for own in radius * ndtri(uniform[:, :-1]))
        points += [explorer.keep(point) for point in fits if point]
        scores = np.array([point.scores for point in points])
        proposal = logsumexp([_log_t(scores, *law) for law in laws], axis=0)
        weights = normalised(np.array([point.log_posterior for point in points]) - proposal)
        if (effective := effective_count(weights)) >= enough:
            break
        trust = effective / (effective + 2 * size)
        centre = centre + trust * (weights @ scores - centre)
        covariance = (scores - centre).T * weights @ (scores - centre)
        axes = np.linalg.cholesky(trust * covariance + (1 - trust) * axes @ axes.T)
    return _without_negligible(points, weights, 0 * axes, effective, effective >= enough / 2)


def _log_t(scores: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    distance = np.square(np.linalg.solve(axes, (scores - centre).T)).sum(axis=0)
    return -(_TAIL_FREEDOM + len(axes)) / 2 * np.log1p(distance / _TAIL_FREEDOM) - np.linalg.slogdet(axes)[1]


def _without_negligible(
    points: list[Approximation], weights: np.ndarray, cell: np.ndarray, effective: float, complete: bool
) -> Support:
    kept = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT)
    return Support([points[k] for k in kept], weights[kept] / weights[kept].sum(), cell, effective, complete)
