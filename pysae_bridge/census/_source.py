"""A census as the caller gives it: a table in memory, or one that is read a batch at a time."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._tables import as_frame, require_columns

TABLE = "the census"


@dataclass(frozen=True, eq=False)
class Source:
    """The columns of a census that a run needs."""

    table: pl.DataFrame | pl.LazyFrame

    def names(self) -> list[str]:
        with _reading():
            return self.table.collect_schema().names()

    def collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        """Run a query on `table.lazy()` without holding a lazy table in memory."""
        with _reading():
            return query.collect(engine="streaming")

    def batches(self, rows: int = 1 << 17) -> Iterator[pl.DataFrame]:
        """All rows, in frames of at most `rows`."""
        if isinstance(self.table, pl.DataFrame):
            yield from self.table.iter_slices(rows)
            return
        with _reading():
            for batch in self.table.collect_batches(
                chunk_size=rows, maintain_order=False, engine="streaming"
            ):
                yield from batch.iter_slices(rows)

    def within(self, labels: pl.Series) -> Source:
        """The rows whose column `labels.name` has one of these values."""
        column = plain(labels.name, self.table.collect_schema())
        return Source(self.table.filter(column.is_in(labels.implode())))

    def complete(self, domain: str, missing: str) -> Source:
        """This source if no value is missing; with `missing="drop"`, its complete rows."""
        missing = choice("missing", missing, ("error", "drop"))
        lazy = self.table.lazy()
        absent = {
            name: pl.col(name).is_nan().fill_null(True) if dtype.is_float() else pl.col(name).is_null()
            for name, dtype in lazy.collect_schema().items()
        }
        counted = [gap.sum().alias(str(j)) for j, gap in enumerate(absent.values())]
        total, *counts = self.collect(lazy.select(pl.len(), *counted)).row(0)
        if total == 0:
            raise InputError("The census is empty. Check the file, or the filter that made it.")
        gaps = {name: count for name, count in zip(absent, counts, strict=True) if count}
        if not gaps:
            return self
        incomplete = pl.any_horizontal(absent[name] for name in gaps)
        by_area = self.collect(lazy.filter(incomplete).select(area=pl.col(domain)).group_by("area").len())
        areas = by_area["area"].drop_nulls().sort()
        found = "; ".join(f"'{name}' in {count:,} of {total:,} rows" for name, count in gaps.items())
        found += f" (areas {listing(areas)})" if len(areas) else ""
        if missing == "error" or by_area["len"].sum() == total:
            raise InputError(
                f"The census has missing values: {found}. Impute them, or pass missing='drop' to leave "
                "these households out of every estimate."
            )
        warn(f"Dropped {by_area['len'].sum():,} rows of the census for missing values: {found}.", DataWarning)
        return Source(self.table.filter(~incomplete))


def open_census(census: Any, columns: Mapping[str, Sequence[str]]) -> Source:
    """The census, cut to the columns that each argument names: {"domain": ["district"], ...}."""
    table = open_table(census)
    known = Source(table).names()
    for argument, names in columns.items():
        require_columns(known, names, argument, TABLE)
    return Source(
        table.select(pl.col(name) for name in dict.fromkeys(n for ns in columns.values() for n in ns))
    )


def open_table(census: Any) -> pl.DataFrame | pl.LazyFrame:
    """A polars table. Parquet files and LazyFrames are not read yet."""
    if isinstance(census, str | os.PathLike):
        from pysae_bridge.files._read import scan_table

        # Workers of a cluster have working folders of their own.
        local = os.path.expanduser(census)
        return scan_table(os.path.abspath(local) if os.path.exists(local) else census)
    return census if isinstance(census, pl.LazyFrame) else as_frame(census, "census")


def narrowed(census: Any, names: set[str], optional: set[str]) -> Any:
    """A pandas frame without the columns that need not be converted; anything else as it is."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(census, pandas.DataFrame) and names <= set(census.columns):
        return census.loc[:, census.columns.isin(names | optional)]
    return census


def plain(name: str, schema: Mapping[str, Any]) -> pl.Expr:
    """A column of labels in a type that means the same in every batch and on every machine."""
    return pl.col(name).cast(pl.String) if schema[name] == pl.Categorical else pl.col(name)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The census cannot be read: {reason} Check that its files are whole and have the same columns."
        ) from error
