"""Rows below or around a table that are not data: sources, notes, legends and totals."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from pysae_bridge._errors import DataWarning, warn
from pysae_bridge.files._layout import Row, usual_width
from pysae_bridge.files._numbers import NUMBER, parse_numbers
from pysae_bridge.files._options import ReadOptions

FOOTER_ROWS = 300
_WORDS = r"sources?|notes?|quelle|anmerkung\w*|fuente|fonte|notas?|bron"
NOTE = rf"(?i)^\W*({_WORDS})\b.*\w|^(\*+|©|\(\d\)|\d\)) ?\w"
#: The first line of a footer. "Fuente el Saz" is a town, so a word ends the line or has a colon.
OPENER = re.compile(
    rf"(?i)\W*({_WORDS}|foot ?notes?|fu(ß|ss)noten?|(symbol )?legend\w*|légende\w*( des symboles)?|leyenda"
    r"|zeichenerklärung|hinweise?|stand|special values?|(available|observation) flags|how to cite|renvois?"
    r"|last updated?|data extracted on)(\(s\))?\s*(:|$)|[_=-]{5,}$|©|\*+ ?\w+ \w|(\(\d\)|\d\)) ?\w+ \w+ \w"
)
_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble):?")
_AREA_TABLE_ROWS = 100_000  # A longer table is microdata, which has no row for the whole country.


def footer_start(rows: Sequence[Row], options: ReadOptions) -> int | None:
    """The line at which the notes below the table begin, given the file's last rows. Warns of them."""
    filled = [[cell for cell in row.cells if cell] for row in rows]

    tabular = [row for row, cells in zip(rows, filled, strict=True) if len(cells) > 1]
    width = usual_width(tabular) if tabular else 0

    def figures(i: int) -> int:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in filled[i][1:])

    def opens(i: int) -> bool:
        """A note that is not quoted may be split at its commas, as in "© Statistics Office, 2020"."""
        text = filled[i][0]
        whole = len(filled[i]) == 1 or (bool(re.search("[:©]", text)) and figures(i) < 2)
        return whole and bool(OPENER.match(text))

    def has_figures(i: int) -> bool:
        return not opens(i) and (figures(i) > 0 or (len(filled[i]) > 2 and len(rows[i].cells) == width))

    end = next((i for i in reversed(range(len(rows))) if has_figures(i)), -1)
    # Without any row of figures, the table is one of words. It ends at the last row with two cells or more.
    if end < 0:
        end = next((i for i in reversed(range(len(rows))) if len(filled[i]) > 1 and not opens(i)), -1)
    if sum(len(cells) > 1 for cells in filled[: end + 1]) < 2:
        return None
    for i in range(end + 1, len(rows)):
        text = filled[i][0]
        # A sentence after an empty row is a note too, whatever its first word.
        apart = rows[i].first > rows[i - 1].last + 1 and rows[i].first - 1 not in options.skipped
        sentence = apart and len(text.split()) > 4 and text.endswith((".", ":"))
        if opens(i) or (sentence and len(filled[i]) == 1):
            report_note(text, options, len(rows) - i - 1)
            return rows[i].first
    return None


def report_note(note: str, options: ReadOptions, following: int = 0) -> None:
    more = f", with the {following} line(s) below it" if following else ""
    warn(f"The line {note[:60]!r} in '{options.name}' was taken for a note, and left out{more}.", DataWarning)


def without_last_notes(frame: pl.DataFrame, options: ReadOptions) -> pl.DataFrame:
    """Drop last rows whose only cell begins as a source or a note does."""
    while frame.height and frame.width > 1:
        cells = [cell for cell in frame.row(-1) if cell is not None and str(cell).strip()]
        if len(cells) != 1 or not re.search(NOTE, str(cells[0])):
            break
        report_note(str(cells[0]), options)
        frame = frame.head(-1)
    return frame


def without_totals(
    frame: pl.DataFrame, used: Sequence[str], options: ReadOptions, *, first: bool = True, last: bool = True
) -> pl.DataFrame:
    """Drop a first or last row that is called "Total" and adds up the others, which is no area.

    A row of another name that adds up the others in a `used` column, such as the country's, is reported.
    """
    if frame.height < 3 or options.skip_rows == ():
        return frame
    short = first and last and 4 < frame.height < _AREA_TABLE_ROWS
    for position, where in [(frame.height - 1, "last")] * last + [(0, "first")] * first:
        row = frame.row(position)
        j = next((j for j, c in enumerate(row) if isinstance(c, str) and _TOTAL.fullmatch(c.strip())), None)
        remedy = "and was read as data. If it is not, leave it out with skip_rows=[its row number]."
        if j is not None and (frame.to_series(j) == row[j]).sum() == 1:
            start = f"The {where} row of '{options.name}' is called {row[j]!r}"
            # With skip_rows the user chooses the rows, and has no other way to keep this one.
            if options.skip_rows is None and any(_adds_up(column, position) for column in frame):
                warn(
                    f"{start} and adds up the others, so it was left out. skip_rows=[] keeps it.", DataWarning
                )
                return frame.head(-1) if position else frame.tail(-1)
            warn(f"{start}, {remedy}", DataWarning)
        elif short and any(_stands_out(frame[c], position) and _adds_up(frame[c], position) for c in used):
            start = f"The {where} row of '{options.name}' ({str(row[0])[:30]!r})"
            warn(f"{start} adds up the others like a total, {remedy}", DataWarning)
    return frame


def _stands_out(column: pl.Series, position: int) -> bool:
    """A quick look at the digits of a few rows, since nearly every column fails it."""
    cells = column.tail(12).reverse() if position else column.head(12)
    if column.dtype == pl.String:
        plain = [re.sub(r"[.,٫][0-9]{1,2}$|[.,٫][0-9]{4,}$|[^0-9]", "", cell or "") for cell in cells]
        cells = pl.Series([float(digits or 0) for digits in plain])
    return (cells[0] or 0) >= max(1000, cells[1:].sum())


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
