"""The way in for every estimator: whatever the caller calls a table becomes a polars frame here.

The checks of single columns are offered here too, so that an estimator needs one import.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import polars as pl

from pysae_bridge._columns import (
    ColumnUse,
    column,
    complete_rows,
    is_missing,
    numeric_column,
    require_columns,
    to_numbers,
    where,
)
from pysae_bridge._errors import InputError
from pysae_bridge._frames import HasEstimates, as_series, from_memory
from pysae_bridge.files._options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "ColumnUse",
    "FilePath",
    "HasEstimates",
    "Table",
    "as_frame",
    "as_series",
    "column",
    "complete_rows",
    "file_of",
    "is_missing",
    "numeric_column",
    "require_columns",
    "to_numbers",
    "where",
]

FilePath: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Union[
    pl.DataFrame, pl.LazyFrame, "pd.DataFrame", Mapping[str, Any], HasEstimates, FilePath, ReadOptions
]


def as_frame(data: Any, argument: str = "data", *, use: ColumnUse | None = None) -> pl.DataFrame:
    """A polars frame from a polars or pandas frame, a LazyFrame, a dict of columns, a result or a file.

    With `use`, other columns may be left out, and nothing in them can raise an error or a warning.
    """
    if file := file_of(data, use):
        # The readers load only when a file is given.
        from pysae_bridge.files._read import read_with

        frame = read_with(file)
    else:
        frame = from_memory(data, argument, use)
    if frame.is_empty():
        raise InputError(
            f"The table given as {argument} is empty. Check the file, or the filter that made it."
        )
    return frame


def file_of(data: Any, use: ColumnUse | None) -> ReadOptions | None:
    """How to read the table, if it is a path or a file with reading options."""
    if isinstance(data, ReadOptions):
        return replace(data, use=use)
    return ReadOptions(os.fspath(data), use=use) if isinstance(data, str | os.PathLike) else None
