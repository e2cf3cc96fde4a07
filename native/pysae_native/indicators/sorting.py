"""An exact sort of many runs of values, in linear time where each run has a smooth distribution.

A run is dealt into as many buckets as it has values, by a rough distribution function, and insertion
puts right what is left. A run on which that would be slow goes to NumPy's sort.
"""

from __future__ import annotations

import numpy as np

from pysae_native.indicators.compiling import kernel

#: Insertion alone sorts a run up to this length.
_SHORT = 24
#: Values of a run that give its centre and spread.
_PROBES = 24
#: Insertion gives up beyond this many moves per value.
_MOST_MOVES = 8


def sort_runs(values: np.ndarray, starts: np.ndarray) -> None:
    """Sort each values[p, starts[g]:starts[g + 1]] in place. NaN comes last."""
    left = np.zeros((len(values), starts.size - 1), dtype=np.bool_)
    longest = int((starts[1:] - starts[:-1]).max())
    scratch = np.empty(longest), np.empty(longest, dtype=np.uint32), np.empty(longest + 1, dtype=np.uint32)
    if _sort_runs(values, values.view(np.int64), starts, *scratch, left):
        for p, g in np.argwhere(left).tolist():
            values[p, starts[g] : starts[g + 1]].sort()


@kernel
def _sort_runs(
    values: np.ndarray,
    bits: np.ndarray,
    starts: np.ndarray,
    dealt: np.ndarray,
    bucket: np.ndarray,
    ends: np.ndarray,
    left: np.ndarray,
) -> bool:
    any_left = False
    for p in range(values.shape[0]):
        for g in range(starts.size - 1):
            run = values[p, starts[g] : starts[g + 1]]
            undefined = 0
            for i in range(run.size):
                undefined += run[i] != run[i]
                dealt[i] = run[i]
            if run.size > _SHORT and not undefined:
                _deal(run, bits[p, starts[g] : starts[g + 1]], bucket, ends, dealt)
            if undefined or not _insert(dealt, run):
                left[p, g] = any_left = True
    return any_left


@kernel
def _deal(run: np.ndarray, bits: np.ndarray, bucket: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Write the run to `out` in nearly increasing order."""
    n, stride = run.size, run.size // _PROBES
    positive = True
    for k in range(_PROBES):
        positive &= run[k * stride] > 0
    # The bits of a positive number grow as its logarithm does, which takes the skew out of incomes.
    for i in range(n):
        out[i] = np.float64(bits[i]) if positive else run[i]
        ends[i] = 0
    centre = spread = 0.0
    for k in range(_PROBES):
        centre += out[k * stride] / _PROBES
    for k in range(_PROBES):
        spread += abs(out[k * stride] - centre) / _PROBES

    # x / sqrt(1 + x²) is close to the normal distribution function if x is in units of 1.8 mean deviations.
    per_unit, half, last = 1 / (1.8 * spread), np.float32(n / 2), np.float32(n * (1 - 1e-6))
    for i in range(n):
        x = np.float32((out[i] - centre) * per_unit)
        position = half + half * x / np.sqrt(np.float32(1) + x * x)
        position = position if position > 0 else np.float32(0)
        bucket[i] = np.int32(position if position < last else last)
    for i in range(n):
        ends[bucket[i]] += 1
    total = 0
    for i in range(n):
        count = ends[i]
        ends[i] = total
        total += count
    for i in range(n):
        place = ends[bucket[i]]
        ends[bucket[i]] = place + 1
        out[place] = run[i]


@kernel
def _insert(source: np.ndarray, out: np.ndarray) -> bool:
    """Insertion sort of the first values of `source` into `out`; if it gives up, `out` has them unsorted.

    The three largest values so far are kept apart, so that the usual short moves need no branch.
    """
    n, moves = out.size, 0
    low = middle = high = written = -np.inf
    for i in range(n + 3):
        value = source[np.uint64(i)] if i < n else np.inf
        least = value if value < low else low
        low = low if low > value else value
        low = low if low < middle else middle
        middle = middle if middle > value else value
        middle = middle if middle < high else high
        high = high if high > value else value
        if i < 3:
            continue
        place = i - 3
        if least < written:
            while place > 0 and out[np.uint64(place - 1)] > least:
                out[np.uint64(place)] = out[np.uint64(place - 1)]
                place -= 1
            moves += i - 3 - place
            if moves > _MOST_MOVES * n:
                for k in range(n):
                    out[k] = source[k]
                return False
        else:
            written = least
        out[np.uint64(place)] = least
    return True
