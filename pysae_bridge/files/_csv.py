"""Delimited text as a table: its header, and its rows split into typed columns, whole or in batches."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO

import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge.files._cells import CellTyper
from pysae_bridge.files._footers import NOTE, report_note, without_last_notes, without_totals
from pysae_bridge.files._layout import Row, column_names, find_header, usual_width, without_empty_rows
from pysae_bridge.files._lines import (
    ONE_COLUMN,
    detect_separator,
    first_rows,
    split_rows,
    with_skipped_lines_empty,
    without_footer,
)
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._text import text_chunks

# A number that no reading turns into a code or into thousands.
_MEASUREMENT = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,14})\.[0-9]{4,}|[1-9][0-9]{4,14}\.[0-9]*[1-9][0-9]*)")


def read_csv(stream: IO[bytes], options: ReadOptions, size: int | None) -> Iterator[pl.DataFrame]:
    """The table, whole or in batches from about `size` bytes of text."""
    options.check_unused("a text file", "sheet")
    table, chunks = _DelimitedTable(options), text_chunks(stream, options, size)
    chunk = next(chunks, (b"", None))
    for following in chunks:
        yield table.batch(*chunk, last=False)
        chunk = following
    yield table.batch(*chunk, last=True)


class _DelimitedTable:
    """Learns the form of the file from its first chunk, and applies it to the others."""

    separator: str
    header: Row
    header_cells: list[str]
    floats: list[int]  # the positions of columns that are plainly floats
    padded: bool  # spaces follow the separator
    quotes_text: bool

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.lines = self.rows = 0  # in the chunks so far
        self.sources: dict[str, str] = {}  # for each name, the column's position as text
        self.decimals: dict[str, str] = {}

    def batch(self, data: bytes, doubt: InputError | None, *, last: bool) -> pl.DataFrame:
        """`doubt` is the error to raise if a needed column has text of an unknown encoding."""
        options, first = self.options, not self.sources
        data = with_skipped_lines_empty(data, options, self.lines, last=last)
        if first:
            data = self._learn_separator(data)
        if last:
            data = without_footer(data, self.separator, options, self.lines)
        start = self._learn_header(data) if first else 0
        if self.padded:
            # Spaces before an opening quote would make the quote part of the value.
            quoted = rb'("[^"]*")|(?<=' + re.escape(self.separator).encode() + rb') +(?=")'
            data = data[:start] + re.sub(quoted, rb"\1", data[start:])

        frame = self._cells(data, start, every_column=first or last)
        if last:
            frame = without_last_notes(frame, options)
        if first:
            self.sources = column_names(frame, self.header_cells, options)
        if doubt:
            self._check_encoding(frame, doubt)
        chosen = options.chosen(self.sources)
        needed = [self.sources[name] for name in chosen if options.needs(name)]
        frame = without_totals(frame, needed, options, first=first, last=last)
        typer = CellTyper(
            pl.DataFrame([frame[self.sources[name]].alias(name) for name in chosen]),
            options,
            usual_decimal="." if self.separator in ", " + ONE_COLUMN else None,
            quotes_text=self.quotes_text,
            rows_before=self.rows,
            decimals=self.decimals,
        )
        typed = options.build(self.sources, typer.typed)
        if not last:
            # A column that is text so far stays text, though the next batch may hold only numbers.
            text = [name for name, dtype in typed.schema.items() if dtype == pl.String]
            self.options = replace(options, text=tuple(dict.fromkeys([*options.text, *text])))
            self.floats = [j for j in self.floats if str(j) not in map(self.sources.get, text)]
            self.lines, self.rows = self.lines + data.count(b"\n"), self.rows + typed.height
        return typed

    def _learn_separator(self, data: bytes) -> bytes:
        """The text without a first line such as sep=;"""
        declared = re.match(rb'"?sep=([ -~\t])"?[,;]*\n', data)
        if declared and declared[1] != b'"':
            self.separator = self.options.separator or declared[1].decode()
            return data[declared.end() - 1 :]
        self.separator = self.options.separator or detect_separator(data)
        return data

    def _learn_header(self, data: bytes) -> int:
        """The position at which the rows of data begin."""
        rows = first_rows(data, self.separator, self.options)
        self.header = find_header(rows, self.options)
        body = [row for row in rows if row.first > self.header.last]
        self.header_cells = _header_cells(self.header, body)
        self.floats = _measured_columns(body, self.header_cells, self.options)
        start = 0
        for _ in range(self.header.last):
            start = data.find(b"\n", start) + 1 or len(data)
        first_lines = data[start : start + 65_536]
        self.padded = self.separator != " " and self.separator.encode() + b' "' in first_lines
        self.quotes_text = bool(re.search(rb'"[A-Z]{2}"', first_lines))
        return start

    def _check_encoding(self, frame: pl.DataFrame, doubt: InputError) -> None:
        options = self.options
        asked = {*(options.columns or ()), *(options.use.required if options.use else ())}
        if not asked <= set(self.sources) and any("\ufffd" in name for name in self.sources):
            raise doubt
        for name, source in list(self.sources.items()):
            cells = frame.get_column(source, default=None)
            if cells is not None and cells.dtype == pl.String and cells.str.contains("\ufffd").any():
                if options.needs(name):
                    raise doubt
                del self.sources[name]

    def _cells(self, data: bytes, start: int, *, every_column: bool) -> pl.DataFrame:
        """The rows that are not empty, in columns that are named by their positions."""
        if not every_column:
            frame = self._split(
                data, start, [self.sources[name] for name in self.options.chosen(self.sources)]
            )
            # Only the other columns can tell an empty row from one whose values are missing.
            if without_empty_rows(frame).height == frame.height:
                return frame
        return without_empty_rows(self._split(data, start, []))

    def _split(self, data: bytes, start: int, only: list[str]) -> pl.DataFrame:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        options, separator, width = self.options, self.separator, len(self.header_cells)
        names = [str(j) for j in range(width)]
        if not re.compile(rb"\S").search(data, start):
            return pl.DataFrame(schema=dict.fromkeys(names, pl.String))
        notes: list[str] = []

        def on_other_width(row: arrow_csv.InvalidRow) -> str:
            if not row.text.strip(separator + ' \t"'):
                return "skip"
            if row.actual_columns < width and re.search(NOTE, row.text) and row.text.encode() in data[-4096:]:
                notes.append(row.text)
                return "skip"
            return "error"

        def parse(float_columns: list[int]) -> pl.DataFrame:
            notes.clear()
            types = dict.fromkeys(names, pa.string()) | {str(j): pa.float64() for j in float_columns}
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(data).slice(start)),
                arrow_csv.ReadOptions(
                    column_names=names, block_size=max(1 << 22, min(2000 * width, 1 << 28))
                ),
                arrow_csv.ParseOptions(
                    delimiter=separator, newlines_in_values=quoted, invalid_row_handler=on_other_width
                ),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=only,
                    null_values=["NA"] if options.missing_values is None else [],
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                    check_utf8=False,
                ),
            )
            return pl.DataFrame(pl.from_arrow(table, rechunk=False))

        quoted = data.find(b'"', start) >= 0
        try:
            try:
                table = parse(self.floats)
            except pa.ArrowInvalid:
                if not self.floats:
                    raise
                table = parse([])
            # A float would round a code of 19 digits or more, so such cells are judged as text.
            if any((column.abs() >= 1e18).any() for column in table if column.dtype.is_float()):
                table = parse([])
        except pa.ArrowInvalid as error:
            self._check_rows(data)
            raise options.error(f"its rows cannot be split into {width} columns ({error}).") from error
        if quoted and table.height < data.count(b"\n", start) + (not data.endswith(b"\n")):
            # A stray quotation mark joins rows into one cell, and they would vanish unnoticed.
            texts = [column for column in table if column.dtype == pl.String]
            if only or any(column.str.contains("\n", literal=True).any() for column in texts):
                self._check_rows(data)
        for note in notes:
            report_note(note, options)
        return table

    def _check_rows(self, data: bytes) -> None:
        """Name the first line that is quoted wrongly or has another number of cells."""
        options, separator, header, width = self.options, self.separator, self.header, len(self.header_cells)
        for row in split_rows(data, separator, options, self.lines, strict=True):
            if row.first > header.last and len(row.cells) != width and not re.search(NOTE, row.cells[0]):
                used = "no separator" if separator == ONE_COLUMN else f"the separator {separator!r}"
                raise options.error(
                    f"line {row.first} has {len(row.cells)} cell(s) where the table has {width} (with {used} "
                    f"and the header in line {header.first}); it begins {row.cells[0][:30]!r}. Correct the "
                    "line, quote values that hold the separator, leave it out with "
                    f"skip_rows=[{row.first}], or set separator."
                )


def _header_cells(header: Row, body: Sequence[Row]) -> list[str]:
    """One name for each cell of a data row."""
    names = list(header.cells)
    width = usual_width(body) if body else len(names)
    if len(names) > width and not any(names[width:]):
        return names[:width]
    regular = [row.cells for row in body if len(row.cells) == width]
    if len(names) < width and not any(any(cells[len(names) :]) for cells in regular):
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and len({cells[0] for cells in regular}) == len(body):
        return ["", *names]
    return names


def _measured_columns(body: Sequence[Row], names: Sequence[str], options: ReadOptions) -> list[int]:
    """Columns that are plainly floats, which the tokeniser can convert as it goes."""
    if options.decimal == "," or options.text or options.missing_values is not None:
        return []
    regular = [row.cells for row in body if len(row.cells) == len(names)]
    return [j for j in range(1, len(names)) if any(_MEASUREMENT.fullmatch(cells[j]) for cells in regular)]
