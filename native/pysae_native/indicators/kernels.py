"""Compiled loops over many populations and groups at once.

`values` is (n_populations, n_rows), and group g holds rows starts[g]:starts[g + 1].
"""

from __future__ import annotations

import math

import numpy as np

from pysae_native.indicators.compiling import kernel, strict_kernel, summing_kernel

#: Columns of `add_sums`: the weighted sums of y, [y < z], the gap, its square, y ln y, ln y and 1.
N_SUMS = 7
N_RANKED = 7
_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9, 0.2, 0.8)


@summing_kernel
def add_sums(
    values: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    line_factor: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    logarithms: bool,
    out: np.ndarray,
) -> None:
    """Add each run's sums to out[population, g] for each g in groups[run].

    Weights and poverty lines are per row; population p has its lines multiplied by line_factor[p].
    """
    for p in range(values.shape[0]):
        y, factor = values[p], line_factor[p]
        for run in range(starts.size - 1):
            first, end = np.uint64(starts[run]), np.uint64(starts[run + 1])
            total = poor = gap = severity = y_log = log = weight = 0.0
            for i in range(first, end):
                line = factor * lines[i]
                shortfall = (line - y[i]) / line if y[i] < line else 0.0
                total += weights[i] * y[i]
                poor += weights[i] if y[i] < line else 0.0
                gap += weights[i] * shortfall
                severity += weights[i] * shortfall * shortfall
                weight += weights[i]
            if logarithms:
                for i in range(first, end):
                    term = weights[i] * math.log(y[i])
                    log += term
                    y_log += term * y[i] if y[i] != 0 else 0.0
            for level in range(groups.shape[1]):
                g = np.uint64(groups[run, level])
                out[p, g, 0] += total
                out[p, g, 1] += poor
                out[p, g, 2] += gap
                out[p, g, 3] += severity
                out[p, g, 4] += y_log
                out[p, g, 5] += log
                out[p, g, 6] += weight


@strict_kernel
def finish_sums(sums: np.ndarray, groups: np.ndarray, kinds: np.ndarray, out: np.ndarray) -> None:
    """out[p, g, j] from sums[p, groups[g]]; kinds[j] is a position in LINEAR + ENTROPY, or -1 for none.

    An indicator that rounding leaves just outside its range is brought back.
    """
    for p in range(sums.shape[0]):
        for j in range(kinds.size):
            kind = kinds[j]
            for g in range(groups.size if kind >= 0 else 0):
                k = np.uint64(groups[g])
                value = sums[p, k, kind] / sums[p, k, 6]
                if kind > 3:
                    mean = sums[p, k, 0] / sums[p, k, 6]
                    value = value / mean - math.log(mean) if kind == 4 else math.log(mean) - value
                    value = value if abs(value) < np.inf else np.nan
                value = 0.0 if kind > 0 and value < 0 else value
                out[p, g, j] = 1.0 if kind == 1 and value > 1 else value


@strict_kernel
def running_weights(weights: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Cumulative weights within each group, with the rounding error carried along (Knuth's two-sum)."""
    for p in range(weights.shape[0]):
        for g in range(starts.size - 1):
            w = weights[p, starts[g] : starts[g + 1]]
            running = out[p, starts[g] : starts[g + 1]]
            total = error = 0.0
            for i in range(w.size):
                new = total + w[i]
                part = new - total
                error += (total - (new - part)) + (w[i] - part)
                total = new
                running[i] = total + error


@strict_kernel
def quantile_positions(running: np.ndarray, starts: np.ndarray, tolerance: float, out: np.ndarray) -> None:
    """Position in its group, from 0, of each step quantile; a half means the midpoint of two values."""
    for p in range(running.shape[0]):
        for g in range(starts.size - 1):
            first, last = starts[g], starts[g + 1] - 1
            for j in range(len(_LEVELS)):
                low, high = first, last
                while low < high:
                    middle = (low + high) // 2
                    if running[p, middle] / running[p, last] >= _LEVELS[j] - tolerance:
                        high = middle
                    else:
                        low = middle + 1
                tied = low < last and running[p, low] / running[p, last] <= _LEVELS[j] + tolerance
                out[p, g, j] = low - first + (0.5 if tied else 0.0)


@summing_kernel
def rank_statistics(
    values: np.ndarray,
    weights: np.ndarray,
    running: np.ndarray,
    positions: np.ndarray,
    starts: np.ndarray,
    share_of_means: bool,
    out: np.ndarray,
) -> None:
    """Fill out[population, group] with the `RANKED` indicators of values sorted within groups.

    `weights`, `running` and `positions` have a row for each population, or one row that serves all.
    """
    for p in range(values.shape[0]):
        q = p if weights.shape[0] > 1 else 0
        y, w, c = values[p], weights[q], running[q]
        for g in range(starts.size - 1):
            first, end = starts[g], starts[g + 1]
            bottom_edge = top_edge = 0.0
            for j in range(len(_LEVELS)):
                position = positions[q, g, j]
                k = first + int(position)
                fraction = position - int(position)
                quantile = y[k] + fraction * (y[k + 1 if k + 1 < end else k] - y[k])
                if j < 5:
                    out[p, g, 2 + j] = quantile
                bottom_edge, top_edge = top_edge, quantile
            total = ranked = bottom = top = bottom_weight = top_weight = 0.0
            for i in range(np.uint64(first), np.uint64(end)):
                amount = w[i] * y[i]
                total += amount
                ranked += amount * (2.0 * c[i] - w[i])
                bottom += amount if y[i] <= bottom_edge else 0.0
                bottom_weight += w[i] if y[i] <= bottom_edge else 0.0
                top += amount if y[i] > top_edge else 0.0
                top_weight += w[i] if y[i] > top_edge else 0.0
            equal = y[first] == y[end - 1] and total != 0
            out[p, g, 0] = 0.0 if equal else ranked / (running[q, end - 1] * total) - 1.0
            share = top / bottom * (bottom_weight / top_weight if share_of_means else 1.0)
            out[p, g, 1] = share if top_weight > 0 and abs(share) < np.inf else np.nan


@kernel
def pick_ranks(ranks: np.ndarray, kinds: np.ndarray, out: np.ndarray) -> None:
    """out[p, g, j] = ranks[p, g, kinds[j]]; kinds[j] is a position in RANKED, or -1 for none."""
    for p in range(ranks.shape[0]):
        for g in range(ranks.shape[1]):
            for j in range(kinds.size):
                if kinds[j] >= 0:
                    out[p, g, j] = ranks[p, g, np.uint64(kinds[j])]


@kernel
def take_columns(values: np.ndarray, order: np.ndarray, mask: np.uint64, out: np.ndarray) -> None:
    """out = values[:, order], on bit patterns, with the row number written into the bits of `mask`."""
    for p in range(values.shape[0]):
        for i in range(order.size):
            out[p, i] = (values[p, order[i]] & ~mask) | (order[i] & mask)


@kernel
def follow_rows(
    keys: np.ndarray,
    mask: np.uint64,
    values: np.ndarray,
    weights: np.ndarray,
    sorted_values: np.ndarray,
    sorted_weights: np.ndarray,
) -> None:
    """Fetch the value and the weight of the row that each key of `take_columns` names."""
    for p in range(keys.shape[0]):
        for i in range(keys.shape[1]):
            row = keys[p, i] & mask
            sorted_values[p, i] = values[p, row]
            sorted_weights[p, i] = weights[row]
