"""Effects that several rows share: groups, a map, time, and a map by time.

Each is normal with mean 0 and a sparse precision matrix, structure / variance. Every structure is scaled so
that the variance is that of a typical member (Sørbye and Rue 2014), which lets one prior serve them all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pysae_native.area.dissection import dissect
from pysae_native.area.elimination import SparseFactor
from pysae_native.area.fronts import FrontLayout

MIXING, CORRELATION = "spatial_share", "time_correlation"
# Added to the diagonal of a map's singular structure. The constraints remove the directions it acts on.
_RIDGE = 1e-7
_EDGE = 1e-8


@dataclass(frozen=True)
class Spread:
    """The hyperparameter that is an effect's standard deviation.

    BYM2 splits that variance into a spatial and an independent `part` (Riebler and others 2016).
    """

    name: str
    part: Literal["whole", "spatial", "independent"] = "whole"

    def variance(self, values: Mapping[str, float]) -> float:
        variance = max(values[self.name] ** 2, 1e-200)
        if self.part == "whole":
            return variance
        share = min(max(values[MIXING], _EDGE), 1 - _EDGE)
        return variance * (share if self.part == "spatial" else 1 - share)


@dataclass(frozen=True, eq=False)
class Field:
    """A structure over some members, which are `basis` @ coordinates.

    The coordinates have the precision `parts[0]`. An AR(1) has three parts instead, which its correlation
    weights, and `steps` from one period to the next. `constraints` @ coordinates is 0.
    """

    basis: sparse.csr_array
    parts: tuple[sparse.csr_array, ...]
    constraints: sparse.csr_array
    steps: int = 0

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def rank(self) -> int:
        return self.size - self.constraints.shape[0]


@dataclass(frozen=True, eq=False)
class SharedEffect:
    """Row i has the effect of the member `codes[i]` of the field."""

    field: Field
    codes: np.ndarray
    spread: Spread

    @property
    def loading(self) -> sparse.csr_array:
        return self.field.basis[self.codes]

    def precision(self, values: Mapping[str, float]) -> tuple[np.ndarray, float]:
        """The weights of the field's parts, and the log-determinant up to a constant."""
        variance = self.spread.variance(values)
        log_determinant = -self.field.rank * math.log(variance)
        if len(self.field.parts) == 1:
            return np.array([1 / variance]), log_determinant
        rho = min(max(values[CORRELATION], _EDGE - 1), 1 - _EDGE)
        weights = np.array([1, rho**2, -rho]) / ((1 - rho**2) * variance)
        return weights, log_determinant - self.field.steps * math.log(1 - rho**2)


def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def independent(size: int) -> Field:
    return Field(_identity(size), (_identity(size),), sparse.csr_array((0, size)))


def autoregressive(periods: int) -> Field:
    """A stationary AR(1) with variance 1."""
    inner = sparse.diags_array(np.r_[0.0, np.ones(periods - 2), 0.0], format="csr")
    adjacent = sparse.diags_array([np.ones(periods - 1)] * 2, offsets=[-1, 1], format="csr")
    parts = (_identity(periods), inner, adjacent)
    return Field(_identity(periods), parts, sparse.csr_array((0, periods)), periods - 1)


def random_walk(periods: int) -> Field:
    """A first-order random walk that sums to zero.

    Its coordinates are the running sums. That needs no constraint and keeps the matrices sparse.
    """
    difference = np.diff(np.eye(periods), axis=0)
    structure = difference @ difference.T @ difference @ difference.T
    variances = np.diag(np.linalg.pinv(difference.T @ difference, hermitian=True))
    scaled = sparse.csr_array(structure * np.exp(np.log(variances).mean()))
    return Field(sparse.csr_array(difference.T), (scaled,), sparse.csr_array((0, periods - 1)))


def on_map(links: sparse.csr_array) -> Field:
    """Besag's intrinsic autoregression, for symmetric weights of the links between areas.

    Each connected part of the map is scaled on its own and sums to zero. An island is standard normal.
    Freni-Sterrantino, Ventrucci and Rue (2018).
    """
    size = links.shape[0]
    graph = sparse.csr_array((links.data, links.indices.astype(np.int32), links.indptr.astype(np.int32)))
    graph.resize((size, size))
    count, part = csgraph.connected_components(graph, directed=False)
    members = np.bincount(part)
    island = members[part] == 1
    laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()
    variances = np.where(island, 1.0, _centred_variances(laplacian, part, members))
    scale = np.exp(np.bincount(part, np.log(variances)) / members)[part]
    structure = sparse.diags_array(scale) @ laplacian + sparse.diags_array(np.where(island, 1.0, _RIDGE))
    sums = sparse.csr_array((np.ones(size), (part, np.arange(size))), shape=(count, size))
    return Field(_identity(size), (structure.tocsr(),), sums[np.flatnonzero(members > 1)])


def _centred_variances(laplacian: sparse.csr_array, part: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The diagonal of the generalised inverse: tie down one area of each part, invert, and centre."""
    tied = np.zeros(part.size)
    tied[np.unique(part, return_index=True)[1]] = max(laplacian.diagonal().mean(), 1e-300)
    matrix = (laplacian + sparse.diags_array(tied)).tocsr()
    matrix.sort_indices()
    layout = FrontLayout(matrix, dissect(matrix != 0))
    factor = SparseFactor(layout, matrix.data)
    means = factor.solve(np.ones(part.size)) / members[part]
    return factor.inverse[layout.diagonal] - 2 * means + (np.bincount(part, means) / members)[part]


def crossed(space: Field, time: Field) -> Field:
    """The interaction of Knorr-Held (2000). The member of area a in period t is a * periods + t."""

    def product(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(first, second, format="csr"))

    return Field(
        product(space.basis, time.basis),
        tuple(product(space.parts[0], part) for part in time.parts),
        product(space.constraints, _identity(time.size)),
        space.rank * time.steps,
    )
