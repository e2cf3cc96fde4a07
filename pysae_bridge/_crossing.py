"""Crossed domains: several columns that together name an area, a stratum or a cluster.

An estimator labels its tables with `Crossing.labelled`, works on that one column as it would on any other,
and gives its table of estimates to `Crossing.spelt_out`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from pysae_bridge._columns import is_missing, require_columns
from pysae_bridge._errors import InputError, listing
from pysae_bridge._frames import as_series
from pysae_bridge._labels import LabelIndex, find_labels, index_labels, label_column, label_text
from pysae_native.design.groups import cross_codes, group_of

LabelColumns: TypeAlias = str | Sequence[str]

SEPARATOR = " / "
# A value with a quotation mark, or a slash that stands alone, is quoted. A label then has one reading.
_AMBIGUOUS = r'"|(^| )/( |$)'
_FIGURES = ("estimate", "mse", "cv", "lower", "upper", "n", "in_sample")
_TAKEN = ("domain", "indicator", *_FIGURES, "level", "flag", "reason")


@dataclass(frozen=True)
class Crossing:
    """The columns that an option names: none, one or several."""

    columns: tuple[str, ...]
    argument: str = "domain"

    @classmethod
    def of(cls, columns: LabelColumns | None, argument: str = "domain") -> Crossing:
        """From an option's value. A list of one column is that column."""
        if columns is None:
            return cls((), argument)
        names = tuple(columns) if isinstance(columns, list | tuple) else (columns,)
        for name in names:
            if not isinstance(name, str):
                raise InputError(f"{argument} must be the name of a column, but is a {type(name).__name__}.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"{argument} must name at least one column, and none twice, but is {columns!r}.")
        if (
            len(names) > 1
            and argument in ("domain", "levels")
            and (taken := [name for name in names if name in _TAKEN])
        ):
            raise InputError(
                f"{argument} crosses {listing(taken)}, but the table of estimates has a column of that name "
                "already. Rename it in your tables."
            )
        return cls(tuple(map(str, names)), argument)

    def renamed(self, columns: LabelColumns | None) -> Crossing:
        """The same labels in another table, whose own names for them an option gives, if they differ."""
        if columns is None:
            return self
        other = Crossing.of(columns, self.argument)
        return self if sorted(other.columns) == sorted(self.columns) else other

    @property
    def crossed(self) -> bool:
        return len(self.columns) > 1

    @property
    def name(self) -> str | None:
        """The column that holds the labels in a `labelled` table, such as "region / sex"."""
        return SEPARATOR.join(self.columns) if self.columns else None

    @property
    def column(self) -> str:
        """`name`, for an option that cannot be left out."""
        if self.name is None:
            raise InputError(f"{self.argument} must be the name of a column, or a list of them, but is None.")
        return self.name

    def index(self, frame: pl.DataFrame, table: str = "data") -> LabelIndex:
        """The combinations that occur, sorted by the first column, then the second, each in its own order."""
        parts = [index_labels(label_column(frame, name, self.argument, table)) for name in self.columns]
        if not self.crossed:
            return parts[0]
        codes, count = parts[0].codes, 0
        for part in parts[1:]:
            codes, count = cross_codes(codes, part.codes)
        texts = [_quoted(part.labels).gather(group_of(codes, count, part.codes)) for part in parts]
        labels = pl.select(pl.concat_str(texts, separator=SEPARATOR).alias(SEPARATOR.join(self.columns)))
        return LabelIndex(labels.to_series(), codes)

    def labelled(self, frame: pl.DataFrame, table: str = "data") -> pl.DataFrame:
        """The table with the column `name`, which is missing wherever one of the crossed columns is.

        A combination has the same label in every table, whatever the types of its columns.
        """
        require_columns(frame, self.columns, self.argument, table)
        if not self.crossed:
            return frame
        known = ~np.logical_or.reduce([is_missing(frame[name]) for name in self.columns])
        index = self.index(frame.select(frame[name] for name in self.columns).filter(known), table)
        positions = np.full(frame.height, len(index))
        positions[known] = index.codes
        return frame.with_columns(index.labels.extend_constant(None, 1).gather(positions))

    def labels_of(self, given: Sequence[Any], argument: str) -> pl.Series:
        """The labels that an option lists as they are, or as tuples with a value for each column."""
        if not self.crossed or any(
            not isinstance(each, tuple) or len(each) != len(self.columns) for each in given
        ):
            return as_series(list(given), argument)
        parts = [as_series(part, name) for name, *part in zip(self.columns, *given, strict=True)]
        return self.labelled(pl.DataFrame(parts))[self.column]

    def values(self, labels: pl.Series, frame: pl.DataFrame) -> list[pl.Series]:
        """The crossed columns for these labels, read from a `labelled` table that has them all."""
        if not self.crossed:
            return []
        name = SEPARATOR.join(self.columns)
        first = frame.select(frame[column] for column in (name, *self.columns)).unique(name, keep="first")
        rows = pl.Series(find_labels(labels, first[name])).replace(-1, None)
        return [first[column].gather(rows) for column in self.columns]

    def spelt_out(self, estimates: pl.DataFrame, frame: pl.DataFrame) -> pl.DataFrame:
        """A table with the column `domain`, followed by the crossed columns under their own names."""
        return estimates.with_columns(self.values(estimates["domain"], frame)) if self.crossed else estimates


def _quoted(labels: pl.Series) -> pl.Series:
    text = label_text(labels)
    quoted = '"' + text.str.replace_all('"', '""', literal=True) + '"'
    return quoted.zip_with(text.str.contains(_AMBIGUOUS), text)
