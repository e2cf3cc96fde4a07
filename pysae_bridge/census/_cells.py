"""A census of cells: rows that stand for many households, as in grids and published cross-tables."""

from __future__ import annotations

import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge._tables import numeric_column
from pysae_bridge.census._source import TABLE, Source, plain


def occupied_cells(source: Source, count: str, option: str, domain: str, whole: bool) -> Source:
    """The rows whose `count` is not 0. With `whole`, each must be a whole number."""
    lazy = source.table.lazy()
    schema = lazy.collect_schema()
    if not schema[count].is_numeric():
        numeric_column(source.collect(lazy.select(count).drop_nulls().head(1000)), count, option, table=TABLE)
    counts = pl.col(count).cast(pl.Float64).fill_nan(None)
    faults = {
        "negative or infinite": ((counts < 0) | counts.is_infinite()).any(),
        "0 in every cell": (counts != 0).fill_null(True).sum() == 0,
        "no whole number": ((counts % 1 != 0) & whole).any(),
    }
    remedies = [
        "Correct these values; a code for a missing value is no count.",
        "They have no households to estimate for: remove their rows.",
        "Households are simulated one by one, so round the counts.",
    ]
    by_area = source.collect(lazy.group_by(plain(domain, schema).alias("area")).agg(**faults))
    for fault, remedy in zip(faults, remedies, strict=True):
        if len(areas := by_area.filter(fault)["area"].sort()):
            raise InputError(
                f"{option}='{count}' of {TABLE} is {fault} in the areas {listing(areas)}. {remedy}"
            )
    return Source(source.table.filter(counts.ne_missing(0)), source.portable)
