"""Reading a sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

from typing import TYPE_CHECKING

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.files._cells import CellTyper
from pysae_bridge.files._layout import (
    SAMPLE_ROWS,
    Row,
    find_header,
    name_columns,
    without_empty_rows,
    without_totals,
)
from pysae_bridge.files._options import ReadOptions

if TYPE_CHECKING:
    from fastexcel import ExcelReader


def read_excel(data: bytes, options: ReadOptions) -> CellTyper:
    """The named columns of one sheet, as text that keeps every digit, ready to be typed."""
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        cells = _cells(book, _choose_sheet(book, options), options)
    except fastexcel.FastExcelError as error:
        raise options.error(
            f"it cannot be opened as a workbook ({str(error).splitlines()[0]}). If it has a password or is "
            "damaged, save it again from Excel."
        ) from error
    rows = _first_rows(cells, options)
    header = rows[find_header(rows, options)]
    number = pl.int_range(1, pl.len() + 1)
    body = cells.filter((number > header.last) & ~number.is_in(list(options.skipped)))
    frame = without_totals(name_columns(without_empty_rows(body, options), header.cells, options), options)
    return CellTyper(frame, options, usual_decimal=".", quotes_text=None)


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


def _cells(book: ExcelReader, name: str, options: ReadOptions) -> pl.DataFrame:
    """Every cell as text, from the sheet's row 1."""
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    if not sheet.width or not sheet.height:
        raise options.error(f"its sheet {name!r} is empty.")
    batch, errors = sheet.to_arrow_with_errors()
    if errors is not None and (broken := [e for e in errors.errors if "Error(NA)" not in e.detail]):
        warn(
            f"Sheet {name!r} of '{options.name}' has {len(broken)} spreadsheet error(s), such as #DIV/0! "
            f"(first in row {min(error.position[0] for error in broken) + 1}), read as missing values.",
            DataWarning,
        )
    texts = pl.DataFrame(pl.from_arrow(batch))
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(texts.get_columns(), numbers.get_columns(), strict=True):
        # The text of a numeric cell is rounded to nine decimals; that of a text cell, such as 007, is exact.
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        exact = number.cast(pl.String).zip_with(rounded, text) if rounded.any() else text
        columns.append(exact.str.strip_suffix(" 00:00:00").fill_null("").alias(text.name))
    return pl.DataFrame(columns)


def _first_rows(cells: pl.DataFrame, options: ReadOptions) -> list[Row]:
    rows = []
    skipped = options.skipped
    for number, row in enumerate(cells.iter_rows(), start=1):
        stripped = [cell.strip() for cell in row]
        if any(stripped) and number not in skipped:
            rows.append(Row(number, number, stripped))
            if len(rows) == SAMPLE_ROWS:
                break
    return rows
