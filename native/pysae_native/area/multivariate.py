"""The multivariate Fay-Herriot model: k variables per area, with correlated effects and sampling errors.

Fay (1987); Datta, Fay and Ghosh (1991).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from pysae_native.area.blocks import Blocks
from pysae_native.area.likelihood import Likelihood, ModelFit, fit_model
from pysae_native.area.patterns import ComponentPattern
from pysae_native.area.search import Maximum, SearchOutcome
from pysae_native.matrices import diagonals, is_positive_definite

_ROUNDS = 12
_STEPS_PER_ROUND = 40
_NEGLIGIBLE_GAIN = 1e-10


def fit_multivariate(
    direct: np.ndarray,
    designs: Sequence[np.ndarray],
    sampling_covariance: np.ndarray,
    *,
    correlated: bool = True,
    restricted: bool = True,
) -> ModelFit:
    """Fit `direct` (areas, k), with a design (areas, p_j) for each variable and a covariance (areas, k, k).

    The rows of the fit run through the variables of each area. Its parameters are the k variances of the
    effects and, if they are `correlated`, their covariances (1, 2), (1, 3), ..., (k - 1, k).
    """
    size = len(designs)
    pairs = [(j, j) for j in range(size)]
    if correlated:
        pairs += [(i, j) for i in range(size) for j in range(i + 1, size)]
    basis = np.zeros((len(pairs), size, size))
    for matrix, pair in zip(basis, pairs, strict=True):
        matrix[pair] = matrix[pair[::-1]] = 1
    pattern = ComponentPattern(basis, tuple(f"area_{i}_{j}" for i, j in pairs), one_unit=False)
    design = np.hstack([np.kron(part, np.eye(size)[:, [j]]) for j, part in enumerate(designs)])
    rule = semidefinite_maximum if correlated else None
    return fit_model(
        direct.ravel(), design, Blocks(sampling_covariance, pattern), restricted=restricted, rule=rule
    )


def effect_covariance(fit: ModelFit) -> tuple[np.ndarray, bool]:
    """The covariance (k, k) of an area's effects, and whether it is singular among those that vary."""
    matrix = cast(Blocks, fit.structure).pattern.matrix(fit.parameters)
    varying = np.flatnonzero(matrix.diagonal() > 0)
    return matrix, varying.size > 1 and not is_positive_definite(matrix[np.ix_(varying, varying)][None])[0]


def semidefinite_maximum(likelihood: Likelihood) -> SearchOutcome:
    """The maximum over all positive semi-definite covariances of the effects.

    Each round climbs in the factors of the matrix. At a singular matrix the factors can hide a way up. The
    score in the entries shows it as a positive eigenvalue, and the next round starts along its eigenvector.
    """
    structure = cast(Blocks, likelihood.structure)
    basis = cast(ComponentPattern, structure.pattern).basis
    counts = basis.sum(axis=(1, 2))
    matrix = np.diag(structure.excess_variance(likelihood.residual))
    noise = diagonals(structure.sampling_covariance).sum(axis=0) / structure.present.sum(axis=0)
    deviation, iterations = np.sqrt(matrix.diagonal() + noise), 0
    for _ in range(_ROUNDS):
        factored = Factored(matrix, deviation)
        found = Maximum(max_iterations=_STEPS_PER_ROUND)(
            likelihood.with_structure(structure.with_pattern(factored))
        )
        matrix, iterations = factored.matrix(found.parameters), iterations + found.iterations
        point = likelihood.at(np.tensordot(basis, matrix) / counts)
        if not found.converged:
            continue
        gradient = np.tensordot(point.score() / counts, basis, 1) * np.outer(deviation, deviation)
        steepest = np.linalg.eigh(gradient)[1][:, -1] * deviation
        direction = np.tensordot(basis, np.outer(steepest, steepest)) / counts
        slope = direction @ point.score()
        length = slope / (direction @ point.information() @ direction)
        if slope <= 0 or slope * length < _NEGLIGIBLE_GAIN:
            return SearchOutcome(point.parameters, True, iterations, point)
        matrix = matrix + length * np.outer(steepest, steepest)
    return SearchOutcome(point.parameters, False, iterations, point)


class Factored:
    """Gamma = L diag(d) L', with L unit triangular in the order of the largest pivots of `start`.

    The parameters are d, then the free entries of L. Their only bounds are d >= 0, so a search can end
    exactly on a singular matrix. Pivots are compared in units of `deviation` (k,).
    """

    one_unit = False

    def __init__(self, start: np.ndarray, deviation: np.ndarray) -> None:
        size = self._size = len(start)
        rest, pivots, triangle = start.copy(), np.zeros(size), np.zeros((size, size))
        order: list[int] = []
        for column in range(size):
            relative = rest.diagonal() / deviation**2
            relative[order] = -np.inf
            order.append(row := int(relative.argmax()))
            if relative[row] > 1e-13:
                pivots[column], triangle[:, column] = rest[row, row], rest[row] / rest[row, row]
                rest -= pivots[column] * np.outer(triangle[:, column], triangle[:, column])
        rows, columns = np.tril_indices(size, -1)
        self._order, self._free = order, (np.array(order)[rows], columns)
        self._start = np.r_[pivots, triangle[self._free]]
        self.names = tuple(f"factor_{j}" for j in range(self._start.size))
        self.lower = np.r_[np.zeros(size), np.full(rows.size, -np.inf)]
        self.upper = np.full(self._start.size, np.inf)

    def _triangle(self, parameters: np.ndarray) -> np.ndarray:
        triangle = np.eye(self._size)[:, self._order]
        triangle[self._free] = parameters[self._size :]
        return triangle

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        triangle = self._triangle(parameters)
        return (triangle * parameters[: self._size]) @ triangle.T

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        factors = self._triangle(parameters).T
        rows, columns = self._free
        half = (
            np.eye(self._size)[rows][:, :, None] * (parameters[columns, None] * factors[columns])[:, None, :]
        )
        return np.concatenate([factors[:, :, None] * factors[:, None, :], half + half.mT])

    def starts(self, excess: np.ndarray) -> np.ndarray:
        return self._start[None]
