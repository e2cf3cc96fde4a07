"""Arguments as R's functions take them: a column name or a vector, and tables read by position."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import as_frame, as_series, column


def vector(value: Any, argument: str, data: pl.DataFrame | None = None) -> pl.Series:
    """The column of `data` that `value` names, or `value` itself, which must then be as long as `data`."""
    if isinstance(value, str):
        if data is None:
            raise InputError(f"{argument}='{value}' names a column, so pass the table as data= too.")
        return column(data, value, argument)
    if value is None:
        raise InputError(f"{argument} is required: give a column name or a vector.")
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.asarray(value)[:, 0]
    values = as_series(value, argument)
    if data is not None and len(values) != data.height:
        raise InputError(f"{argument} has {len(values):,} values, but data has {data.height:,} rows.")
    return values


def positional_table(value: Any, argument: str, *, at_least: int = 2) -> pl.DataFrame:
    """A table whose first column holds the domain codes. A matrix gets the column names V1, V2, ..."""
    if value is None:
        raise InputError(f"{argument} is required: give a table with the domain codes in its first column.")
    if isinstance(value, np.ndarray | list) and np.ndim(value) == 2:
        value = {f"V{j + 1}": values for j, values in enumerate(np.asarray(value).T)}
    table = as_frame(value, argument)
    if table.width < at_least:
        raise InputError(
            f"{argument} needs at least {at_least} columns, the domain codes first, but has {table.width}."
        )
    return table
