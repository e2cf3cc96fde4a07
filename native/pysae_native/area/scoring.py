"""Fisher scoring with the steps and stop rule of R's packages, for the compat layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysae_native.area.search import SearchOutcome
from pysae_native.area.structure import CORRELATION_LIMIT

if TYPE_CHECKING:
    from pysae_native.area.likelihood import Likelihood


@dataclass(frozen=True)
class FisherScoring:
    """Fisher scoring as R's sae and emdi run it: full steps from `start`, with no check that they go up.

    Variances may be negative on the way, and are raised to 0 at the end. A correlation that leaves (-1, 1)
    is put at +-0.999. The search stops when no parameter changes by more than `tolerance` of its value.

    `signed` divides the change by the value with its sign, so that negative parameters are not tested.
    `to_unit` moves a final correlation of +-0.999 to +-1, unless the covariance is singular there.
    A singular matrix on the way raises `numpy.linalg.LinAlgError`.
    """

    start: Sequence[float]
    tolerance: float = 1e-4
    max_iterations: int = 100
    signed: bool = False
    to_unit: bool = False

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        is_correlation = likelihood.structure.upper == CORRELATION_LIMIT
        path = [np.array(self.start, dtype=float)]
        change, information = np.inf, None
        while change > self.tolerance and len(path) <= self.max_iterations:
            point = likelihood.at(path[-1])
            information = point.information()
            new = path[-1] + _solve_information(information, point.score())
            outside = is_correlation & (np.abs(new) >= 1)
            new[outside] = CORRELATION_LIMIT * np.sign(new[outside])
            change = relative_change(path[-1], new, signed=self.signed)
            path.append(new)
        iterations = len(path) - 1
        converged = iterations < self.max_iterations or change < self.tolerance
        parameters = np.where(is_correlation, path[-1], np.maximum(path[-1], 0.0))
        clipped = is_correlation & (np.abs(parameters) == CORRELATION_LIMIT)
        last = None
        if self.to_unit and clipped.any():
            try:
                last = likelihood.at(np.where(clipped, np.sign(parameters), parameters))
                parameters = last.parameters
            except np.linalg.LinAlgError:
                pass
        return SearchOutcome(parameters, converged, iterations, last, np.array(path), information)


def relative_change(old: np.ndarray, new: np.ndarray, *, signed: bool = False) -> float:
    """The largest change relative to the old value, which counts as 1e-4 where it is 0, as in R."""
    old = np.where(old == 0, 1e-4, old)
    return float(np.max(np.abs(new - old) / (old if signed else np.abs(old))))


def _solve_information(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    diagonal = np.abs(information.diagonal())
    if not (np.isfinite(information).all() and np.isfinite(score).all() and diagonal.all()):
        raise np.linalg.LinAlgError("the information matrix is singular")
    unit = 1 / np.sqrt(diagonal)
    inverse = np.linalg.inv(information * np.outer(unit, unit))
    if np.abs(inverse).max() * np.finfo(float).eps > 1:
        raise np.linalg.LinAlgError("the information matrix is singular")
    return unit * (inverse @ (unit * score))
