"""Reading a sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.files._cells import CellTyper
from pysae_bridge.files._footers import FOOTER_ROWS, footer_start, without_last_notes, without_totals
from pysae_bridge.files._layout import SAMPLE_ROWS, Row, column_names, find_header, without_empty_rows
from pysae_bridge.files._numbers import SURE_POINT
from pysae_bridge.files._options import ReadOptions

if TYPE_CHECKING:
    from fastexcel import ExcelReader


def read_excel(data: bytes, options: ReadOptions) -> pl.DataFrame:
    """The table on one sheet."""
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheet = _choose_sheet(book, options)
        cells, errors = _cells(book, sheet, options)
    except fastexcel.FastExcelError as error:
        raise options.error(
            f"it cannot be opened as a workbook ({str(error).splitlines()[0]}). If it has a password or is "
            "damaged, save it again from Excel."
        ) from error
    options.check_unused("a workbook", "separator", "encoding")
    tail = max(cells.height - 2 * FOOTER_ROWS, 0)
    if footer := footer_start(list(_rows(cells, options, tail)), options):
        cells = cells.head(footer - 1)
    header = find_header(list(islice(_rows(cells, options), SAMPLE_ROWS)), options)
    number = pl.int_range(1, pl.len() + 1)
    body = cells.filter((number > header.last) & ~number.is_in(list(options.skipped)))
    body = without_last_notes(without_empty_rows(body), options)
    sources = column_names(body, header.cells, options)
    needed = [sources[name] for name in options.chosen(sources) if options.needs(name)]
    rows = [row for name in needed for row in errors.get(name, ()) if header.last < row <= cells.height]
    if rows := [row for row in rows if row not in options.skipped]:
        warn(
            f"Sheet {sheet!r} of '{options.name}' has {len(rows)} spreadsheet error(s), such as #DIV/0! "
            f"(first in row {min(rows)}), read as missing values.",
            DataWarning,
        )
    body = without_totals(body, needed, options)
    named = pl.DataFrame([body[source].alias(name) for name, source in sources.items()])
    return options.build(sources, CellTyper(named, options, usual_decimal=".", quotes_text=None).typed)


def _choose_sheet(book: ExcelReader, options: ReadOptions) -> str:
    """The named sheet, or else the first visible one that holds a table and not just a cover note."""
    names = book.sheet_names
    if options.sheet is not None:
        if options.sheet not in names:
            raise options.error(f"it has no sheet {options.sheet!r}. Set sheet to one of {names}.")
        return options.sheet
    if len(names) == 1:
        return names[0]
    headers = {}
    for name in names:
        sheet = book.load_sheet(name, header_row=None, n_rows=30, dtypes="string")
        rows = [row for row in sheet.to_polars().rows() if sum(cell is not None for cell in row) > 1]
        if sheet.visible == "visible" and len(rows) > 1:
            headers[name] = rows[0]
    if not headers:
        return names[0]
    first = next(iter(headers))
    alike = [name for name in headers if headers[name] == headers[first]]
    if len(alike) > 1:
        warn(
            f"The sheets {alike} of '{options.name}' have the same columns, and only {first!r} was read. "
            "Set sheet to choose one.",
            DataWarning,
        )
    return first


def _cells(book: ExcelReader, name: str, options: ReadOptions) -> tuple[pl.DataFrame, dict[str, list[int]]]:
    """Every cell from row 1 as text, with all its digits; and each column's rows with errors."""
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    if not sheet.width or not sheet.height:
        raise options.error(f"its sheet {name!r} is empty.")
    batch, errors = sheet.to_arrow_with_errors()
    texts = pl.DataFrame(pl.from_arrow(batch))
    broken: dict[str, list[int]] = {}
    for error in errors.errors if errors is not None else ():
        if "Error(NA)" not in error.detail:
            broken.setdefault(texts.columns[error.position[1]], []).append(error.position[0] + 1)
    # Read as booleans, numeric cells give a value and text cells a null. That tells 7 from the text "007".
    truths = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="boolean").to_polars()
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number, truth in zip(texts, numbers, truths, strict=True):
        # The text of a numeric cell is rounded to nine decimals; that of a text cell, such as 007, is exact.
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        exact = number.cast(pl.String).zip_with(rounded, text) if rounded.any() else text
        exact = exact.str.replace(".", SURE_POINT, literal=True).zip_with(truth.is_not_null(), exact)
        columns.append(exact.str.strip_suffix(" 00:00:00").fill_null("").alias(text.name))
    return pl.DataFrame(columns), broken


def _rows(cells: pl.DataFrame, options: ReadOptions, start: int = 0) -> Iterator[Row]:
    skipped = options.skipped
    for number, row in enumerate(cells.slice(start).iter_rows(), start=start + 1):
        stripped = [cell.strip() for cell in row]
        if any(stripped) and number not in skipped:
            yield Row(number, number, stripped)
