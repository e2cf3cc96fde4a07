"""Expected income and poverty under the Box-Cox and dual transformations.

Each expectation is an integral over the household's normal error. It is cut at the poverty line, at
the ends of the transformation's range and at the dual map's bend, and each piece gets a
Gauss-Legendre rule whose nodes crowd towards both ends. Where many households share
their variance and poverty line, the integrals are taken on a grid of means and interpolated.
The error is below 1e-6, relative for the mean and absolute for the poverty indicators.
"""

from __future__ import annotations

import numpy as np

from pysae_native.census.elementary import exp, normal_cdf
from pysae_native.census.kernels import power_inverse
from pysae_native.indicators.compiling import kernel, summing_kernel

_REACH = 7.5  # standard deviations; the mass beyond is 3e-14
GRID_STEPS = 12  # per standard deviation

#: A transformation as (power, shift, dual, low, high): t at or below `low` gives -shift, and t above `high`
#: counts as `high`.
Shape = tuple[float, float, bool, float, float]

_u, _w = np.polynomial.legendre.leggauss(48)
_NODES = (1 + (3 * _u - _u**3) / 2) / 2
_WEIGHTS = _w * 0.75 * (1 - _u**2) / np.sqrt(2 * np.pi)


def power_terms(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    starts: np.ndarray,
    shape: Shape,
    terms: np.ndarray,
) -> None:
    """Fill terms (4, n_rows) with the expected value, poverty, gap and squared gap, for one model.

    `cut` is the transformed poverty line.
    """
    sizes = np.diff(starts)
    firsts, sizes = starts[:-1][sizes > 0], sizes[sizes > 0]

    # Cells with one and the same variance and poverty line are of one kind, and share a grid.
    mixed = np.add.reduceat(
        (sd != np.repeat(sd[firsts], sizes)) | (lines != np.repeat(lines[firsts], sizes)), firsts
    )
    _, example, kind = np.unique(
        np.where(mixed, -1, sd[firsts] + 1j * lines[firsts]), return_index=True, return_inverse=True
    )
    row = firsts[example]
    step = sd[row] / GRID_STEPS
    lowest, highest = np.full(row.size, np.inf), np.full(row.size, -np.inf)
    np.minimum.at(lowest, kind, np.minimum.reduceat(mean, firsts))
    np.maximum.at(highest, kind, np.maximum.reduceat(mean, firsts))
    households = np.bincount(kind, sizes)
    points = np.minimum((highest - lowest) / step, households).astype(np.int64) + 7
    points[(points >= households) | (mixed[example] > 0)] = 0

    offset, of_point = np.cumsum(points) - points, np.repeat(np.arange(row.size), points)
    grid = lowest[of_point] + step[of_point] * (np.arange(of_point.size) - offset[of_point] - 2)
    table = integrals(grid, sd[row[of_point]], cut[row[of_point]], lines[row[of_point]], shape)
    gridded = points[kind] > 0
    own = kind[gridded]
    _interpolate(table, mean, firsts[gridded], sizes[gridded], offset[own], lowest[own], step[own], terms)
    if not gridded.all():
        rest = np.flatnonzero(np.repeat(~gridded, sizes))
        terms[:, rest] = integrals(mean[rest], sd[rest], cut[rest], lines[rest], shape)


def integrals(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    shape: Shape,
) -> np.ndarray:
    """The terms (4, n) of households with these predictive distributions."""
    out = np.empty((4, mean.size))
    integrate(mean, sd, cut, lines, *shape, out)
    return out


@kernel
def _at_nodes(
    mean: float,
    sd: float,
    start: float,
    end: float,
    power: float,
    dual: bool,
    values: np.ndarray,
    mass: np.ndarray,
) -> None:
    for k in range(values.size):
        x = start + (end - start) * _NODES[k]
        values[k] = mean + sd * x
        mass[k] = (end - start) * _WEIGHTS[k] * exp(-0.5 * x * x)
    power_inverse(values, power, dual, 0.0)


@kernel
def integrate(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    power: float,
    shift: float,
    dual: bool,
    low: float,
    high: float,
    out: np.ndarray,
) -> None:
    values, mass = np.empty(_NODES.size), np.empty(_NODES.size)
    values[0] = high
    power_inverse(values[:1], power, dual, 0.0)
    ceiling = values[0] if high < np.inf else 0.0
    for i in range(mean.size):
        m, s, line = mean[i], sd[i], lines[i]
        floor_at, ceiling_at, line_at = (low - m) / s, (high - m) / s, (cut[i] - m) / s
        # Income weights the upper tail: under a logarithm it moves the mass up by s.
        start, end = max(floor_at, -_REACH), min(ceiling_at, _REACH + min(s / max(1.0, power * m), 6.0))
        bend = -m / s if dual else line_at
        at_floor, at_ceiling = normal_cdf(floor_at), normal_cdf(-ceiling_at)
        deepest, shallowest = (line + shift) / line, max((line + shift - ceiling) / line, 0.0)
        value = at_ceiling * ceiling
        gap = at_floor * deepest + at_ceiling * shallowest
        severity = at_floor * deepest**2 + at_ceiling * shallowest**2
        for limit in (min(line_at, bend), max(line_at, bend), end):
            stop = min(limit, end)
            if stop > start:
                _at_nodes(m, s, start, stop, power, dual, values, mass)
                value, gap, severity = _add_nodes(values, mass, line, shift, value, gap, severity)
                start = stop
        out[0, i] = value - shift
        out[1, i] = 1.0 if line_at > ceiling_at else normal_cdf(line_at)
        out[2, i] = gap
        out[3, i] = severity


@summing_kernel
def _add_nodes(
    values: np.ndarray, mass: np.ndarray, line: float, shift: float, value: float, gap: float, severity: float
) -> tuple[float, float, float]:
    for k in range(values.size):
        shortfall = (line + shift - values[k]) / line if values[k] < line + shift else 0.0
        value += mass[k] * values[k]
        gap += mass[k] * shortfall
        severity += mass[k] * shortfall * shortfall
    return value, gap, severity


@kernel
def _interpolate(
    table: np.ndarray,
    mean: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    offset: np.ndarray,
    lowest: np.ndarray,
    step: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Lagrange interpolation through six neighbours. A cell's `lowest` is two points after its `offset`."""
    for cell in range(firsts.size):
        for i in range(firsts[cell], firsts[cell] + sizes[cell]):
            position = (mean[i] - lowest[cell]) / step[cell]
            x, k = position - int(position), offset[cell] + int(position)
            a, b, c, d, e, f = x + 2, x + 1, x, x - 1, x - 2, x - 3
            left, middle, right = a * b, c * d, e * f
            for j in range(4):
                terms[j, i] = (
                    middle * right * (a * table[j, k + 1] * (1 / 24) - b * table[j, k] * (1 / 120))
                    + left * right * (c * table[j, k + 3] - d * table[j, k + 2]) * (1 / 12)
                    + left * middle * (e * table[j, k + 5] * (1 / 120) - f * table[j, k + 4] * (1 / 24))
                )
