"""sae's `bxcx`: the Box-Cox and power transformations under R's conventions."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, number, switch, warn
from pysae_bridge.compat._differences import follows_r
from pysae_native.unit.transformations import Transformation

_ZERO_POWER = 1e-6


def bxcx(x: Any, lambda_: float, InverseQ: bool = False, type: str = "BoxCox") -> np.ndarray:
    """The Box-Cox transformation (x^λ - 1)/λ, or the power x^λ, or their inverses, as `sae::bxcx`.

    Parameters
    ----------
    x
        The values. Going forward, if the smallest is not positive, 0.25 less it is first added to all.
    lambda_
        The power; within 1e-6 of 0 the transformation is the logarithm.
    InverseQ
        Whether to invert.
    type
        ``"BoxCox"``; anything else means the plain power.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> sae.bxcx([1, 4, 9], 0.5).round(12).tolist()
    [0.0, 2.0, 4.0]
    """
    power = number("lambda_", lambda_)
    power = 0.0 if abs(power) < _ZERO_POWER else power
    try:
        values = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise InputError("x must hold numbers only. Convert it.") from None
    plain_power = type != "BoxCox" and power != 0
    if switch("InverseQ", InverseQ):
        return _inverse(values, power, plain_power)
    if np.isnan(values).any():
        raise InputError(
            f"x is missing in {np.isnan(values).sum():,} of {values.size:,} places. Remove them."
        )
    shift = 0.25 - float(values.min()) if (values <= 0).any() else 0.0
    if shift:
        warn(
            f"x is not all positive, so {shift:g} is added to it; the inverse will not take it off.",
            DataWarning,
        )
    return (
        (values + shift) ** power if plain_power else Transformation("box_cox", power, shift).forward(values)
    )


def _inverse(values: np.ndarray, power: float, plain_power: bool) -> np.ndarray:
    if power == 0:
        return np.exp(values)
    base = values if plain_power else power * values + 1
    outside = int(np.count_nonzero(base < 0))
    if outside and not follows_r("sae-B13"):
        tail = "0" if power > 0 else "infinity"
        warn(
            f"{outside:,} values lie outside the transformation's range, and become {tail}.", EstimateWarning
        )
        base = np.maximum(base, 0.0)
    with np.errstate(divide="ignore"):
        return np.abs(base) ** (1 / power)
