"""Writing formatted Excel workbooks, in which text is always text."""

from __future__ import annotations

import io
import math
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from pysae_bridge._errors import InputError

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_576, 16_384, 32_767
_FLAG_COLOURS = {"caution": "#FFF2CC", "suppress": "#F8D7DA"}


@contextmanager
def workbook(path: Path) -> Iterator[Workbook]:
    """A workbook that is saved to `path` when the block succeeds."""
    import xlsxwriter

    content = io.BytesIO()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        options = {"constant_memory": True, "remove_timezone": True, "tmpdir": scratch}
        book = xlsxwriter.Workbook(content, options)
        try:
            yield Workbook(book)
        finally:
            try:
                book.close()  # Also closes the temporary file of each sheet.
            except xlsxwriter.exceptions.FileCreateError as error:
                # An unfinished archive that outlives `content` prints a traceback when it is collected.
                traceback.clear_frames(error.args[0].__traceback__)
                raise error.args[0] from error
    path.write_bytes(content.getvalue())


class Workbook:
    """Sheets of data, and sheets of small tables, in one style."""

    def __init__(self, book: Any) -> None:
        self._book = book
        self._title = book.add_format({"bold": True, "font_size": 14})
        self._heading = book.add_format({"bold": True})
        header = {"bold": True, "font_color": "white", "bg_color": "#1F3A5F"}
        self._header = {
            False: book.add_format(header),
            True: book.add_format({**header, "align": "right"}),
        }

    def add_table(self, name: str, frame: pl.DataFrame, *, filters: bool = True) -> None:
        """A sheet with one table at A1, whose header and first column stay in view."""
        if frame.height >= _MOST_ROWS or frame.width > _MOST_COLUMNS:
            raise InputError(
                f"An Excel sheet holds {_MOST_ROWS - 1:,} rows and {_MOST_COLUMNS:,} columns, but the table "
                f"has {frame.height:,} and {frame.width:,}. Write it to .parquet or .csv."
            )
        sheet = self._book.add_worksheet(name)
        sheet.freeze_panes(1, 1)
        sheet.repeat_rows(0)
        sheet.fit_to_pages(1, 0)
        for j, width in enumerate(_widths(frame)):
            sheet.set_column(j, j, width)
        self._write_frame(sheet, frame, 0, 0)
        if filters and frame.width:
            sheet.autofilter(0, 0, frame.height, frame.width - 1)
        if "flag" in frame.columns and frame.height:
            j = frame.get_column_index("flag")
            for flag, colour in _FLAG_COLOURS.items():
                shade = self._book.add_format({"bg_color": colour})
                rule = {"type": "cell", "criteria": "==", "value": f'"{flag}"', "format": shade}
                sheet.conditional_format(1, j, frame.height, j, rule)

    def add_page(
        self,
        name: str,
        title: str,
        blocks: Sequence[tuple[str, pl.DataFrame | Sequence[Sequence[Any]]]],
        *,
        start: tuple[int, int] = (2, 0),
    ) -> None:
        """A sheet with a title, then blocks one below another: a heading, if any, and a table or rows."""
        sheet = self._book.add_worksheet(name)
        sheet.hide_gridlines(2)
        sheet.fit_to_pages(1, 0)
        row, left = start
        sheet.set_column(left, left, 32)
        sheet.set_column(left + 1, left + 15, 18)
        flush_left = self._book.add_format({"align": "left"})
        _write_cell(sheet, 0, 0, title, self._title)
        for heading, block in blocks:
            if not len(block):
                continue
            if heading:
                _write_cell(sheet, row, left, heading, self._heading)
                row += 1
            if isinstance(block, pl.DataFrame):
                self._write_frame(sheet, block, row, left, general=True)
                row += 1
            else:
                for i, cells in enumerate(block):
                    for j, cell in enumerate(cells):
                        _write_cell(sheet, row + i, left + j, cell, flush_left)
            row += len(block) + 1

    def _write_frame(
        self, sheet: Any, frame: pl.DataFrame, top: int, left: int, *, general: bool = False
    ) -> None:
        styles = []
        for j, column in enumerate(frame.get_columns()):
            _write_cell(
                sheet, top, left + j, column.name, self._header[general and column.dtype.is_numeric()]
            )
            number_format = "General" if general and column.dtype.is_float() else _number_format(column)
            styles.append(self._book.add_format({"num_format": number_format}))
        for i, cells in enumerate(frame.iter_rows(), start=top + 1):
            for j, (cell, style) in enumerate(zip(cells, styles, strict=True), start=left):
                _write_cell(sheet, i, j, cell, style)


def _write_cell(sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif isinstance(value, float | int) and abs(value) < (math.inf if isinstance(value, float) else 10**15):
        # Excel keeps 15 digits, so a longer code is written as text.
        sheet.write_number(row, column, value, style)
    elif hasattr(value, "year") and value.year >= 1900:
        sheet.write_datetime(row, column, value, style)
    else:
        text = str(value)
        if len(text) > _LONGEST_TEXT:
            raise InputError(f"{text[:30]!r}... is too long for an Excel cell. Write to .parquet or .csv.")
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would pass this on as markup.
            sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], style)
        else:
            sheet.write_string(row, column, text, style)


def _number_format(column: pl.Series) -> str:
    """About four significant digits for a typical value; the cell keeps them all."""
    if column.dtype.is_temporal():
        return "yyyy-mm-dd" if column.dtype == pl.Date else "yyyy-mm-dd hh:mm:ss"
    if column.dtype.is_integer():
        return "0"
    if not column.dtype.is_float():
        return "General" if column.dtype == pl.Boolean else "@"
    if column.name == "cv" or column.name.endswith("_CV"):
        return "0.0%"
    sizes = column.filter(column.is_finite() & (column != 0)).abs()
    if sizes.is_empty() or column.name in ("domain", "period"):
        return "General"
    digits = [math.floor(math.log10(sizes.quantile(share) or 1)) for share in (0.1, 0.9)]
    if digits[1] - digits[0] > 3:  # Indicators of very different sizes share the column.
        return "[>=1000]#,##0;[<=-1000]-#,##0;General"
    if not -5 <= digits[0] <= 11:
        return "0.000E+00"
    return ("#,##0." + "0" * max(3 - digits[0], 0)).rstrip(".")


def _widths(frame: pl.DataFrame) -> list[float]:
    widths = []
    for column in frame.get_columns():
        cells: Any = [] if column.dtype.is_float() else column.head(1000).drop_nulls()
        longest = max((len(str(cell)) for cell in cells), default=13 if column.dtype.is_float() else 0)
        widths.append(min(max(longest + 2, len(column.name) + 4), 60.0))
    return widths
