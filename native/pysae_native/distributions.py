"""The few tail probabilities and quantiles that every fit needs.

Loading `scipy.special` takes far longer than a small fit, so the usual cases are worked out without it.
For the same reason, the modules that a plain fit imports write `import scipy`, which loads each part of
SciPy at its first use.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

_USUAL_QUANTILES = {0.975: 1.959963984540054}
_LONGEST_SUM = 2_000


def standard_normal_quantile(probability: float) -> float:
    return _USUAL_QUANTILES.get(probability) or float(scipy.special.ndtri(probability))


def two_sided_p_values(statistic: np.ndarray) -> np.ndarray:
    """P(|Z| > |statistic|) for a standard normal Z, and a short vector of statistics."""
    return np.array([math.erfc(abs(value) * math.sqrt(0.5)) for value in statistic], dtype=float)


def chi_squared_tail(value: float, degrees_of_freedom: int) -> float:
    """P(X > value), by the finite sums of Abramowitz and Stegun (1964), 26.4.4 and 26.4.5."""
    if not (0 < value < math.inf and 1 <= degrees_of_freedom <= _LONGEST_SUM):
        return float(scipy.special.chdtrc(degrees_of_freedom, value))
    half, odd = value / 2, degrees_of_freedom % 2
    powers = (k + odd / 2 for k in range(degrees_of_freedom // 2))
    terms = [math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers]
    return min(math.fsum([*terms, odd * math.erfc(math.sqrt(half))]), 1.0)
