"""Whether R's `integrate` would miss the narrow peak in the back-transformation of a precise share."""

from __future__ import annotations

import math

import numpy as np

# R's first 21 points are at most 0.12 apart, so a wider peak than this is always seen.
_NARROW = 0.02
_R_TOLERANCE = 2.0**-13
_NOTICEABLE = 1e-3


def r_misses_a_peak(centre: np.ndarray, variance: np.ndarray, exact: np.ndarray) -> bool:
    """Integrates sin²t φ(t; centre, variance) from 0 to π/2 with R's rule, and compares it with `exact`."""
    deviation = np.sqrt(variance)
    for i in np.flatnonzero((deviation > 0) & (deviation < _NARROW)):
        from scipy.integrate import quad

        settings = {"epsabs": _R_TOLERANCE, "epsrel": _R_TOLERANCE, "limit": 100, "full_output": 1}
        found = quad(_integrand, 0, math.pi / 2, (float(centre[i]), float(deviation[i])), **settings)[0]
        if abs(found - exact[i]) > _NOTICEABLE * exact[i] + 1e-7:
            return True
    return False


def _integrand(t: float, centre: float, deviation: float) -> float:
    density = math.exp(-0.5 * ((t - centre) / deviation) ** 2) / (deviation * math.sqrt(2 * math.pi))
    return math.sin(t) ** 2 * density
