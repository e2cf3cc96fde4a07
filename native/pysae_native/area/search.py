"""The search for the covariance parameters that maximise the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pysae_native.area.likelihood import Likelihood, Point

# Steps are measured in squared standard errors of the parameters, which is free of any unit.
_CONVERGED = 1e-18
_ROUNDING_FLOOR = 1e-10
_TOO_SMALL_TO_CHECK = 1e-7
_SMALLEST_RISE = 1e-11
_HALVINGS = 40
_SAME_HEIGHT = 1e-7


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """How a search ended.

    `point` is the likelihood there, if the rule has it at hand. Fisher scoring also keeps its `path`
    (iterations + 1, q) and the `information` of its last step.
    """

    parameters: np.ndarray
    converged: bool = True
    iterations: int = 0
    point: Point | None = None
    path: np.ndarray | None = None
    information: np.ndarray | None = None


Rule = Callable[["Likelihood"], SearchOutcome]
Evaluated = dict[bytes, tuple["Point | None", float]]
Adjustment = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Maximum:
    """The highest point of the likelihood within the bounds, to 1e-9 of a standard error.

    It climbs from each peak along the structure's path of starts, by Newton steps that stop at the bounds
    and must raise the likelihood. The curvature is the average information, corrected by the change in the
    score over the last steps.

    `adjustment(parameters)` gives a term to add to the log-likelihood, with its gradient and minus its
    second derivatives.
    """

    adjustment: Adjustment | None = None
    max_iterations: int = 300

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        structure = likelihood.structure
        starts = structure.starts(likelihood.residual)
        peaks, kept = self._peaks(likelihood, starts)
        height, best = self._highest(likelihood, starts[peaks], kept)
        on_bound = (best.parameters <= structure.lower) | (best.parameters >= structure.upper)
        if starts.shape[1] > 1 and len(peaks) < len(starts) and (on_bound.any() or not best.converged):
            # At a variance of 0 the likelihood does not depend on the correlation, so the search cannot see a
            # higher peak at another correlation. The remaining starts are tried for that.
            other_height, other = self._highest(likelihood, np.delete(starts, peaks, axis=0), kept)
            if other_height > height + (_SAME_HEIGHT if best.converged else -_SAME_HEIGHT):
                return other
        return best

    def _peaks(self, likelihood: Likelihood, starts: np.ndarray) -> tuple[list[int], Evaluated]:
        """The positions of the peaks along the starts, and the likelihood at the highest of them."""
        heights, kept = [-np.inf], {}
        for start in starts:
            found = self._evaluate(likelihood, start)
            if found[1] > max(heights):
                kept = {start.tobytes(): found}
            heights.append(found[1])
            del found  # with a million areas, a point is large
        heights.append(-np.inf)
        peaks = [k for k in range(len(starts)) if heights[k] < heights[k + 1] >= heights[k + 2]]
        return peaks or [0], kept

    def _highest(
        self, likelihood: Likelihood, starts: np.ndarray, kept: Evaluated
    ) -> tuple[float, SearchOutcome]:
        best = self._climb(likelihood, starts[0], kept)
        for start in starts[1:]:
            other = self._climb(likelihood, start, kept)
            if other[0] > best[0] + (_SAME_HEIGHT if best[1].converged else -_SAME_HEIGHT):
                best = other
        return best

    def _evaluate(self, likelihood: Likelihood, parameters: np.ndarray) -> tuple[Point | None, float]:
        try:
            point = likelihood.at(parameters)
        except np.linalg.LinAlgError:
            return None, -np.inf
        height = point.value
        if self.adjustment:
            with np.errstate(divide="ignore", invalid="ignore"):
                height += self.adjustment(parameters)[0]
        return (point, height) if np.isfinite(height) else (None, -np.inf)

    def _slope(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        score, information = point.score(), point.average_information()
        if self.adjustment:
            _, gradient, curvature = self.adjustment(point.parameters)
            return score + gradient, information + curvature
        return score, information

    def _climb(
        self, likelihood: Likelihood, start: np.ndarray, kept: Evaluated
    ) -> tuple[float, SearchOutcome]:
        lower, upper = likelihood.structure.lower, likelihood.structure.upper
        key = start.tobytes()
        point, height = kept.pop(key) if key in kept else self._evaluate(likelihood, start)
        if point is None:
            return height, SearchOutcome(start, converged=False)
        score, information = self._slope(point)
        correction = np.zeros_like(information)
        previous = np.inf
        for iteration in range(self.max_iterations):
            here = point.parameters
            step = _newton_step(score, information, correction, here <= lower, here >= upper)
            if not np.isfinite(step).all():
                # If all residuals are 0, so is the average information. The expected information is not.
                step = _newton_step(score, point.information(), 0 * correction, here <= lower, here >= upper)
            size = float(step @ score)
            if size <= _CONVERGED or previous <= size <= _ROUNDING_FLOOR:
                return height, SearchOutcome(here, True, iteration, point)
            previous = size
            moved = self._line_search(point, height, step, size)
            if moved is None:
                return height, SearchOutcome(here, False, iteration, point)
            point, height = moved
            new_score, new_information = self._slope(point)
            average = (information + new_information) / 2
            correction = _secant_correction(correction, average, point.parameters - here, score - new_score)
            score, information = new_score, new_information
        return height, SearchOutcome(point.parameters, False, self.max_iterations, point)

    def _line_search(
        self, point: Point, height: float, step: np.ndarray, size: float
    ) -> tuple[Point, float] | None:
        """Halve the step until the likelihood rises, or double it while the rise shows no sign of ending."""
        here, structure = point.parameters, point.likelihood.structure
        # A range at most halves in a step, since far below its peak the likelihood is flat.
        lower = np.where(structure.lower > 0, np.maximum(structure.lower, here / 2), structure.lower)
        length, target = _within_bounds(here, step, lower, structure.upper)
        for _ in range(_HALVINGS):
            best, top = self._evaluate(point.likelihood, target)
            if best and (top >= height or length * size < _TOO_SMALL_TO_CHECK):
                break
            length /= 2
            target = here + length * step
        else:
            return None
        while length >= 1 and top - height > max(0.75 * length * size, _SMALLEST_RISE):
            share, target = _within_bounds(here, 2 * length * step, lower, structure.upper)
            further, higher = self._evaluate(point.likelihood, target)
            if further is None or higher <= top:
                break
            best, top, length = further, higher, 2 * length * (share == 1)
        return best, top


def _newton_step(
    score: np.ndarray, information: np.ndarray, correction: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The step in the parameters that are free: they affect the likelihood, and no bound holds them back."""
    step = np.zeros(score.size)
    free = ~((low & (score <= 0)) | (high & (score >= 0)) | ((score == 0) & (information.diagonal() == 0)))
    while (rows := np.flatnonzero(free)).size:
        diagonal = information.diagonal()[rows]
        if diagonal.min() <= 0:
            return np.full(score.size, np.nan)
        if rows.size == 1:
            step[rows] = score[rows] / np.maximum(np.abs(diagonal + correction[rows, rows]), 1e-10 * diagonal)
            break
        unit = 1 / np.sqrt(diagonal)
        values, vectors = np.linalg.eigh(
            (information + correction)[np.ix_(rows, rows)] * np.outer(unit, unit)
        )
        step[rows] = unit * (vectors @ ((unit * score[rows]) @ vectors / np.maximum(np.abs(values), 1e-10)))
        blocked = (low & (step < 0)) | (high & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
        step[:] = 0
    return step


def _within_bounds(
    here: np.ndarray, step: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[float, np.ndarray]:
    """The share of the step that the bounds allow, and its end, which lies exactly on any bound it meets."""
    target = here + step
    outside = np.flatnonzero((target < lower) | (target > upper))
    if not outside.size:
        return 1.0, target
    bounds = np.clip(target, lower, upper)[outside]
    shares = (bounds - here[outside]) / step[outside]
    first = shares.argmin()
    target = np.clip(here + shares[first] * step, lower, upper)
    target[outside[first]] = bounds[first]
    return float(shares[first]), target


def _secant_correction(
    correction: np.ndarray, information: np.ndarray, step: np.ndarray, fall: np.ndarray
) -> np.ndarray:
    """The least change that makes (information + correction) @ step equal the `fall` in the score.

    A step of more than a standard error, or one along which the likelihood is not concave, clears it.
    """
    pull = information @ step
    size = float(step @ pull)
    if not 0 < size < 1 or step @ fall <= 0:
        return np.zeros_like(correction)
    pull /= size
    error = fall - (information + correction) @ step
    half = (error - (error @ step) * pull / 2)[:, None] * pull
    return correction + half + half.T
