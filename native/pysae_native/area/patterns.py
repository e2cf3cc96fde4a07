"""Covariances Gamma(theta) of the effects within one block: linear, over time, or over distance."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pysae_native.area.structure import CORRELATION_LIMIT


class Pattern(Protocol):
    """`one_unit` says that all k members of a block are measured in the same unit."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    one_unit: bool

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        """Gamma, (k, k)."""

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        """Its derivatives, (q, k, k)."""

    def starts(self, excess: np.ndarray) -> np.ndarray:
        """Starting points (n, q), given a rough variance of each member."""


class ComponentPattern:
    """Gamma = sum_j theta_j basis_j, for known matrices `basis` (q, k, k)."""

    def __init__(self, basis: np.ndarray, names: tuple[str, ...], *, one_unit: bool = True) -> None:
        self.basis, self.names, self.one_unit = basis, names, one_unit
        self._on_diagonal = basis.diagonal(axis1=1, axis2=2)
        self.lower = np.where(self._on_diagonal.any(axis=1), 0.0, -np.inf)
        self.upper = np.full(len(basis), np.inf)

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return np.einsum("j,jab->ab", parameters, self.basis)

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        return self.basis

    def starts(self, excess: np.ndarray) -> np.ndarray:
        share = excess / np.maximum(self._on_diagonal.sum(axis=0), 1)
        return (self._on_diagonal @ share / np.maximum(self._on_diagonal.sum(axis=1), 1))[None]


class Autoregressive:
    """Gamma_st = area + time rho^|s - t| / (1 - rho^2), at whole-numbered `times`. Rao and Yu (1994).

    `time` is the variance of the innovations. Without `area_effect` the first term is left out.
    `positive` keeps rho at or above 0, for data that cannot tell its sign.
    """

    one_unit = True

    def __init__(self, times: np.ndarray, *, area_effect: bool = True, positive: bool = False) -> None:
        self._lag = np.abs(times[:, None] - times).astype(int)
        self._kept = slice(0 if area_effect else 1, None)
        self._area_effect = area_effect
        self.names: tuple[str, ...] = ("area",) * area_effect + ("time", "time_correlation")
        self.lower = np.array([0, 0, 0 if positive else -CORRELATION_LIMIT])[self._kept]
        self.upper = np.array([np.inf, np.inf, CORRELATION_LIMIT])[self._kept]

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        time, rho = parameters[-2:]
        return (parameters[0] if self._area_effect else 0.0) + time * rho**self._lag / (1 - rho**2)

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        time, rho = parameters[-2:]
        shape = rho**self._lag / (1 - rho**2)
        slope = (self._lag * rho ** np.maximum(self._lag - 1, 0) + 2 * rho * shape) / (1 - rho**2)
        return np.array([np.ones(shape.shape), shape, time * slope][self._kept])

    def starts(self, excess: np.ndarray) -> np.ndarray:
        share = excess[0] / (2 if self._area_effect else 1)
        path = [
            [share, share * (1 - rho**2), rho] for rho in (-0.9, -0.5, 0.1, 0.5, 0.9) if rho > self.lower[-1]
        ]
        return np.array(path)[:, self._kept]


class Decay:
    """Gamma_ij = area exp(-distance_ij / range), for a symmetric matrix of distances.

    The range lies between a tenth of the median distance to the nearest area, where the effects are all but
    independent, and 100 times the longest distance.
    """

    names: tuple[str, ...] = ("area", "range")
    one_unit = True

    def __init__(self, distance: np.ndarray) -> None:
        self._distance = distance
        nearest = np.min(distance, axis=1, where=distance > 0, initial=np.inf)
        self._typical, self._longest = float(np.median(nearest)), float(distance.max())
        self.lower, self.upper = np.array([0, self._typical / 10]), np.array([np.inf, 100 * self._longest])

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * np.exp(self._distance / -parameters[1])

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        area, reach = parameters
        slopes = np.empty((2, *self._distance.shape))
        np.exp(self._distance / -reach, out=slopes[0])
        np.multiply(slopes[0], self._distance * (area / reach**2), out=slopes[1])
        return slopes

    def starts(self, excess: np.ndarray) -> np.ndarray:
        return np.array(
            [[excess[0], reach] for reach in np.geomspace(self._typical / 4, self._longest / 2, 6)]
        )
