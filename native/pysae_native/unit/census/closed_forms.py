"""Expected income and poverty of households whose income, or its logarithm, is normal.

The *terms* (4, n_rows) of a household are its expected value, poverty, gap and squared gap.
"""

from __future__ import annotations

import math

import numpy as np

from pysae_native.census.elementary import bell, exp, log, normal_cdf, scaled_tail
from pysae_native.census.kernels import CHUNK, linear_chunk
from pysae_native.indicators.compiling import kernel, scalar, summing_kernel


def scratch_for(starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The working arrays of `add_closed_forms`."""
    return np.empty((3, CHUNK)), np.empty((4, CHUNK)), np.empty_like(starts)


@kernel
def add_closed_forms(
    design: np.ndarray,
    scale: np.ndarray,
    lines: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    models: tuple[np.ndarray, ...],
    logarithmic: bool,
    n_terms: int,
    scratch: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """Add the first weighted terms of each cell to out[model, g], for g in groups[cell].

    `models` holds, for each, the coefficients, the mean and variance of each cell's effect, the unit
    standard deviation, the factor on the poverty lines and the shift. `scale` may have one row for all.
    """
    coefficients, effect, variance, unit_sd, line_factor, shift = models
    work, terms, local = scratch
    low = end = 0
    while end < weights.size:
        first = end
        while starts[low + 1] <= first:
            low += 1
        # A cell is cut at the same rows wherever it stands, so that its sums are rounded the same way.
        high = low + 1
        while high < starts.size - 1 and starts[high + 1] <= first + CHUNK:
            high += 1
        end = starts[high] if starts[high] < first + CHUNK else first + CHUNK
        edges = local[: high - low + 1]
        for k in range(edges.size):
            edges[k] = starts[low + k] - first
        edges[0], edges[-1] = 0, end - first
        mean, sd, line = work[0, : end - first], work[1, : end - first], work[2, : end - first]
        own_lines = lines[first:end]
        for s in range(coefficients.shape[0]):
            linear_chunk(design, coefficients[s], first, mean)
            spread = scale[s if scale.shape[0] > 1 else 0, first:end]
            add_effects(mean, unit_sd[s], spread, effect[s, low:high], variance[s, low:high], edges, sd)
            for i in range(line.size):
                line[i] = line_factor[s] * own_lines[i]
            if logarithmic:
                lognormal_terms(mean, sd, line, shift[s], n_terms > 3, terms)
            else:
                normal_terms(mean, sd, line, shift[s], terms)
            add_terms(terms[:n_terms], weights[first:end], edges, groups[low:high], out[s])


@kernel
def add_effects(
    mean: np.ndarray,
    unit_sd: float,
    scale: np.ndarray,
    effect_mean: np.ndarray,
    effect_variance: np.ndarray,
    starts: np.ndarray,
    sd: np.ndarray,
) -> None:
    """Add each cell's mean effect to x'β, and fill `sd` with the predictive standard deviations."""
    for cell in range(starts.size - 1):
        effect, variance = effect_mean[cell], effect_variance[cell]
        for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            mean[i] += effect
            sd[i] = math.sqrt(variance + unit_sd * unit_sd * scale[i] * scale[i])


@kernel
def lognormal_terms(
    mean: np.ndarray, sd: np.ndarray, lines: np.ndarray, shift: float, severity: bool, terms: np.ndarray
) -> None:
    """The terms of y when v = y + shift has a logarithm that is N(mean, sd²); the last only if asked.

    With a = (ln(line + shift) - mean)/sd, the truncated moments are
    E[v^k; y < line] = exp(k·mean + k²sd²/2) Φ(a - k·sd). Their normal tails all have the
    factor (line + shift)^k exp(-a²/2).
    """
    value, poor, gap, distance = terms[0], terms[1], terms[2], terms[3]
    alike = 0
    for i in range(lines.size):
        alike += lines[i] == lines[0]
    if alike == lines.size:
        cut = _cut(lines[0] + shift)
        for i in range(mean.size):
            distance[i] = (cut - mean[i]) / sd[i]
    else:
        for i in range(mean.size):
            distance[i] = (_cut(lines[i] + shift) - mean[i]) / sd[i]
    # Short loops keep their constants in registers.
    for i in range(mean.size):
        value[i] = exp(mean[i] + 0.5 * sd[i] * sd[i])
        poor[i] = bell(distance[i])
    for i in range(mean.size):
        a, top = distance[i], lines[i] + shift
        tail, first_tail = poor[i] * scaled_tail(a), top * poor[i] * scaled_tail(a - sd[i])
        share = tail if a < 0 else 1.0 - tail
        first = first_tail if a < sd[i] else value[i] - first_tail
        value[i] -= shift
        poor[i] = share
        gap[i] = (top * share - first) / lines[i]
    for i in range(mean.size if severity else 0):
        a, per_line = distance[i], 1.0 / lines[i]
        top, whole = 1.0 + shift * per_line, exp(mean[i] + sd[i] * sd[i]) * per_line
        tail = top * top * bell(a) * scaled_tail(a - 2.0 * sd[i])
        second = tail if a < 2.0 * sd[i] else whole * whole - tail
        distance[i] = top * (2.0 * gap[i] - top * poor[i]) + second


@scalar
def _cut(top: float) -> float:
    """ln(line + shift). No income is below a line that is itself below the model's range."""
    return log(top) if top > 0 else -np.inf


@kernel
def normal_terms(
    mean: np.ndarray, sd: np.ndarray, lines: np.ndarray, shift: float, terms: np.ndarray
) -> None:
    """The terms of y when y + shift is N(mean, sd²), from its moments below a = (line + shift - mean)/sd."""
    for i in range(mean.size):
        a, relative = (lines[i] + shift - mean[i]) / sd[i], sd[i] / lines[i]
        poor, density = normal_cdf(a), 0.3989422804014327 * bell(a)
        terms[0, i] = mean[i] - shift
        terms[1, i] = poor
        terms[2, i] = relative * (a * poor + density)
        terms[3, i] = relative * relative * ((a * a + 1.0) * poor + a * density)


@summing_kernel
def add_terms(
    terms: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
) -> None:
    """Add the weighted sum of each term over each cell to out[g, term], for g in groups[cell]."""
    for cell in range(starts.size - 1):
        for k in range(terms.shape[0]):
            total = 0.0
            for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                total += weights[i] * terms[k, i]
            for level in range(groups.shape[1]):
                out[groups[cell, level], k] += total
