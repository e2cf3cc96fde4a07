"""The covariance of the sampling errors within each area: over periods, or between variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import InputError, listing, number
from pysae_bridge._labels import find_labels, label_column, match_labels
from pysae_bridge._tables import Table, as_frame, numeric_column
from pysae_bridge.area._periods import Periods
from pysae_native.matrices import diagonals, is_positive_definite

MAX_BLOCK_ENTRIES = 20_000_000


def require_room(n_areas: int, size: int, members: str) -> None:
    if n_areas * size**2 > MAX_BLOCK_ENTRIES:
        raise InputError(
            f"{n_areas:,} areas with {size:,} {members} each need covariances of {n_areas * size**2:,} "
            f"entries; the limit is {MAX_BLOCK_ENTRIES:,}. Use fewer {members}, or fit groups of areas apart."
        )


def require_positive_definite(covariance: np.ndarray, labels: pl.Series, source: str) -> None:
    """`covariance` is (areas, k, k), with NaN on the diagonal of the rows that do not count."""
    present = ~np.isnan(diagonals(covariance))
    used = np.where(present[:, :, None] & present[:, None, :], covariance, np.eye(present.shape[1]))
    invalid = ~is_positive_definite(used)
    if invalid.any():
        raise InputError(
            f"The sampling covariance from {source} is not positive definite in {invalid.sum():,} of "
            f"{invalid.size:,} areas: {listing(labels.filter(invalid))}. Its correlations must lie between "
            "-1 and 1 and agree with each other. Correct them, or shrink them towards 0."
        )


def over_periods(
    variance: np.ndarray,
    labels: pl.Series,
    periods: Periods,
    correlation: float | Sequence[float] | None,
    table: Table | None,
    crossing: Crossing,
) -> np.ndarray:
    """(areas, periods, periods), from the variances (areas, periods), which are NaN where unsampled."""
    if correlation is not None and table is not None:
        raise InputError("Give sampling_correlation or sampling_covariance, but not both.")
    if correlation is not None:
        deviation = np.sqrt(variance)
        covariance = deviation[:, :, None] * deviation[:, None, :] * _by_lag(correlation, periods.times)
        require_positive_definite(covariance, labels, "sampling_correlation")
        return covariance
    covariance = variance[:, :, None] * np.eye(variance.shape[1])
    if table is not None:
        _fill_in(covariance, _labelled(as_frame(table, "sampling_covariance"), crossing), labels, periods)
        require_positive_definite(covariance, labels, "sampling_covariance")
    return covariance


def _labelled(table: pl.DataFrame, crossing: Crossing) -> pl.DataFrame:
    """The crossed columns, if the table has them, are replaced by one column of labels."""
    if not crossing.crossed or table.width == 4:
        return table
    labels = crossing.labelled(table, "sampling_covariance")[crossing.column]
    return pl.DataFrame([labels, *table.drop(crossing.columns)])


def _by_lag(correlation: Any, times: np.ndarray) -> np.ndarray:
    lag = np.abs(times[:, None] - times)
    if np.asarray(correlation, dtype=object).ndim == 0:
        return number("sampling_correlation", correlation, above=-1, below=1) ** lag
    listed = [number("Each sampling_correlation", value, above=-1, below=1) for value in correlation]
    return np.array([1.0, *listed, 0.0])[np.minimum(lag, len(listed) + 1)]


def _fill_in(covariance: np.ndarray, table: pl.DataFrame, labels: pl.Series, periods: Periods) -> None:
    name = "sampling_covariance"
    if table.width != 4:
        raise InputError(
            f"{name} needs four columns: the area, a period, another period and their covariance. It has "
            f"{listing(table.columns)}."
        )
    keys = [label_column(table, column, name, name) for column in table.columns[:3]]
    remedy = "Remove those rows, or add them to data."
    area = match_labels(keys[0], labels, source=name, target="data", remedy=remedy)
    first, second = (find_labels(key, periods.labels) for key in keys[1:])
    for key, found in zip(keys[1:], (first, second), strict=True):
        if (found < 0).any():
            unknown = listing(key.filter(found < 0))
            raise InputError(f"{name} has the periods {unknown}, which data does not have. {remedy}")
    values = numeric_column(table, table.columns[3], name, areas=keys[0], table=name)
    first, second = np.minimum(first, second), np.maximum(first, second)
    between = first < second
    covariance[area[between], first[between], second[between]] = values[between]
    kept = covariance[area, first, second]
    covariance[area, second, first] = kept
    at_odds = np.abs(kept - values) > 1e-6 * np.abs(kept)
    if at_odds.any():
        raise InputError(
            f"{name} gives two values for one pair of periods, or a variance other than that of data, for "
            f"the areas {listing(keys[0].filter(at_odds))}. Keep one value for each pair."
        )
