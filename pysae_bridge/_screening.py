"""Warnings about values that were probably not meant. They change no number.

`numeric_column`, `Formula.response_values` and `learn_coding` call `screen`, so an estimator that reads its
columns through them is covered.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from pysae_bridge._errors import DataWarning, EstimateWarning, warn
from pysae_native import screening

#: Says where the marked rows are, as in "2 of 43 rows (areas 'A', 'B')".
Locate = Callable[[np.ndarray], str]
Kind = Literal["measurement", "weight", "other"]


def screen(values: np.ndarray, name: str, locate: Locate, kind: Kind = "measurement") -> None:
    """Warn of missing-value codes and extreme values in a column.

    NaN is passed over. An outcome or a covariate is a "measurement". A "weight" is judged by its ratio to
    the others. Any "other" column, such as sizes and variances, may span many orders of magnitude, and is
    searched for codes alone.
    """
    if not values.size:
        return
    if kind == "other" and not any(screening.may_be_code(end.reduce(values)) for end in (np.fmin, np.fmax)):
        return
    ordered = _ordered(values)
    if not ordered.size:
        return
    codes = screening.codes_at_the_ends(ordered)
    if kind == "measurement" and (within := screening.codes_within(ordered)).size:
        codes = np.union1d(codes, within)
    if codes.size:
        warn_of_codes(name, codes, locate(np.isin(values, codes)), ordered)
        ordered = ordered[~np.isin(ordered, codes)]
    far = np.empty(0) if kind == "other" else screening.extremes(ordered, 0.0 if kind == "weight" else None)
    if far.size:
        remedy = "trim them" if kind == "weight" else "cap them or take logarithms"
        warn(
            f"'{name}' has the extreme value{'s' * (far.size > 1)} {_shown(far)} in "
            f"{locate(np.isin(values, far))}{_others(ordered, far)}. Such values can decide the estimates. "
            f"Look for a code, a typing error or another unit; if they are real, {remedy}.",
            DataWarning,
        )


def warn_of_codes(name: str, codes: np.ndarray, place: str, ordered: np.ndarray) -> None:
    """`place` says where the codes are, and `ordered` has the column's values."""
    warn(
        f"'{name}' is {_shown(codes)} in {place}, which looks like a code for a missing value"
        f"{_others(ordered, codes)}. It is used as a number. If it is a code, make it missing, as "
        "read_table(missing_values=[...]) does.",
        DataWarning,
    )


def screen_logarithms(values: np.ndarray, name: str, locate: Locate, shift: float = 0.0) -> None:
    """Warn of values of an outcome that are extreme once log(value + shift) is taken."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values + shift)
    far = np.isin(logs, screening.extreme_logarithms(_ordered(logs)))
    if far.any():
        found = np.unique(values[far])
        warn(
            f"'{name}' is {_shown(found)} in {locate(far)}{_others(_ordered(values), found)}. On the log "
            "scale these values are extreme: they inflate the model's variance, and so move the estimates of "
            "all areas. Correct them if they stand for 0 or for a missing value; if they are real, add a "
            "shift or raise them to a floor.",
            DataWarning,
        )


def screen_variances(variance: np.ndarray, estimate: np.ndarray, name: str, locate: Locate) -> None:
    """Warn of codes among sampling variances, and of variances that make an area all but exact."""
    screen(variance, name, locate, "other")
    positive = variance > 0
    if not positive.any() or np.fmin.reduce(variance[positive]) > 1e-6 * np.fmax.reduce(variance):
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(estimate == 0, 0.0, variance / estimate**2)
    # Both the variance and the CV must be tiny: a tiny area's total has a tiny variance but an ordinary CV.
    tiny = positive & (variance < 1e-6 * np.median(variance[positive]))
    tiny &= relative <= 1e-4 * np.median(relative[positive])
    if tiny.any():
        warn(
            f"'{name}' is under a millionth of the usual sampling variance in {locate(tiny)}, whose direct "
            "estimates the model takes as all but exact. If that is a stand-in for 0, set it to 0 and use "
            "smooth_variances().",
            DataWarning,
        )


def warn_if_out_of_range(estimate: np.ndarray, direct: np.ndarray, locate: Locate) -> None:
    """Warn of estimates below 0, or above 1 or 100, if no direct estimate is."""
    low, high = np.fmin.reduce(direct), np.fmax.reduce(direct)
    if not low >= 0:
        return
    top = 1 if high <= 1 else 100 if 90 < high <= 100 else np.inf
    outside = (estimate < -1e-9 * high) | (estimate > top + 1e-9 * high)
    if outside.any():
        problem = "negative" if (estimate[outside] < 0).all() else f"outside 0 to {top}"
        warn(
            f"The estimate is {problem} in {locate(outside)}, although no direct estimate is. A linear model "
            "knows no bounds: model a rate from 0 to 1 on the arcsine scale, and an amount on the log scale, "
            "as fay_herriot(transform=...) does.",
            EstimateWarning,
        )


def _ordered(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return ordered[np.searchsorted(ordered, -np.inf, side="right") : np.searchsorted(ordered, np.inf)]


def _shown(values: np.ndarray) -> str:
    if values.size > 3:
        return f"{values[0]:.12g} to {values[-1]:.12g}"
    return " or ".join(f"{value:.12g}" for value in values)


def _others(ordered: np.ndarray, doubted: np.ndarray) -> str:
    rest = ordered[~np.isin(ordered, doubted)]
    return f"; the other values run from {rest[0]:.6g} to {rest[-1]:.6g}" if rest.size else ""
