"""Groups of rows that are correlated within and independent between: periods, variables, or one map."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pysae_native.area.patterns import Pattern
from pysae_native.area.structure import Normals
from pysae_native.matrices import diagonals, invert_stack, root


def in_units_of(
    factors: np.ndarray, direct: np.ndarray, design: np.ndarray, sampling_covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model in which each row's effect is multiplied by a known factor b, as one without factors.

    direct / b = (design / b) beta + effect + error / b. Its estimates times b are those of the first model.
    `factors` is (N,), and `sampling_covariance` as in `Blocks`.
    """
    grouped = factors.reshape(sampling_covariance.shape[:2])
    covariance = sampling_covariance / (grouped[:, :, None] * grouped[:, None, :])
    return direct / factors, design / factors[:, None], covariance


class Blocks:
    """G = I x Gamma(theta), with the `pattern` Gamma (k, k) shared by all groups.

    `sampling_covariance` is (groups, k, k), with NaN on the diagonal for an unsampled row. The rows of the
    model run through the k members of each group in turn. Time and memory are O(groups).
    """

    restricted_information = True

    def __init__(self, sampling_covariance: np.ndarray, pattern: Pattern) -> None:
        self.pattern = pattern
        self.names, self.lower, self.upper = pattern.names, pattern.lower, pattern.upper
        self.present = ~np.isnan(diagonals(sampling_covariance))
        self.sampled = self.present.ravel()
        self.pairs = self.present[:, :, None] & self.present[:, None, :]
        self.sampling_covariance = np.where(self.pairs, sampling_covariance, 0.0)
        self.identity = np.eye(self.present.shape[1])

    def with_pattern(self, pattern: Pattern) -> Blocks:
        return Blocks(np.where(self.pairs, self.sampling_covariance, np.nan), pattern)

    def at(self, parameters: np.ndarray) -> BlockCovariance:
        return BlockCovariance(self, parameters)

    def excess_variance(self, residual: np.ndarray) -> np.ndarray:
        """A rough and positive variance of the effects, for each of the k members."""
        count = np.maximum(self.present.sum(axis=0), 1)
        squares = (residual.reshape(self.present.shape) ** 2).sum(axis=0) / count
        noise = diagonals(self.sampling_covariance).sum(axis=0) / count
        if self.pattern.one_unit:
            seen = self.present.any(axis=0)
            squares[:], noise[:] = squares[seen].mean(), noise[seen].mean()
        return np.maximum(squares - noise, 0.05 * np.maximum(squares, noise))

    def starts(self, residual: np.ndarray) -> np.ndarray:
        return self.pattern.starts(self.excess_variance(residual))

    @cached_property
    def _error_root(self) -> np.ndarray | None:
        """None for independent errors."""
        correlated = np.count_nonzero(self.sampling_covariance) > np.count_nonzero(self.sampled)
        return root(self.sampling_covariance) if correlated else None

    def draw_errors(self, normals: Normals) -> np.ndarray:
        errors = np.zeros(self.present.shape)
        if self._error_root is None:
            errors[self.present] = normals(np.sqrt(diagonals(self.sampling_covariance)[self.present]))
            return errors.ravel()
        errors[self.present] = normals(np.ones(self.present.sum()))
        return (self._error_root @ errors[:, :, None]).ravel() * self.sampled


class BlockCovariance:
    def __init__(self, structure: Blocks, parameters: np.ndarray) -> None:
        self._structure, self._parameters = structure, parameters
        self.effect_covariance = structure.pattern.matrix(parameters)
        total = self.effect_covariance + structure.sampling_covariance
        self.weight, self.log_determinant = invert_stack(np.where(structure.pairs, total, structure.identity))
        self.weight *= structure.pairs

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivatives of Gamma, (q, k, k)."""
        return self._structure.pattern.slopes(self._parameters)

    @cached_property
    def remainder(self) -> np.ndarray:
        """The blocks of M. In a sampled row M = Psi W, which has no cancellation."""
        structure = self._structure
        remainder = structure.sampling_covariance @ self.weight
        groups, members = np.nonzero(~structure.present)
        if groups.size:
            remainder[groups, members] = (structure.identity - self.effect_covariance @ self.weight)[
                groups, members
            ]
        return remainder

    def _grouped(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(*self._structure.present.shape, -1)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return (self.weight @ self._grouped(columns)).reshape(columns.shape)

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        return (self.effect_covariance @ self._grouped(columns)).reshape(columns.shape)

    def derivatives(self, columns: np.ndarray) -> np.ndarray:
        return (self.slopes[:, None] @ self._grouped(columns)).reshape(len(self.slopes), *columns.shape)

    def traces(self) -> np.ndarray:
        return np.einsum("jab,ab->j", self.slopes, self.weight.sum(axis=0))

    def trace_products(self) -> np.ndarray:
        products = self.weight @ self.slopes[:, None]
        return np.einsum("jgab,kgba->jk", products, products)

    def effect_variance(self) -> np.ndarray:
        return np.tile(self.effect_covariance.diagonal(), len(self.weight))

    def prediction_variance(self) -> np.ndarray:
        return np.einsum("gab,ab->ga", self.remainder, self.effect_covariance).ravel()

    def variance_slope(self, direction: np.ndarray) -> np.ndarray:
        moved = self.remainder @ np.tensordot(direction, self.slopes, 1)
        return np.einsum("gab,gab->ga", moved, self.remainder).ravel()

    def parameter_terms(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g3 = np.zeros(self._structure.present.shape)
        for direction in root(variance).T:
            moved = self.remainder @ np.tensordot(direction, self.slopes, 1)
            g3 += np.einsum("gab,gab->ga", moved @ self.weight, moved)
        return g3.ravel(), np.zeros(g3.size)

    @cached_property
    def _root(self) -> np.ndarray:
        return root(self.effect_covariance)

    def draw_effects(self, normals: Normals) -> np.ndarray:
        shape = self._structure.present.shape
        if not self._parameters.size:
            return np.zeros(shape).ravel()
        return (normals(np.ones(shape).ravel()).reshape(shape) @ self._root.T).ravel()
