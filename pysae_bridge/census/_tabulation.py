"""Counting the census by domain, cluster and reporting area, and matching those with the survey's."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._labels import LabelIndex, find_labels, index_labels, label_column, label_text
from pysae_bridge.census._source import TABLE, Source, plain

NATIONAL = "national"


@dataclass(frozen=True, eq=False)
class Classes:
    """Sets of census rows that agree in some columns of labels, sorted by those columns in turn."""

    columns: Mapping[str, LabelIndex]  # per column, its labels and the code of each class
    rows: np.ndarray
    counts: np.ndarray  # households, of which a row may stand for many
    lookup: pl.DataFrame  # the labels as the census spells them, in columns "0", "1", ..., and "class"

    def of(self, batch: pl.DataFrame) -> np.ndarray:
        """The class of each row."""
        if len(self.columns) == 1:
            position = find_labels(batch.get_column(next(iter(self.columns))), self.lookup["0"])
            if (position < 0).any():
                raise changed_error()
            return self.lookup["class"].to_numpy().take(position)
        keys = batch.select(_keys(batch, list(self.columns)))
        found = keys.join(self.lookup, on=keys.columns, how="left", maintain_order="left")["class"]
        if found.null_count():
            raise changed_error()
        return found.to_numpy()

    def spellings(self, classes: np.ndarray) -> pl.Series:
        """The first column's values, as the census has them, in these classes."""
        rows = self.lookup.filter(pl.Series(np.isin(self.lookup["class"].to_numpy(), classes)))
        return rows["0"].unique().alias(next(iter(self.columns)))

    def level(self, name: str) -> LabelIndex:
        """The reporting areas of a level, with the code of each class."""
        if name in self.columns:
            return self.columns[name]
        return LabelIndex(pl.Series(name, [NATIONAL]), np.zeros(self.counts.size, dtype=np.intp))


def changed_error() -> InputError:
    return InputError(
        "The census gave other rows when it was read a second time. Write it to a Parquet file that does "
        "not change during the run, and pass that file."
    )


def tabulate(source: Source, names: Sequence[str], count: str | None = None) -> Classes:
    """The classes of a complete census, whose column `count` gives the households of each row."""
    names = list(dict.fromkeys(names))
    lazy = source.table.lazy()
    households = pl.len() if count is None else pl.col(count).cast(pl.Float64).sum()
    raw = source.collect(lazy.group_by(_keys(lazy, names)).agg(rows=pl.len(), households=households))
    labels = raw.drop("rows", "households")
    named = labels.rename({str(j): name for j, name in enumerate(names)})
    indexed = [index_labels(label_column(named, name, "The column", TABLE)) for name in names]
    codes = np.array([column.codes for column in indexed])
    order = np.lexsort(codes[::-1])
    # Two spellings of one label fall in one class.
    new = np.concatenate([[True], (np.diff(codes[:, order]) != 0).any(axis=0)])
    classes = np.empty(order.size, dtype=np.int64)
    classes[order] = np.cumsum(new) - 1
    return Classes(
        columns={
            name: LabelIndex(c.labels, c.codes[order[new]]) for name, c in zip(names, indexed, strict=True)
        },
        rows=np.bincount(classes, raw["rows"].to_numpy()).astype(np.int64),
        counts=np.bincount(classes, raw["households"].to_numpy()),
        lookup=labels.with_columns(pl.Series("class", classes)),
    )


def label_keys(labels: pl.Series) -> np.ndarray:
    """A 64-bit key for each label. It seeds that place's draws, whatever other places the census has."""
    digests = (
        hashlib.blake2b(text.encode(), digest_size=8).digest() for text in label_text(labels).to_list()
    )
    return np.frombuffer(b"".join(digests), dtype="<u8").astype(np.uint64)


def _keys(table: pl.DataFrame | pl.LazyFrame, names: Sequence[str]) -> list[pl.Expr]:
    schema = table.collect_schema()
    return [plain(name, schema).alias(str(j)) for j, name in enumerate(names)]
