"""`add_census_means`: covariates that describe a household's area or cluster, taken from the census."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError, listing, records_warnings
from pysae_bridge._labels import find_labels, index_labels, label_text, why_unmatched
from pysae_bridge._results import Tabulated
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns
from pysae_bridge.census._source import TABLE, Source, open_whole, plain
from pysae_bridge.formula import used_columns

_MOST_CATEGORIES = 50
# Sums come out in any order, so their last digits are dropped: a map's random draws depend on its covariates.
_DIGITS = 10


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CensusMeans(Tabulated):
    """Both tables with the new columns, as `add_census_means` returns them.

    Attributes
    ----------
    survey, census
        The tables to fit and to predict with. A census that is read in batches comes as a LazyFrame.
    table
        The means, with a row for each place.
    terms
        The new columns, joined by ``+`` for use in a formula.
    """

    survey: pl.DataFrame
    census: pl.DataFrame | pl.LazyFrame
    terms: str

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Means": self.table}


@records_warnings
def add_census_means(
    columns: str | Sequence[str],
    data: Table,
    census: Table,
    *,
    by: LabelColumns,
    count: str | None = None,
    missing: str = "error",
) -> CensusMeans:
    """Give the survey and the census the census's means of some columns in each area or cluster.

    Such covariates explain part of the area effects, and so narrow every interval. The survey need not have
    the columns themselves.

    Parameters
    ----------
    columns
        Columns of the census. A numeric one gives its mean, named as in ``district_age``. One of text gives
        the share of each category but the first, as in ``district_education_primary``.
    data, census
        The survey and the census.
    by
        The column of both tables that names the places. If clusters of different areas share labels, give
        both, as in ``["district", "village"]``.
    count
        For a census of cells, the column with the number of households in each.
    missing
        ``"drop"`` takes the means over the census's complete rows. No row leaves either table.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> added = sb.add_census_means(["age", "employed"], country.survey, country.census, by="district")
    >>> added.terms
    'district_age + district_employed'
    """
    places, names = Crossing.of(by, "by"), list(Crossing.of(columns, "columns").columns)
    keys, label = list(places.columns), places.column
    survey = as_frame(data, use=used_columns(by, keep_others=True))
    whole = open_whole(census)
    for option, named in {"columns": names, "by": keys, "count": [] if count is None else [count]}.items():
        require_columns(whole.names(), named, option, TABLE)
    if not names or set(names) & set(keys):
        raise InputError(f"columns must name other columns of the census than by={by!r}, but is {columns!r}.")
    schema = whole.table.collect_schema()
    used = dict.fromkeys([*keys, *names, *([count] if count else [])])
    source = Source(whole.table.select(plain(name, schema) for name in used))
    source = source.complete(keys[0], missing, [*names, count])
    values = _values(source, names, re.sub(r"\W+", "_", keys[-1]))
    if taken := [name for name in values if name in survey.columns or name in schema]:
        raise InputError(f"The tables have the columns {listing(taken)} already. Rename or drop them.")

    mass = pl.col(keys[0]).is_not_null().cast(pl.Float64) if count is None else pl.col(count).cast(pl.Float64)
    if count is not None:
        counts = source.collect(source.table.lazy().select(count).unique())
        numeric_column(counts, count, "count", table=TABLE, sign="non-negative", screened=False)
    sums = [(value * mass).sum().alias(name) for name, value in values.items()]
    table = source.collect(source.table.lazy().group_by(keys).agg(*sums, mass.sum().alias(" size")))
    means = (pl.col(*values) / pl.col(" size")).round_sig_figs(_DIGITS).fill_nan(None)
    table = table.select(*keys, means).sort(keys)

    known, wanted = places.labelled(table)[label], places.labelled(survey)[label]
    if (twice := label_text(known).is_duplicated()).any():
        raise InputError(
            f"The census spells the places {listing(known.filter(twice))} in several ways. Use one."
        )
    rows = find_labels(wanted, known)
    if (lost := wanted.filter(pl.Series(rows < 0) & wanted.is_not_null())).len():
        absent = label_text(lost.unique(maintain_order=True))
        raise InputError(
            f"by='{label}': the census lacks {len(absent):,} of the survey's places: {listing(absent)}."
            f"{why_unmatched(absent, label_text(known))} Give both tables the same codes, or take the means "
            "in larger places."
        )
    on = [plain(name, schema) for name in keys]
    renamed = table.rename({name: f" key {name}" for name in keys}).lazy()
    joined = whole.table.lazy().join(
        renamed, left_on=on, right_on=[f" key {name}" for name in keys], how="left", maintain_order="left"
    )
    joined = joined.select(*schema, *values)
    return CensusMeans(
        title="Census means as covariates",
        facts={"by": label, "places": table.height, "terms": " + ".join(values)},
        survey=survey.hstack(table.select(pl.col(*values).gather(pl.Series(rows).replace(-1, None)))),
        census=joined.collect() if isinstance(whole.table, pl.DataFrame) else joined,
        table=table,
        terms=" + ".join(values),
    )


def _values(source: Source, names: list[str], prefix: str) -> dict[str, pl.Expr]:
    """What to average for each new column. A formula can read the names without backquotes."""
    schema, values = source.table.collect_schema(), []
    for name in names:
        if schema[name].is_numeric() or schema[name] == pl.Boolean:
            values.append((name, pl.col(name)))
            continue
        levels = source.collect(source.table.lazy().select(pl.col(name).unique()))[name]
        if not 1 < len(levels) <= _MOST_CATEGORIES:
            raise InputError(
                f"Column '{name}' of the census has {len(levels):,} categories, but shares need from 2 to "
                f"{_MOST_CATEGORIES}. Convert it to numbers, merge categories, or leave it out."
            )
        values += [(f"{name}_{level}", pl.col(name) == level) for level in index_labels(levels).labels[1:]]
    found: dict[str, pl.Expr] = {}
    for name, value in values:
        plain_name = re.sub(r"\W+", "_", f"{prefix}_{name}").strip("_")
        while plain_name in found:
            plain_name += "_"
        found[plain_name] = value.cast(pl.Float64)
    return found
