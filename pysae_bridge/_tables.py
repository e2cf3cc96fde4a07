"""Turning whatever the caller calls a table into polars, and its columns into checked arrays."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, did_you_mean, listing, warn

if TYPE_CHECKING:
    import pandas as pd

    from pysae_bridge._results import Result

FilePath: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Union[pl.DataFrame, pl.LazyFrame, "pd.DataFrame", Mapping[str, Any], "Result", FilePath]


def as_frame(data: Any, argument: str = "data", *, allow_empty: bool = False) -> pl.DataFrame:
    """A polars frame from a polars or pandas frame, a LazyFrame, a dict of columns, a result or a path."""
    pandas = sys.modules.get("pandas")
    if isinstance(data, pl.DataFrame):
        frame = data
    elif isinstance(data, pl.LazyFrame):
        frame = data.collect()
    elif isinstance(data, str | os.PathLike):
        from pysae_bridge.files._read import read_table

        frame = read_table(data)
    elif pandas and isinstance(data, pandas.DataFrame):
        frame = _from_pandas(data, argument)
    elif isinstance(data, Mapping):
        columns = [as_series(values, str(name)) for name, values in data.items()]
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(f"'{column.name}' has {len(column)}" for column in columns)
            raise InputError(f"The columns of {argument} must have one length, but {lengths}.")
        frame = pl.DataFrame(columns)
    elif isinstance(getattr(data, "estimates", None), pl.DataFrame):
        frame = data.estimates
    else:
        raise InputError(
            f"{argument} must be a polars or pandas frame, a LazyFrame or the path of a file, "
            f"but is a {type(data).__name__}."
        )
    if frame.is_empty() and not allow_empty:
        raise InputError(
            f"The table given as {argument} is empty. Check the file, or the filter that made it."
        )
    return frame


def _from_pandas(table: pd.DataFrame, argument: str) -> pl.DataFrame:
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    if named:
        table = table.reset_index(named)
    repeated = [name for name, count in Counter(map(str, table.columns)).items() if count > 1]
    if repeated:
        raise InputError(
            f"{argument} has several columns named {listing(repeated)}. Rename or drop the copies."
        )
    return pl.DataFrame([as_series(values, str(name)) for name, values in table.items()])


def as_series(values: Any, name: str) -> pl.Series:
    """A polars column from any vector. A pandas categorical becomes an Enum with the same level order."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb" and values.ndim == 1:
        array = np.asarray(values)
        return pl.Series(name, array.astype(float) if dtype.kind == "f" else array, nan_to_null=True)
    import pandas as pd

    if np.ndim(values) > 1:
        raise InputError(f"'{name}' must be a vector, but has shape {np.shape(values)}.")
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        from pysae_bridge._labels import label_text

        levels = label_text(as_series(column.cat.categories, name))
        codes = pl.Series(column.cat.codes.to_numpy(np.int64)).replace(-1, None)
        return levels.cast(pl.Enum(levels.unique(maintain_order=True))).gather(codes)
    if not isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError, pl.exceptions.PolarsError):
            return pl.from_pandas(column).alias(name)
    # Periods, intervals, or numbers mixed with text, of which a later check can quote what is no number.
    text = [None if absent else str(value) for value, absent in zip(column, column.isna(), strict=True)]
    return pl.Series(name, text, dtype=pl.String)


def require_columns(
    frame: pl.DataFrame | Collection[str], names: Iterable[object], argument: str, table: str = "data"
) -> None:
    """Refuse names that are no columns; `argument` is the option, or "formula", that asked for them."""
    known = frame.columns if isinstance(frame, pl.DataFrame) else frame
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{argument} must be the name of a column, but is a {type(name).__name__}.")
        if name not in known:
            raise InputError(
                f"{argument} names the column '{name}', which {table} does not have."
                f"{did_you_mean(name, known)} Its columns are {listing(known, 12)}."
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
        raise InputError(
            f"Column '{values.name}' must be numeric, but holds text such as "
            f"{listing(text.filter(unreadable).head(100), 3)} in {where(unreadable, areas)}. "
            "Correct these values, or leave the cells empty if they are unknown."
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
) -> np.ndarray:
    """The column that an option names, as finite floats; `sign` is "positive" or "non-negative"."""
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
    return values
