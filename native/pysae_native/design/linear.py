"""Weighted least squares within groups, which every regression and calibration here shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from pysae_native.design.groups import divide, group_cross, group_sum, spread
from pysae_native.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: (n, p) values; sparse where most are 0, as with many categories.
Covariates: TypeAlias = Union[np.ndarray, "csr_array"]

# Eigenvalues of the scaled cross-products below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-13
_MOST_CELLS = 25_000_000


@dataclass(frozen=True, eq=False)
class Normal:
    """The matrices A = Σ w h x' of each group, with h the instrument, and a generalised inverse."""

    matrix: np.ndarray  # (n_groups, p, p)
    inverse: np.ndarray  # (n_groups, p, p)
    rank: np.ndarray  # (n_groups,)

    def solve(self, vectors: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
        """A⁻ v for each row v of (m, p) `vectors`; row i belongs to group[i], by default to group i."""
        return apply(self.inverse, vectors, group)

    def unexplained(self, totals: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
        """(m, p): True where no weights on the group's sample can reproduce these totals."""
        gap = np.abs(apply(self.matrix, self.solve(totals, group), group) - totals)
        unit = np.sqrt(np.abs(np.einsum("gii->gi", self.matrix)))[slice(None) if group is None else group]
        return gap > 1e-7 * unit * divide(np.abs(totals), unit, 0.0).max(axis=1, keepdims=True)


def apply(matrices: np.ndarray, vectors: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
    """matrices[group[i]] @ vectors[i] for each row, without copying a matrix per row."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    if group is None:
        return np.einsum("gij,gj->gi", matrices, vectors)
    rows = [np.einsum("mj,mj->m", matrices[group, i], vectors) for i in range(matrices.shape[1])]
    return np.column_stack(rows)


def by_group(x: Covariates, group: np.ndarray, n_groups: int, weights: np.ndarray | None = None) -> csr_array:
    """(n, n_groups * p): each row of x, times its weight, in the columns of its group. Group -1 has zeros."""
    from scipy.sparse import csr_array

    rows, (n, p) = csr_array(x), x.shape
    filled = np.diff(rows.indptr)
    values = rows.data * np.repeat((group >= 0) * (1.0 if weights is None else weights), filled)
    columns = rows.indices if n_groups == 1 else rows.indices + p * np.repeat(np.maximum(group, 0), filled)
    return csr_array((values, columns, rows.indptr), shape=(n, n_groups * p))


def padded_rows(values: Covariates, present: np.ndarray, fill: float = 0) -> Any:
    """The rows of `values` at the `present` places, and `fill` at the others; if sparse, always 0."""
    if present.all():
        return values
    if not isinstance(values, np.ndarray):
        starts = values.indptr[np.concatenate([[0], np.cumsum(present)])]
        return type(values)((values.data, values.indices, starts), shape=(len(present), values.shape[1]))
    full = np.full((len(present), *values.shape[1:]), fill, values.dtype)
    full[present] = values
    return full


def weighted_sums(x: Covariates, weights: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """(n_groups, p) sums of w x."""
    if isinstance(x, np.ndarray):
        return group_sum(x * weights[:, None], group, n_groups)
    return (weights @ by_group(x, group, n_groups)).reshape(n_groups, -1)


def predicted(x: Covariates, coefficients: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(n,) x'b, with the (n_groups, p) coefficients of each row's group."""
    if isinstance(x, np.ndarray):
        return np.einsum("ij,ij->i", x, coefficients[group])
    return by_group(x, group, len(coefficients)) @ coefficients.ravel()


def weighted_normal(
    h: Covariates, weights: np.ndarray, x: Covariates, group: np.ndarray, n_groups: int
) -> Normal:
    """Form and invert Σ w h x' by group."""
    if isinstance(h, np.ndarray):
        return normal_equations(h * weights[:, None], x, group, n_groups)
    _require_room(n_groups, x)
    matrix = by_group(h, group, n_groups, weights).T.tocsr() @ x
    return _inverted(matrix.toarray().reshape(n_groups, -1, x.shape[1]))


def normal_equations(weighted: np.ndarray, x: np.ndarray, group: np.ndarray, n_groups: int) -> Normal:
    """Form and invert Σ weighted x', which must be symmetric, by group. Columns may be in any unit."""
    _require_room(n_groups, x)
    return _inverted(group_cross(weighted, x, group, n_groups))


def _require_room(n_groups: int, x: Covariates) -> None:
    if n_groups * x.shape[1] ** 2 > _MOST_CELLS:
        raise InputError(
            f"{n_groups:,} regressions of {x.shape[1]:,} coefficients are too many: their number times the "
            f"squared number of coefficients may be {_MOST_CELLS:,}. Merge categories or areas."
        )


def _inverted(matrix: np.ndarray) -> Normal:
    scale = divide(1.0, np.sqrt(np.abs(np.einsum("gii->gi", matrix))), 0.0)
    scales = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(matrix * scales)
    kept = np.abs(values) > _RANK_TOLERANCE * np.abs(values).max(axis=1, keepdims=True)
    reciprocal = divide(1.0, values * kept, 0.0)
    inverse = (vectors * reciprocal[:, None, :]) @ vectors.transpose(0, 2, 1) * scales
    return Normal(matrix, inverse, kept.sum(axis=1))


def least_squares(
    normal: Normal, weighted: np.ndarray, x: np.ndarray, y: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (n_groups, p) that solve Σ weighted (y - x'b) = 0 by group, and the residuals (n,)."""
    n_groups = len(normal.matrix)
    coefficients = np.zeros((n_groups, x.shape[1]))
    residuals = y
    # The second pass recovers the digits that forming cross-products loses.
    for _ in range(2):
        coefficients = coefficients + normal.solve(group_sum(weighted * residuals[:, None], group, n_groups))
        residuals = y - np.einsum("ij,ij->i", x, spread(coefficients, group))
    return coefficients, residuals
