"""exp, log and the normal distribution function without branches, so that compiled loops vectorise.

exp and log have a relative error below 1e-15, and `normal_cdf` one below 1e-12.
"""

from __future__ import annotations

import math
from typing import Any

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


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_to_bits = _reinterpreting(types.float64, types.int64)
_from_bits = _reinterpreting(types.int64, types.float64)


def _polynomial(coefficients: Any) -> Any:
    """A polynomial as straight-line code: Horner's rule in x⁴, on four interleaved parts at once."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def horner(terms: list[Any], x: Any) -> Any:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                total = builder.fadd(builder.fmul(total, x, flags=["contract"]), term, flags=["contract"])
            return total

        (x,) = arguments
        constants = [context.get_constant(types.float64, float(value)) for value in coefficients]
        square = builder.fmul(x, x)
        fourth = builder.fmul(square, square)
        return horner([horner(constants[k::4], fourth) for k in range(4)], x)

    return intrinsic(lambda context, x: (types.float64(types.float64), generate))


_exp_series = _polynomial([1 / math.factorial(k) for k in range(13)])
_log_series = _polynomial([2 / (2 * k + 1) for k in range(10)])
# (x + 5) Φ(-x) exp(x²/2) is a gentle function of t = (x - 5)/(x + 5) on the whole half line.
_tail_series = _polynomial(
    chebyshev.cheb2poly(
        chebyshev.chebinterpolate(lambda t: 5 / (1 - t) * erfcx(5 * (1 + t) / (1 - t) / math.sqrt(2)), 18)
    )
)


@scalar
def exp(x: float) -> float:
    """e^x; beyond ±708 the result stays at the value there."""
    x = x if x > -708.0 else -708.0
    x = x if x < 708.0 else 708.0
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    remainder = x - k * _LN2_HIGH - k * _LN2_LOW
    return _exp_series(remainder) * _from_bits((_to_bits(rounded) + 1023) << 52)


@scalar
def log(x: float) -> float:
    """ln x for a positive, finite x."""
    bits = _to_bits(x)
    k = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (k << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    power = _from_bits(k + _ROUNDER_BITS) - _ROUNDER
    return power * _LN2_HIGH + (ratio * _log_series(ratio * ratio) + power * _LN2_LOW)


@scalar
def scaled_tail(x: float) -> float:
    """Φ(-|x|) exp(x²/2)."""
    inverse = 1.0 / (abs(x) + 5.0)
    return _tail_series(1.0 - 10.0 * inverse) * inverse


@scalar
def bell(x: float) -> float:
    """exp(-x²/2); beyond ±37 it is 0."""
    return exp(-0.5 * x * x) * (1.0 if abs(x) < 37.0 else 0.0)


@scalar
def normal_cdf(x: float) -> float:
    """Φ(x)."""
    tail = scaled_tail(x) * bell(x)
    return tail if x < 0 else 1.0 - tail


@scalar
def log_one_plus(x: float) -> float:
    """ln(1 + x), accurate near 0; hugely negative from -1 down."""
    base = 1.0 + x if x > -1.0 else 1e-300
    return log(base) + ((x - (base - 1.0)) / base if x > -1.0 else 0.0)


@scalar
def arsinh(x: float) -> float:
    value = log_one_plus(abs(x) + x * x / (1.0 + math.sqrt(1.0 + x * x)))
    return -value if x < 0 else value
