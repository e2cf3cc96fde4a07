"""Covariances Gamma(theta) of the effects within one block: over time, over distance, between variables."""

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

    def bend(self, parameters: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Its second derivatives, as sum_jk variance_jk Gamma_jk / 2, (k, k)."""

    def starts(self, excess: np.ndarray) -> np.ndarray:
        """Starting points (n, q), given a rough variance of each member."""


class Components:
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

    def bend(self, parameters: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.zeros(self.basis.shape[1:])

    def starts(self, excess: np.ndarray) -> np.ndarray:
        share = excess / np.maximum(self._on_diagonal.sum(axis=0), 1)
        return (self._on_diagonal @ share / np.maximum(self._on_diagonal.sum(axis=1), 1))[None]


class Autoregressive:
    """Gamma_st = area + time rho^|s - t| / (1 - rho^2), at whole-numbered `times`. Rao and Yu (1994).

    `time` is the variance of the innovations. Without `area_effect` the first term is left out.
    """

    one_unit = True

    def __init__(self, times: np.ndarray, *, area_effect: bool = True) -> None:
        self._lag = np.abs(times[:, None] - times).astype(int)
        self._kept = slice(0 if area_effect else 1, None)
        self._area_effect = area_effect
        self.names = ("area", "time", "time_correlation")[self._kept]
        self.lower = np.array([0, 0, -CORRELATION_LIMIT])[self._kept]
        self.upper = np.array([np.inf, np.inf, CORRELATION_LIMIT])[self._kept]

    def _shape(self, rho: float, order: int) -> list[np.ndarray]:
        """f = rho^lag / (1 - rho^2) and its derivatives, by differentiating (1 - rho^2) f = rho^lag."""
        lag, spread = self._lag, 1 - rho**2
        shapes = [rho**lag / spread]
        if order > 0:
            shapes.append((lag * rho ** np.maximum(lag - 1, 0) + 2 * rho * shapes[0]) / spread)
        if order > 1:
            power = lag * (lag - 1) * rho ** np.maximum(lag - 2, 0)
            shapes.append((power + 4 * rho * shapes[1] + 2 * shapes[0]) / spread)
        return shapes

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        time, rho = parameters[-2:]
        return (parameters[0] if self._area_effect else 0.0) + time * self._shape(rho, 0)[0]

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        shape, slope = self._shape(parameters[-1], 1)
        return np.array([np.ones(shape.shape), shape, parameters[-2] * slope][self._kept])

    def bend(self, parameters: np.ndarray, variance: np.ndarray) -> np.ndarray:
        _, slope, second = self._shape(parameters[-1], 2)
        return variance[-2, -1] * slope + variance[-1, -1] * parameters[-2] * second / 2

    def starts(self, excess: np.ndarray) -> np.ndarray:
        share = excess[0] / (2 if self._area_effect else 1)
        path = [[share, share * (1 - rho**2), rho] for rho in (-0.95, -0.5, 0.0, 0.5, 0.9)]
        return np.array(path)[:, self._kept]


class Decay:
    """Gamma_ij = area exp(-distance_ij / range), for a symmetric matrix of distances.

    The range lies between a twentieth of the shortest distance, where the effects are independent, and
    100 times the longest.
    """

    names: tuple[str, ...] = ("area", "range")
    one_unit = True

    def __init__(self, distance: np.ndarray) -> None:
        self._distance = distance
        nearest = np.min(distance, axis=1, where=distance > 0, initial=np.inf)
        self._typical, self._longest = float(np.median(nearest)), float(distance.max())
        self.lower, self.upper = np.array([0, nearest.min() / 20]), np.array([np.inf, 100 * self._longest])

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * np.exp(self._distance / -parameters[1])

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        area, reach = parameters
        slopes = np.empty((2, *self._distance.shape))
        np.exp(self._distance / -reach, out=slopes[0])
        np.multiply(slopes[0], self._distance * (area / reach**2), out=slopes[1])
        return slopes

    def bend(self, parameters: np.ndarray, variance: np.ndarray) -> np.ndarray:
        area, reach = parameters
        ratio = self._distance / reach
        return (
            np.exp(-ratio)
            * ratio
            / reach
            * (variance[0, 1] + variance[1, 1] * area * (ratio / 2 - 1) / reach)
        )

    def starts(self, excess: np.ndarray) -> np.ndarray:
        return np.array(
            [[excess[0], reach] for reach in np.geomspace(self._typical / 3, self._longest / 2, 5)]
        )


class Factored:
    """Any positive semi-definite Gamma = L diag(d) L', with L unit lower triangular.

    The parameters are d, then the entries of L below the diagonal. Their only bounds are d >= 0, so a
    search can end exactly on a singular matrix. `order` is the order in which the members are factored.
    """

    one_unit = False

    def __init__(self, order: np.ndarray) -> None:
        self._order, self._size = order, order.size
        rows, columns = np.tril_indices(order.size, -1)
        self._below = order[rows], columns
        self.names = tuple(f"factor_{j}" for j in range(order.size + rows.size))
        self.lower = np.r_[np.zeros(order.size), np.full(rows.size, -np.inf)]
        self.upper = np.full(self.lower.size, np.inf)

    def _triangle(self, parameters: np.ndarray) -> np.ndarray:
        triangle = np.eye(self._size)[:, self._order]
        triangle[self._below] = parameters[self._size :]
        return triangle

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        triangle = self._triangle(parameters)
        return (triangle * parameters[: self._size]) @ triangle.T

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        factors = self._triangle(parameters).T
        rows, columns = self._below
        half = (
            np.eye(self._size)[rows][:, :, None] * (parameters[columns, None] * factors[columns])[:, None, :]
        )
        return np.concatenate([factors[:, :, None] * factors[:, None, :], half + half.mT])

    def bend(self, parameters: np.ndarray, variance: np.ndarray) -> np.ndarray:
        raise NotImplementedError("the MSE is taken in the entries of Gamma, in which it is linear")

    def starts(self, excess: np.ndarray) -> np.ndarray:
        return np.r_[excess[self._order], np.zeros(self.lower.size - self._size)][None]
