"""One column between polars and R.

Where R has no type that says what the column was (Int64, Categorical, a time without a zone), `to_vector`
uses one that holds the same values, and `restore` casts back.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_native.errors import InputError
from pysae_validation.bridge._values import RValue, classed, doubles, integers, strings

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_RESTORABLE: dict[str, pl.DataType] = {
    str(dtype): dtype
    for dtype in (
        *(pl.Int8(), pl.Int16(), pl.Int64(), pl.UInt8(), pl.UInt16(), pl.UInt32(), pl.UInt64(), pl.Int32()),
        *(pl.Float32(), pl.Categorical(), pl.Null()),
        *(pl.Duration("ms"), pl.Duration("ns"), pl.Datetime("ms"), pl.Datetime("us"), pl.Datetime("ns")),
    )
}


def to_vector(column: pl.Series) -> RValue:
    dtype = column.dtype
    missing = column.is_null().to_numpy()
    if dtype == pl.Boolean or dtype == pl.Null:
        return integers(column.cast(pl.Int32).fill_null(0).to_numpy(), missing, "logical")
    if dtype.is_float():
        return doubles(column.to_numpy(), missing)
    if dtype.is_integer():
        return _whole_numbers(column, missing)
    if dtype == pl.String:
        if column.str.contains("\0", literal=True).any():
            raise InputError(
                f"Column {column.name!r} holds a NUL character, which R's text cannot. Remove it."
            )
        return strings(column.to_list())
    if dtype == pl.Categorical:
        labels = column.cast(pl.String)
        return to_vector(labels.cast(pl.Enum(labels.drop_nulls().unique().sort())))
    if isinstance(dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int32).fill_null(0).to_numpy()
        return factor(codes, missing, dtype.categories.to_list())
    if dtype == pl.Date:
        return classed(doubles(column.to_physical().to_numpy(), missing), "Date")
    if isinstance(dtype, pl.Datetime):
        zone = strings([dtype.time_zone or "UTC"])
        return classed(_seconds(column, dtype.time_unit, missing), "POSIXct", "POSIXt").having(tzone=zone)
    if isinstance(dtype, pl.Duration):
        return classed(_seconds(column, dtype.time_unit, missing), "difftime").having(units=strings(["secs"]))
    raise InputError(
        f"Column {column.name!r} has type {dtype}, which R has no exact form for. "
        "Cast it to a number or to text first."
    )


def factor(codes: np.ndarray, missing: np.ndarray, levels: list[str], *, ordered: bool = False) -> RValue:
    """A factor from codes that start at 0."""
    value = integers(codes.astype(np.int32) + 1, missing).having(levels=strings(levels))
    return classed(value, *(["ordered"] if ordered else []), "factor")


def _whole_numbers(column: pl.Series, missing: np.ndarray) -> RValue:
    """Integers where they fit, else doubles where those are exact, else their digits as text."""
    filled = column.fill_null(0)
    largest = max(abs(int(end or 0)) for end in (filled.min(), filled.max()))  # type: ignore[arg-type]
    if largest < 2**31:
        return integers(filled.cast(pl.Int32).to_numpy(), missing)
    if largest <= 2**53:
        return doubles(filled.cast(pl.Float64).to_numpy(), missing)
    return strings(column.cast(pl.String).to_list())


def _seconds(column: pl.Series, unit: str, missing: np.ndarray) -> RValue:
    per_second = {"ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
    whole, part = np.divmod(column.to_physical().fill_null(0).to_numpy(), per_second)
    seconds = whole + part / per_second
    kept_whole, kept_micro = np.divmod(_microseconds(seconds), 10**6)
    if (kept_whole != whole).any() or (kept_micro * per_second != part * 10**6).any():
        raise InputError(
            f"Column {column.name!r} has times finer than R can hold. "
            'Round them first, for example with .dt.round("1ms").'
        )
    return doubles(seconds, missing)


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    whole = np.floor(seconds)
    return whole.astype(np.int64) * 10**6 + np.rint((seconds - whole) * 1e6).astype(np.int64)


def to_series(value: RValue, name: str = "") -> pl.Series:
    if value.kind not in ("logical", "integer", "double", "character"):
        raise InputError(f"Column {name!r} is an R {value.kind}, not a vector. Flatten or remove it in R.")
    if value.kind == "character":
        return pl.Series(name, value.values.tolist(), dtype=pl.String)
    if value.inherits("integer64"):
        numbers = value.values.view(np.int64)
        return _with_nulls(name, numbers, numbers == np.iinfo(np.int64).min)
    plain = _with_nulls(name, value.values, value.missing())
    if value.kind == "logical":
        return plain.cast(pl.Boolean)
    if value.inherits("factor"):
        levels = pl.Series(name, value.attribute("levels"), dtype=pl.String)
        return levels.gather(plain - 1).cast(pl.Enum(levels.drop_nulls()))
    if not any(map(value.inherits, ("Date", "POSIXct", "difftime"))):
        return plain
    numbers = plain.cast(pl.Float64).to_numpy()
    if np.isinf(numbers).any():
        raise InputError(f"Column {name!r} has an infinite date or time. Set it to NA in R.")
    missing, numbers = np.isnan(numbers), np.nan_to_num(numbers)
    if value.inherits("Date"):
        return _with_nulls(name, np.floor(numbers).astype(np.int32), missing).cast(pl.Date)
    if value.inherits("difftime"):
        seconds = numbers * _SECONDS[value.attribute("units")[0]]
        return _with_nulls(name, _microseconds(seconds), missing).cast(pl.Duration("us"))
    zone = next(iter(value.attribute("tzone")), "") or "UTC"
    instants = _with_nulls(name, _microseconds(numbers), missing).cast(pl.Datetime("us", "UTC"))
    return instants.dt.convert_time_zone(zone)


def _with_nulls(name: str, values: np.ndarray, missing: np.ndarray) -> pl.Series:
    return pl.Series(name, values.copy()).scatter(np.flatnonzero(missing), None)


def restore(column: pl.Series, type_name: str) -> pl.Series:
    """Cast a column back to the type that it had, unless that would alter what R has since put in it."""
    dtype = _RESTORABLE.get(type_name)
    if isinstance(column.dtype, pl.Datetime) and dtype is None:
        zoned = (pl.Datetime(unit, column.dtype.time_zone) for unit in ("ms", "ns"))
        dtype = next((candidate for candidate in zoned if str(candidate) == type_name), None)
    if dtype is None:
        return column
    if dtype == pl.Null:
        return pl.Series(column.name, [None] * len(column)) if column.is_null().all() else column
    try:
        restored = column.cast(dtype)
        return restored if restored.cast(column.dtype).equals(column) else column
    except pl.exceptions.PolarsError:
        return column
