"""Area effects that follow a simultaneous autoregression (SAR) on a sparse map, alone or over time.

    effects = rho W effects + innovations,   Var(effects) = A C,   C = K^-1,   K = (I - rho W)' (I - rho W)

Each area has one row or several, whose other effects and sampling errors have the covariance B. They tell
about the area's effect through the weights a = B^-1 1, with the precision D = 1' a. Then

    Z = (K + A D)^-1,   Var(area effects | data) = A Z,   |V| = |B| |C| / |Z|,

and both inverses are of sparse matrices. N is the derivative of K in rho.
Pratesi and Salvati (2008); Marhuenda, Molina and Morales (2013).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pysae_native.area.blocks import Blocks
from pysae_native.area.dissection import dissect
from pysae_native.area.elimination import SparseFactor, double_sandwich, sandwich
from pysae_native.area.fronts import FrontLayout
from pysae_native.area.patterns import ComponentPattern
from pysae_native.area.structure import CORRELATION_LIMIT, Normals
from pysae_native.errors import InputError
from pysae_native.matrices import root

MAX_STORED_ENTRIES = 30_000_000
_SINGULAR = 1e12
_SMALL_MAP = 2000


class Neighbourhood:
    """A square matrix W of spatial weights, sparse or dense, which is used as given."""

    def __init__(self, weights: np.ndarray | sparse.sparray) -> None:
        self.weights = sparse.csr_array(weights, dtype=float, copy=True)
        self.weights.eliminate_zeros()
        self.transposed = self.weights.T.tocsr()
        self.size = self.weights.shape[0]
        self._require_room(np.diff(self.weights.indptr).max() ** 2.0)
        identity = sparse.eye_array(self.size, format="csr")
        reached = (abs(self.weights) + identity).astype(bool)
        if self.size**2 > MAX_STORED_ENTRIES:
            self._require_room(np.sum(np.diff(reached.indptr) ** 2.0) / 4)
        pattern = (reached.T @ reached).tocsr()
        fronts = dissect(pattern)
        own, boundary = np.array([(front.own.size, front.boundary.size) for front in fronts], dtype=float).T
        # A front is a square of four blocks. A fit keeps several copies of the three that involve its own
        # areas, but only an index for the boundary's block, which therefore counts a quarter.
        self._require_room(np.sum(own * (own + 2 * boundary) + boundary**2 / 4))
        self.layout = FrontLayout(pattern, fronts)
        self.identity = self.layout.from_diagonal(np.ones(self.size))
        self.mutual = self.layout.values(self.weights + self.transposed)
        self.square = self.layout.values(self.transposed @ self.weights)

    def _require_room(self, entries: float) -> None:
        if entries > MAX_STORED_ENTRIES:
            raise InputError(
                f"The spatial model cannot hold this map of {self.size:,} areas and {self.weights.nnz:,} "
                f"links: its matrices need about {entries:,.0f} entries each, and the limit is "
                f"{MAX_STORED_ENTRIES:,}. Keep only links between near neighbours, or fit regions apart."
            )


class Spatial:
    """SAR area effects on top of the blocks `within`, one block per area.

    The parameters are A and rho, then those of `within`.
    """

    restricted_information = True

    def __init__(self, within: Blocks, neighbourhood: Neighbourhood) -> None:
        self.within, self.neighbourhood = within, neighbourhood
        self.sampled, self.n_periods = within.sampled, within.present.shape[1]
        self.names = ("area", "spatial_correlation", *within.names)
        self.lower = np.r_[0, -CORRELATION_LIMIT, within.lower]
        self.upper = np.r_[np.inf, CORRELATION_LIMIT, within.upper]
        self._first: SpatialCovariance | None = None

    @classmethod
    def of_areas(cls, sampling_variance: np.ndarray, neighbourhood: Neighbourhood) -> Spatial:
        """The spatial Fay-Herriot model. `sampling_variance` is (areas,), and NaN where unsampled."""
        # R accepts a variance of 0. The precision must be finite, and this floor is below rounding.
        floor = 1e-16 * np.nanmax(sampling_variance)
        variance = np.where(sampling_variance == 0, floor, sampling_variance)
        return cls(Blocks(variance[:, None, None], ComponentPattern(np.empty((0, 1, 1)), ())), neighbourhood)

    def at(self, parameters: np.ndarray) -> SpatialCovariance:
        # Each refit of R's bootstraps starts where the first fit did, so a small map keeps that covariance.
        if self._first is not None and np.array_equal(parameters, self._first.parameters):
            return self._first
        covariance = SpatialCovariance(self, parameters)
        if self._first is None and self.neighbourhood.size <= _SMALL_MAP:
            self._first = covariance
        return covariance

    def starts(self, residual: np.ndarray) -> np.ndarray:
        excess = self.within.excess_variance(residual) / (2 if self.within.names else 1)
        # Small maps, whose likelihood can have several peaks, are cheap to search well.
        path = (
            (-0.85, -0.6, -0.3, 0.0, 0.35, 0.7, 0.9) if self.neighbourhood.size <= 200 else (-0.5, 0.1, 0.6)
        )
        others = self.within.pattern.starts(excess)
        return np.array(
            [
                [excess[0] * (1 - rho**2), rho, *other]
                for turn, other in enumerate(others)
                for rho in path[:: -1 if turn % 2 else 1][:: 3 if len(others) > 1 and len(path) > 3 else 1]
            ]
        )

    def draw_errors(self, normals: Normals) -> np.ndarray:
        return self.within.draw_errors(normals)


class SpatialCovariance:
    def __init__(self, structure: Spatial, parameters: np.ndarray) -> None:
        self.structure, self._map = structure, structure.neighbourhood
        self.parameters = parameters.copy()
        self.variance, self.correlation = float(parameters[0]), float(parameters[1])
        self._within = structure.within.at(parameters[2:])
        self._loading = self._within.weight.sum(axis=2)
        self._precision = self._loading.sum(axis=1)
        layout, rho = self._map.layout, self.correlation
        prior = self._map.identity - rho * self._map.mutual + rho**2 * self._map.square
        self._prior = SparseFactor(layout, prior)
        if not self._prior.largest_pivot < _SINGULAR:
            raise np.linalg.LinAlgError("I - rho W is singular")
        self._posterior = SparseFactor(layout, prior + layout.from_diagonal(self.variance * self._precision))
        self.log_determinant = (
            self._within.log_determinant + self._posterior.log_determinant - self._prior.log_determinant
        )

    @property
    def filter(self) -> sparse.csr_array:
        """I - rho W."""
        return sparse.eye_array(self._map.size, format="csr") - self.correlation * self._map.weights

    def spread(self, innovations: np.ndarray) -> np.ndarray:
        """(I - rho W)^-1 innovations."""
        return self._prior.solve(innovations - self.correlation * (self._map.transposed @ innovations))

    def _grouped(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(*self._loading.shape, -1)

    def _repeated(self, by_area: np.ndarray) -> np.ndarray:
        return np.repeat(by_area, self.structure.n_periods, axis=0)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        # W x = B^-1 (x - mean) + a Z K mean, with the area means weighted by a, has no cancellation.
        grouped, rho = self._grouped(columns), self.correlation
        shares = self._loading / np.where(self._precision == 0, 1.0, self._precision)[:, None]
        means = np.einsum("at,atk->ak", shares, grouped)
        filtered = means - rho * (self._map.weights @ means)
        left = self._posterior.solve(filtered - rho * (self._map.transposed @ filtered))
        solved = self._loading[:, :, None] * left[:, None, :]
        if self.structure.n_periods > 1:
            solved += self._within.weight @ (grouped - means[:, None, :])
        return solved.reshape(columns.shape)

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        shared = self.variance * self._prior.solve(self._grouped(columns).sum(axis=1))
        return self._repeated(shared) + self._within.multiply(columns)

    def derivatives(self, columns: np.ndarray) -> np.ndarray:
        smooth = self._prior.solve(self._grouped(columns).sum(axis=1))
        lagged = self._map.weights @ smooth
        turned = self._map.transposed @ (smooth - 2 * self.correlation * lagged) + lagged
        spatial = [self._repeated(smooth), self._repeated(self.variance * self._prior.solve(turned))]
        return np.concatenate([spatial, self._within.derivatives(columns)])

    @cached_property
    def _turn(self) -> np.ndarray:
        """N."""
        return 2 * self.correlation * self._map.square - self._map.mutual

    @cached_property
    def _own(self) -> np.ndarray:
        """diag(Z)."""
        return self._posterior.inverse[self._map.layout.diagonal]

    @cached_property
    def _pulls(self) -> np.ndarray:
        """Gamma_j a for the parameters of `within`, (q - 2, areas, periods)."""
        return self._loading @ self._within.slopes

    @cached_property
    def _precision_slopes(self) -> np.ndarray:
        """The derivatives of D in the parameters of `within`."""
        return -(self._pulls * self._loading).sum(axis=2)

    def _push(self, direction: np.ndarray) -> np.ndarray:
        """The derivative of K + A D along a direction."""
        diagonal = direction[0] * self._precision + self.variance * (direction[2:] @ self._precision_slopes)
        return direction[1] * self._turn + self._map.layout.from_diagonal(diagonal)

    def traces(self) -> np.ndarray:
        turning = (self._posterior.inverse - self._prior.inverse) @ self._turn if self.variance else 0.0
        within = self._within.traces() + self.variance * (self._precision_slopes @ self._own)
        return np.concatenate([[self._precision @ self._own, turning], within])

    def trace_products(self) -> np.ndarray:
        return self._trace_products.copy()

    @cached_property
    def _trace_products(self) -> np.ndarray:
        posterior, prior, turn = self._posterior, self._prior, self._turn
        size = len(self.structure.names)
        pushes = np.array([self._push(unit) for unit in np.eye(size)])
        products = np.array([pushes @ sandwich(posterior, push, posterior) for push in pushes])
        if self.variance:
            products[1, 1] += turn @ (sandwich(prior, turn, prior) - 2 * sandwich(prior, turn, posterior))
            products[0, 1] += (posterior.inverse - prior.inverse) @ self._turn / self.variance
        else:
            products[1] = products[:, 1] = 0
        if size > 2:
            products[0, 2:] -= self._precision_slopes @ self._own
            solved = (self._within.weight @ self._pulls[..., None])[..., 0]
            inner = np.einsum("jat,kat,a->jk", self._pulls, solved, self._own)
            products[2:, 2:] += self._within.trace_products() - 2 * self.variance * inner
        products[1:, 0] = products[0, 1:]
        return products

    @cached_property
    def _exposure(self) -> np.ndarray:
        """h = (I - Gamma B^-1) 1: how much of the error in the area's effect reaches each of its rows."""
        return self._within.remainder.sum(axis=2)

    def effect_variance(self) -> np.ndarray:
        shared = self.variance * self._prior.inverse[self._map.layout.diagonal]
        return self._repeated(shared) + self._within.effect_variance()

    def prediction_variance(self) -> np.ndarray:
        shared = self._exposure**2 * (self.variance * self._own)[:, None]
        return self._within.prediction_variance() + shared.ravel()

    def _exposed(self, pull: np.ndarray) -> np.ndarray:
        return (self._within.remainder @ pull[:, :, None])[:, :, 0]

    def _own_sandwich(self, values: np.ndarray) -> np.ndarray:
        """diag(Z X Z)."""
        return sandwich(self._posterior, values, self._posterior)[self._map.layout.diagonal]

    def _area_slope(self, direction: np.ndarray) -> np.ndarray:
        """The derivative of diag(A Z) along a direction."""
        return direction[0] * self._own - self.variance * self._own_sandwich(self._push(direction))

    def variance_slope(self, direction: np.ndarray) -> np.ndarray:
        exposure_slope = -self._exposed(np.tensordot(direction[2:], self._pulls, 1))
        shared = 2 * exposure_slope * (self.variance * self._own)[:, None]
        shared += self._exposure * self._area_slope(direction)[:, None]
        return self._within.variance_slope(direction[2:]) + (self._exposure * shared).ravel()

    def parameter_terms(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along a straight line in G, the term in t^2 of g1 = g1_within + h^2 diag(A Z) is -g3."""
        layout, posterior, area, exposure = self._map.layout, self._posterior, self.variance, self._exposure
        turning = variance[1, 1] * double_sandwich(posterior, self._turn, self._prior)[layout.diagonal]
        second, diagonal, rows = -area * turning, np.zeros(self._map.size), np.zeros(exposure.shape)
        for direction in root(variance).T:
            second += area * double_sandwich(posterior, self._push(direction), posterior)[layout.diagonal]
            diagonal += direction[0] ** 2 * self._precision
            if direction.size > 2:
                block = np.tensordot(direction[2:], self._within.slopes, 1)
                pull = self._loading @ block
                solved = (self._within.weight @ pull[:, :, None])[:, :, 0]
                diagonal += (area * pull * (area * solved - 2 * direction[0] * self._loading)).sum(axis=1)
                slope, curve = -self._exposed(pull), self._exposed(solved @ block)
                rows += (slope**2 + 2 * exposure * curve) * (area * self._own)[:, None]
                rows += 2 * exposure * slope * self._area_slope(direction)[:, None]
        second -= self._own_sandwich(layout.from_diagonal(diagonal))
        g3 = -(rows + exposure**2 * second[:, None]).ravel()
        if variance.shape[0] > 2:
            return g3 + self._within.parameter_terms(variance[2:, 2:])[0], np.zeros(g3.size)
        middle = variance[0, 1] * self._turn + area * variance[1, 1] * self._map.square
        return g3, area * turning - self._own_sandwich(middle)

    def draw_effects(self, normals: Normals) -> np.ndarray:
        innovations = normals(np.full(self._map.size, np.sqrt(self.variance)))
        return self._repeated(self.spread(innovations)) + self._within.draw_effects(normals)
