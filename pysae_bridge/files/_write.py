"""Writing tables and results."""

from __future__ import annotations

import os
from typing import Any

import polars as pl

from pysae_bridge.files._atomic import atomic_write


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table in the format that the suffix names."""
    with atomic_write(path) as temporary:
        if temporary.suffix.lower() == ".parquet":
            frame.write_parquet(temporary)
        else:
            frame.write_csv(temporary)


def write_result(result: Any, path: str | os.PathLike[str], *, flags: Any = None) -> None:
    """Write a result's estimates."""
    write_table(result.estimates, path)
