"""Near ties in the wild bootstrap of `ebp`, which make it depend on the last digits of the fit.

Each census unit takes the residual of the sampled unit with the nearest fitted value. nlme's estimates are
off by about 1e-6, which is enough to give some units the residual of the next one.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from pysae_bridge.compat._differences import meets
from pysae_native.unit.model import Parameters

_of_nlme: ContextVar[dict[str, Any] | None] = ContextVar("estimates_of_nlme", default=None)


@contextmanager
def wild_draws_from(
    coefficients: np.ndarray, area_effect: np.ndarray, area_variance: float
) -> Iterator[None]:
    """Inside this block the wild bootstrap draws from R's own estimates, and breaks near ties as R does."""
    token = _of_nlme.set(
        {"coefficients": coefficients, "area_effect": area_effect, "area_variance": area_variance}
    )
    try:
        yield
    finally:
        _of_nlme.reset(token)


def fit_for_wild_draws(fit: Parameters) -> Parameters:
    """R's estimates if they were given, and otherwise ours."""
    if (given := _of_nlme.get()) is not None:
        return replace(fit, **given)
    meets("emdi-ebp-Q19")
    return fit
