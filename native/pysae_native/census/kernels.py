"""Compiled loops over the households of a block. Arrays are (n_models or n_populations, n_rows)."""

from __future__ import annotations

import math

import numpy as np

from pysae_native.census.elementary import bell, exp, normal_cdf, power_inverse, scaled_tail
from pysae_native.indicators.compiling import kernel, summing_kernel

_CHUNK = 1024


@kernel
def linear_predictor(design: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = coefficients (n_models, p) times design (p, n_rows).

    Unlike a BLAS product, each entry is rounded the same way wherever its row stands.
    """
    for first in range(0, design.shape[1], _CHUNK):
        for s in range(coefficients.shape[0]):
            row = out[s, first : first + _CHUNK]
            for i in range(row.size):
                row[i] = 0.0
            for j in range(design.shape[0]):
                column, coefficient = design[j, first : first + _CHUNK], coefficients[s, j]
                for i in range(row.size):
                    row[i] += coefficient * column[i]


@kernel
def compose(
    errors: np.ndarray,
    model: np.ndarray,
    location: np.ndarray,
    unit_sd: np.ndarray,
    scale: np.ndarray,
    effects: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Turn standard errors into x'β + the effect of the row's cell + sd·scale·error, in place.

    Population p uses row model[p] of `location`, `unit_sd` and `scale`; `scale` may have one row for all.
    """
    for p in range(errors.shape[0]):
        sd = unit_sd[model[p]]
        for cell in range(starts.size - 1):
            first, end, effect = starts[cell], starts[cell + 1], effects[p, cell]
            values, centre = errors[p, first:end], location[model[p], first:end]
            spread = scale[min(model[p], scale.shape[0] - 1), first:end]
            for i in range(values.size):
                values[i] = centre[i] + effect + sd * spread[i] * values[i]


@kernel
def invert_log(values: np.ndarray, shift: np.ndarray) -> None:
    """exp(t) - shift, in place."""
    for p in range(values.shape[0]):
        row, constant = values[p], shift[p]
        for i in range(row.size):
            row[i] = exp(row[i]) - constant


@kernel
def invert_power(
    values: np.ndarray, power: np.ndarray, shift: np.ndarray, dual: bool, low: np.ndarray, high: np.ndarray
) -> tuple[int, int]:
    """The inverse Box-Cox or dual map, in place; counts the values below `low` and above `high`.

    The former become -shift, and the latter the inverse at `high`.
    """
    below = above = 0
    for p in range(values.shape[0]):
        row, exponent, constant, bottom, top = values[p], power[p], shift[p], low[p], high[p]
        for i in range(row.size):
            t = row[i]
            below += t <= bottom
            above += t > top
            value = power_inverse(t if t < top else top, exponent, dual)
            row[i] = (value if t > bottom else 0.0) - constant
    return below, above


@kernel
def household_moments(
    mean: np.ndarray,
    unit_sd: np.ndarray,
    scale: np.ndarray,
    effect_mean: np.ndarray,
    effect_variance: np.ndarray,
    starts: np.ndarray,
    sd: np.ndarray,
) -> None:
    """Add each cell's mean effect to x'β, and fill `sd` with the predictive standard deviations."""
    for s in range(mean.shape[0]):
        for cell in range(starts.size - 1):
            first, end = starts[cell], starts[cell + 1]
            centre, total = mean[s, first:end], sd[s, first:end]
            spread = scale[min(s, scale.shape[0] - 1), first:end]
            effect, variance, unit = effect_mean[s, cell], effect_variance[s, cell], unit_sd[s]
            for i in range(centre.size):
                centre[i] += effect
                total[i] = math.sqrt(variance + unit * unit * spread[i] * spread[i])


@kernel
def lognormal_terms(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    shift: np.ndarray,
    value: np.ndarray,
    poor: np.ndarray,
    gap: np.ndarray,
) -> None:
    """Expected value, poverty and gap of y when v = y + shift has a logarithm that is N(mean, sd²).

    With cut = ln(line + shift) and a = (cut - mean)/sd, the truncated moments are
    E[v^k; y < line] = exp(k·mean + k²sd²/2) Φ(a - k·sd). Their normal tails all have the
    factor (line + shift)^k exp(-a²/2).
    """
    for s in range(mean.shape[0]):
        constant = shift[s]
        for i in range(mean.shape[1]):
            spread, top = sd[s, i], lines[s, i] + constant
            a = (cut[s, i] - mean[s, i]) / spread
            whole, density = exp(mean[s, i] + 0.5 * spread * spread), bell(a)
            tail, first_tail = density * scaled_tail(a), top * density * scaled_tail(a - spread)
            share = tail if a < 0 else 1.0 - tail
            first = first_tail if a < spread else whole - first_tail
            value[s, i] = whole - constant
            poor[s, i] = share
            gap[s, i] = (top * share - first) / lines[s, i]


@kernel
def lognormal_severity(
    mean: np.ndarray,
    sd: np.ndarray,
    cut: np.ndarray,
    lines: np.ndarray,
    shift: np.ndarray,
    poor: np.ndarray,
    gap: np.ndarray,
    severity: np.ndarray,
) -> None:
    """The expected squared gap, from the results of `lognormal_terms` and the second truncated moment."""
    for s in range(mean.shape[0]):
        constant = shift[s]
        for i in range(mean.shape[1]):
            spread, per_line = sd[s, i], 1.0 / lines[s, i]
            a, top = (cut[s, i] - mean[s, i]) / spread, 1.0 + constant * per_line
            whole = exp(mean[s, i] + spread * spread) * per_line
            tail = top * top * bell(a) * scaled_tail(a - 2.0 * spread)
            second = tail if a < 2.0 * spread else whole * whole - tail
            severity[s, i] = top * (2.0 * gap[s, i] - top * poor[s, i]) + second


@kernel
def normal_terms(
    mean: np.ndarray, sd: np.ndarray, cut: np.ndarray, lines: np.ndarray, terms: np.ndarray
) -> None:
    """All four terms (4, n_models, n_rows) of a normal y, from its moments below a = (cut - mean)/sd."""
    for s in range(mean.shape[0]):
        for i in range(mean.shape[1]):
            a, relative = (cut[s, i] - mean[s, i]) / sd[s, i], sd[s, i] / lines[s, i]
            poor, density = normal_cdf(a), 0.3989422804014327 * bell(a)
            terms[0, s, i] = mean[s, i]
            terms[1, s, i] = poor
            terms[2, s, i] = relative * (a * poor + density)
            terms[3, s, i] = relative * relative * ((a * a + 1.0) * poor + a * density)


@summing_kernel
def add_terms(
    terms: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
) -> None:
    """Add the weighted sum of each term over each cell to out[model, g, term], for g in groups[cell]."""
    for k in range(terms.shape[0]):
        for s in range(terms.shape[1]):
            for cell in range(starts.size - 1):
                values, w = (
                    terms[k, s, starts[cell] : starts[cell + 1]],
                    weights[starts[cell] : starts[cell + 1]],
                )
                total = 0.0
                for i in range(values.size):
                    total += w[i] * values[i]
                for level in range(groups.shape[1]):
                    out[s, groups[cell, level], k] += total
