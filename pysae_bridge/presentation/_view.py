"""The rows of a result that one plot shows: one indicator, period and level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing
from pysae_bridge._labels import find_labels, label_order, label_text
from pysae_bridge._results import Result
from pysae_bridge._unused import warn_unused
from pysae_bridge.formula._condition import RowCondition
from pysae_bridge.presentation._flags import PublicationRules, published
from pysae_native.replicates.joint import DeferredErrors, picking


@dataclass(frozen=True, eq=False)
class View:
    """Estimates and details side by side, and a caption that says which they are."""

    rows: pl.DataFrame
    caption: str
    rules: PublicationRules | None = None

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats; NaN where it is unknown or infinite, or the result lacks it."""
        if name not in self.rows.columns:
            return np.full(self.rows.height, np.nan)
        values = self.rows[name].cast(pl.Float64).to_numpy()
        return np.where(np.isfinite(values), values, np.nan)

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self.numbers(name)).any())

    @property
    def in_sample(self) -> np.ndarray:
        return self.rows["in_sample"].to_numpy()


def full_table(result: Result, rules: PublicationRules | None, *, intact: bool = False) -> pl.DataFrame:
    """Estimates, flags and details, with `direct_cv` where the direct estimates have variances."""
    table = published(result, replace(rules, blank=False) if rules and intact else rules, details=True)
    if {"direct", "direct_variance"} <= set(table.columns) and "direct_cv" not in table.columns:
        cv = pl.col("direct_variance").sqrt() / pl.col("direct").abs()
        table = table.with_columns(direct_cv=pl.when(cv.is_finite()).then(cv))
    return table


def within(result: Result, where: str | None) -> Result:
    """The result with only the rows that meet a condition, such as "sex == 'F'"."""
    if where is None:
        return result
    rows = np.flatnonzero(RowCondition.read(where).test(result.estimates, "the table of estimates")[0])
    if not rows.size:
        raise InputError(f"where={where!r} selects no row of the estimates. Check its values.")
    record = result._record
    record = replace(
        record,
        errors=None
        if record.errors is None
        else DeferredErrors(record.errors.combined, (picking(rows, result.estimates.height),)),
        sizes=None if record.sizes is None else record.sizes[rows],
    )
    details = result.details[rows] if result.details.width else result.details
    return replace(result, estimates=result.estimates[rows], details=details, _record=record)


def periods_in_order(periods: pl.Series) -> pl.Series:
    distinct = periods.unique().drop_nulls()
    return distinct.sort() if distinct.dtype == pl.Enum else distinct.gather(label_order(distinct))


def choose_view(
    table: pl.DataFrame,
    rules: PublicationRules | None = None,
    *,
    indicator: str | None = None,
    period: Any = None,
    level: str | None = None,
    every_period: bool = False,
    where: str | None = None,
) -> View:
    """Unless told otherwise: the first indicator, the level with most areas, and the last period.

    `where` is the condition that the table already meets, for the caption.
    """
    words = []
    for name, wanted in (("indicator", indicator), ("level", level), ("period", period)):
        if name not in table.columns:
            if wanted is not None:
                raise InputError(f"{name}={wanted!r} does not apply: this result has no column '{name}'.")
            continue
        values = table[name]
        if name == "period" and every_period:
            warn_unused("A series shows every period.", period=wanted)
            continue
        if name == "period":
            known = periods_in_order(values).reverse()
        elif name == "level":
            sizes = table.group_by(name, maintain_order=True).len()
            known = sizes.sort("len", descending=True, maintain_order=True)[name]
        else:
            known = values.unique(maintain_order=True)
        position = 0 if wanted is None else int(find_labels(pl.Series([wanted]), known)[0])
        if position < 0:
            texts = label_text(known)
            raise InputError(
                f"{name}={wanted!r} is not one of {listing(texts, 15)}.{did_you_mean(wanted, texts)}"
            )
        table = table.filter(values == known[position])
        text = label_text(known)[position]
        words.append({"indicator": text.replace("_", " "), "level": f"by {text}", "period": text}[name])
    return View(table, ", ".join([*words, *filter(None, [where])]), rules)
