"""The correlations of several direct estimates' errors within each area."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pysae_native.replicates.joint import JointErrors, picking

_SINGULAR = 1e-6


def area_correlations(errors: JointErrors, rows: np.ndarray, n_rows: int) -> np.ndarray:
    """(areas, k, k) for the (areas, k) `rows` of a result; NaN where one shows no variance.

    The sum of two standardised errors has the variance 2 + 2 r.
    """
    deviation = np.sqrt(np.maximum(errors.variance(picking(rows.ravel(), n_rows)), 0)).reshape(rows.shape)
    known = deviation > 0
    unit = [picking(r, n_rows, 1 / np.where(d > 0, d, 1.0)) for r, d in zip(rows.T, deviation.T, strict=True)]
    found = np.tile(np.eye(rows.shape[1]), (len(rows), 1, 1))
    for i, j in combinations(range(rows.shape[1]), 2):
        value = errors.variance(unit[i] + unit[j]) / 2 - 1
        found[:, i, j] = found[:, j, i] = np.where(known[:, i] & known[:, j], value, np.nan)
    return found


def pool_singular(correlation: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the unknown or singular matrices by the weighted mean of the others, and say which."""
    singular = np.isnan(correlation).any(axis=(1, 2))
    singular |= np.linalg.eigvalsh(np.nan_to_num(correlation))[:, 0] < _SINGULAR
    if singular.all():
        return correlation, singular
    pooled = np.average(correlation[~singular], axis=0, weights=weight[~singular])
    return np.where(singular[:, None, None], pooled, correlation), singular
