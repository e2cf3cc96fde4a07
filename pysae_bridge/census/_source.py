"""A census as the caller gives it: a table in memory, or one that is read a batch at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._tables import ColumnUse, as_frame, file_of, require_columns
from pysae_bridge.census._codes import screen_census_column
from pysae_bridge.formula import Coding, used_columns

TABLE = "the census"


@dataclass(frozen=True, eq=False)
class Source:
    """The columns of a census that a run needs. Only this process can read one that is not `portable`."""

    table: pl.DataFrame | pl.LazyFrame
    portable: bool = True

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
            # A batch that lies within one chunk of the table's memory needs no copy.
            lengths = self.table.to_series().chunk_lengths()
            if 4 * self.table.height < rows * len(lengths):
                lengths = [self.table.height]
            for end, length in zip(accumulate(lengths), lengths, strict=True):
                yield from self.table.slice(end - length, length).iter_slices(rows)
            return
        with _reading():
            for batch in self.table.collect_batches(
                chunk_size=rows, maintain_order=False, engine="streaming"
            ):
                yield from batch.iter_slices(rows)

    def within(self, labels: pl.Series) -> Source:
        """The rows whose column `labels.name` has one of these values, as a source for another process."""
        column = plain(labels.name, self.table.collect_schema())
        rows = self.table.filter(column.is_in(labels.implode()))
        return Source(rows if self.portable else self.collect(rows.lazy()))

    def labelled(self, crossing: Crossing) -> tuple[Source, pl.DataFrame]:
        """With the column of labels of crossed columns; and a labelled table of their combinations."""
        schema, names = self.table.collect_schema(), list(crossing.columns)
        lazy = (
            self.table.lazy()
            .drop(crossing.column, strict=False)
            .with_columns(plain(name, schema) for name in names)
        )
        combinations = crossing.labelled(self.collect(lazy.select(names).unique()), TABLE)
        joined = lazy.join(combinations.lazy(), on=names, how="left", maintain_order="left")
        return replace(
            self, table=joined.collect() if isinstance(self.table, pl.DataFrame) else joined
        ), combinations

    def complete(self, domain: str, missing: str, numbers: Sequence[str | None] = ()) -> Source:
        """This source if no value is missing; with `missing="drop"`, its complete rows.

        The columns `numbers` are also searched for codes that stand for a missing value.
        """
        missing = choice("missing", missing, ("error", "drop"))
        lazy = self.table.lazy()
        schema = lazy.collect_schema()
        absent = {
            name: pl.col(name).is_nan().fill_null(True) if dtype.is_float() else pl.col(name).is_null()
            for name, dtype in schema.items()
        }
        counted = [gap.sum().alias(str(j)) for j, gap in enumerate(absent.values())]
        # The ends of a column come with the same pass, and tell whether it needs one of its own.
        searched = [name for name in dict.fromkeys(numbers) if name and schema[name].is_numeric()]
        ends = [
            *(pl.col(name).min().alias(f"min {name}") for name in searched),
            *(pl.col(name).max().alias(f"max {name}") for name in searched),
        ]
        summary = self.collect(lazy.select(pl.len(), *counted, *ends))
        total, *counts = summary.row(0)[: 1 + len(counted)]
        if total == 0:
            raise InputError("The census is empty. Check the file, or the filter that made it.")
        for name in searched:
            smallest, largest = summary.select(pl.col(f"min {name}"), pl.col(f"max {name}")).row(0)
            screen_census_column(lazy, self.collect, name, domain, smallest, largest)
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
        return replace(self, table=self.table.filter(~incomplete))


def open_census(
    census: Any,
    columns: Mapping[str, Sequence[str]],
    codings: Sequence[Coding] = (),
    *,
    numbers: Sequence[str | None] = (),
    codes: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> Source:
    """The census, cut to the columns that each argument names: {"domain": ["district"], ...}.

    The `optional` columns are kept if it has them. In a file with value labels, those that the `codings`
    compute with give their codes, as do `numbers` and `codes`.
    """
    formulas = [f"~ {term}" for coding in codings for term in coding.formula.term_labels]
    numeric = [name.strip("`") for coding in codings for name in coding.widths]
    use = used_columns(formulas=formulas, numbers=numbers, codes=[codes, numeric], optional=optional)
    needed = [name for names in columns.values() for name in names]
    required = frozenset(name for name in needed if isinstance(name, str))
    source = _open(census, use and replace(use, required=required))
    known = source.names()
    for argument, names in columns.items():
        require_columns(known, names, argument, TABLE)
    kept = dict.fromkeys([*needed, *(name for name in optional if name in known)])
    return replace(source, table=source.table.select(pl.col(name) for name in kept))


def open_whole(census: Any) -> Source:
    """The census with all its columns."""
    return _open(census, None)


def _open(census: Any, use: ColumnUse | None) -> Source:
    """Parquet files and LazyFrames are not read yet, and other large files are converted in batches."""
    if (file := file_of(census, use)) is None:
        return Source(census if isinstance(census, pl.LazyFrame) else as_frame(census, "census", use=use))
    from pysae_bridge.files._read import scan_with

    # Workers of a cluster have working folders of their own.
    local = os.path.expanduser(file.name)
    return Source(*scan_with(replace(file, name=os.path.abspath(local)) if os.path.exists(local) else file))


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
