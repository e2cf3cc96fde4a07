"""Estimates, MSEs, intervals and tests of linear combinations of a result's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pysae_native.inference.sources import as_posterior, posterior_summaries
from pysae_native.replicates.intervals import t_interval
from pysae_native.replicates.joint import JointErrors, chunks

_DRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Combinations:
    """Arrays are (m,). `p_value` is the two-sided one for a true value of 0."""

    estimate: np.ndarray
    mse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray
    freedom: np.ndarray


def sums_by_group(group: np.ndarray, weight: np.ndarray, n_groups: int) -> csr_array:
    """The weights that add up each group's rows."""
    weights = csr_array((weight, (group, np.arange(group.size))), shape=(n_groups, group.size))
    weights.eliminate_zeros()
    return weights


def first_minus_second(first: np.ndarray, second: np.ndarray, size: int) -> csr_array:
    """The weights that subtract each `second` row from the `first`."""
    signs, columns = np.tile([1.0, -1.0], first.size), np.column_stack([first, second]).ravel()
    return csr_array((signs, columns, np.arange(0, columns.size + 1, 2)), shape=(first.size, size))


def combine(
    estimate: np.ndarray, mse: np.ndarray, errors: JointErrors, weights: csr_array, confidence: float
) -> Combinations:
    """weights @ estimate, with t intervals or, under a posterior, the quantiles of its draws.

    A combination has no MSE if one of its rows has none.
    """
    value = weights @ estimate
    unknown = abs(weights) @ ~(np.isfinite(estimate) & (mse >= 0)) > 0
    error = np.where(unknown, np.nan, np.maximum(errors.variance(weights), 0.0))
    freedom = errors.freedom(weights)
    lower, upper = t_interval(value, error, freedom, confidence)
    with np.errstate(invalid="ignore", divide="ignore"):
        statistic = np.where((value == 0) & (error == 0), 0.0, np.abs(value) / np.sqrt(error))
    p_value = 2 * stdtr(freedom, -statistic)
    if posterior := as_posterior(errors):
        lower, upper, rarer = np.where(unknown, np.nan, posterior_summaries(posterior, weights, confidence))
        # Beyond the last draw, the t tail says how much smaller than one draw's share the probability is.
        p_value = np.where(rarer > 0, np.minimum(2 * rarer, 1), np.minimum(p_value, 1 / posterior.count))
    return Combinations(value, error, lower, upper, p_value, freedom)


def simultaneous(
    found: Combinations, errors: JointErrors, weights: csr_array, confidence: float, rng: np.random.Generator
) -> Combinations:
    """Intervals that all hold together with this confidence, and p-values to match.

    The critical value is the quantile of the largest standardised error over joint draws (Hothorn, Bretz and
    Westfall, 2008). It lies between the pointwise value and Šidák's, which bound its Monte Carlo error.
    """
    usable = np.flatnonzero(found.mse > 0)
    if usable.size < 2:
        return found
    deviation = np.sqrt(found.mse)
    standardising = weights[usable].multiply(1 / deviation[usable, None]).tocsr()
    largest = np.sort(
        np.concatenate(
            [
                np.abs(standardising @ piece[some].T).max(axis=0)
                for piece in errors.draw(_DRAWS, rng)
                for some in chunks(len(piece), usable.size)
            ]
        )
    )
    tail = np.clip(
        2 * ndtr(-np.quantile(largest, confidence)), 1 - confidence ** (1 / usable.size), 1 - confidence
    )
    reach = -stdtrit(found.freedom, tail / 2) * deviation
    with np.errstate(invalid="ignore", divide="ignore"):
        single = np.where(
            found.mse > 0, 2 * stdtr(found.freedom, -np.abs(found.estimate) / deviation), found.p_value
        )
        beyond = 1 - np.searchsorted(largest, -ndtri(single / 2)) / _DRAWS
        sidak = -np.expm1(usable.size * np.log1p(-single))
    p_value = np.clip(np.where(beyond > 0, beyond, 1 / _DRAWS), single, sidak)
    return replace(found, lower=found.estimate - reach, upper=found.estimate + reach, p_value=p_value)
