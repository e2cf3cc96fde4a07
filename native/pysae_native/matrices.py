"""Inverses and roots of symmetric matrices, one at a time or in stacks."""

from __future__ import annotations

import numpy as np
import scipy


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of a symmetric matrix, and the logarithm of its absolute determinant.

    It need not be positive definite, because R's scoring passes through negative variances.
    """
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed:
        return np.linalg.inv(matrix), float(np.linalg.slogdet(matrix)[1])
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    half, _ = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return half.T @ half, log_determinant


def invert_stack(stack: np.ndarray) -> tuple[np.ndarray, float]:
    """`invert` for each matrix of a stack (n, k, k); the log-determinants are summed."""
    if stack.shape[1] == 1:
        if not stack.all():
            raise np.linalg.LinAlgError("a variance is 0")
        return 1 / stack, float(np.log(np.abs(stack)).sum())
    if len(stack) == 1:
        inverse, log_determinant = invert(stack[0])
        return inverse[None], log_determinant
    units = _units(stack)
    scaled = stack / units
    log_determinant = np.linalg.slogdet(scaled)[1].sum() + np.log(diagonals(units)).sum()
    return np.linalg.inv(scaled) / units, float(log_determinant)


def root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = covariance, for one positive semi-definite matrix or a stack.

    It is the symmetric root of the correlations times the standard deviations, so it is unique, and
    follows a change of unit.
    """
    values, vectors = np.linalg.eigh(covariance / _units(covariance))
    symmetric = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
    return np.sqrt(np.maximum(diagonals(covariance), 0))[..., None] * symmetric


def is_positive_definite(stack: np.ndarray) -> np.ndarray:
    """Which matrices of a stack (n, k, k) are positive definite by more than rounding."""
    return np.linalg.eigvalsh(stack / _units(stack))[:, 0] > 1e-12


def diagonals(stack: np.ndarray) -> np.ndarray:
    return stack.diagonal(axis1=-2, axis2=-1)


def _units(stack: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.abs(diagonals(stack)))
    deviation[deviation == 0] = 1
    return deviation[..., :, None] * deviation[..., None, :]
