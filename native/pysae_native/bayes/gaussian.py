"""The normal law of the structured part, given hyperparameters and a quadratic log-likelihood in each row.

    structured = offset + Z d + A u

The dense block d holds the coefficients and the effects with few members, which touch so many rows that they
would fill a sparse factor. The sparse block u holds the other effects. It is eliminated first, and its
constraints are imposed by kriging (Rue and Held 2005, section 2.3.3).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pysae_native.area.dissection import dissect
from pysae_native.area.elimination import SparseFactor
from pysae_native.area.fronts import FrontLayout
from pysae_native.bayes.effects import SharedEffect

_MOST_DENSE_MEMBERS = 64


class _SparseBlock:
    """The sparse effects side by side. Matrices are vectors of values on the pattern of Q + A'A."""

    def __init__(self, effects: Sequence[SharedEffect]) -> None:
        self.loading = sparse.csr_array(sparse.hstack([effect.loading for effect in effects], format="csr"))
        self.transposed = self.loading.T.tocsr()
        self.size = size = self.loading.shape[1]
        self.constraints = sparse.block_diag([effect.field.constraints for effect in effects]).toarray()
        starts = np.cumsum([0, *(effect.field.size for effect in effects)])
        parts = [
            (part.tocoo(), start) for effect, start in zip(effects, starts, strict=False)
            for part in effect.field.parts
        ]  # fmt: skip
        part_keys = [(part.row + start) * size + part.col + start for part, start in parts]
        row, first, second = _pairs_in_rows(self.loading)
        pair_keys = self.loading.indices[first].astype(np.int64) * size + self.loading.indices[second]
        keys = np.unique(np.concatenate([pair_keys, *part_keys]))
        pattern = sparse.csr_array((np.ones(keys.size), np.divmod(keys, size)), shape=(size, size))
        self.layout = FrontLayout(pattern, dissect(pattern))
        self.parts = np.zeros((len(parts), keys.size))
        for values, (part, _), own in zip(self.parts, parts, part_keys, strict=True):
            values[np.searchsorted(keys, own)] = part.data
        # A' diag(w) A is `products` @ w, and the diagonal of A S A' is `products`' @ S.
        self.products = sparse.csr_array(
            (self.loading.data[first] * self.loading.data[second], (np.searchsorted(keys, pair_keys), row)),
            shape=(keys.size, self.loading.shape[0]),
        )


def _pairs_in_rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every ordered pair of stored entries that share a row: the row, and their two positions."""
    counts = np.diff(matrix.indptr)
    row = np.repeat(np.arange(counts.size), counts**2)
    within = np.arange(row.size) - np.repeat(np.cumsum(counts**2) - counts**2, counts**2)
    first, second = np.divmod(within, counts[row])
    return row, matrix.indptr[row] + first, matrix.indptr[row] + second


@dataclass(frozen=True, eq=False)
class PriorPrecision:
    """The prior precision of both blocks, and its log-determinant up to a constant."""

    dense: np.ndarray
    on_pattern: np.ndarray
    log_determinant: float


class LatentField:
    """The coefficients and shared effects of a model.

    `design` is (n_rows, p). The coefficients have independent normal priors with mean 0 and this
    `coefficient_precision` (p,), which is 0 for a flat one. A vector of all coordinates has the coefficients
    first, then the rest of the dense block, then the sparse one.
    """

    def __init__(
        self,
        design: np.ndarray,
        offset: np.ndarray,
        coefficient_precision: np.ndarray,
        effects: Sequence[SharedEffect],
    ) -> None:
        self.offset, self.coefficient_precision = offset, coefficient_precision
        self._few = [e for e in effects if e.field.rank == e.field.size <= _MOST_DENSE_MEMBERS]
        self._many = [effect for effect in effects if effect not in self._few]
        self._few_parts = [np.array([part.toarray() for part in e.field.parts]) for e in self._few]
        self.dense = np.asfortranarray(np.hstack([design, *(e.loading.toarray() for e in self._few)]))
        self.block = _SparseBlock(self._many) if self._many else None
        self.size = self.dense.shape[1] + (self.block.size if self.block else 0)

    def prior(self, values: Mapping[str, float]) -> PriorPrecision:
        start = self.coefficient_precision.size
        dense = np.zeros((self.dense.shape[1],) * 2)
        dense[:start, :start] = np.diag(self.coefficient_precision)
        few, many = ([e.precision(values) for e in effects] for effects in (self._few, self._many))
        for (weights, _), parts in zip(few, self._few_parts, strict=True):
            own = slice(start, start := start + parts.shape[1])
            dense[own, own] = np.tensordot(weights, parts, 1)
        on_pattern = np.concatenate([w for w, _ in many]) @ self.block.parts if self.block else np.zeros(0)
        return PriorPrecision(dense, on_pattern, sum(log for _, log in few + many))

    def penalty(self, prior: PriorPrecision, coordinates: np.ndarray) -> float:
        """x' Q x / 2."""
        dense, rest = coordinates[: len(prior.dense)], coordinates[len(prior.dense) :]
        found = dense @ prior.dense @ dense
        if self.block:
            found += prior.on_pattern @ (rest[self.block.layout.rows] * rest[self.block.layout.columns])
        return float(found) / 2


class Conditional:
    """The law of the structured part m under the prior and the log-likelihood sum(pull m - weight m^2 / 2).

    `weight` and `pull` are (n_rows,), and 0 in rows without data. `mean` is that of m, and `coordinates` that
    of the coefficients and effects. The log of the marginal likelihood is `log_volume` plus the
    log-likelihood at `mean`.
    """

    def __init__(
        self, field: LatentField, prior: PriorPrecision, weight: np.ndarray, pull: np.ndarray
    ) -> None:
        self._block = block = field.block
        pull = pull - weight * field.offset
        weighted = field.dense * weight[:, None]
        schur, right = prior.dense + weighted.T @ field.dense, pull @ field.dense
        log_determinant, reduced = 0.0, field.dense
        if block:
            self._factor = SparseFactor(block.layout, prior.on_pattern + block.products @ weight)
            linked = block.transposed @ np.column_stack([weighted, pull])
            solved = self._factor.solve(np.hstack([linked, block.constraints.T]))
            solved, normals = solved[:, : linked.shape[1]], solved[:, linked.shape[1] :]
            root = np.linalg.cholesky(block.constraints @ normals)
            self._tests, self._shifts = (
                np.linalg.solve(root, block.constraints),
                np.linalg.solve(root, normals.T),
            )
            solved = self._constrained(solved)
            explained = linked[:, :-1].T @ solved
            schur, right = schur - explained[:, :-1], right - explained[:, -1]
            reduced = field.dense - block.loading @ solved[:, :-1]
            log_determinant = self._factor.log_determinant + 2 * np.log(np.diag(root)).sum()
        lower = np.linalg.cholesky(schur)
        #: The dense block is its mean plus `root` @ z, and that adds z @ `directions` to the rows.
        self.root = np.linalg.inv(lower).T
        self.directions = self.root.T @ reduced.T
        self.coordinates = dense = self.root @ (right @ self.root)
        self.mean = field.offset + field.dense @ dense
        if block:
            rest = solved[:, -1] - solved[:, :-1] @ dense
            self.coordinates = np.concatenate([dense, rest])
            self.mean += block.loading @ rest
        log_determinant += 2 * np.log(np.diag(lower)).sum()
        self.log_volume = (prior.log_determinant - log_determinant) / 2 - field.penalty(
            prior, self.coordinates
        )

    def _constrained(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._shifts.T @ (self._tests @ columns)

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of the structured part in each row."""
        found = np.einsum("qn,qn->n", self.directions, self.directions)
        if self._block:
            removed = np.square(self._block.loading @ self._shifts.T).sum(axis=1)
            found += np.maximum(self._block.products.T @ self._factor.inverse - removed, 0.0)
            # The cached inverse is larger than the factor, and is not needed again.
            del self._factor.inverse, self._factor.stored_inverse
        return found

    def deviations(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(count, n_rows) draws of the structured part less its mean, given the dense block's z."""
        found = scores @ self.directions
        if self._block:
            found += (self._block.loading @ self._constrained(self._factor.draw(len(scores), rng))).T
        return found
