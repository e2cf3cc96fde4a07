"""Telling a variance that is 0 but for rounding from one that is merely small."""

from __future__ import annotations

import numpy as np


def zero_if_rounded(variance: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """`variance`, with 0 where it is only what rounding left of a 0; arrays are (n_areas,).

    Survey programs give an area with one cluster a variance such as 1e-34, or 1e-17 if they work in single
    precision. A variance counts as 0 if its standard error is below 1e-14 of the estimate, or below 1e-8 of
    the larger standard errors, or below 1e-6 of both. The last rule spares the totals of tiny areas.
    """
    positive = variance[(variance > 0) & np.isfinite(variance)]
    if not positive.size:
        return variance
    if positive.min() >= max(1e-12 * positive.max(), 1e-28 * np.fmax.reduce(np.square(estimate), axis=None)):
        return variance  # No rule below can apply, which is the usual case.
    # A high quantile, since most areas may have one cluster, and so a variance that is 0 but for rounding.
    usual = np.quantile(positive, 0.9, method="lower")
    square = np.nan_to_num(np.square(estimate))
    limit = np.maximum(np.maximum(1e-28 * square, 1e-16 * usual), 1e-12 * np.minimum(square, usual))
    return np.where((variance > 0) & (variance < limit), 0.0, variance)
