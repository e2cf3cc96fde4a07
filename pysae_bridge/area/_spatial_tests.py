"""Tests for spatial autocorrelation."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, warn
from pysae_bridge._tables import Table, as_frame, numeric_column, where
from pysae_bridge.area._spatial import neighbour_links, row_standardised
from pysae_bridge.area._table import sorted_by_label
from pysae_bridge.formula import used_columns
from pysae_native.area.autocorrelation import Autocorrelation, moran_and_geary


def spatial_tests(
    outcome: str, data: Table, *, domain: LabelColumns, neighbours: Any, missing: str = "error"
) -> pl.DataFrame:
    """Moran's and Geary's tests of whether neighbouring areas are alike.

    To judge whether a Fay-Herriot model needs `neighbours`, test the `standardised` column of its
    `residuals`: direct estimates can be alike only because their covariates are.

    Parameters
    ----------
    outcome
        The column to test.
    data
        A table with one row per area.
    domain
        Its column of area labels, or several that are crossed.
    neighbours
        Pairs of labels, a labelled matrix or a file, as for `fay_herriot`. The weights of each area are
        scaled to sum to 1.
    missing
        `"drop"` leaves out areas that have no value or no row in `data`, with their links.

    Returns
    -------
    polars.DataFrame
        `test` (`"moran"`, `"geary"`), `statistic`, its `expectation` and `variance` over all permutations
        of the values, `deviate` (positive when neighbours are alike) and the one-sided normal `p_value`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> tests = sb.spatial_tests("x", country.districts, domain="district", neighbours=country.neighbours)
    >>> tests["test"].to_list(), bool(tests["p_value"].max() < 0.001)
    (['moran', 'geary'], True)
    """
    crossing = Crossing.of(domain)
    frame = crossing.labelled(as_frame(data, use=used_columns(domain, numbers=outcome)))
    dropping = choice("missing", missing, ("error", "drop")) == "drop"
    frame = sorted_by_label(frame, crossing, None, "error")
    labels = frame[crossing.column]
    remedy = "Fill in these values, or pass missing='drop' to leave the areas out."
    values = numeric_column(frame, outcome, "outcome", areas=labels, allow_missing=dropping, remedy=remedy)
    known = ~np.isnan(values)
    if not known.all():
        warn(f"Dropped {where(~known, labels)} of data, where '{outcome}' is missing.", DataWarning)
    labels = labels.filter(known)
    links = neighbour_links(
        neighbours,
        labels,
        crossing.values(labels, frame),
        drop_unknown=dropping,
        remedy="Add them to data, or pass missing='drop' to leave their links out.",
    )
    weights = row_standardised(links, labels, "They count in the mean and the variance of the values only.")
    tests = checked_tests(values[known], weights, f"outcome='{outcome}'", count_islands=True)
    rows = [{"test": name, **asdict(test)} for name, test in zip(("moran", "geary"), tests, strict=True)]
    return pl.DataFrame(rows).fill_nan(None)


def checked_tests(
    values: np.ndarray, weights: sparse.csr_array, source: str, *, count_islands: bool
) -> tuple[Autocorrelation, Autocorrelation]:
    linked = np.count_nonzero(weights.sum(axis=1))
    if linked < 4:
        raise InputError(f"The tests need at least 4 areas that have neighbours, but there are {linked}.")
    if np.ptp(values) == 0:
        raise InputError(f"{source} is the same in every area, so there is nothing to test.")
    tests = moran_and_geary(values, weights, count_islands=count_islands)
    if any(np.isnan(test.p_value) for test in tests):
        warn(
            "There is no p-value, because the statistic does not vary on this map, as when every area "
            "adjoins every other.",
            EstimateWarning,
        )
    return tests
