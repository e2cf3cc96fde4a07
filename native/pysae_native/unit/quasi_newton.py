"""Minimising a smooth function of several parameters, given its exact gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]

_DIFFERENCE_STEP = 1e-4
# Directions with less than this share of the largest curvature are left alone.
_FLAT = 1e-7
_LONGEST_STEP = 4.0


def descend(function: Smooth, start: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """BFGS over start + scale @ t, where a unit of t is about a standard error; and whether it converged."""
    from scipy.optimize import minimize

    def scaled(t: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(start + scale @ t)
        return value, gradient @ scale

    found = minimize(scaled, np.zeros(scale.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-4})
    return start + scale @ found.x, bool(np.abs(found.jac).max() < 1e-2)


def follow_gradient(
    function: Smooth, start: np.ndarray, scale: np.ndarray, tolerance: float, steps: int = 60
) -> tuple[np.ndarray, bool]:
    """As `descend`, with short steps in place of a line search: for values less exact than the gradient."""
    point, gradient, inverse = start, function(start)[1] @ scale, np.eye(scale.shape[1])
    for _ in range(steps):
        if np.abs(gradient).max() < tolerance:
            return point, True
        step = -inverse @ gradient
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        point = point + scale @ step
        change = function(point)[1] @ scale - gradient
        gradient = gradient + change
        if (curvature := step @ change) > 0:
            turn = np.eye(step.size) - np.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
    return point, False


def hessian(function: Smooth, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Second derivatives along the columns of `scale`, by central differences of the gradient."""
    steps = _DIFFERENCE_STEP * scale.T
    rows = np.array([function(point + step)[1] - function(point - step)[1] for step in steps]) @ scale
    return (rows + rows.T) / (4 * _DIFFERENCE_STEP)


def polish(function: Smooth, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Newton steps from near a minimum. Needing only gradients, they go on where values stop differing."""
    values, vectors = np.linalg.eigh(hessian(function, point, scale))
    curved = values > _FLAT * values.max()
    root = scale @ vectors[:, curved] / np.sqrt(values[curved])
    gradient = function(point)[1] @ root
    for _ in range(8):
        trial = point - root @ gradient
        smaller = function(trial)[1] @ root
        if not smaller @ smaller < gradient @ gradient:
            break
        point, gradient = trial, smaller
    return point
