"""The compiled loop that draws households' incomes under the flexible model."""

from __future__ import annotations

import numpy as np

from pysae_native.census.elementary import exp
from pysae_native.census.kernels import CHUNK
from pysae_native.census.streams import mix
from pysae_native.indicators.compiling import kernel, scalar

# Errors are read off a table of quantiles. Its first and last cell each have a finer table of their own.
_CELLS, _TAIL_CELLS = 1024, 128
_TAIL = np.maximum(np.arange(_TAIL_CELLS + 1), 0.2) / (_CELLS * _TAIL_CELLS)
ERROR_CHANCES = np.concatenate([np.arange(_CELLS + 1) / _CELLS, _TAIL, 1 - _TAIL[::-1]])

_mix = scalar(mix)


@kernel
def _combine(terms: np.ndarray, coefficients: np.ndarray, first: int, out: np.ndarray) -> None:
    """The linear predictor of the rows from `first` on. Four terms at a time save most of the stores."""
    out[:] = 0
    end, whole = first + out.size, terms.shape[0] // 4 * 4
    for j in range(0, whole, 4):
        a, b, c, d = (
            terms[j, first:end],
            terms[j + 1, first:end],
            terms[j + 2, first:end],
            terms[j + 3, first:end],
        )
        ka, kb, kc, kd = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        for i in range(out.size):
            out[i] += (ka * a[i] + kb * b[i]) + (kc * c[i] + kd * d[i])
    for j in range(whole, terms.shape[0]):
        term, coefficient = terms[j, first:end], coefficients[j]
        for i in range(out.size):
            out[i] += coefficient * term[i]


@kernel
def draw_incomes(
    location: tuple[np.ndarray, np.ndarray],
    spread: tuple[np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    effects: np.ndarray,
    errors: tuple[np.ndarray, np.ndarray, np.ndarray],
    scale: tuple[np.ndarray, float, float],
    values: np.ndarray,
) -> int:
    """Add location and residual to `values` (n_populations, n_rows), and turn the sums into incomes.

    `location` and `spread` are terms (k, n_rows) and coefficients (n_populations, k). `rows` are each
    household's index, cell and random key. `effects` (n_populations, n_cells, 3) add to the location, its
    slope on the index, and the log spread. `errors` are each population's stream, its quantiles at
    `ERROR_CHANCES`, and the ends of its residuals. `scale` is a table of incomes and the locations of its
    ends. Returns the number of values that were held at the upper end.
    """
    (streams, quantiles, reach), (incomes, low, high) = errors, scale
    steps, above = incomes.size - 1, 0
    per_unit = steps / (high - low)
    linear, drawn, sizes = np.empty((2, CHUNK), dtype=np.float32), np.empty(CHUNK), np.empty(CHUNK)
    for first in range(0, values.shape[1], CHUNK):
        end = min(first + CHUNK, values.shape[1])
        index, cell, keys = rows[0][first:end], rows[1][first:end], rows[2][first:end]
        centre, logs = linear[0, : end - first], linear[1, : end - first]
        for p in range(values.shape[0]):
            out, own, table, stream = values[p, first:end], effects[p], quantiles[p], streams[p]
            _combine(location[0], location[1][p], first, centre)
            _combine(spread[0], spread[1][p], first, logs)
            for i in range(out.size):
                out[i] += centre[i] + own[cell[i], 0] + own[cell[i], 1] * index[i]
                sizes[i] = logs[i] + own[cell[i], 2]
                bits = _mix(stream ^ keys[i])
                at = bits & np.uint64(_CELLS - 1)
                if at == 0 or at == _CELLS - 1:
                    start = _CELLS + 1 if at == 0 else _CELLS + _TAIL_CELLS + 2
                    at = np.uint64(start) + (bits >> np.uint64(16) & np.uint64(_TAIL_CELLS - 1))
                share = np.int64(bits >> np.uint64(32)) * 2.0**-32
                drawn[i] = table[at] + share * (table[at + np.uint64(1)] - table[at])
            least, most = reach[p, 0], reach[p, 1]
            for i in range(out.size):
                residual = exp(sizes[i]) * drawn[i]
                residual = residual if residual > least else least
                place = (out[i] + (residual if residual < most else most) - low) * per_unit
                above += place > steps
                place = place if place > 0 else 0.0
                out[i] = place if place < steps - 1e-6 else steps - 1e-6
            for i in range(out.size):
                step = np.uint32(out[i])
                out[i] = incomes[step] + (out[i] - step) * (incomes[step + np.uint32(1)] - incomes[step])
    return above
