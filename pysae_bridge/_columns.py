"""Columns of a polars frame: which ones a call uses, and turning them into checked arrays."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, did_you_mean, listing, warn
from pysae_bridge._screening import Kind, screen

_KINDS: dict[str, Kind] = {"y": "measurement", "denominator": "measurement", "weights": "weight"}


@dataclass(frozen=True)
class ColumnUse:
    """The columns that a call needs from a table. `formula.used_columns` builds one.

    `required` and `optional` are all that is read. With `keep_others` the rest is kept for later calls,
    as far as it can be read, and raises no warning. A column with value labels gives its codes if it is
    in `codes` (it is compared with codes) or in `numbers` (it enters arithmetic), and else its labels.
    """

    required: frozenset[str]
    optional: frozenset[str] = frozenset()
    numbers: frozenset[str] = frozenset()
    codes: frozenset[str] = frozenset()
    keep_others: bool = False

    def needs(self, name: str) -> bool:
        return name in self.required or name in self.optional

    def without_need_of(self, *names: str) -> ColumnUse:
        """The same, but these columns are read only if the table has them."""
        return replace(
            self, required=self.required - {*names}, optional=self.optional | (self.required & {*names})
        )

    def choose(self, available: Collection[str]) -> list[str]:
        """The columns to read. If one is absent all are read, so that the caller's error can list them."""
        needed = [name for name in available if self.needs(name)]
        return needed if needed and not self.keep_others and self.required <= set(needed) else list(available)


def require_columns(
    frame: pl.DataFrame | Collection[str], names: Iterable[object], argument: str, table: str = "data"
) -> None:
    """Refuse names that are no columns; `argument` is the option, or "formula", that asked for them."""
    known = frame.columns if isinstance(frame, pl.DataFrame) else frame
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{argument} must be the name of a column, but is a {type(name).__name__}.")
        if name not in known:
            hint = did_you_mean(name, known)
            if argument not in ("formula", "where") and any(sign in name for sign in "<>="):
                hint = " A condition is not computed here: add it to the table as a column of 0 and 1."
            raise InputError(
                f"{argument} names the column '{name}', which {table} does not have."
                f"{hint} Its columns are {listing(known, 12)}."
            )


def column(frame: pl.DataFrame, name: str, argument: str, table: str = "data") -> pl.Series:
    """The column that an option names."""
    require_columns(frame, [name], argument, table)
    return frame.get_column(name)


def is_missing(values: pl.Series) -> np.ndarray:
    """Where a column is null or NaN."""
    if values.dtype.is_float():
        return np.isnan(values.to_numpy())
    return values.is_null().to_numpy() if values.null_count() else np.zeros(len(values), dtype=bool)


def where(bad: np.ndarray, areas: pl.Series | None = None) -> str:
    """Say where a check fails, as in "2 of 43 rows (areas 'A', 'B')"; `areas` has a label per row."""
    rows = np.flatnonzero(bad)
    count = f"{rows.size:,} of {bad.size:,} rows"
    labels = None if areas is None else areas.gather(rows).drop_nulls().unique(maintain_order=True)
    if labels is None or labels.is_empty():
        return f"{count} (first: row {rows[0] + 1})"
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return f"{count} (area{'s' if len(labels) > 1 else ''} {listing(labels.head(5))}{more})"


def complete_rows(
    frame: pl.DataFrame,
    names: Iterable[str],
    *,
    missing: str = "error",
    domain: str | None = None,
    table: str = "data",
    remedy: str = "Fill them in, or pass missing='drop' to leave these rows out.",
) -> pl.DataFrame:
    """The frame, if these columns are complete; `missing="drop"` drops the other rows and says so."""
    missing = choice("missing", missing, ("error", "drop"))
    gaps = {name: absent for name in names if (absent := is_missing(frame.get_column(name))).any()}
    if not gaps:
        return frame
    areas = None if domain is None else frame.get_column(domain)
    found = "; ".join(f"'{name}' in {where(absent, areas)}" for name, absent in gaps.items())
    if missing == "error":
        raise InputError(f"{table} has missing values: {found}. {remedy}")
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.all():
        raise InputError(f"{table} has no complete row: values are missing for {found}. Fill them in.")
    warn(
        f"Dropped {incomplete.sum():,} of {frame.height:,} rows of {table} for missing values: {found}.",
        DataWarning,
    )
    return frame.filter(~incomplete)


def to_numbers(values: pl.Series, areas: pl.Series | None = None) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Text is accepted if all of it is numbers."""
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        return values.cast(pl.Float64).to_numpy()
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise InputError(f"Column '{values.name}' must be numeric, but has type {values.dtype}. Convert it.")
    text = values.cast(pl.String)
    parsed = text.str.strip_chars().cast(pl.Float64, strict=False)
    unreadable = (parsed.is_null() & text.is_not_null()).to_numpy()
    if unreadable.any():
        hint = " If they are value labels, read the file with value_labels=False." * (values.dtype == pl.Enum)
        raise InputError(
            f"Column '{values.name}' must be numeric, but holds text such as "
            f"{listing(text.filter(unreadable).head(100), 3)} in {where(unreadable, areas)}. "
            f"Correct these values, or leave the cells empty if they are unknown.{hint}"
        )
    return parsed.to_numpy()


def numeric_column(
    frame: pl.DataFrame,
    name: str,
    argument: str,
    *,
    areas: pl.Series | None = None,
    table: str = "data",
    allow_missing: bool = False,
    sign: str | None = None,
    remedy: str = "Correct these values.",
    screened: bool = True,
) -> np.ndarray:
    """The column that an option names, as finite floats; `sign` is "positive" or "non-negative".

    Missing-value codes get a warning, as do extreme outcomes and weights, unless it is not `screened`.
    """
    values = to_numbers(column(frame, name, argument, table), areas)
    absent = np.isnan(values)
    if not allow_missing and absent.any():
        raise InputError(f"{argument}='{name}' is missing in {where(absent, areas)} of {table}. {remedy}")
    bad = np.isinf(values)
    if sign is not None:
        bad |= {"positive": np.less_equal, "non-negative": np.less}[sign](values, 0)
    if bad.any():
        raise InputError(
            f"{argument}='{name}' must be finite{f' and {sign}' if sign else ''}, but is not in "
            f"{where(bad, areas)} of {table}; the first such value is {values[bad][0]:g}. {remedy}"
        )
    if screened:
        screen(values, name, lambda rows: where(rows, areas), _KINDS.get(argument, "other"))
    return values
