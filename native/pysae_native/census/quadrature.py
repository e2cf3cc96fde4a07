"""Expected income and poverty under the Box-Cox and dual transformations.

Each expectation is an integral over the household's normal error. It is cut at the poverty line, at
the ends of the transformation's range and at the dual map's bend, and each piece gets a
Gauss-Legendre rule whose nodes crowd towards both ends. Where many households of a cell share
their variance and poverty line, the integrals are taken on a grid of means and interpolated.
The error is below 1e-6, relative for the mean and absolute for the poverty indicators.
"""

from __future__ import annotations

import numpy as np

from pysae_native.census.elementary import exp, normal_cdf, power_inverse
from pysae_native.indicators.compiling import kernel, summing_kernel

_REACH = 7.5  # standard deviations; the mass beyond is 3e-14
_GRID_STEPS = 12  # per standard deviation

_u, _w = np.polynomial.legendre.leggauss(48)
_NODES = (1 + (3 * _u - _u**3) / 2) / 2
_WEIGHTS = _w * 0.75 * (1 - _u**2) / np.sqrt(2 * np.pi)


def power_terms(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    starts: np.ndarray,
    shape: tuple[float, float, bool, float, float],
    terms: np.ndarray,
) -> None:
    """Fill terms (4, n_rows) with the expected value, poverty, gap and squared gap, for one model.

    `cut` is the transformed poverty line, and `shape` is (power, shift, dual, low, high): t at or
    below `low` gives -shift, and t above `high` counts as `high`.
    """
    firsts, sizes = starts[:-1], np.diff(starts)

    def span(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smallest = np.minimum.reduceat(values, firsts)
        return smallest, np.maximum.reduceat(values, firsts) - smallest

    lowest, width = span(mean)
    step = sd[firsts] / _GRID_STEPS
    points = np.minimum(width / step, sizes).astype(np.int64) + 7
    gridded = (span(sd)[1] == 0) & (span(lines)[1] == 0) & (points < sizes)

    for cell in np.flatnonzero(gridded):
        rows = slice(starts[cell], starts[cell + 1])
        grid = lowest[cell] + step[cell] * np.arange(-2, points[cell] - 2)
        common = (np.full(grid.size, values[rows.start]) for values in (sd, cut, lines))
        _interpolate(
            _integrals(grid, *common, shape), (mean[rows] - lowest[cell]) / step[cell], terms, rows.start
        )
    if not gridded.all():
        rest = np.flatnonzero(np.repeat(~gridded, sizes))
        terms[:, rest] = _integrals(mean[rest], sd[rest], cut[rest], lines[rest], shape)


def _integrals(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    shape: tuple[float, float, bool, float, float],
) -> np.ndarray:
    out = np.empty((4, mean.size))
    _integrate(mean, sd, cut, lines, *shape, out)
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
        values[k] = power_inverse(mean + sd * x, power, dual)
        mass[k] = (end - start) * _WEIGHTS[k] * exp(-0.5 * x * x)


@kernel
def _integrate(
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
    ceiling = power_inverse(high, power, dual) if high < np.inf else 0.0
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
def _interpolate(table: np.ndarray, position: np.ndarray, terms: np.ndarray, offset: int) -> None:
    """Lagrange interpolation through six neighbours; position 0 is the table's third point."""
    for i in range(position.size):
        k = int(position[i])
        x = position[i] - k
        a, b, c, d, e, f = x + 2, x + 1, x, x - 1, x - 2, x - 3
        left, middle, right = a * b, c * d, e * f
        for j in range(4):
            terms[j, offset + i] = (
                middle * right * (a * table[j, k + 1] * (1 / 24) - b * table[j, k] * (1 / 120))
                + left * right * (c * table[j, k + 3] - d * table[j, k + 2]) * (1 / 12)
                + left * middle * (e * table[j, k + 5] * (1 / 120) - f * table[j, k + 4] * (1 / 24))
            )
