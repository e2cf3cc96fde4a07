"""Independent area effects, the structure of Fay and Herriot (1979). Everything takes O(areas)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pysae_native.area.structure import Normals

_GRID_RATIO = 3.0
_GRID_POINTS = 16


class Independent:
    """G = A diag(scale^2), with one parameter, the area variance A.

    `sampling_variance` is (N,), and NaN in unsampled rows. The known factors `scale` are 1 by default.
    """

    names: tuple[str, ...] = ("area",)
    restricted_information = False

    def __init__(self, sampling_variance: np.ndarray, scale: np.ndarray | None = None) -> None:
        self.sampling_variance, self.scale = sampling_variance, scale
        self.sampled = ~np.isnan(sampling_variance)
        self.squared_scale = np.ones(sampling_variance.size) if scale is None else np.square(scale)
        self.lower, self.upper = np.zeros(1), np.full(1, np.inf)
        # An infinite variance gives an unsampled row the weight 0.
        self.error_variance = np.where(self.sampled, sampling_variance, np.inf)
        self.rows = slice(None) if self.sampled.all() else self.sampled

    def at(self, parameters: np.ndarray) -> IndependentCovariance:
        return IndependentCovariance(self, float(parameters[0]))

    def starts(self, residual: np.ndarray) -> np.ndarray:
        """A moment estimate and, as unequal sampling variances can give several peaks, a grid over them."""
        scale = self.squared_scale[self.rows]
        noise = self.sampling_variance[self.rows] / scale
        squares = residual[self.rows] ** 2 / scale
        moment = max(0.0, float(squares.sum() - noise.sum()) / noise.size)
        smallest, largest = float(noise.min()), float(noise.max())
        if smallest == largest:
            return np.array([[moment]])
        smallest = max(smallest, 1e-12 * largest) / _GRID_RATIO
        steps = min(_GRID_POINTS, int(np.log(largest / smallest) / np.log(_GRID_RATIO)) + 1)
        grid = [smallest * (largest / smallest) ** (step / steps) for step in range(steps + 1)]
        return np.array(sorted({0.0, moment, *grid}))[:, None]

    def draw_errors(self, normals: Normals) -> np.ndarray:
        errors = np.zeros(self.sampled.size)
        errors[self.rows] = normals(np.sqrt(self.sampling_variance[self.rows]))
        return errors


class IndependentCovariance:
    def __init__(self, structure: Independent, area_variance: float) -> None:
        self._structure = structure
        self._scale = structure.squared_scale
        self._area_variance = area_variance
        # With millions of areas a new array costs more than the arithmetic, so this one is reused.
        variance = area_variance * self._scale
        variance += structure.error_variance
        total = variance[structure.rows]
        if total.min() <= 0:
            # R's scoring passes through negative variances, so only an exact 0 is refused.
            if not total.all():
                raise np.linalg.LinAlgError("an area has a total variance of 0")
            total = np.abs(total)
        self.log_determinant = float(np.log(total).sum())
        self._weight = np.divide(1, variance, out=variance)

    @cached_property
    def _effect_variance(self) -> np.ndarray:
        return self._area_variance * self._scale

    @property
    def shrinkage(self) -> np.ndarray:
        """gamma, the weight of the direct estimate; 0 in unsampled rows."""
        return self._effect_variance * self._weight

    @property
    def _remainder(self) -> np.ndarray:
        """1 - gamma, without the cancellation."""
        structure = self._structure
        return np.where(structure.sampled, structure.sampling_variance * self._weight, 1.0)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return columns * self._weight[:, None]

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        return columns * self._effect_variance[:, None]

    def derivatives(self, columns: np.ndarray) -> np.ndarray:
        return (columns if self._structure.scale is None else columns * self._scale[:, None])[None]

    def traces(self) -> np.ndarray:
        return np.array([self._scale @ self._weight])

    def trace_products(self) -> np.ndarray:
        ratio = self._scale * self._weight
        return np.array([[ratio @ ratio]])

    def effect_variance(self) -> np.ndarray:
        return self._effect_variance

    def prediction_variance(self) -> np.ndarray:
        return self._effect_variance * self._remainder

    def variance_slope(self, direction: np.ndarray) -> np.ndarray:
        return direction[0] * self._scale * self._remainder**2

    def parameter_terms(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g3 = variance[0, 0] * (self._scale * self._remainder) ** 2 * self._weight
        return g3, np.zeros(g3.size)

    def draw_effects(self, normals: Normals) -> np.ndarray:
        return normals(np.sqrt(self._effect_variance))
