"""Tables and vectors that are already in memory, as polars frames and columns."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._columns import ColumnUse
from pysae_bridge._errors import InputError, listing
from pysae_bridge._labels import from_single_precision, label_text

if TYPE_CHECKING:
    import pandas as pd

#: Recent versions of polars keep the types that other programs define, such as R's labelled numbers.
EXTENSION_TYPES: tuple[type, ...] = (pl.BaseExtension,) if hasattr(pl, "BaseExtension") else ()


class HasEstimates:
    """The base of results, which stand for their `estimates` wherever a table is asked for."""

    estimates: pl.DataFrame


def from_memory(data: Any, argument: str, use: ColumnUse | None = None) -> pl.DataFrame:
    """A polars frame from a polars or pandas frame, a LazyFrame, a dict of columns or a result."""
    pandas = sys.modules.get("pandas")
    if isinstance(data, pl.LazyFrame):
        if use is not None:
            names = data.collect_schema().names()
            data = data.select(pl.nth([names.index(name) for name in use.choose(names)]))
        data = data.collect()
    if isinstance(data, pl.DataFrame):
        foreign = [name for name, dtype in data.schema.items() if isinstance(dtype, EXTENSION_TYPES)]
        return data.with_columns(without_extension(data[name]) for name in foreign) if foreign else data
    if isinstance(data, HasEstimates):
        return data.estimates
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data, argument, use)
    if isinstance(data, Mapping) and hasattr(type(data), "to_pandas"):
        return from_memory(data.to_pandas(), argument, use)  # type: ignore[attr-defined]
    if isinstance(data, Mapping):
        return _from_mapping(data, argument)
    raise InputError(
        f"{argument} must be a polars or pandas frame, a LazyFrame or the path of a file, "
        f"but is a {type(data).__name__}."
    )


def without_extension(values: pl.Series) -> pl.Series:
    return values.ext.storage() if isinstance(values.dtype, EXTENSION_TYPES) else values


def _from_pandas(table: pd.DataFrame, argument: str, use: ColumnUse | None) -> pl.DataFrame:
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    if named:
        table = table.reset_index(named)
    counts = Counter(map(str, table.columns))
    repeated = [name for name, count in counts.items() if count > 1 and (use is None or use.needs(name))]
    if repeated:
        raise InputError(
            f"{argument} has several columns named {listing(repeated)}. Rename or drop the copies."
        )
    chosen = {name for name in (counts if use is None else use.choose(counts)) if counts[name] == 1}
    return pl.DataFrame(
        [
            as_series(table.iloc[:, j], str(name))
            for j, name in enumerate(table.columns)
            if str(name) in chosen
        ]
    )


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pl.DataFrame:
    columns = [as_series(values, str(name)) for name, values in data.items()]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"'{column.name}' has {len(column)}" for column in columns)
        raise InputError(f"The columns of {argument} must have one length, but {lengths}.")
    if pandas := sys.modules.get("pandas"):
        # pandas would line these columns up by their index, and a list by position, so neither is safe.
        indices = [(name, v.index) for name, v in data.items() if isinstance(v, pandas.Series)]
        for position, (name, index) in enumerate(indices):
            for other, earlier in indices[:position]:
                if not index.equals(earlier) and _share_labels(index, earlier):
                    raise InputError(
                        f"The pandas Series '{other}' and '{name}' of {argument} have different indices, so "
                        "their rows may not belong together. Pass pandas.DataFrame(columns) to line them up "
                        "by index, or each column's .to_numpy() to line them up by position."
                    )
    return pl.DataFrame(columns)


def _share_labels(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indices name the same rows. Plain row numbers do so only if all of them recur."""
    shared = first.to_flat_index().isin(second.to_flat_index())
    numbered = any(np.array_equal(index, np.arange(len(index))) for index in (first, second))
    return bool(shared.all() and second.isin(first).all() if numbered else shared.any())


def as_series(values: Any, name: str) -> pl.Series:
    """A polars column from any vector. A pandas categorical becomes an Enum with the same level order."""
    if isinstance(values, pl.Series):
        return without_extension(values).alias(name)
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:  # A masked value is missing.
        return as_series(values.data, name).clone().scatter(np.flatnonzero(values.mask), None)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb" and values.ndim == 1:
        array = np.asarray(values)
        if dtype.kind != "f":
            return pl.Series(name, array)
        floats = pl.Series(name, array.astype(float), nan_to_null=True)
        return from_single_precision(floats) if dtype.itemsize == 4 else floats
    # A plain list needs no pandas, which is slow to load.
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else set()
    if (float in kinds and kinds <= {float, int, type(None)}) or kinds == {int, type(None)}:
        with suppress(OverflowError):
            return pl.Series(name, np.array(values, dtype=float), nan_to_null=True)
    if kinds in ({str}, {str, type(None)}, {bool}) or (kinds == {int} and max(map(abs, values)) < 2**63):
        return pl.Series(name, values)
    import pandas as pd

    if np.ndim(values) > 1:
        raise InputError(f"'{name}' must be a vector, but has shape {np.shape(values)}.")
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = label_text(as_series(column.cat.categories, name))
        codes = pl.Series(column.cat.codes.to_numpy(np.int64)).replace(-1, None)
        return levels.cast(pl.Enum(levels.unique(maintain_order=True))).gather(codes)
    if not isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError, pl.exceptions.PolarsError):
            return pl.from_pandas(column).alias(name)
    # Periods, intervals and numbers mixed with text become text, so that a later error can quote the values.
    text = [None if absent else str(value) for value, absent in zip(column, column.isna(), strict=True)]
    return pl.Series(name, text, dtype=pl.String)
