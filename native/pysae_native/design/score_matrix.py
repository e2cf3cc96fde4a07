"""Scores of many estimates at once, as sparse matrices, and their covariances under a design.

This is the formula of `variance.py` for any pair of estimates, and for any linear combination of them.
Nothing of size estimates by estimates, or estimates by units, is formed unless it is asked for.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pysae_native.design.groups import divide, group_sum
from pysae_native.design.linear import by_group, weighted_normal
from pysae_native.design.sample import Design, Shared, Stage
from pysae_native.matrices import root
from pysae_native.replicates.joint import CHUNK_VALUES, chunks, picking

Matrix = Any  # a NumPy array or a SciPy sparse array


@dataclass(frozen=True, eq=False)
class ScoreMatrix:
    """Row i has the scores own[i] + loading[i] @ common, one for each unit."""

    own: sparse.csr_array  # (m, n)
    loading: sparse.csr_array  # (m, q)
    common: sparse.csr_array  # (q, n)

    @classmethod
    def of(cls, own: Matrix) -> ScoreMatrix:
        m, n = own.shape
        return cls(sparse.csr_array(own), sparse.csr_array((m, 0)), sparse.csr_array((0, n)))

    @classmethod
    def of_domains(
        cls, domain: np.ndarray, count: int, scores: np.ndarray, shared: Shared | None
    ) -> ScoreMatrix:
        rows = np.flatnonzero((domain >= 0) & (scores != 0))
        own = sparse.csr_array((scores[rows], (domain[rows], rows)), shape=(count, len(domain)))
        if shared is None:
            return cls.of(own)
        n_groups = shared.n_groups
        common = by_group(shared.scores, shared.group, n_groups).T.tocsr()
        return cls(own, by_group(np.nan_to_num(shared.loading), shared.parent, n_groups), common)

    @classmethod
    def stacked(cls, parts: list[ScoreMatrix]) -> ScoreMatrix:
        own, common = (sparse.vstack([getattr(p, name) for p in parts], "csr") for name in ("own", "common"))
        return cls(own, sparse.block_diag([part.loading for part in parts], "csr"), common)

    def combined(self, weights: sparse.csr_array) -> ScoreMatrix:
        return ScoreMatrix(weights @ self.own, weights @ self.loading, self.common)

    def through(self, left: sparse.csr_array, right: sparse.csr_array) -> ScoreMatrix:
        """As `combined(left @ right)`, for a `right` of few rows, whose product would be dense."""
        common = right @ self.own + right @ self.loading @ self.common
        return ScoreMatrix(sparse.csr_array((left.shape[0], self.own.shape[1])), left, common)

    def __add__(self, other: ScoreMatrix) -> ScoreMatrix:
        loading = sparse.hstack([self.loading, other.loading], "csr")
        return ScoreMatrix(self.own + other.own, loading, sparse.vstack([self.common, other.common], "csr"))

    def residuals(self, design: Design) -> ScoreMatrix:
        """Under calibration the scores w z become w (z - x'B) (Deville and Särndal 1992, eq. 3.4)."""
        known = design.calibrated
        if known is None:
            return self
        inverse = weighted_normal(
            known.instrument, known.base_weights, known.x, known.group, known.n_groups
        ).inverse
        steps = np.arange(known.n_groups + 1)
        blocks = sparse.bsr_array((inverse, steps[:-1], steps)).tocsr()
        ratio = divide(known.base_weights, design.weights, 0.0)
        right = by_group(known.instrument, known.group, known.n_groups, ratio)
        slopes = _product(self.own @ right + self.loading @ (self.common @ right), blocks)
        fitted = by_group(known.x, known.group, known.n_groups, design.weights).T.tocsr()
        return self + ScoreMatrix(sparse.csr_array(self.own.shape), sparse.csr_array(-slopes), fitted)


def _product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, by dense algebra where both are well filled."""
    if all(not sparse.issparse(side) or 10 * side.nnz > np.prod(side.shape) for side in (left, right)):
        return _dense(left) @ _dense(right)
    return left @ right


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _row_products(left: Matrix, right: Matrix) -> np.ndarray:
    if not sparse.issparse(left):
        left, right = right, left
    return np.asarray((left.multiply(right) if sparse.issparse(left) else left * right).sum(axis=1)).ravel()


class _Term:
    """The covariances t K t' of the scores' totals t over groups of units, for a symmetric `kernel` K."""

    def __init__(self, scores: ScoreMatrix, kernel: Matrix, groups: sparse.csr_array | None = None) -> None:
        self.kernel, self.loading = kernel, scores.loading
        self.own, self.common = (m if groups is None else m @ groups for m in (scores.own, scores.common))
        # With fewer groups than common rows it is cheaper to add the common part to each row's totals.
        self.apart = 0 < self.common.shape[0] < self.common.shape[1]
        if self.apart:
            weighted = _product(self.common, kernel)
            self.cross, self.square = weighted.T, _product(weighted, self.common.T)
            self.cross = self.cross.tocsr() if sparse.issparse(self.cross) else self.cross

    def _totals(self, weights: sparse.csr_array) -> tuple[Matrix, Matrix]:
        own, loading = weights @ self.own, weights @ self.loading
        return own if self.apart or not loading.nnz else own + loading @ self.common, loading

    def variance(self, weights: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and the size of the sums that they are the difference of."""
        found, size = np.zeros((2, weights.shape[0]))
        width = min(self.common.shape) if sparse.issparse(self.kernel) else self.kernel.shape[0]
        for rows in chunks(len(found), width):
            own, loading = self._totals(weights[rows])
            found[rows] = size[rows] = _row_products(_product(own, self.kernel), own)
            if self.apart:
                found[rows] += 2 * _row_products(_product(own, self.cross), loading)
                found[rows] += _row_products(_product(loading, self.square), loading)
        return found, np.abs(size)

    def covariance(self, weights: sparse.csr_array) -> np.ndarray:
        own, loading = self._totals(weights)
        found = _dense(_product(_product(own, self.kernel), own.T))
        if self.apart:
            half = _dense(_product(own, self.cross)) + _dense(_product(loading, self.square)) / 2
            half = _dense(_product(loading, half.T))
            found = found + half + half.T
        return found


class ScoreCovariance:
    """The covariances of the rows' totals under a design; without one, the columns are independent."""

    def __init__(self, scores: ScoreMatrix, design: Design | None = None) -> None:
        self.scores, self.design = scores, design
        self._stages: list[tuple[Stage | None, _Term]] = []
        if design is None or design.pairs is not None:
            kernel = sparse.eye_array(scores.own.shape[1], format="csr") if design is None else design.pairs
            self._terms = [_Term(scores, kernel)]
            return
        self._terms = []
        for stage in design.stages:
            scale, count = stage.scale[stage.stratum], len(stage.stratum)
            squares = _Term(scores, sparse.diags_array(scale, format="csr"), picking(stage.cluster, count))
            totals = ScoreMatrix(squares.own, scores.loading, squares.common)
            means = sparse.diags_array(np.where(stage.single, 0.0, -stage.scale / stage.count), format="csr")
            self._stages.append((stage, squares))
            self._terms += [squares, _Term(totals, means, picking(stage.stratum, len(stage.count)))]
            if stage.centres_single:
                # Σ s (t - g)² over the lone clusters, with g the mean of all clusters, less the Σ s t² above.
                lone = scale * stage.single[stage.stratum]
                sums = sparse.csr_array(np.column_stack([np.full(count, 1 / count), lone]))
                self._terms.append(_Term(totals, np.array([[lone.sum(), -1.0], [-1.0, 0.0]]), sums))

    def variance(self, weights: sparse.csr_array | None = None) -> np.ndarray:
        if weights is None:
            weights = sparse.eye_array(self.scores.own.shape[0], format="csr")
        found, size = np.sum([term.variance(weights) for term in self._terms], axis=0)
        # The parts cancel for a total that the design or a calibration fixes; what is left then is rounding.
        return np.where(np.abs(found) < 1e-13 * size, 0.0, found)

    def covariance(self, weights: sparse.csr_array) -> np.ndarray:
        return np.sum([term.covariance(weights) for term in self._terms], axis=0)

    @cached_property
    def _root(self) -> np.ndarray | None:
        """A square root of the rows' covariance, if they are few enough for that to be the quicker way."""
        m, n = self._terms[0].own.shape
        if m * m > CHUNK_VALUES or m > n:
            return None
        return root(self.covariance(sparse.eye_array(m, format="csr")))

    @cached_property
    def _pair_root(self) -> np.ndarray:
        return root(self._terms[0].kernel)

    @property
    def width(self) -> int:
        """The number of values that one draw needs."""
        return max(self.scores.own.shape) if self._root is None else len(self._root)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, m) normal errors with this covariance."""
        if self._root is not None:
            return rng.standard_normal((count, len(self._root))) @ self._root.T
        found = np.zeros((self.scores.own.shape[0], count))
        for stage, term in self._stages or [(None, self._terms[0])]:
            normals = rng.standard_normal((term.own.shape[1], count))
            if stage is not None:
                normals = _centred(stage, normals)
            elif self.design is not None:
                normals = self._pair_root @ normals
            found += term.own @ normals + term.loading @ (term.common @ normals)
        return found.T


def _centred(stage: Stage, normals: np.ndarray) -> np.ndarray:
    """Multipliers of the clusters' totals, under which their sum has the variance of this stage."""
    normals = normals * np.sqrt(stage.scale)[stage.stratum, None]
    sums = group_sum(normals, stage.stratum, len(stage.count))
    centred = normals - (sums * np.where(stage.single, 0.0, 1 / stage.count)[:, None])[stage.stratum]
    return centred - sums[stage.single].sum(axis=0) / len(normals) if stage.centres_single else centred
