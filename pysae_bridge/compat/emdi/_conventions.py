"""emdi's own definitions of quantiles and of the quintile share."""

from __future__ import annotations

import numpy as np

from pysae_bridge.compat._differences import is_corrected, keeps_convention, meets
from pysae_native.indicators.definitions import STANDARD, Conventions


def r_conventions(weights: np.ndarray | None, *, interpolates: bool) -> Conventions:
    """R's conventions, less those that the caller has dropped. Those that these weights meet are noted."""
    if weights is not None and (weights % 1).any():
        meets("emdi-ebp-Q7")
    if interpolates and (weights is None or (weights == 1).any()):
        meets("emdi-ebp-Q8")
    return Conventions(
        tie_tolerance=STANDARD.tie_tolerance if is_corrected("emdi-ebp-Q7") else 0.0,
        interpolate_unweighted=interpolates and not is_corrected("emdi-ebp-Q8"),
        share_of_means=keeps_convention("emdi-ebp-Q6"),
    )
