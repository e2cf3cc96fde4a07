"""`smooth_variances(method="pooled")`: variances from components that all areas share."""

from __future__ import annotations

import numpy as np

from pysae_bridge._errors import InputError
from pysae_bridge.design._table import DesignResult
from pysae_native.area import pooling
from pysae_native.area.pooling import AreaSquares, Pool


def pooled_variances(
    direct: DesignResult, rows: np.ndarray, raw: np.ndarray, indicator: str
) -> tuple[np.ndarray, np.ndarray | float, str]:
    """The variances of an indicator's `rows`, their effective sizes if it is a share, and an account."""
    sums, table = direct._components, direct.estimates.filter(rows)
    if sums is not None and np.isfinite(sums.units[rows]).all():
        squares = AreaSquares.of_survey(sums, direct.estimates["estimate"].to_numpy(), rows)
    elif table["n"].has_nulls():
        raise InputError("method='pooled' needs the sample sizes. Name their column in sample_size=.")
    else:
        squares = AreaSquares.of_table(table["estimate"].to_numpy(), raw, table["n"].to_numpy().astype(float))
    require_variation(squares, indicator)
    if direct._record.limits_of(indicator) != (0, 1):
        pool = pooling.moderated_pool(squares)
        return pool.variance(corrected=True), np.nan, pool_account(pool)
    pool = pooling.common_pool(squares)
    size = pooling.effective_size([pool], table["estimate"].to_numpy()[:, None], corrected=True)
    return pool.variance(corrected=True), size, pool_account(pool)


def require_variation(squares: AreaSquares, indicator: str) -> None:
    if not squares.varies:
        raise InputError(
            f"No area's sample shows any variation in '{indicator}', so its sampling variances cannot be "
            "estimated. Some areas need two or more units that differ."
        )


def pool_account(pool: Pool) -> str:
    if not pool.squares.within_unit.any():
        return "pooled over the areas"
    return f"pooled over the areas, with {pool.cluster / (pool.unit + pool.cluster):.0%} between clusters"
