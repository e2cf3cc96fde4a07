"""The joint errors of the EBLUPs of all rows, in the notation of `structure`.

For a combination a of the rows, with m = M' a, the terms of the second-order MSE become

    g1 = a' G m,    g2 = m' X Q X' m,    g3 = sum_jk J_jk (G_j m)' W (G_k m)

and its MSE is g1 + g2 + 2 g3. Rao and Molina (2015), sections 5.2 and 6.2.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysae_native.area.blocks import BlockCovariance
from pysae_native.area.likelihood import ModelFit, fit_at
from pysae_native.area.mse import guarded_mse, parameter_covariance
from pysae_native.area.structure import Structure
from pysae_native.matrices import root
from pysae_native.replicates.joint import DeferredErrors, FactorErrors, JointErrors, chunks, picking

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def independent_errors(
    design: np.ndarray, shrinkage: np.ndarray, coefficient_covariance: np.ndarray, mse: np.ndarray
) -> JointErrors:
    """With independent effects, areas share only the error of the coefficients: (1 - gamma) x'(b - beta).

    The rest of each area's `mse` is its own. That also serves the robust and the measurement-error fits.
    """
    shared = (1 - shrinkage)[:, None] * (design @ root(coefficient_covariance))
    return FactorErrors(np.sqrt(np.maximum(mse - np.einsum("ij,ij->i", shared, shared), 0.0)), shared)


def correlated_errors(fit: ModelFit, rows: np.ndarray | None = None) -> JointErrors:
    """The errors of these rows of the fit, or of all. Only the inputs are kept until they are asked for."""
    inputs = (fit.direct, fit.design, fit.structure, fit.parameters, fit.restricted, rows)
    return DeferredErrors(_correlated_errors, inputs)


def _correlated_errors(
    direct: np.ndarray,
    design: np.ndarray,
    structure: Structure,
    parameters: np.ndarray,
    restricted: bool,
    rows: np.ndarray | None,
) -> JointErrors:
    fit = fit_at(direct, design, structure, parameters, restricted=restricted)
    terms, holds = guarded_mse(fit)
    variance = parameter_covariance(fit, known=None if holds else np.isfinite(structure.upper))
    directions = np.sqrt(2) * root(variance).T
    point, covariance = fit.point, fit.covariance
    shared = (point.likelihood.basis - covariance.multiply(point.weighted_basis)) @ root(
        point.basis_covariance
    )
    errors: JointErrors
    if isinstance(covariance, BlockCovariance):
        blocks = covariance.remainder @ covariance.effect_covariance
        for direction in directions:
            moved = covariance.remainder @ np.tensordot(direction, covariance.slopes, 1)
            blocks += moved @ covariance.weight @ moved.mT
        errors = FactorErrors.of_blocks(root((blocks + blocks.mT) / 2), shared)
    else:
        errors = _SolvedErrors(fit, directions, shared, terms.uncorrected)
    return errors if rows is None else errors.combined(picking(rows, direct.size))


@dataclass(frozen=True, eq=False)
class _SolvedErrors(JointErrors):
    """For a structure that links all areas. Each combination costs a few solves with its sparse factors.

    The outer products of `directions` sum to 2 J. `shared` is M X Q^(1/2), and `diagonal` each row's MSE.
    """

    fit: ModelFit
    directions: np.ndarray
    shared: np.ndarray
    diagonal: np.ndarray

    @property
    def _width(self) -> int:
        return self.diagonal.size * (len(self.directions) + 2)

    def _remainder(self, columns: np.ndarray) -> np.ndarray:
        """M @ columns."""
        covariance = self.fit.covariance
        return columns - covariance.multiply(covariance.solve(columns))

    def _times(self, columns: np.ndarray) -> np.ndarray:
        """The covariance of all rows @ columns."""
        covariance = self.fit.covariance
        spread = covariance.multiply(columns)
        slopes = covariance.derivatives(columns - covariance.solve(spread))
        for direction in self.directions:
            moved = covariance.solve(np.tensordot(direction, slopes, 1))
            spread += np.tensordot(direction, covariance.derivatives(moved), 1)
        return self._remainder(spread) + self.shared @ (self.shared.T @ columns)

    def covariance(self, weights: csr_array) -> np.ndarray:
        parts = chunks(weights.shape[0], self._width)
        found = np.hstack([weights @ self._times(weights[some].toarray().T) for some in parts])
        return (found + found.T) / 2

    def variance(self, weights: csr_array) -> np.ndarray:
        found = weights.multiply(weights) @ self.diagonal
        several = np.flatnonzero(np.diff(weights.indptr) > 1)
        for some in chunks(several.size, self._width):
            columns = weights[several[some]].toarray().T
            found[several[some]] = np.einsum("nk,nk->k", columns, self._times(columns))
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        covariance, structure = self.fit.covariance, self.fit.structure

        def normals(deviation: np.ndarray) -> np.ndarray:
            return deviation * rng.standard_normal(deviation.size)

        for some in chunks(count, self._width):
            size = some.stop - some.start
            effects = np.column_stack([covariance.draw_effects(normals) for _ in range(size)])
            noise = np.column_stack([structure.draw_errors(normals) for _ in range(size)])
            solved = covariance.solve(effects + noise)
            missed = self.directions.T @ rng.standard_normal((len(self.directions), size))
            errors = covariance.multiply(solved) - effects
            errors += self._remainder(np.einsum("jk,jnk->nk", missed, covariance.derivatives(solved)))
            yield (errors + self.shared @ rng.standard_normal((self.shared.shape[1], size))).T
