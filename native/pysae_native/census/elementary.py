"""exp, log and the normal distribution function without branches, so that compiled loops vectorise.

exp and log have a relative error below 1e-15, and `normal_cdf` one below 1e-12.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from pysae_native.indicators.compiling import scalar

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this number rounds to a whole number, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD

_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(14)])
_LOG_SERIES = np.array([2 / (2 * k + 1) for k in range(10)])
# (x + 5) Φ(-x) exp(x²/2) is a gentle function of t = (x - 5)/(x + 5) on the whole half line.
_TAIL_SERIES = chebyshev.cheb2poly(
    chebyshev.chebinterpolate(lambda t: 5 / (1 - t) * erfcx(5 * (1 + t) / (1 - t) / math.sqrt(2)), 19)
)


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_to_bits = _reinterpreting(types.float64, types.int64)
_from_bits = _reinterpreting(types.int64, types.float64)


@scalar
def polynomial(coefficients: np.ndarray, x: float) -> float:
    """Horner's rule on the even and the odd terms at once; the number of coefficients is even."""
    square = x * x
    even, odd = coefficients[-2], coefficients[-1]
    for k in range(len(coefficients) // 2 - 2, -1, -1):
        even = even * square + coefficients[2 * k]
        odd = odd * square + coefficients[2 * k + 1]
    return even + odd * x


@scalar
def exp(x: float) -> float:
    """e^x; beyond ±708 the result stays at the value there."""
    x = x if x > -708.0 else -708.0
    x = x if x < 708.0 else 708.0
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    remainder = x - k * _LN2_HIGH - k * _LN2_LOW
    return polynomial(_EXP_SERIES, remainder) * _from_bits((_to_bits(rounded) + 1023) << 52)


@scalar
def log(x: float) -> float:
    """ln x for a positive, finite x."""
    bits = _to_bits(x)
    k = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (k << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    power = _from_bits(k + _ROUNDER_BITS) - _ROUNDER
    return power * _LN2_HIGH + (ratio * polynomial(_LOG_SERIES, ratio * ratio) + power * _LN2_LOW)


@scalar
def normal_cdf(x: float) -> float:
    """Φ(x); below -37 it is 0."""
    size = abs(x)
    inverse = 1.0 / (size + 5.0)
    tail = (
        polynomial(_TAIL_SERIES, 1.0 - 10.0 * inverse)
        * inverse
        * exp(-0.5 * (size if size < 37 else 37.0) ** 2)
    )
    tail = tail if size < 37.0 else 0.0
    return tail if x < 0 else 1.0 - tail


@scalar
def power_inverse(t: float, power: float, dual: bool) -> float:
    """The v with T(v) = t, for the Box-Cox or the dual transformation; t is inside T's range."""
    x = power * t
    if dual:
        # The inverse is exp(arsinh(x) / power), and arsinh is odd.
        sign = -1.0 if x < 0 else 1.0
        x = abs(x) + x * x / (1.0 + math.sqrt(1.0 + x * x))
    else:
        sign = 1.0
    base = 1.0 + x if x > -1.0 else 1e-300
    rounding = (x - (base - 1.0)) / base if x > -1.0 else 0.0
    return exp(sign * (log(base) + rounding) / power)
