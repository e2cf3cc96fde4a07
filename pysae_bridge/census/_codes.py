"""Missing-value codes in a census, which is too large to be sorted as a survey's columns are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from pysae_bridge._errors import listing
from pysae_bridge._screening import warn_of_codes
from pysae_native import screening

_FIRST_ROWS, _FEWEST_VALUES = 1 << 15, 6


def screen_census_column(
    table: pl.LazyFrame,
    collect: Callable[[pl.LazyFrame], pl.DataFrame],
    name: str,
    domain: str,
    smallest: float,
    largest: float,
) -> None:
    """Warn of codes at either end of a numeric column, whose smallest and largest values are known."""
    values = pl.col(name).cast(pl.Float64)
    if not screening.may_be_code(smallest):
        if not screening.may_be_code(largest):
            return
        # A largest value of 9 or 99 may be a real household size or age. If the first rows have real values
        # close to it, it is no code, and the full pass is spared.
        first = collect(table.head(_FIRST_ROWS).select(values).filter(values.is_finite()))[name].to_numpy()
        varied = np.setdiff1d(first, screening.CANDIDATES).size >= _FEWEST_VALUES
        if varied and not screening.codes_at_the_ends(np.append(np.sort(first), largest)).size:
            return
    candidate = pl.when(values.is_in(screening.CANDIDATES)).then(values)
    # One group for each value that could be a code, and one for all the other values.
    groups = collect(
        table.filter(values.is_finite())
        .group_by(candidate.alias(" candidate"))
        .agg(low=values.min(), mean=values.mean(), high=values.max(), rows=pl.len())
    )
    ordered = screening.miniature(*(groups[column].to_numpy() for column in ("low", "mean", "high", "rows")))
    codes = screening.codes_at_the_ends(ordered)
    if codes.size:
        coded = table.filter(values.is_in(codes.tolist())).group_by(pl.col(domain).alias("area")).len()
        by_area = collect(coded)
        areas = listing(by_area["area"].drop_nulls().sort())
        warn_of_codes(name, codes, f"{by_area['len'].sum():,} rows of the census (areas {areas})", ordered)
