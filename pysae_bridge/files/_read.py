"""One entry point for every kind of table file."""

from __future__ import annotations

import os
from pathlib import Path

import polars as pl

from pysae_native.errors import InputError


def read_table(path: str | os.PathLike[str]) -> pl.DataFrame:
    """Read a table from a file."""
    file = Path(path)
    if not file.exists():
        raise InputError(f"The file '{file}' does not exist.")
    if file.is_dir() or file.suffix.lower() == ".parquet":
        return pl.read_parquet(file)
    return pl.read_csv(file, null_values="NA", infer_schema_length=None)
