"""Writing tables and results to CSV, Parquet and Excel."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge._results import Fit, Result
from pysae_bridge._summary import display
from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._cells import FORMULA_START
from pysae_bridge.files._workbook import workbook
from pysae_bridge.presentation._flags import PublicationRules, published, read_rules

FORMATS = (".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx")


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
                _without_formulas(frame).write_csv(
                    cast("IO[bytes]", file),
                    separator="\t" if suffix == ".tsv" else ",",
                    quote_style="non_numeric",
                )


def write_result(
    result: Result,
    path: str | os.PathLike[str],
    *,
    flags: PublicationRules | bool | None = None,
    details: bool = False,
) -> None:
    """Write the estimates, with publication flags and the columns of `details` if asked.

    A workbook has a second sheet that says how they were made.
    """
    rules = read_rules(flags)
    table = published(result, rules, details=details)
    if output_format(path) != ".xlsx":
        write_table(table, path)
        return
    facts = {**result.facts, "software": f"pysae-bridge {__version__}"}
    if rules is not None:
        facts["publication rules"] = rules.describe()
    tables = {}
    if isinstance(result, Fit):
        facts |= {"converged": result.converged, "on a boundary": result.on_boundary}
        tables = {name: part for name, part in result._tables().items() if part is not result.estimates}
    with atomic_write(path) as temporary, workbook(temporary) as book:
        book.add_table("Estimates", table)
        blocks: list[Any] = [
            ("", [(name, display(fact)) for name, fact in facts.items()]),
            ("Warnings", [(warning,) for warning in result.warnings]),
        ]
        book.add_page("About", result.title, [*blocks, *tables.items()])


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
