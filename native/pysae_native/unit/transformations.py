"""Transformations of a skewed response, and their inverses."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pysae_native.unit.ordered_quantile import OrderedQuantile

TRANSFORMATIONS = ("none", "log", "shifted_log", "box_cox", "dual", "ordered_quantile")
POWER_FAMILIES = ("box_cox", "dual")

# Below this size a power is the logarithm to within rounding.
_ZERO_POWER = 1e-12


@dataclass(frozen=True)
class Transformation:
    """A map t = T(y), applied to v = y + shift.

    none: v.  log and shifted_log: ln v.  box_cox: (v^λ - 1) / λ, Box and Cox (1964).
    dual: (v^λ - v^-λ) / (2λ), Yang (2006).  λ is `parameter`, and λ = 0 gives ln v.
    ordered_quantile: the normal scores of a sample's `quantiles`. No value lies below that sample's smallest.
    """

    name: str = "none"
    parameter: float = 0.0
    shift: float = 0.0
    quantiles: OrderedQuantile | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.name not in TRANSFORMATIONS:
            raise ValueError(f"unknown transformation {self.name!r}")

    @classmethod
    def ordered(cls, y: np.ndarray, weights: np.ndarray | None) -> Transformation:
        return cls("ordered_quantile", quantiles=OrderedQuantile.fit(y, weights))

    @property
    def is_log(self) -> bool:
        if self.name in POWER_FAMILIES:
            return abs(self.parameter) <= _ZERO_POWER
        return self.name in ("log", "shifted_log")

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of t. Only Box-Cox has an end, at -1/λ."""
        if self.name != "box_cox" or self.is_log:
            return -np.inf, np.inf
        end = -1 / self.parameter
        return (end, np.inf) if self.parameter > 0 else (-np.inf, end)

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        """T(y). A value at or below -shift maps to the lower end of `bounds`."""
        shifted = np.asarray(y, dtype=float) + self.shift
        if self.name == "none":
            return shifted
        if self.quantiles is not None:
            return np.where(shifted < self.quantiles.values[0], -np.inf, self.quantiles.forward(shifted))
        with np.errstate(divide="ignore"):
            logarithm = np.log(np.maximum(shifted, 0.0))
        if self.is_log:
            return logarithm
        bend = np.expm1 if self.name == "box_cox" else np.sinh
        return bend(self.parameter * logarithm) / self.parameter

    def inverse(self, t: np.ndarray | float) -> np.ndarray:
        """T⁻¹(t). Outside `bounds` it is -shift on the lower tail and +inf on the upper."""
        t = np.asarray(t, dtype=float)
        if self.name == "none":
            return t - self.shift
        if self.quantiles is not None:
            return self.quantiles.inverse(np.maximum(t, self.quantiles.scores[0]))
        with np.errstate(divide="ignore", over="ignore"):
            if self.is_log:
                logarithm = t
            elif self.name == "box_cox":
                logarithm = np.log1p(np.maximum(self.parameter * t, -1.0)) / self.parameter
            else:
                logarithm = np.arcsinh(self.parameter * t) / self.parameter
            return np.exp(logarithm) - self.shift

    def mean_log_slope(self, y: np.ndarray, weights: np.ndarray | None = None) -> float:
        """The mean of ln T'(y). Dividing T by its exponential makes the Jacobian 1."""
        if self.name == "none":
            return 0.0
        logarithm = np.log(y + self.shift)
        if self.is_log:
            return -float(np.average(logarithm, weights=weights))
        if self.name == "box_cox":
            return (self.parameter - 1) * float(np.average(logarithm, weights=weights))
        return float(np.average(np.log(np.cosh(self.parameter * logarithm)) - logarithm, weights=weights))


def shift_for(y: np.ndarray) -> float:
    """emdi's shift: none for a positive response, else the one that makes the smallest value 1."""
    smallest = float(np.min(y))
    return 1 - smallest if smallest <= 0 else 0.0
