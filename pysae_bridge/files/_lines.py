"""The lines of delimited text: their separator, and the rows at either end of the file."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from pysae_bridge._errors import InputError
from pysae_bridge.files._footers import FOOTER_ROWS, OPENER, footer_start
from pysae_bridge.files._layout import SAMPLE_ROWS, Row
from pysae_bridge.files._options import ReadOptions

ONE_COLUMN = "\x1f"
_SEPARATORS = "\t;|,"  # In order of preference: a comma may also be a decimal mark.
_SAMPLE_CELLS = 50_000
_FOOTER_BYTES = 1 << 17


def with_skipped_lines_empty(data: bytes, options: ReadOptions, before: int, *, last: bool) -> bytes:
    """The skipped lines keep their line ends, so that messages give true line numbers."""
    skipped = options.skipped
    if not skipped or skipped[-1] <= before:
        return data
    lines = data.split(b"\n", min(skipped[-1] - before, len(data)))
    if last and skipped[-1] > before + len(lines):
        raise options.error(
            f"skip_rows reaches row {skipped[-1]}, but it has only {before + len(lines)} lines."
        )
    for number in skipped:
        if before < number <= before + len(lines):
            lines[number - before - 1] = b""
    return b"\n".join(lines)


def without_footer(data: bytes, separator: str, options: ReadOptions, before: int) -> bytes:
    """The text up to the notes below the table."""
    start = len(data)
    for _ in range(FOOTER_ROWS):
        start = max(data.rfind(b"\n", 0, start), 0)
        if start == 0 or len(data) - start > _FOOTER_BYTES:
            break
    tail, rows = data[start:], []
    before += data.count(b"\n", 0, start)
    with suppress(InputError):  # A stray quotation mark is reported when the table is split.
        rows = list(split_rows(tail, separator, options, before))
    footer = footer_start(rows, options)
    if footer is None:
        return data
    return data[: start + sum(len(line) + 1 for line in tail.split(b"\n")[: footer - before - 1])]


def split_rows(
    data: bytes, separator: str, options: ReadOptions, before: int = 0, *, strict: bool = False
) -> Iterator[Row]:
    lines = (line.decode() for line in io.BytesIO(data))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)
    last = before
    try:
        for cells in reader:
            first, last = last + 1, before + reader.line_num
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield Row(first, last, stripped)
    except csv.Error as error:
        raise options.error(
            f"a quotation mark in line {last + 1} is not closed properly ({error}). Close it, and double "
            "any quotation mark inside a quoted value."
        ) from error


def first_rows(data: bytes, separator: str, options: ReadOptions) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for row in islice(split_rows(data, separator, options), SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 20:
            break
    return rows


def detect_separator(data: bytes) -> str:
    """The character that splits most lines into the same number of cells."""
    lines = [line.strip(b"\n") for line in islice(filter(bytes.strip, io.BytesIO(data)), 50)]
    if not lines:
        return ","
    if not re.search(rb'[\t;|,]|" "', lines[0]) and all(
        re.fullmatch(rb"-?[0-9.]+(,[0-9]+)?|NA", line) for line in lines[1:]
    ):
        return ONE_COLUMN
    spaced = re.fullmatch(rb'"[^"]*"( "[^"]*")+', lines[0])  # R's write.table
    unquoted = re.sub(rb'"[^"]*"', b"", b"\n".join(lines)).split(b"\n")
    # The notes below a short table may have more lines than the table.
    notes = (i for i, line in enumerate(lines) if i > 2 and OPENER.match(line.decode().strip('"\t;|,')))
    above = next(notes, len(lines))
    figure = re.compile(rb'[\t;|,]"?-?[0-9][0-9.,]*"?($|[\t;|,])')
    if any(map(figure.search, lines[:above])) and not any(map(figure.search, lines[above:])):
        unquoted = unquoted[:above]
    best, best_score = ONE_COLUMN, 0
    for separator in _SEPARATORS + (" " if spaced else ""):
        counts = [line.count(separator.encode()) for line in unquoted]
        score = max((counts.count(count) for count in set(counts) if count), default=0)
        if score > best_score and (counts[0] or score > 0.3 * len(counts)):
            best, best_score = separator, score
    return best
