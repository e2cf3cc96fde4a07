"""Expected terms under a power transformation, from one table for each model.

Where households share their poverty line and their error variance, their terms depend only on the mean and
the standard deviation of the predictive distribution. The integrals of `quadrature` are then taken once, on
even steps of the mean and on Chebyshev nodes of the deviation, and interpolated with an error below 1e-8.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pysae_native.census.kernels import CHUNK, linear_chunk
from pysae_native.indicators.compiling import kernel, summing_kernel
from pysae_native.unit.census.quadrature import GRID_STEPS, Shape, integrals, integrate

_MOST_POINTS, _MOST_DEVIATIONS = 2048, 20


@dataclass(frozen=True, eq=False)
class TermTable:
    """`terms` is (n_deviations, 4, n_points); point k has the mean `lowest` + k·`step`."""

    terms: np.ndarray
    deviations: np.ndarray
    lowest: float
    step: float
    line: float
    cut: float  # the line on the model's scale
    shape: Shape

    @classmethod
    def of(
        cls, means: np.ndarray, deviations: tuple[float, float], line: float, cut: float, shape: Shape
    ) -> TermTable | None:
        """The table for these ranges; None if they are so wide that it would save no work."""
        least, most = deviations[0], max(deviations[1], 1.001 * deviations[0])
        step, centre, radius = least / GRID_STEPS, (most + least) / 2, (most - least) / 2
        lowest, n_points = means[0] - 2 * least, (means[1] - means[0] + 4 * least) / step
        # Each further node divides the error by about 1.4·centre/radius.
        count = math.ceil(23 / math.log(1.4 * centre / radius)) if radius > 0 else math.inf
        if not (n_points <= _MOST_POINTS and count <= _MOST_DEVIATIONS):
            return None
        nodes = centre + radius * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        mean, sd = (grid.ravel() for grid in np.meshgrid(lowest + step * np.arange(int(n_points)), nodes))
        terms = integrals(mean, sd, np.full(mean.size, cut), np.full(mean.size, line), shape)
        terms = np.ascontiguousarray(terms.reshape(4, nodes.size, -1).swapaxes(0, 1))
        return cls(terms, nodes, float(lowest), float(step), float(line), float(cut), shape)

    def add(
        self,
        design: np.ndarray,
        coefficients: np.ndarray,
        effect: np.ndarray,
        sd: np.ndarray,
        weights: np.ndarray,
        starts: np.ndarray,
        groups: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Add each cell's weighted terms to out[g], for g in groups[cell]. `effect` and `sd` are by cell."""
        table = self.terms, self.deviations, self.lowest, self.step, self.line, self.cut
        _add_cells(design, coefficients, effect, sd, weights, starts, groups, *table, self.shape, out)


@kernel
def _add_cells(
    design: np.ndarray,
    coefficients: np.ndarray,
    effect: np.ndarray,
    sd: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
    deviations: np.ndarray,
    lowest: float,
    step: float,
    line: float,
    cut: float,
    shape: Shape,
    out: np.ndarray,
) -> None:
    n_points, blended_for = terms.shape[2], -1.0
    blended, mass = np.empty((4, n_points)), np.zeros(n_points)
    location, lone, lone_terms, total = np.empty(CHUNK), np.empty((4, 1)), np.empty((4, 1)), np.empty(4)
    for cell in range(starts.size - 1):
        if sd[cell] != blended_for:
            blended_for = sd[cell]
            _blend(terms, deviations, blended_for, blended)
        low, high, origin = n_points, 0, lowest - effect[cell]
        total[:] = 0.0
        for first in range(starts[cell], starts[cell + 1], CHUNK):
            end = min(first + CHUNK, starts[cell + 1])
            own, own_weights = location[: end - first], weights[first:end]
            linear_chunk(design, coefficients, first, own)
            low, high, strays = _spread(own, own_weights, origin, 1 / step, mass, low, high)
            # A household beyond the table gets integrals of its own.
            for i in range(strays):
                row = int(own[i])
                linear_chunk(design, coefficients, first + row, lone[0])
                lone[0, 0], lone[1, 0], lone[2, 0], lone[3, 0] = (
                    lone[0, 0] + effect[cell],
                    sd[cell],
                    cut,
                    line,
                )
                integrate(lone[0], lone[1], lone[2], lone[3], *shape, lone_terms)
                for j in range(4):
                    total[j] += own_weights[row] * lone_terms[j, 0]
        _collect(mass, blended, low, high, total)
        for level in range(groups.shape[1]):
            for j in range(4):
                out[groups[cell, level], j] += total[j]


@kernel
def _spread(
    location: np.ndarray,
    weights: np.ndarray,
    origin: float,
    per_step: float,
    mass: np.ndarray,
    low: int,
    high: int,
) -> tuple[int, int, int]:
    """Spread each weight over its six nearest points, with the factors of Lagrange's interpolation.

    Returns the range of points with mass, and the number of rows beyond the table. Those rows' positions
    replace the first entries of `location`.
    """
    strays = 0
    for i in range(location.size):
        position = (location[i] - origin) * per_step
        if not (position >= 2 and position < mass.size - 3):
            location[np.uint64(strays)] = i
            strays += 1
            continue
        k = int(position)
        low, high, x = min(low, k - 2), max(high, k + 4), position - k
        a, b, c, d, e, f = x + 2, x + 1, x, x - 1, x - 2, x - 3
        left, middle, right = a * b, c * d * weights[i] * (1 / 120), e * f
        lower, inner, upper = middle * right, left * right * weights[i] * (1 / 12), left * middle
        mass[np.uint64(k - 2)] -= lower * b
        mass[np.uint64(k - 1)] += lower * (5 * a)
        mass[np.uint64(k)] -= inner * d
        mass[np.uint64(k + 1)] += inner * c
        mass[np.uint64(k + 2)] -= upper * (5 * f)
        mass[np.uint64(k + 3)] += upper * e
    return low, high, strays


@kernel
def _blend(terms: np.ndarray, deviations: np.ndarray, sd: float, out: np.ndarray) -> None:
    """The table at one standard deviation, by Lagrange's formula."""
    out[:] = 0.0
    for node in range(deviations.size):
        factor = 1.0
        for other in range(deviations.size):
            if other != node:
                factor *= (sd - deviations[other]) / (deviations[node] - deviations[other])
        for j in range(4):
            for k in range(out.shape[1]):
                out[j, k] += factor * terms[node, j, k]


@summing_kernel
def _collect(mass: np.ndarray, blended: np.ndarray, low: int, high: int, total: np.ndarray) -> None:
    """Add the terms of the points from `low` to `high`, and clear their mass."""
    value = poor = gap = severity = 0.0
    for k in range(np.uint64(low), np.uint64(high)):
        value += mass[k] * blended[0, k]
        poor += mass[k] * blended[1, k]
        gap += mass[k] * blended[2, k]
        severity += mass[k] * blended[3, k]
        mass[k] = 0.0
    total[0] += value
    total[1] += poor
    total[2] += gap
    total[3] += severity
