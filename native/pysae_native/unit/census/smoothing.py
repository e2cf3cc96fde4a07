"""Expected incomes and poverty gaps under any increasing transformation, however rough.

A term's expectation is its convolution with a normal density. That is tabulated on a fine grid of means, for
a few standard deviations and poverty lines, and interpolated for the households.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from pysae_native.unit.transformations import Transformation

_STEPS_IN_SD = 128
_REACH = 7  # standard deviations
_MOST_STEPS = 1 << 14
_SD_STEP = 0.02  # in the logarithm
_MOST_LINES = 64


def smoothed_terms(
    transformation: Transformation, mean: np.ndarray, sd: np.ndarray, line: np.ndarray, count: int
) -> np.ndarray:
    """(4, n): of the value, poverty, gap and squared gap, the first `count`, for T(y) ~ N(mean, sd²)."""
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.ndimage import map_coordinates

    found = np.zeros((4, mean.size))
    if not mean.size:
        return found
    low, high = mean.min() - _REACH * sd.max(), mean.max() + _REACH * sd.max()
    size = next_fast_len(int(min((high - low) / sd.min() * _STEPS_IN_SD, _MOST_STEPS)), real=True)
    grid, step = np.linspace(low, high, size, retstep=True)
    sds, sd_at = _nodes(np.log(sd), int(np.log(sd.max() / sd.min()) / _SD_STEP) + 2)
    damping = np.exp(-2 * (np.pi * np.exp(sds)[:, None] * np.fft.rfftfreq(size, step)) ** 2)
    incomes, mean_at = transformation.inverse(grid), (mean - low) / step

    def expected(terms: np.ndarray, line_at: np.ndarray) -> np.ndarray:
        table = irfft(rfft(terms)[:, None] * damping, size)
        if len(table) == 1:
            return map_coordinates(table[0], [sd_at, mean_at], order=1, mode="nearest")
        return map_coordinates(table, [line_at, sd_at, mean_at], order=1, mode="nearest")

    found[0] = expected(incomes[None], mean_at)
    if count > 1:
        found[1] = ndtr((transformation.forward(line) - mean) / sd)
    if count > 2:
        lines, line_at = _nodes(np.log(line), _MOST_LINES)
        gaps = np.maximum(1 - incomes / np.exp(lines)[:, None], 0.0)
        for power in range(1, count - 1):
            found[power + 1] = np.maximum(expected(gaps**power, line_at), 0.0)
    return found


def _nodes(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values if they are few, else an even grid; and each value's position among those."""
    nodes = np.unique(values)
    if nodes.size > most:
        nodes = np.linspace(nodes[0], nodes[-1], most)
    return nodes, np.interp(values, nodes, np.arange(nodes.size))
