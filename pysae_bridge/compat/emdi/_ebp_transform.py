"""emdi's transformations: `data_transformation`, and the way back that `ebp` takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import EstimateWarning, InputError, choice, number, warn
from pysae_bridge._tables import as_frame, numeric_column
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.formula import parse_formula, used_columns
from pysae_native.unit.census.scenarios import Inverse
from pysae_native.unit.model import FitOptions
from pysae_native.unit.transformations import POWER_FAMILIES, Transformation, shift_for

#: R's name of each transformation, and ours.
TRANSFORMS = {"no": "none", "log": "log", "box.cox": "box_cox", "dual": "dual", "log.shift": "shifted_log"}


def data_transformation(
    fixed: str, smp_data: Any, transformation: str, lambda_: float | None = None
) -> RList:
    """A sample with its response transformed, as `emdi::data_transformation`.

    Parameters
    ----------
    fixed
        A formula whose left side is the column to transform.
    smp_data
        The sample.
    transformation
        "no", "log", "box.cox", "dual" or "log.shift".
    lambda_
        The power, or the constant of "log.shift".

    Returns
    -------
    RList
        `transformed_data`, and the `shift` that was first added to make the response positive.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> result = emdi.data_transformation("y ~ 1", {"y": [-5, 0, 5]}, "log")
    >>> result.transformed_data["y"].round(3).tolist(), result.shift
    ([0.0, 1.792, 2.398], 6.0)
    """
    name = TRANSFORMS[choice("transformation", transformation, TRANSFORMS)]
    table, response, y = read_response(fixed, smp_data)
    shift = 0.0 if name == "none" else shift_for(y)
    power = (
        number("lambda_", lambda_, at_least=0 if name == "dual" else None) if name in POWER_FAMILIES else 0.0
    )
    if name == "shifted_log":
        constant = number("lambda_", lambda_)
        shift = constant if y.min() + constant > 0 else 1 - float(y.min())
        if shift != constant:
            warn(
                f"lambda_={constant:g} leaves values that are not positive, so {shift:g} is added instead.",
                EstimateWarning,
            )
    table[response] = Transformation(name, power, shift).forward(y)
    return RList({"transformed_data": table, "shift": None if name in ("none", "shifted_log") else shift})


def read_response(fixed: str, smp_data: Any) -> tuple[pd.DataFrame, str, np.ndarray]:
    """A copy of the whole sample, the name of the formula's response, and its values."""
    frame = as_frame(smp_data, "smp_data", use=used_columns(formulas=fixed, keep_others=True))
    name = parse_formula(fixed, frame).response_name
    return frame.to_pandas(), name, numeric_column(frame, name, "The response", table="smp_data")


def fit_options(transformation: str, interval: Any, y: np.ndarray) -> FitOptions:
    """R's search for the transformation's parameter."""
    name, ends = TRANSFORMS[transformation], None
    if not (isinstance(interval, str) and interval == "default"):
        given = [number("interval", end) for end in interval] if np.ndim(interval) == 1 else []
        if len(given) != 2 or given[0] >= given[1] or (name == "dual" and given[0] < 0):
            raise InputError(
                "interval must be 'default' or two increasing numbers, which for 'dual' cannot be negative; "
                f"it is {interval!r}."
            )
        ends = given[0], given[1]
    if name == "shifted_log":
        low, high = ends or (shift_for(y), float(np.ptp(y)) / 2)
        if low + y.min() < 0 or low >= high:
            meets("emdi-ebp-Q5")
            raise InputError(
                f"With transformation='log.shift' the interval from {low:g} to {high:g} cannot be searched: "
                f"the shift must exceed {-y.min():g}. Give an interval above that."
            )
    return FitOptions(transform=name, shift=None, interval=ends, search="emdi")


@dataclass(frozen=True, kw_only=True)
class CustomScale(Transformation):
    """A transformation outside the power families, given by its two directions. It has no parameter."""

    there: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        return self.there(np.asarray(y, dtype=float))

    def inverse(self, t: np.ndarray | float) -> np.ndarray:
        return self.back(np.asarray(t, dtype=float))


class EbpInverse:
    """The inverse transformation. Box-Cox values outside its range become 0, as in R, unless corrected."""

    def __init__(self) -> None:
        self.outside = 0
        self._as_r: bool | None = None

    def __call__(self, values: np.ndarray, transformation: Transformation) -> np.ndarray:
        if isinstance(transformation, CustomScale):
            return transformation.inverse(values)
        low, high = transformation.bounds
        beyond = (
            np.nonzero(values < low if low > -np.inf else values >= high)
            if low > -np.inf or high < np.inf
            else None
        )
        Inverse([transformation]).apply(values, np.zeros(len(values), dtype=np.intp))
        if beyond is not None and beyond[0].size:
            self.outside += beyond[0].size
            if self._as_r is None:
                self._as_r = follows_r("emdi-ebp-Q10")
            values[beyond] = 0.0 if self._as_r else -transformation.shift
            if not self._as_r and high < np.inf:
                values[beyond] = values.max(axis=1)[beyond[0]]
        return values

    def report(self) -> None:
        if self.outside:
            fate = (
                "were set to 0"
                if self._as_r
                else "were given the lowest possible or the highest simulated value"
            )
            warn(
                f"{self.outside:,} simulated values lay outside the Box-Cox range, and {fate}.",
                EstimateWarning,
            )
