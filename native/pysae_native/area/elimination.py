"""The factors of a sparse symmetric matrix, and the entries of its inverse that lie on its pattern.

Those entries and their derivatives each cost a few times the factorisation, and are exact. Takahashi, Fagan
and Chin (1973). In each front, with e its own areas and b its boundary,

    T' P T = diag(P_ee, P_bb - P_be U),   T = [[I, -U], [0, I]],   with the step U = P_ee^-1 P_eb.

A sweep up the fronts applies T to a matrix, and a sweep down takes an inverse back through T.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pysae_native.area.fronts import FrontBatch, FrontLayout
from pysae_native.matrices import diagonals

# SciPy and NumPy each bring a pool of threads. On larger blocks SciPy would wake its own, and the two would
# fight over the cores.
_ONE_THREAD_SIZE = 50


class SparseFactor:
    """The `pivots` P_ee^-1 and the `steps` U of each batch, for the matrix P with these `values`."""

    def __init__(self, layout: FrontLayout, values: np.ndarray) -> None:
        self.layout, self.log_determinant = layout, 0.0
        self.pivots: list[np.ndarray] = []
        self.steps: list[np.ndarray] = []
        storage = layout.spread(values)
        storage[layout.padding] = 1
        for batch in layout.batches:
            inner, right, below = batch.blocks(storage)
            pivot, log_determinant = _invert(inner)
            self.pivots.append(pivot)
            self.steps.append(pivot @ right)
            self.log_determinant += log_determinant
            batch.subtract_from_corner(storage, below @ self.steps[-1])

    @property
    def largest_pivot(self) -> float:
        return float(np.max([np.abs(diagonals(pivot)).max() for pivot in self.pivots]))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """P^-1 @ columns, (areas,) or (areas, k)."""
        layout, width = self.layout, columns.size // len(columns)
        work, offsets = np.zeros((layout.length, width)), np.arange(width)
        work[layout.position] = columns.reshape(-1, width)
        owns = [work[batch.rows].reshape(*batch.padding.shape, width) for batch in layout.batches]
        stages = list(zip(layout.batches, owns, self.pivots, self.steps, strict=True))
        for batch, own, pivot, step in stages:
            if step.size:
                cells = batch.boundary.reshape(-1, 1) * width + offsets
                np.subtract.at(work.ravel(), cells.ravel(), (step.mT @ own).ravel())
            own[:] = pivot @ own
        for batch, own, _, step in reversed(stages):
            if step.size:
                own -= step @ work.take(batch.boundary, axis=0)
        return work.take(layout.position, axis=0).reshape(columns.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Normal vectors with the covariance P^-1, (areas, count). P must be positive definite."""
        work = np.zeros((self.layout.length, count))
        for batch, pivot, step in reversed(
            list(zip(self.layout.batches, self.pivots, self.steps, strict=True))
        ):
            own = work[batch.rows].reshape(*batch.padding.shape, count)
            own[:] = np.linalg.cholesky(pivot) @ rng.standard_normal(own.shape)
            if step.size:
                own -= step @ work.take(batch.boundary, axis=0)
        return work.take(self.layout.position, axis=0)

    @cached_property
    def stored_inverse(self) -> np.ndarray:
        """P^-1 in all the blocks of the layout."""
        storage = np.zeros(self.layout.storage)
        for k, batch in reversed(list(enumerate(self.layout.batches))):
            inner, right, below = batch.blocks(storage)
            np.matmul(-self.steps[k], batch.corner(storage), out=right)
            below[:] = right.mT
            np.subtract(self.pivots[k], self.steps[k] @ below, out=inner)
        return storage

    @cached_property
    def inverse(self) -> np.ndarray:
        """P^-1 on the pattern."""
        return self.layout.on_pattern(self.stored_inverse)


def _invert(stack: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses, and the sum of the log-determinants. R's scoring passes through indefinite matrices."""
    try:
        half = _inverse_cholesky(stack)
    except np.linalg.LinAlgError:
        return np.linalg.inv(stack), float(np.linalg.slogdet(stack)[1].sum())
    return half.mT @ half, -2 * float(np.log(diagonals(half)).sum())


def _inverse_cholesky(stack: np.ndarray) -> np.ndarray:
    """The lower triangular H with H' H = stack^-1, by halves."""
    size = stack.shape[1]
    if size <= _ONE_THREAD_SIZE:
        half = stack.copy()
        for matrix in half.mT:
            if lapack.dpotrf(matrix, overwrite_a=True)[1]:
                raise np.linalg.LinAlgError("a pivot is not positive definite")
            lapack.dtrtri(matrix, overwrite_c=True)
        return half
    top, bottom, half = slice(size // 2), slice(size // 2, None), np.zeros(stack.shape)
    half[:, top, top] = first = _inverse_cholesky(stack[:, top, top])
    link = stack[:, bottom, top] @ first.mT
    half[:, bottom, bottom] = second = _inverse_cholesky(stack[:, bottom, bottom] - link @ link.mT)
    half[:, bottom, top] = -second @ link @ first
    return half


def _reduce(batch: FrontBatch, storage: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """X becomes T_P' X T_Q, for the steps `first` of P and `second` of Q."""
    if not first.size:
        return
    inner, right, below = batch.blocks(storage)
    right -= inner @ second
    update = np.concatenate([below, first.mT], axis=2) @ np.concatenate([second, right], axis=1)
    batch.subtract_from_corner(storage, update)
    below[:] = right.mT if first is second else below - first.mT @ inner


def _restore(
    batch: FrontBatch, storage: np.ndarray, corner: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    """Y becomes T_P Y T_Q', given its `corner`. It is symmetric if the steps are the same."""
    if not first.size:
        return
    inner, right, below = batch.blocks(storage)
    inner -= first @ below
    right -= first @ corner
    inner -= right @ second.mT
    below[:] = right.mT if first is second else below - corner @ second.mT


def _divide(first: SparseFactor, k: int, storage: np.ndarray, second: SparseFactor) -> None:
    """In batch k, the reduced X becomes P^-1 X Q^-1, still to be restored."""
    batch = first.layout.batches[k]
    inner, right, below = batch.blocks(storage)
    inner[:] = first.pivots[k] @ inner @ second.pivots[k]
    if not right.size:
        return
    right[:] = first.pivots[k] @ right @ batch.corner(second.stored_inverse)
    below[:] = right.mT if first is second else batch.corner(first.stored_inverse) @ below @ second.pivots[k]


def sandwich(first: SparseFactor, values: np.ndarray, second: SparseFactor) -> np.ndarray:
    """P^-1 X Q^-1 on the pattern, with P `first`, Q `second` and X symmetric."""
    layout, storage = first.layout, first.layout.spread(values)
    for k, batch in enumerate(layout.batches):
        _reduce(batch, storage, first.steps[k], second.steps[k])
    for k, batch in reversed(list(enumerate(layout.batches))):
        _divide(first, k, storage, second)
        _restore(batch, storage, batch.corner(storage), first.steps[k], second.steps[k])
    return layout.on_pattern(storage)


def double_sandwich(outer: SparseFactor, values: np.ndarray, inner: SparseFactor) -> np.ndarray:
    """P^-1 X Q^-1 X P^-1 on the pattern, with P `outer` and Q `inner`.

    It is the term in t^2 of the first diagonal block of the inverse of [[P, t X], [t X, Q]], found by
    running the two sweeps on that matrix, power by power: `once` holds the terms in t, `twice` those in t^2.
    """
    layout = outer.layout
    once, twice = layout.spread(values), np.zeros(layout.storage)
    for k, batch in enumerate(layout.batches):
        _reduce(batch, once, outer.steps[k], inner.steps[k])
        _reduce(batch, twice, outer.steps[k], outer.steps[k])
        below = batch.blocks(once)[2]
        batch.subtract_from_corner(twice, below @ inner.pivots[k] @ below.mT)
    for k, batch in reversed(list(enumerate(layout.batches))):
        pivot, corner = outer.pivots[k], batch.corner(once)
        own, right, below = batch.blocks(once)
        own_twice, right_twice, below_twice = batch.blocks(twice)
        pulled_own, pulled_right = pivot @ own, pivot @ right
        step_twice = pivot @ right_twice - pulled_own @ inner.pivots[k] @ below.mT
        _divide(outer, k, once, inner)
        own_twice[:] = own @ pulled_own.mT + right @ pulled_right.mT - pivot @ own_twice @ pivot
        right_twice[:] = pulled_right @ corner.mT - step_twice @ batch.corner(outer.stored_inverse)
        below_twice[:] = right_twice.mT
        _restore(batch, once, corner, outer.steps[k], inner.steps[k])
        _restore(batch, twice, batch.corner(twice), outer.steps[k], outer.steps[k])
    return layout.on_pattern(twice)
