"""Compiled loops over the households of a block. Arrays are (n_models or n_populations, n_rows)."""

from __future__ import annotations

import numpy as np

from pysae_native.census.elementary import arsinh, exp, log_one_plus
from pysae_native.indicators.compiling import kernel

#: Rows that a loop takes through all its steps at a time, so that they stay in the nearest cache.
CHUNK = 256


@kernel
def linear_predictor(design: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = coefficients (n_models, p) times design (p, n_rows).

    Unlike a BLAS product, each entry is rounded the same way wherever its row stands.
    """
    for first in range(0, design.shape[1], CHUNK):
        for s in range(coefficients.shape[0]):
            linear_chunk(design, coefficients[s], first, out[s, first : first + CHUNK])


@kernel
def linear_chunk(design: np.ndarray, coefficients: np.ndarray, first: int, out: np.ndarray) -> None:
    """x'β of the rows from `first` on."""
    end = first + out.size
    for i in range(out.size):
        out[i] = 0.0
    for j in range(design.shape[0]):
        column, coefficient = design[j, first:end], coefficients[j]
        for i in range(out.size):
            out[i] += coefficient * column[i]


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

    Population p uses row model[p] of `location`, `unit_sd` and `scale`; a lone row serves all.
    """
    for p in range(errors.shape[0]):
        values, sd = errors[p], unit_sd[model[p]]
        centre = location[model[p] if location.shape[0] > 1 else 0]
        spread = scale[model[p] if scale.shape[0] > 1 else 0]
        for cell in range(starts.size - 1):
            effect = effects[p, cell]
            for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                values[i] = centre[i] + effect + sd * spread[i] * values[i]


@kernel
def invert_log(values: np.ndarray, shift: np.ndarray) -> None:
    """exp(t) - shift, in place."""
    for p in range(values.shape[0]):
        row, constant = values[p], shift[p]
        for i in range(row.size):
            row[i] = exp(row[i]) - constant


@kernel
def power_inverse(values: np.ndarray, power: float, dual: bool, shift: float) -> None:
    """Replace each t by v - shift, where T(v) = t under Box-Cox or dual. At -inf, Box-Cox gives v = 0."""
    # Short loops keep their constants in registers.
    if dual:
        for i in range(values.size):
            values[i] = arsinh(power * values[i]) * (1.0 / power)
    else:
        for i in range(values.size):
            logarithm = log_one_plus(power * values[i]) * (1.0 / power)
            values[i] = logarithm if values[i] > -np.inf else -np.inf
    for i in range(values.size):
        values[i] = (exp(values[i]) if values[i] > -np.inf else 0.0) - shift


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
            below += row[i] <= bottom
            above += row[i] > top
            row[i] = (row[i] if row[i] < top else top) if row[i] > bottom else -np.inf
        power_inverse(row, exponent, dual, constant)
    return below, above


@kernel
def add_at(values: np.ndarray, model: np.ndarray, groups: np.ndarray, totals: np.ndarray) -> None:
    """Add values[p, g] to totals[model[p], groups[g]]."""
    for p in range(model.size):
        for g in range(groups.size):
            for j in range(values.shape[2]):
                totals[np.uint64(model[p]), np.uint64(groups[g]), j] += values[p, g, j]
