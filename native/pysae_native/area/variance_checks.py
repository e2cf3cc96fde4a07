"""Whether sampling variances can be taken as known."""

from __future__ import annotations

import numpy as np
import scipy

from pysae_native.area import pooling
from pysae_native.area.diagnostics import dependence_test
from pysae_native.area.pooling import AreaSquares
from pysae_native.area.transforms import rate_variance

# The dependence must be significant at 1%, and move the regression by a fifth of a typical standard error.
_SIGNIFICANT, _SHIFT = 6.63, 0.2


def direct_coverage(
    squares: AreaSquares, direct: np.ndarray, variance: np.ndarray, transform: str | None, *, shares: bool
) -> float:
    """The mean coverage of 95% intervals built on `variance`, if the pooled variances are the true ones.

    `variance` is on the scale of the `transform`, and `direct` on the original one.
    """
    if transform == "log":
        pooled = pooling.moderated_pool(squares.on_log_scale()).variance(corrected=True)
    elif transform is None:
        pool = pooling.common_pool(squares) if shares else pooling.moderated_pool(squares)
        pooled = pool.variance(corrected=True)
    else:
        size = pooling.effective_size([pooling.common_pool(squares)], direct[:, None], corrected=True)
        inside = (size * direct + 0.5) / (size + 1)
        pooled = rate_variance(transform, inside, size)
    return float(
        np.mean(2 * scipy.special.ndtr(1.96 * np.sqrt(variance / np.maximum(pooled, 1e-12 * variance))) - 1)
    )


def arcsine_bias(share: np.ndarray, variance: np.ndarray) -> float:
    """The relative bias that the arcsine of a sample share gives a typical area, to first order.

    With the effective size n = 1 / (4 variance), that is (1 - 2 p) / (4 n p) for the rarer share p.
    """
    rarer = max(min(share.mean(), 1 - share.mean()), 1e-12)
    return float((1 - 2 * rarer) * np.median(variance) / rarer)


def follow_estimates(direct: np.ndarray, design: np.ndarray, variance: np.ndarray, size: np.ndarray) -> bool:
    """Whether the variance of one unit, variance * size, explains the residuals of the regression."""
    spare = direct.size - design.shape[1]
    if spare < 3:
        return False
    # One factorisation, with the estimates as its last column, gives both the rank and the regression.
    triangle = np.asarray(np.linalg.qr(np.vstack([design.T, direct]).T, mode="r"))[:-1]
    lengths = np.linalg.norm(triangle[:, :-1], axis=0)
    if (np.abs(triangle.diagonal()) <= direct.size * np.finfo(float).eps * lengths).any():
        return False
    residuals = direct - design @ np.linalg.solve(triangle[:, :-1], triangle[:, -1])
    effect = max(residuals @ residuals / spare - variance.mean(), 0.0)
    total, alike = effect + variance, effect + np.mean(variance * size) / size
    shift = (residuals / total).sum() / (1 / total).sum() - (residuals / alike).sum() / (1 / alike).sum()
    if shift**2 < _SHIFT**2 * variance.min() or shift**2 < _SHIFT**2 * np.median(variance):
        return False
    scale = max(np.mean(np.square(residuals) / total), 1.0)
    return bool(dependence_test(residuals, design, total * scale, variance * size).value > _SIGNIFICANT)
