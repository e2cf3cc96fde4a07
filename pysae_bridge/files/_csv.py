"""Delimited text: finding the separator and the header, and splitting the rows into cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import polars as pl

from pysae_bridge.files._cells import CellTyper
from pysae_bridge.files._layout import (
    NOTE,
    SAMPLE_ROWS,
    Row,
    find_header,
    name_columns,
    report_note,
    usual_width,
    without_empty_rows,
    without_totals,
)
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._text import as_utf8, decompressed

_SEPARATORS = "\t;|,"  # In order of preference: a comma may also be a decimal mark.
_ONE_COLUMN = "\x1f"
_SAMPLE_CELLS = 50_000
# A number that no reading turns into a code or into thousands.
_MEASUREMENT = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,14})\.[0-9]{4,}|[1-9][0-9]{4,14}\.[0-9]*[1-9][0-9]*)")


def read_csv(data: bytes, options: ReadOptions) -> CellTyper:
    """Split a file into named columns, ready to be typed."""
    data = _blank_lines(as_utf8(decompressed(data, options), options), options)
    declared = re.match(rb'"?sep=([ -~\t])"?[,;]*\n', data)
    if declared and declared[1] != b'"':
        data = data[declared.end() - 1 :]
        separator = options.separator or declared[1].decode()
    else:
        separator = options.separator or _detect_separator(data)
    rows = _sample(data, separator, options)
    position = find_header(rows, options)
    header, body = rows[position], rows[position + 1 :]
    names = _header_cells(header, body)

    start = 0
    for _ in range(header.last):
        start = data.find(b"\n", start) + 1 or len(data)
    first_lines = data[start : start + 65_536]
    if separator != " " and separator.encode() + b' "' in first_lines:
        # Spaces before an opening quote would make the quote part of the value.
        quoted = rb'("[^"]*")|(?<=' + re.escape(separator).encode() + rb') +(?=")'
        data = data[:start] + re.sub(quoted, rb"\1", data[start:])

    frame = _split(
        data, start, header, len(names), separator, _measured_columns(body, names, options), options
    )
    frame = without_totals(name_columns(without_empty_rows(frame, options), names, options), options)
    return CellTyper(
        frame,
        options,
        usual_decimal="." if separator in ", " + _ONE_COLUMN else None,
        quotes_text=bool(re.search(rb'"[A-Z]{2}"', first_lines)),
    )


def _blank_lines(data: bytes, options: ReadOptions) -> bytes:
    """Empty the skipped lines and keep their line ends, so that messages give true line numbers."""
    skipped = options.skipped
    if not skipped:
        return data
    lines = data.split(b"\n", min(skipped[-1], len(data)))
    if skipped[-1] > len(lines):
        raise options.error(f"skip_rows reaches row {skipped[-1]}, but it has only {len(lines)} lines.")
    for number in skipped:
        lines[number - 1] = b""
    return b"\n".join(lines)


def _rows(data: bytes, separator: str, options: ReadOptions, *, strict: bool = False) -> Iterator[Row]:
    lines = (line.decode() for line in io.BytesIO(data))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)
    last = 0
    try:
        for cells in reader:
            first, last = last + 1, reader.line_num
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield Row(first, last, stripped)
    except csv.Error as error:
        raise options.error(
            f"a quotation mark in line {last + 1} is not closed properly ({error}). Close it, and double "
            "any quotation mark inside a quoted value."
        ) from error


def _sample(data: bytes, separator: str, options: ReadOptions) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for row in islice(_rows(data, separator, options), SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 20:
            break
    return rows


def _detect_separator(data: bytes) -> str:
    """The character that splits most lines into the same number of cells."""
    lines = [line.strip(b"\n") for line in islice(filter(bytes.strip, io.BytesIO(data)), 50)]
    if not lines:
        return ","
    if not re.search(rb'[\t;|,]|" "', lines[0]) and all(
        re.fullmatch(rb"-?[0-9.]+(,[0-9]+)?|NA", line) for line in lines[1:]
    ):
        return _ONE_COLUMN
    spaced = re.fullmatch(rb'"[^"]*"( "[^"]*")+', lines[0])  # R's write.table
    unquoted = re.sub(rb'"[^"]*"', b"", b"\n".join(lines)).split(b"\n")
    best, best_score = _ONE_COLUMN, 0
    for separator in _SEPARATORS + (" " if spaced else ""):
        counts = [line.count(separator.encode()) for line in unquoted]
        score = max((counts.count(count) for count in set(counts) if count), default=0)
        if score > best_score and (counts[0] or score > 0.3 * len(counts)):
            best, best_score = separator, score
    return best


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


def _split(
    data: bytes, start: int, header: Row, width: int, separator: str, floats: list[int], options: ReadOptions
) -> pl.DataFrame:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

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

    def parse(float_columns: list[int]) -> pa.Table:
        notes.clear()
        types = dict.fromkeys(names, pa.string()) | {str(j): pa.float64() for j in float_columns}
        return arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 22, min(2000 * width, 1 << 28))),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, invalid_row_handler=on_other_width
            ),
            arrow_csv.ConvertOptions(
                column_types=types,
                null_values=["NA"] if options.missing_values is None else [],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
                check_utf8=False,
            ),
        )

    quoted = data.find(b'"', start) >= 0
    try:
        try:
            table = parse(floats)
        except pa.ArrowInvalid:
            if not floats:
                raise
            table = parse([])
    except pa.ArrowInvalid as error:
        _check_rows(data, header, width, separator, options)
        raise options.error(f"its rows cannot be split into {width} columns ({error}).") from error
    frame = pl.DataFrame(pl.from_arrow(table, rechunk=False))
    texts = [column for column in frame.get_columns() if column.dtype == pl.String]
    if quoted and any(column.str.contains("\n", literal=True).any() for column in texts):
        # A stray quotation mark joins rows into one cell, and they would vanish unnoticed.
        _check_rows(data, header, width, separator, options)
    for note in notes:
        report_note(note, options)
    return frame


def _check_rows(data: bytes, header: Row, width: int, separator: str, options: ReadOptions) -> None:
    """Name the first line that is quoted wrongly or has another number of cells."""
    for row in _rows(data, separator, options, strict=True):
        if row.first > header.last and len(row.cells) != width and not re.search(NOTE, row.cells[0]):
            used = "no separator" if separator == _ONE_COLUMN else f"the separator {separator!r}"
            raise options.error(
                f"line {row.first} has {len(row.cells)} cell(s) where the table has {width} (with {used} and "
                f"the header in line {header.first}); it begins {row.cells[0][:30]!r}. Correct the line, "
                f"quote values that hold the separator, leave it out with skip_rows=[{row.first}], or set "
                "separator."
            )
