"""Finding the table in a grid of cells: its header, its column names and its empty rows."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge.files._numbers import MISSING_NUMBERS, NUMBER, SURE_POINT
from pysae_bridge.files._options import ReadOptions

ROW_NAMES = "row_name"
SAMPLE_ROWS = 200
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_YEAR_WORD = re.compile(r"(?i)years?|ano|año|anno|année|jahr|jaar|time|reference period")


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

    def is_row_of_years(self, header: Row, row: Row, body: Sequence[Row]) -> bool:
        """Whether the row goes on with the header, and gives the year of each column of figures."""
        names = self.aligned(header)
        if not len(names) == len(row.cells) == self.width:
            return False
        years = [j for j in self.numeric if _YEAR.fullmatch(row.cells[j])]
        if not years or any(NUMBER.fullmatch(row.cells[j]) for j in self.numeric if j not in years):
            return False
        below = [other.cells for other in body if len(other.cells) == self.width]
        if any(sum(bool(_YEAR.fullmatch(cells[j])) for cells in below) > len(below) / 2 for j in years):
            return False
        labels = [j for j in self.used if j not in years]
        over = [names[j] for j in years]
        repeats = bool(labels) and all(row.cells[j] in ("", names[j]) for j in labels)
        return repeats or len(set(over) - {""}) < len(over) or all(map(_YEAR_WORD.fullmatch, over))


def find_header(rows: Sequence[Row], options: ReadOptions) -> Row:
    """The header, below any titles, export details and group names. The data begin after its last line."""
    if not rows:
        raise options.error("it is empty." if not options.skipped else "nothing is left after skip_rows.")
    if len(rows) == 1:
        return rows[0]
    grid = _Grid(rows, options)
    if isinstance(options.skip_rows, int):
        if len(rows) > 2 and grid.is_row_of_years(rows[0], rows[1], rows[2:]):
            warn(
                f"Row {rows[1].first} of '{options.name}' ({_excerpt(rows[1])}) was read as data, but looks "
                "like a second header. If it is one, list it in skip_rows with the rows above the header.",
                DataWarning,
            )
        return rows[0]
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
    if sum(bool(re.fullmatch(rf"-?\d+[.,{SURE_POINT}]\d+", cell)) for cell in header.cells) > len(
        header.cells
    ) / 4 and (not grid.is_wording(header)):
        raise options.error(
            f"row {header.first} holds figures ({_excerpt(header)}) where column names belong. Add a header "
            f"row, or pass skip_rows={header.first - 1} if these are the names."
        )
    if found + 2 < len(rows):
        below = rows[found + 1]
        if grid.is_row_of_years(header, below, rows[found + 2 :]):
            if not (all(below.cells) and len(set(below.cells)) == grid.width):
                raise _second_header(header, below, "years", options)
            _report_second_header(below, header, options)
            return below
        # Eurostat and the US Census Bureau put a row of descriptions below the names.
        american = {*header.cells} & {"GEO_ID", "GEO.id"} and {*below.cells} & {"Geography", "id", "Id"}
        if american or re.fullmatch(r"[A-Z_0-9]+ \((Labels|Codes)\)", below.cells[0]):
            _report_second_header(header, below, options)
            return Row(header.first, below.last, header.cells)
        words = sum(below.cells[j] not in grid.missing for j in grid.numeric if j < len(below.cells))
        # A lone word in the first column is more likely a label, such as "Total", than a unit.
        label = words == 1 and grid.numeric[:1] == [0] and below.cells[0] not in grid.missing
        if grid.is_wording(below) and not label and not options.text and grid.has_numbers(rows[found + 2]):
            raise _second_header(header, below, "words", options)
    return header


def _second_header(header: Row, below: Row, content: str, options: ReadOptions) -> InputError:
    return options.error(
        f"row {below.first} has {content} ({_excerpt(below)}) above columns of numbers, like a second header "
        f"or a row of units. Leave it out with skip_rows=[{below.first}], take it as the header with "
        f"skip_rows={below.first - 1}, or keep it as data with skip_rows={header.first - 1}."
    )


def _report_second_header(kept: Row, other: Row, options: ReadOptions) -> None:
    warn(
        f"'{options.name}' has two header rows. The names were taken from row {kept.first}, and row "
        f"{other.first} ({_excerpt(other)}) was left out. skip_rows=[{other.first}] confirms this.",
        DataWarning,
    )


def _excerpt(row: Row) -> str:
    return ", ".join(
        repr(cell[:30].replace(SURE_POINT, ".")) for cell in [cell for cell in row.cells if cell][:4]
    )


def column_names(frame: pl.DataFrame, header: Sequence[str], options: ReadOptions) -> dict[str, str]:
    """For each name, its column of `frame`; without those with neither name nor value, and row numbers."""
    sources: list[str] = []
    names: list[str] = []
    for position, (column, cell) in enumerate(zip(frame.get_columns(), header, strict=True), start=1):
        name = unicodedata.normalize("NFC", " ".join(cell.splitlines()).strip()).replace(SURE_POINT, ".")
        if not name:
            if _blank(column).all() or (not names and _numbers_the_rows(column, options)):
                continue
            name = f"column_{position}" if names else ROW_NAMES
        if re.fullmatch(r"\*|\^.*\$", name):
            if options.needs(name):
                raise options.error(
                    f"polars takes the column name {name!r} for a pattern. Rename the column."
                )
            continue
        sources.append(column.name)
        names.append(name)
    if not names:
        raise options.error("it is empty.")
    return dict(zip(distinct_names(names, options), sources, strict=True))


def distinct_names(names: Sequence[str], options: ReadOptions) -> list[str]:
    """Number the columns that share a name. None keeps the plain name, which could mean any of them."""
    counts, taken, distinct = Counter(names), set(names), []
    if len(counts) == 1 < len(names):
        raise options.error(
            f"more than one column is named {names[0]!r}. Rename them, or set skip_rows to the number of "
            "rows above the header if that row is not the header."
        )
    for name in names:
        numbered = (f"{name}_{number}" for number in itertools.count(1))
        distinct.append(name if counts[name] == 1 else next(new for new in numbered if new not in taken))
        taken.add(distinct[-1])
    renamed = [new for old, new in zip(names, distinct, strict=True) if new != old]
    if renamed and options.columns is None and options.use is None:
        warn(
            f"Some columns of '{options.name}' share a name, and were numbered from left to right: "
            f"{listing(renamed, 6)}.",
            DataWarning,
        )
    return distinct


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


def without_empty_rows(frame: pl.DataFrame) -> pl.DataFrame:
    empty = pl.repeat(True, frame.height, eager=True)
    for column in frame.get_columns():
        empty &= _blank(column)
        if not empty.any():
            return frame
    return frame.filter(~empty)
