"""Sparse symmetric matrices on a map, in block tridiagonal form.

Ordered by their distance from one end of the map, areas are linked only to those of the same block and of
the two blocks beside it. With blocks of b areas, the determinant, the entries of an inverse that lie on
the pattern, and their derivatives each take O(areas b^2), all in small dense products; on a plane b grows
as the square root of the number of areas. Takahashi, Fagan and Chin (1973).

A matrix is given as the vector of its values on the pattern, so tr(A B) is the dot product of two vectors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pysae_native.area.matrices import invert

_SMALLEST_BLOCK = 32
_ONE_BLOCK = 100

Matrices = list[np.ndarray]


class Band:
    """The layout of the matrices whose entries lie in a symmetric `pattern` with a full diagonal.

    `links` is the graph by whose distances the areas are ordered.
    """

    def __init__(self, pattern: sparse.csr_array, links: sparse.csr_array) -> None:
        entries = pattern.tocoo()
        self.rows, self.columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        layouts = [(order, self._edges(order)) for order in _orderings(links)]
        self.order, edges = min(layouts, key=lambda layout: np.sum(np.diff(layout[1]) ** 3.0))
        self.position = np.argsort(self.order)
        self.slices = [slice(*pair) for pair in pairwise(edges.tolist())]
        sizes = np.diff(edges)
        # Each block row is stored as its diagonal block, then the block to the right of it.
        widths = np.stack([sizes, np.append(sizes[1:], 0)], axis=1).ravel()
        offsets = np.r_[0, np.cumsum(np.repeat(sizes, 2) * widths)]
        self.storage = int(offsets[-1])
        self._pieces = list(zip(offsets[:-2], offsets[1:], np.repeat(sizes, 2), strict=False))
        block = np.repeat(np.arange(sizes.size), sizes)
        row, column = self.position[self.rows], self.position[self.columns]
        below = block[row] > block[column]
        row, column = np.where(below, column, row), np.where(below, row, column)
        piece = block[row] + block[column]
        self._places = (
            offsets[piece] + (row - edges[block[row]]) * widths[piece] + column - edges[block[column]]
        )

    def _edges(self, order: np.ndarray) -> np.ndarray:
        """Cut an ordering into blocks, each just long enough to hold the links of the one before."""
        position = np.argsort(order)
        reach = np.zeros(order.size, dtype=np.intp)
        np.maximum.at(reach, position[self.rows], position[self.columns])
        reach = np.maximum.accumulate(reach) + 1
        edges = [0, order.size if order.size <= _ONE_BLOCK else _SMALLEST_BLOCK]
        while edges[-1] < order.size:
            edges.append(min(order.size, max(int(reach[edges[-1] - 1]), edges[-1] + _SMALLEST_BLOCK)))
        return np.array(edges)

    def values(self, matrix: sparse.csr_array) -> np.ndarray:
        return np.asarray(matrix[self.rows, self.columns], dtype=float).ravel()

    def from_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        values = np.zeros(self.rows.size)
        values[self.diagonal] = diagonal
        return values

    def split(self, values: np.ndarray) -> tuple[Matrices, Matrices]:
        """The blocks on the diagonal and those to the right of it."""
        flat = np.zeros(self.storage)
        flat[self._places] = values
        pieces = [flat[start:stop].reshape(height, -1) for start, stop, height in self._pieces]
        return pieces[::2], pieces[1::2]

    def join(self, diagonal: Matrices, right: Matrices) -> np.ndarray:
        pieces = [piece for pair in zip(diagonal, right, strict=False) for piece in pair]
        return np.concatenate([*pieces, diagonal[-1]], axis=None)[self._places]

    def diagonal_of(self, blocks: Matrices) -> np.ndarray:
        return np.concatenate([block.diagonal() for block in blocks])[self.position]


def _orderings(links: sparse.csr_array) -> list[np.ndarray]:
    """Two ways to sweep each connected part of the map from one end to the other."""
    if links.shape[0] <= _ONE_BLOCK:
        return [np.arange(links.shape[0])]
    _, part = csgraph.connected_components(links, directed=False)
    last_of_part = np.cumsum(np.bincount(part)) - 1
    distances = [np.zeros(part.size)]
    for _ in range(3):
        ends = np.lexsort((distances[-1], part))[last_of_part]
        distances.append(
            csgraph.dijkstra(links, directed=False, indices=ends, unweighted=True, min_only=True)
        )
    there, back = distances[-2:]
    return [np.lexsort((-back, there, part)), np.lexsort((there, there - back, part))]


class Factor:
    """P = (I + U)' E^-1 (I + U), with `pivots` E on the diagonal and `steps` U to the right of it."""

    def __init__(self, band: Band, values: np.ndarray) -> None:
        self.band, self.log_determinant = band, 0.0
        self.pivots: Matrices = []
        self.steps: Matrices = []
        diagonal, right = band.split(values)
        for k, block in enumerate(diagonal):
            if k:
                self.steps.append(self.pivots[-1] @ right[k - 1])
                block -= right[k - 1].T @ self.steps[-1]
            pivot, log_determinant = invert(block)
            self.pivots.append(pivot)
            self.log_determinant += log_determinant

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """P^-1 @ columns."""
        if not self.steps:
            return (self.pivots[0] @ columns[self.band.order])[self.band.position]
        work = columns[self.band.order]
        parts = [work[rows] for rows in self.band.slices]
        for k, step in enumerate(self.steps):
            parts[k + 1] -= step.T @ parts[k]
        for k in reversed(range(len(parts))):
            parts[k][:] = self.pivots[k] @ parts[k]
            if k < len(self.steps):
                parts[k] -= self.steps[k] @ parts[k + 1]
        return work[self.band.position]

    @cached_property
    def _inverse(self) -> tuple[Matrices, np.ndarray]:
        blocks, right = self.pivots.copy(), self.steps.copy()
        for k in reversed(range(len(self.steps))):
            right[k] = -(self.steps[k] @ blocks[k + 1])
            blocks[k] = blocks[k] - right[k] @ self.steps[k].T
        return blocks, self.band.join(blocks, right)

    @property
    def inverse_blocks(self) -> Matrices:
        """The diagonal blocks of P^-1."""
        return self._inverse[0]

    @property
    def inverse(self) -> np.ndarray:
        """P^-1 on the pattern."""
        return self._inverse[1]


@dataclass(frozen=True, eq=False)
class _Reduced:
    """(I + U_P)'^-1 X (I + U_Q)^-1, which its three middle diagonals of blocks determine."""

    diagonal: Matrices
    right: Matrices
    below: Matrices


def _reduce(first: Factor, values: np.ndarray, second: Factor) -> _Reduced:
    diagonal, right = first.band.split(values)
    below = []
    for k, (first_step, second_step) in enumerate(zip(first.steps, second.steps, strict=True)):
        mirror = right[k].T
        right[k] = right[k] - diagonal[k] @ second_step
        below.append(right[k].T if first is second else mirror - first_step.T @ diagonal[k])
        diagonal[k + 1] -= mirror @ second_step + first_step.T @ right[k]
    return _Reduced(diagonal, right, below)


def trace_products(first: Factor, matrices: Matrices, second: Factor) -> np.ndarray:
    """tr(P^-1 X_j Q^-1 X_k) for each pair of the matrices X, with P `first` and Q `second`."""
    reduced = [_reduce(first, values, second) for values in matrices]
    traces = np.zeros((len(matrices), len(matrices)))

    def add(before: np.ndarray, blocks: Matrices, after: np.ndarray, times: int = 1) -> None:
        stack = np.array(blocks)
        traces[:] += (
            times * (before @ stack @ after).reshape(len(stack), -1) @ stack.reshape(len(stack), -1).T
        )

    for k, (first_pivot, second_pivot) in enumerate(zip(first.pivots, second.pivots, strict=True)):
        add(first_pivot, [each.diagonal[k] for each in reduced], second_pivot)
        if k < len(first.steps):
            right = [each.right[k] for each in reduced]
            add(first_pivot, right, second.inverse_blocks[k + 1], 2 if first is second else 1)
            if first is not second:
                add(first.inverse_blocks[k + 1], [each.below[k] for each in reduced], second_pivot)
    return traces


def sandwich(factor: Factor, values: np.ndarray) -> np.ndarray:
    """diag(P^-1 X P^-1)."""
    reduced = _reduce(factor, values, factor)
    blocks = [pivot @ block @ pivot for pivot, block in zip(factor.pivots, reduced.diagonal, strict=True)]
    for k in reversed(range(len(factor.steps))):
        step = factor.steps[k]
        cross = factor.pivots[k] @ reduced.right[k] @ factor.inverse_blocks[k + 1] @ step.T
        blocks[k] += step @ blocks[k + 1] @ step.T - cross - cross.T
    return factor.band.diagonal_of(blocks)


def double_sandwich(outer: Factor, values: np.ndarray, inner: Factor) -> np.ndarray:
    """diag(P^-1 X Q^-1 X P^-1), with P `outer` and Q `inner`.

    It is the term in t^2 of the first diagonal block of the inverse of [[P, t X], [t X, Q]], found by
    running the two sweeps of `Factor` on that matrix, power by power.
    """
    reduced = _reduce(outer, values, inner)
    mixed, blocks, second_steps, inner_steps = [], [], [], []
    schur = np.zeros_like(outer.pivots[0])
    for k, pivot in enumerate(outer.pivots):
        left = pivot @ reduced.diagonal[k]
        mixed.append(left @ inner.pivots[k])
        blocks.append(mixed[k] @ left.T - pivot @ schur @ pivot)
        if k < len(outer.steps):
            inner_steps.append(inner.pivots[k] @ reduced.below[k].T)
            carried = schur @ outer.steps[k]
            second_steps.append(-(pivot @ carried) - left @ inner_steps[k])
            schur = outer.steps[k].T @ carried - reduced.below[k] @ inner_steps[k]
    for k in reversed(range(len(outer.steps))):
        step, outer_step = outer.steps[k], outer.pivots[k] @ reduced.right[k]
        own = step @ outer.inverse_blocks[k + 1]
        other = outer_step @ inner.inverse_blocks[k + 1]
        carried = step @ mixed[k + 1]
        cross = second_steps[k] @ own.T - carried @ outer_step.T
        blocks[k] += step @ blocks[k + 1] @ step.T + other @ outer_step.T + cross + cross.T
        mixed[k] += (carried - other) @ inner.steps[k].T - own @ inner_steps[k].T
    return outer.band.diagonal_of(blocks)
