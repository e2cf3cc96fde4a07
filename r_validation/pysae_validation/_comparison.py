"""How one of our quantities is judged against R's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_validation.bridge._values import ATOMIC, RValue

# The path of a result that has no parts.
WHOLE = "."
MEASURE = (
    "A difference is |ours - R| / |R|. An entry below 1% of the largest in its quantity is measured against "
    "that 1%. Labels must be equal, and values must be missing in the same places."
)


@dataclass(frozen=True)
class Tolerance:
    """The largest relative difference that counts as agreement, and why.

    Parameters
    ----------
    relative
        The limit on ``|ours - R| / |R|``. An entry below 1% of the largest is measured against that 1%.
    reason
        What keeps the two sides from being closer.
    absolute
        Differences up to this size agree, whatever R's value. It is for quantities that should be 0.

    Examples
    --------
    >>> Tolerance(5e-5, "lme4 stops short of the optimum").relative
    5e-05
    """

    relative: float
    reason: str
    absolute: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.relative < math.inf and 0 <= self.absolute < math.inf and self.reason.strip()):
            raise ValueError("A tolerance needs finite limits that are not negative, and a reason.")


@dataclass(frozen=True)
class Comparison:
    """The largest difference in one quantity. `problem` says why, where that is not a matter of size."""

    path: str
    size: int
    difference: float
    tolerance: Tolerance
    problem: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance.relative

    @property
    def severity(self) -> float:
        return self.difference / max(self.tolerance.relative, 1e-300)

    @property
    def summary(self) -> str:
        if self.problem:
            return f"{self.path}: {self.problem}"
        return f"{self.difference:.1e} at {self.path} (allowed {self.tolerance.relative:.0e})"

    def to_json(self) -> dict[str, Any]:
        return {
            "quantity": self.path,
            "values": self.size,
            "agrees": self.agrees,
            "difference": self.difference if math.isfinite(self.difference) else None,
            "tolerance": self.tolerance.relative,
            "absolute_tolerance": self.tolerance.absolute,
            "reason": self.tolerance.reason,
            "problem": self.problem,
        }


def leaves(value: RValue, path: str = WHOLE) -> Iterator[tuple[str, RValue]]:
    """Every part of an R value that is not a list, under its path, such as ``fit$estcoef$beta``."""
    if value.kind != "list":
        yield path, value
        return
    for position, (name, item) in enumerate(value.items(), 1):
        key = name or str(position)
        yield from leaves(item, key if path == WHOLE else f"{path}${key}")


def r_entries(value: RValue) -> np.ndarray:
    """An atomic R value as a flat array: floats with NaN for NA, or texts with None."""
    assert value.kind in ATOMIC
    if value.kind == "character":
        return value.values
    missing = value.missing()
    if value.inherits("factor"):
        return np.array([None, *value.attribute("levels")], dtype=object)[np.where(missing, 0, value.values)]
    return np.where(missing, np.nan, value.values)


def pick(result: Any, path: str) -> Any:
    """Follow R's ``a$b`` in one of our results. Raises KeyError if it is not there."""
    if path == WHOLE or (isinstance(result, Mapping) and path in result):
        return result if path == WHOLE else result[path]
    key, _, rest = path.partition("$")
    if isinstance(result, list | tuple) and key.isdigit() and int(key) <= len(result):
        return pick(result[int(key) - 1], rest or WHOLE)
    if isinstance(result, Mapping | pd.DataFrame | pd.Series | pl.DataFrame) and key in result:
        return pick(result[key], rest or WHOLE)
    raise KeyError(path)


def our_entries(value: Any) -> np.ndarray:
    """One of our values as a flat array, in R's order: column by column."""
    if isinstance(value, Mapping):
        value = list(value.values())
    return np.asarray(value).ravel(order="F")


def label(value: Any) -> str | None:
    """A value as R's as.character shows a code."""
    if pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return str(int(value)) if isinstance(value, float | np.floating) and value % 1 == 0 else str(value)


def numbers(entries: np.ndarray) -> np.ndarray:
    if entries.dtype == object:
        entries = np.where(pd.isna(entries), np.nan, entries)
    return entries.astype(np.float64)


def differences(ours: np.ndarray, theirs: np.ndarray, absolute: float = 0.0) -> np.ndarray:
    """The difference of each entry, as `MEASURE` defines it; infinite where the two cannot be compared."""
    if theirs.dtype == object:
        return np.array([0.0 if label(a) == b else np.inf for a, b in zip(ours, theirs, strict=True)])
    ours = numbers(ours)
    finite = np.isfinite(theirs) & np.isfinite(ours)
    result = np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0.0, np.inf)
    if finite.any():
        size, gap = np.abs(theirs[finite]), np.abs(ours[finite] - theirs[finite])
        scale = np.maximum(size, 0.01 * size.max() or 1e-12)
        result[finite] = np.where(gap <= absolute, 0.0, gap / scale)
    return result


def compare(path: str, result: Any, theirs: np.ndarray, tolerance: Tolerance) -> Comparison:
    """Judge the quantity at `path` in our result. The problem, if any, quotes no value."""

    def failed(problem: str) -> Comparison:
        return Comparison(path, len(theirs), math.inf, tolerance, problem)

    try:
        ours = our_entries(pick(result, path))
        if len(ours) != len(theirs):
            return failed(f"R has {len(theirs)} values and we have {len(ours)}")
        found = differences(ours, theirs, tolerance.absolute)
    except KeyError:
        return failed("our result has no such part")
    except (ValueError, TypeError):
        return failed("R has numbers and we have something else")
    if (unlike := np.flatnonzero(np.isinf(found))).size:
        what = (
            "labels differ" if theirs.dtype == object else "values are missing or infinite on one side only"
        )
        return failed(f"{unlike.size} of {len(theirs)} {what} (first: entry {unlike[0] + 1})")
    return Comparison(path, len(theirs), float(found.max(initial=0.0)), tolerance)
