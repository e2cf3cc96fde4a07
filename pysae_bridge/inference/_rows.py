"""The rows of a result that a question is about, with their joint errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    EstimateWarning,
    InputError,
    choice,
    did_you_mean,
    listing,
    number,
    one_or_several,
    warn,
)
from pysae_bridge._labels import find_labels, label_text
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Result
from pysae_bridge._tables import as_series, where
from pysae_native.inference.plausible import PlausibleValues
from pysae_native.inference.sources import with_published_mse
from pysae_native.replicates.joint import FactorErrors, JointErrors

Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class ChosenRows:
    """Some rows of a result, by their `positions` in its `estimates`."""

    result: Result
    positions: np.ndarray

    @classmethod
    def of(
        cls, result: Result, indicators: Names = None, level: str | None = None, period: Any = None
    ) -> ChosenRows:
        """The rows with these indicators, level and period; None chooses all."""
        if not isinstance(result, Result):
            raise InputError(f"result must be the result of an estimator, but is a {type(result).__name__}.")
        rows = cls(result, np.arange(result.estimates.height))
        if indicators is not None:
            if not (names := one_or_several(indicators)):
                raise InputError("indicators is empty. Name at least one, or leave the argument out.")
            rows = rows.having("indicator", names, "indicators")
        for name, value in (("level", level), ("period", period)):
            rows = rows if value is None else rows.having(name, [value], name)
        return rows

    def having(self, column: str, values: Sequence[Any], argument: str) -> ChosenRows:
        """Those of the rows that have one of these values in a column."""
        if column not in self.table.columns:
            raise InputError(
                f"{argument}= is for a result with several {column}s, and this has one. Leave it out."
            )
        wanted, own = as_series(list(values), argument), self.table[column]
        known = own.unique(maintain_order=True)
        for position in np.flatnonzero(find_labels(wanted, known) < 0):
            name, texts = values[int(position)], label_text(known)
            raise InputError(
                f"{argument} names the {column} '{name}', which the result does not have."
                f"{did_you_mean(name, texts)} It has {listing(texts, 12)}."
            )
        return self.only(find_labels(own, wanted) >= 0)

    def only(self, chosen: np.ndarray) -> ChosenRows:
        """The rows that a mask or a list of positions among these chooses."""
        return replace(self, positions=self.positions[chosen])

    def at_one_level(self, level: str | None) -> ChosenRows:
        """The rows of this level; by default, of the one with most areas."""
        if level is None and "level" in self.table.columns:
            sizes = self.table.group_by("level", maintain_order=True).len()
            level = sizes["level"][int(np.argmax(sizes["len"].to_numpy()))]
        elif "level" in self.table.columns:
            level = choice(
                "level", level, self.table["level"].cast(pl.String).unique(maintain_order=True).to_list()
            )
        return self if level is None else self.having("level", [level], "level")

    @property
    def record(self) -> ResultRecord:
        return self.result._record

    @cached_property
    def table(self) -> pl.DataFrame:
        return self.result.estimates[self.positions]

    @cached_property
    def details(self) -> pl.DataFrame:
        return self.result.details[self.positions] if self.result.details.width else self.result.details

    @property
    def indicators(self) -> list[str]:
        return self.table["indicator"].unique(maintain_order=True).to_list()

    @property
    def domain_columns(self) -> tuple[str, ...]:
        """The names that the user's tables give to the columns of these areas' labels."""
        if "level" in self.table.columns and self.table["level"][0] != self.result.estimates["level"][0]:
            return self.record.levels.get(self.table["level"][0], (self.table["level"][0],))
        return self.record.domain

    @property
    def keys(self) -> list[str]:
        """The columns that tell apart the rows of one area."""
        return [name for name in ("indicator", "period", "level") if name in self.table.columns]

    def labelled(self, **figures: np.ndarray) -> pl.DataFrame:
        """`domain`, `indicator` and these columns, followed by the columns that say more of each row."""
        return self.table.select(
            "domain",
            "indicator",
            *(pl.Series(name, values, nan_to_null=True) for name, values in figures.items()),
            *self.keys[1:],
            *(name for name in self.record.crossed if name in self.table.columns),
        )

    def numbers(self, name: str) -> np.ndarray:
        """A column of `estimates` as floats, with NaN where it is missing."""
        return self.table[name].cast(pl.Float64).to_numpy()

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        ranges = np.array([self.record.limits_of(name) for name in self.indicators], dtype=float)
        lowest, highest = ranges[find_labels(self.table["indicator"], pl.Series(self.indicators))].T
        return lowest, highest

    @cached_property
    def known(self) -> np.ndarray:
        """Which rows have both an estimate and an MSE."""
        return np.isfinite(self.numbers("estimate") + self.numbers("mse")) & (self.numbers("mse") >= 0)

    def warn_of_unknown(self, consequence: str) -> None:
        if not self.known.all():
            remedy = " `smooth_variances` supplies variances." * (self.record.kind == "direct")
            warn(
                f"The estimate or its MSE is missing in {where(~self.known, self.table['domain'])}. "
                f"{consequence}{remedy}",
                EstimateWarning,
            )

    @cached_property
    def errors(self) -> JointErrors:
        """The joint errors of these rows, in agreement with their published MSEs."""
        if not self.known.any():
            raise InputError(
                f"'{self.result.title}' has no MSE for {listing(self.indicators)}, so nothing can be said of "
                "their joint errors. Estimate them again with an MSE: leave out mse=None and replicates=0."
            )
        if self.record.kind == "tabulated" and self.record.errors is None:
            # A table of direct estimates says nothing of shared clusters, so its areas count as independent.
            return FactorErrors(np.sqrt(np.where(self.known, self.numbers("mse"), 0.0)))
        if self.record.errors is None:
            raise InputError(
                f"'{self.result.title}' does not know how the errors of its areas go together. Use the "
                "result that an estimator returned, or benchmark it with mse='replicates'."
            )
        size = self.result.estimates.height
        return with_published_mse(self.record.errors, size, self.positions, self.numbers("mse"))

    def plausible(self) -> PlausibleValues:
        estimate, lower, upper = map(self.numbers, ("estimate", "lower", "upper"))
        skewed = np.abs(upper + lower - 2 * estimate) > 1e-6 * (upper - lower)
        return PlausibleValues(self.errors, estimate, self.numbers("mse"), *self.limits, skewed)

    def confidence(self, given: float | None) -> float:
        """The confidence that the user asked for, or else the result's own."""
        return self.record.confidence if given is None else number("confidence", given, above=0, below=1)


def group_codes(columns: Sequence[pl.Series], height: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered in order of first appearance, and the first row of each group."""
    if not columns:
        return np.zeros(height, dtype=np.intp), np.zeros(1, dtype=np.intp)
    keys = pl.DataFrame([column.alias(f"key {i}") for i, column in enumerate(columns)])
    first = keys.with_row_index().select(pl.col("index").min().over(keys.columns)).to_series().to_numpy()
    distinct, codes = np.unique(first, return_inverse=True)
    return codes, distinct.astype(np.intp)


def find_rows(wanted: Sequence[pl.Series], available: Sequence[pl.Series]) -> np.ndarray:
    """As `find_labels`, for keys of several columns."""
    ours, theirs = np.zeros(len(wanted[0]), dtype=np.int64), np.zeros(len(available[0]), dtype=np.int64)
    for own, other in zip(wanted, available, strict=True):
        distinct = other.unique()
        codes = find_labels(own, distinct)
        ours = np.where((ours < 0) | (codes < 0), -1, ours * len(distinct) + codes)
        theirs = theirs * len(distinct) + find_labels(other, distinct)
    return find_labels(pl.Series(ours), pl.Series(theirs))
