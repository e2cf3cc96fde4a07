"""Writing tables to CSV, Parquet and Excel."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._cells import FORMULA_START
from pysae_bridge.files._workbook import workbook

FORMATS = (".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx")
_CSV_ROWS = 100_000


def output_format(path: str | os.PathLike[str], formats: tuple[str, ...] = FORMATS) -> str:
    """The suffix that decides the format. Call it before a long job, to refuse a wrong name early."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    for suffix in formats:
        if Path(path).name.lower().endswith(suffix):
            return suffix
    raise InputError(f"Cannot write '{os.fspath(path)}': end its name in {listing(formats, len(formats))}.")


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, whole or not at all, in the format that the suffix names."""
    suffix = output_format(path)
    with atomic_write(path) as temporary, _as_os_errors():
        if suffix == ".xlsx":
            with workbook(temporary) as book:
                book.add_table("Table", frame)
        elif suffix == ".parquet":
            frame.write_parquet(temporary)
        else:
            with gzip.open(temporary, "wb", 6) if suffix == ".csv.gz" else temporary.open("wb") as file:
                # Python does the writing, since polars 1.34 overlooks a disk that fills at the last bytes.
                for first in range(0, max(frame.height, 1), _CSV_ROWS):
                    text = _without_formulas(frame.slice(first, _CSV_ROWS)).write_csv(
                        include_header=not first,
                        separator="\t" if suffix == ".tsv" else ",",
                        quote_style="non_numeric",
                    )
                    file.write(text.encode())


def _without_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """A spreadsheet that opens a CSV file evaluates =..., even in quotes, unless an apostrophe leads."""
    columns = []
    for column in frame.get_columns():
        if column.dtype in (pl.String, pl.Categorical, pl.Enum):
            text = column.cast(pl.String)
            risky = text.str.contains(rf"^\s*{FORMULA_START}") & ~text.str.contains(r"^-[0-9.]*$")
            column = ("'" + text).zip_with(risky.fill_null(False), text).alias(column.name)
        columns.append(column)
    return pl.DataFrame(columns)


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """polars reports a full disk as an error of its own."""
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise OSError(str(error).splitlines()[0]) from error
