"""Finding the table in a grid of cells: its header, its column names, and rows that are not data."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.files._numbers import MISSING_NUMBERS, NUMBER, parse_numbers
from pysae_bridge.files._options import ReadOptions

ROW_NAMES = "row_name"
SAMPLE_ROWS = 200
NOTE = (
    r"(?i)^\W*(sources?|notes?|quelle|anmerkung\w*|fuente|fonte|notas?|bron)\b.*\w|^(\*+|©|\(\d\)|\d\)) ?\w"
)
_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble):?")


@dataclass(frozen=True)
class Row:
    """A row that is not empty; ``first`` and ``last`` are the lines it spans, counted from 1."""

    first: int
    last: int
    cells: Sequence[str]


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells; among equals, the one found lowest in the file."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


class _Grid:
    """The first rows of a file, judged by what their lower half looks like."""

    def __init__(self, rows: Sequence[Row], options: ReadOptions) -> None:
        self.missing = MISSING_NUMBERS.union(options.missing_values or ())
        self.width = usual_width(rows)
        body = [row.cells for row in rows if len(row.cells) == self.width]
        busy = [cells for cells in body if sum(map(bool, cells)) > 1]
        body = busy if len(busy) > 1 else body
        body = body[len(body) // 2 :]
        self.used = [j for j in range(self.width) if any(cells[j] for cells in body)]
        self.numeric = []
        for j in self.used:
            values = [cells[j] for cells in body if cells[j] not in self.missing]
            if values and sum(bool(NUMBER.fullmatch(value)) for value in values) > 0.8 * len(values):
                self.numeric.append(j)

    def aligned(self, row: Row) -> Sequence[str]:
        """R's write.table gives the row names no header, so its header is one cell short."""
        return ["", *row.cells] if len(row.cells) == self.width - 1 else row.cells

    def may_be_header(self, row: Row) -> bool:
        filled = sum(map(bool, row.cells))
        over_row_names = len(row.cells) == 2 and not row.cells[0]
        return filled > len(self.used) / 2 or over_row_names

    def names_every_column(self, row: Row) -> bool:
        cells = self.aligned(row)
        return len(cells) == self.width and all(cells[j] for j in self.used if j)

    def has_numbers(self, row: Row) -> bool:
        cells = row.cells
        return any(NUMBER.fullmatch(cells[j]) for j in self.numeric if j < len(cells))

    def is_wording(self, row: Row) -> bool:
        """Whether the row has words, and no number, where the rows below have numbers."""
        cells = self.aligned(row)
        if len(cells) != self.width:
            return False
        values = [cells[j] for j in self.numeric if cells[j] not in self.missing]
        return bool(values) and not any(NUMBER.fullmatch(value) for value in values)


def find_header(rows: Sequence[Row], options: ReadOptions) -> int:
    """The position in ``rows`` of the header, below any titles, export details and group names."""
    if not rows:
        raise options.error("it is empty." if not options.skipped else "nothing is left after skip_rows.")
    if isinstance(options.skip_rows, int) or len(rows) == 1:
        return 0
    grid = _Grid(rows, options)
    found = next((i for i, row in enumerate(rows) if grid.may_be_header(row)), 0)
    for i in range(found + 1, min(len(rows) - 1, 30)):
        if grid.names_every_column(rows[i]) and grid.is_wording(rows[i]):
            after_gap = rows[i].first > rows[i - 1].last + 1 and rows[i].first - 1 not in options.skipped
            if after_gap or not any(map(grid.names_every_column, rows[found:i])):
                found = i
                break
    header = rows[found]
    figures = [row for row in rows[:found] if grid.may_be_header(row) and grid.has_numbers(row)]
    if figures:
        warn(
            f"The header of '{options.name}' was taken from row {header.first}, and what stands above it "
            f"was left out, though row {figures[0].first} has figures. Set skip_rows to choose the header.",
            DataWarning,
        )
    if sum(bool(re.fullmatch(r"-?\d+[.,]\d+", cell)) for cell in header.cells) > len(header.cells) / 4 and (
        not grid.is_wording(header)
    ):
        raise options.error(
            f"row {header.first} holds figures ({_excerpt(header)}) where column names belong. Add a header "
            f"row, or pass skip_rows={header.first - 1} if these are the names."
        )
    if found + 2 < len(rows):
        below = rows[found + 1]
        words = sum(below.cells[j] not in grid.missing for j in grid.numeric if j < len(below.cells))
        # A lone word in the first column is more likely a label, such as "Total", than a unit.
        label = words == 1 and grid.numeric[:1] == [0] and below.cells[0] not in grid.missing
        if grid.is_wording(below) and not label and not options.text and grid.has_numbers(rows[found + 2]):
            raise options.error(
                f"row {below.first} has words ({_excerpt(below)}) above columns of numbers, like a second "
                f"header or a row of units. Leave it out with skip_rows=[{below.first}], take it as the "
                f"header with skip_rows={below.first - 1}, or keep it as data with "
                f"skip_rows={header.first - 1}."
            )
    return found


def _excerpt(row: Row) -> str:
    return ", ".join(repr(cell[:30]) for cell in [cell for cell in row.cells if cell][:4])


def name_columns(frame: pl.DataFrame, header: Sequence[str], options: ReadOptions) -> pl.DataFrame:
    """Give the columns their names; drop those with neither name nor value, and mere row numbers."""
    columns: list[pl.Series] = []
    for position, (column, cell) in enumerate(zip(frame.get_columns(), header, strict=True), start=1):
        name = unicodedata.normalize("NFC", " ".join(cell.splitlines()).strip())
        if not name:
            if _blank(column).all() or (not columns and _numbers_the_rows(column, options)):
                continue
            name = f"column_{position}" if columns else ROW_NAMES
        if re.fullmatch(r"\*|\^.*\$", name):
            raise options.error(f"polars takes the column name {name!r} for a pattern. Rename the column.")
        columns.append(column.alias(name))
    repeated = [name for name, count in Counter(column.name for column in columns).items() if count > 1]
    if repeated:
        raise options.error(
            f"more than one column is named {repeated[0]!r}. Rename them, or set skip_rows to the number of "
            "rows above the header if that row is not the header."
        )
    if not columns:
        raise options.error("it is empty.")
    return pl.DataFrame(columns)


def _numbers_the_rows(column: pl.Series, options: ReadOptions) -> bool:
    if options.keep_row_numbers:
        return False
    numbers = column.cast(pl.Float64, strict=False)
    if numbers.has_nulls() or numbers[0] not in (0, 1) or str(column[-1]).startswith("0"):
        return False
    return bool((numbers.diff().drop_nulls() == 1).all())


def _blank(column: pl.Series) -> pl.Series:
    if column.dtype == pl.String:
        return (column.str.strip_chars() == "").fill_null(False)
    return column.is_null()


def without_empty_rows(frame: pl.DataFrame, options: ReadOptions) -> pl.DataFrame:
    """Drop rows with nothing in them, and the sources and notes below the table."""
    empty = pl.repeat(True, frame.height, eager=True)
    for column in frame.get_columns():
        empty &= _blank(column)
        if not empty.any():
            break
    else:
        frame = frame.filter(~empty)
    while frame.height and frame.width > 1:
        cells = [cell for cell in frame.row(-1) if cell is not None and str(cell).strip()]
        if len(cells) != 1 or not re.search(NOTE, str(cells[0])):
            break
        report_note(str(cells[0]), options)
        frame = frame.head(-1)
    return frame


def report_note(note: str, options: ReadOptions) -> None:
    warn(f"The line {note[:60]!r} in '{options.name}' was taken for a note, and left out.", DataWarning)


def without_totals(frame: pl.DataFrame, options: ReadOptions) -> pl.DataFrame:
    """Drop a first or last row that is called "Total" and adds up the others, which is no area."""
    if frame.height < 3 or options.skip_rows is not None:
        return frame
    for position, where in ((frame.height - 1, "last"), (0, "first")):
        row = frame.row(position)
        j = next((j for j, c in enumerate(row) if isinstance(c, str) and _TOTAL.fullmatch(c.strip())), None)
        if j is None or (frame.to_series(j) == row[j]).sum() > 1:
            continue
        start = f"The {where} row of '{options.name}' is called {row[j]!r}"
        if any(_adds_up(column, position) for column in frame.get_columns()):
            warn(f"{start} and adds up the others, so it was left out. skip_rows=[] keeps it.", DataWarning)
            return frame.head(-1) if position else frame.tail(-1)
        warn(
            f"{start}, and was read as data. If it is not, leave it out with skip_rows=[its row number].",
            DataWarning,
        )
    return frame


def _adds_up(column: pl.Series, position: int) -> bool:
    if column.dtype == pl.String:
        readings = [parse_numbers(column.str.strip_chars(), decimal) for decimal in ".,"]
    else:
        readings = [column] if column.dtype.is_numeric() else []
    for reading in readings:
        numbers = reading.cast(pl.Float64)
        total = numbers[position]
        if total and (numbers != 0).sum() > 2 and abs(numbers.sum() - 2 * total) <= 1e-4 * abs(total):
            return True
    return False
