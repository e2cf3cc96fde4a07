"""The one builder of intervals: Student's t, symmetric on a working scale."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy


class WorkingScale(Protocol):
    """An increasing function on which the errors of small and of large figures are nearly alike."""

    def forward(self, values: np.ndarray) -> np.ndarray: ...

    def backward(self, values: np.ndarray) -> np.ndarray: ...


def critical_value(freedom: np.ndarray | float, confidence: float) -> np.ndarray:
    """The two-sided quantile of Student's t; the normal one where the degrees of freedom are infinite."""
    distinct, index = np.unique(freedom, return_inverse=True)
    level = 0.5 + confidence / 2
    quantile = np.where(
        np.isinf(distinct), scipy.special.ndtri(level), scipy.special.stdtrit(distinct, level)
    )
    return quantile[index].reshape(np.shape(freedom))


def t_interval(
    estimate: np.ndarray,
    mse: np.ndarray,
    freedom: np.ndarray | float,
    confidence: float,
    *,
    scale: WorkingScale | None = None,
    working_mse: np.ndarray | None = None,
    working_freedom: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """estimate ± t sqrt(mse); or the same on a `scale`, with the MSE on that scale, and transformed back.

    An estimate that is off the scale, as a Gini coefficient above 1 can be, gets the plain interval.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = critical_value(freedom, confidence) * np.sqrt(mse)
        lower, upper = estimate - reach, estimate + reach
        if scale is None or working_mse is None:
            return lower, upper
        reach = critical_value(freedom if working_freedom is None else working_freedom, confidence)
        centre, reach = scale.forward(estimate), reach * np.sqrt(working_mse)
        usable = np.isfinite(centre + reach) & np.isclose(
            scale.backward(centre), estimate, rtol=1e-6, atol=1e-300
        )
        lower = np.where(usable, scale.backward(centre - reach), lower)
        upper = np.where(usable, scale.backward(centre + reach), upper)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
