"""Several indicators of a direct result, as the columns that `multivariate_fay_herriot` reads."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import label_column, require_distinct
from pysae_bridge._results import Result
from pysae_bridge.area._table import direct_positions, pick_indicator
from pysae_bridge.design._table import areas_named, require_direct
from pysae_native.area.sampling_correlation import area_correlations, pool_singular

SAMPLE_SIZE = "(sample size)"


def with_direct_outcomes(
    frame: pl.DataFrame, domain: str, direct: Result, outcomes: list[str]
) -> tuple[pl.DataFrame, dict[str | tuple[str, str], str]]:
    """The table of areas with the estimates, their variances and covariances; and the names of the latter."""
    direct = require_direct(direct, "direct", "For columns of data, name the covariances in covariance=.")
    table, errors = direct.estimates, direct._record.errors
    if errors is None:
        raise InputError("direct has no covariances. Estimate the outcomes in one call of direct().")
    indicators = [pick_indicator(name, direct) for name in outcomes]
    rows = np.column_stack([np.flatnonzero((table["indicator"] == name).to_numpy()) for name in indicators])
    rows = rows[table["in_sample"].to_numpy()[rows[:, 0]]]
    labels, areas = table["domain"].gather(rows[:, 0]), label_column(frame, domain)
    require_distinct(areas)
    place = direct_positions(labels, areas, direct)
    n, variance = table["n"].to_numpy()[rows[:, 0]], table["mse"].to_numpy()[rows]
    correlation, singular = pool_singular(area_correlations(errors, rows, table.height), n)
    if singular.all():
        raise InputError(
            f"The sampling errors of {listing(outcomes, 12)} have a singular covariance in every area. Of "
            "shares that add up to 1, leave one out; with few clusters in an area, use fewer outcomes."
        )
    if singular.any():
        warn(
            f"The sample is too small to give the correlations of the outcomes' errors in "
            f"{areas_named(labels, singular)}. Those pooled over the other areas are used there.",
            DataWarning,
        )
    names: dict[str | tuple[str, str], str] = {name: f"variance of {name}" for name in outcomes}
    columns = {SAMPLE_SIZE: n, **dict(zip(outcomes, table["estimate"].to_numpy()[rows].T, strict=True))}
    columns |= dict(zip(names.values(), variance.T, strict=True))
    for i, j in combinations(range(len(outcomes)), 2):
        names[outcomes[i], outcomes[j]] = name = f"covariance of {outcomes[i]} and {outcomes[j]}"
        columns[name] = correlation[:, i, j] * np.sqrt(variance[:, i] * variance[:, j])
    spread = np.full((len(columns), frame.height), np.nan)
    spread[:, place] = list(columns.values())
    return frame.with_columns(
        pl.Series(name, values) for name, values in zip(columns, spread, strict=True)
    ), names
