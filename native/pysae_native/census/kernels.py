"""Compiled loops over the households of a block. Arrays are (n_models or n_populations, n_rows)."""

from __future__ import annotations

import math

import numpy as np

from pysae_native.census.elementary import exp, normal_cdf, power_inverse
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
                total[i] = math.sqrt(variance + (unit * spread[i]) ** 2)


@kernel
def lognormal_terms(
    mean: np.ndarray, sd: np.ndarray, cut: np.ndarray, lines: np.ndarray, shift: np.ndarray, terms: np.ndarray
) -> None:
    """Expected value, poverty, gap and squared gap of y when ln(y + shift) is N(mean, sd²).

    With v = y + shift and cut = ln(line + shift), the truncated moments are
    E[v^k; y < line] = exp(k·mean + k²sd²/2) Φ((cut - mean)/sd - k·sd).
    `terms` is (n_terms, n_models, n_rows), and only the first n_terms of the four are computed.
    """
    for s in range(mean.shape[0]):
        m, spread, c, line, constant = mean[s], sd[s], cut[s], lines[s], shift[s]
        value = terms[0, s]
        for i in range(m.size):
            value[i] = exp(m[i] + 0.5 * spread[i] * spread[i])
        if len(terms) > 1:
            poor = terms[1, s]
            for i in range(m.size):
                poor[i] = normal_cdf((c[i] - m[i]) / spread[i])
        if len(terms) > 2:
            gap = terms[2, s]
            for i in range(m.size):
                first = value[i] * normal_cdf((c[i] - m[i]) / spread[i] - spread[i])
                gap[i] = ((line[i] + constant) * poor[i] - first) / line[i]
        if len(terms) > 3:
            severity = terms[3, s]
            for i in range(m.size):
                second = exp(2.0 * (m[i] + spread[i] ** 2)) * normal_cdf(
                    (c[i] - m[i]) / spread[i] - 2 * spread[i]
                )
                top = (line[i] + constant) / line[i]
                severity[i] = 2.0 * top * gap[i] - top * top * poor[i] + second / line[i] ** 2
        for i in range(m.size):
            value[i] -= constant


@kernel
def normal_terms(
    mean: np.ndarray, sd: np.ndarray, cut: np.ndarray, lines: np.ndarray, terms: np.ndarray
) -> None:
    """As `lognormal_terms` for a normal y, from its partial moments below a = (cut - mean)/sd."""
    for s in range(mean.shape[0]):
        for i in range(mean.shape[1]):
            a, relative = (cut[s, i] - mean[s, i]) / sd[s, i], sd[s, i] / lines[s, i]
            poor, density = normal_cdf(a), 0.3989422804014327 * exp(-0.5 * a * a)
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
