"""Delete-one-area jackknife estimators of the MSE. They cost one refit for each sampled area."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MAX_AREAS = 10_000


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The three parts of a jackknife MSE, each (n_areas,).

    `leading` is the MSE with known parameters, `bias` the jackknife's estimate of the bias of that term,
    and `spread` the variance that estimating the parameters adds.
    """

    leading: np.ndarray
    bias: np.ndarray
    spread: np.ndarray

    @property
    def mse(self) -> np.ndarray:
        """leading - bias + spread, which can be negative when the area variance is near 0."""
        return self.leading - self.bias + self.spread


def jackknife(
    estimate: np.ndarray,
    leading: np.ndarray,
    without: Callable[[int], tuple[np.ndarray, np.ndarray]],
    weights: np.ndarray,
) -> Jackknife:
    """bias = sum w_j (leading_j - leading) and spread = sum w_j (estimate_j - estimate)^2.

    `without(j)` returns the estimates and leading terms of all areas, at the parameters that are fitted
    without sampled area j. Weights (m - 1) / m give Jiang, Lahiri and Wan (2002); one minus the leverage
    gives Chen and Lahiri (2003).
    """
    bias, spread = np.zeros_like(estimate), np.zeros_like(estimate)
    for deleted, weight in enumerate(weights):
        new_estimate, new_leading = without(deleted)
        bias += weight * (new_leading - leading)
        spread += weight * (new_estimate - estimate) ** 2
    return Jackknife(leading, bias, spread)


def equal_weights(n_sampled: int) -> np.ndarray:
    return np.full(n_sampled, (n_sampled - 1) / n_sampled)
