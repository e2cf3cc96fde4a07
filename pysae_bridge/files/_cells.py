"""From columns of text cells to typed columns, with no silent guess."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cached_property

import polars as pl

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge.files._numbers import (
    MISSING_NUMBERS,
    SPREADSHEET_ERRORS,
    SURE_POINT,
    is_number,
    plain_digits,
    without_missing_codes,
)
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._text import tidy_text

# Text that a spreadsheet would take for a formula. Our CSV files put an apostrophe before it.
FORMULA_START = r"'*[=+\-@]"
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_SAMPLE = 1000
_LEADING_ZERO = r"^0[0-9]"
# Eurostat writes flags after a figure in alphabetical order, or after the ":" for none: "12.5 bp", ": c".
_FLAGS = r"^(?:(.*[0-9]) +\bb?c?d?e?f?n?p?r?s?u?z?|(:) *@?[a-zA-Z]{1,3})$"
# Statistics Canada writes E (use with caution), r (revised) or p (preliminary) after a figure, and the US
# Census Bureau ± before a margin of error. Both have symbols for a figure that is withheld or does not apply.
_NOTED = r"^(?:±|\+/-) ?([0-9].*)$|^(.*[0-9]) ?[Erpᴱʳᵖ]{1,2}$"
_NO_FIGURE = frozenset({"x", "X", "F", "N", "(X)", "(D)", "(S)", "(NA)", "**", "***"})
# All that offices put around a figure, and in its place. The rest may be a zero or a bound, so is not read.
_MARKS = r"^[%$€£(*±~<>≤≥ \u00a0-]+|(?:[%$€£)*+†‡ᴱʳᵖ¹²³⁴ \u00a0-]| [A-Za-z]{1,3}|[Erp]|[(\[]\w{1,3}[)\]])+$"
_SYMBOL = r"^(?:[-–—/*…·xXFNSDZ]+|\(\w{1,2}\)|\[\w{1,3}\])$"


class CellTyper:
    """Types the text columns of one file.

    A null cell was a bare ``NA``, and an empty one is ``""``. ``usual_decimal`` is the mark that the file's
    form implies, if any; ``quotes_text`` says that the file quotes its text, so a bare NA is no label,
    and is None for a workbook, which has neither quotes nor a bare NA. For a file that comes in batches,
    ``rows_before`` counts the earlier rows, and ``decimals`` keeps the mark that each column has shown.
    """

    def __init__(
        self,
        frame: pl.DataFrame,
        options: ReadOptions,
        *,
        usual_decimal: str | None,
        quotes_text: bool | None,
        rows_before: int = 0,
        decimals: dict[str, str] | None = None,
    ) -> None:
        self.rows_before = rows_before
        self.decimals = {} if decimals is None else decimals
        self.frame = frame
        self.options = options
        self.usual_decimal = usual_decimal
        self.quotes_text = quotes_text
        self.missing_text = options.missing_values or ()
        self.missing_numbers = MISSING_NUMBERS.union(self.missing_text)

    def typed(self, name: str) -> pl.Series:
        cells = self.frame[name]
        if cells.dtype != pl.String:
            self._note_decimal(name, ".")
            return cells
        if name in self.options.text:
            return self._text(cells)
        if not self.missing_text and _starts_with_numbers(cells):
            integers = cells.cast(pl.Int64, strict=False)
            if integers.null_count() == cells.null_count() and not _any(cells, _LEADING_ZERO):
                return integers
        values = _without(cells.str.strip_chars(), self.missing_numbers)
        values = self._without_marks(self._without_flags(values))
        present = values.drop_nulls()
        if present.is_empty():
            self._report_errors(cells)
            return values.cast(pl.Float64)
        typed = self._numbers(values, present)
        if typed is None:
            typed = _truths_or_dates(values, present)
        if typed is None:
            return self._text(cells)
        self._report_errors(cells)
        return typed

    def _without_flags(self, values: pl.Series) -> pl.Series:
        """The figures alone, if the column is one of figures with Eurostat's flags."""
        flagged = values.filter(values.str.contains(r"[a-zA-Z]$"))
        if flagged.is_empty() or not (re.match(_FLAGS, flagged[0]) and flagged.str.contains(_FLAGS).all()):
            return values
        figures = _without(values.str.replace(_FLAGS, "${1}${2}"), self.missing_numbers)
        if not _only_figures(figures, self.options.decimal or ".,"):
            return values
        flags = listing(flagged.str.extract("([a-zA-Z]+)$").unique(maintain_order=True))
        warn(
            f"Column {values.name!r} of '{self.options.name}' has flags ({flags}) beside "
            f"{flagged.len():,} of its figures (first: {flagged[0]!r} in data row "
            f"{self._row_of(values, flagged[0])}). The figures were read "
            f"without them; text=[{values.name!r}] keeps the cells as they are.",
            DataWarning,
        )
        return figures

    def _without_marks(self, values: pl.Series) -> pl.Series:
        """The figures alone, if the column is one of figures with Canadian or American marks.

        12E and X may also be codes of areas, so the call must need numbers, or the column show a fraction
        or a mark between thousands.
        """
        marked = values.filter(values.str.contains("[^-0-9.,]"))
        marked = marked.filter(marked.is_in(sorted(_NO_FIGURE)) | marked.str.contains(_NOTED))
        if marked.is_empty():
            return values
        use = self.options.use
        wanted = (use is not None and values.name in use.numbers) or values.name in self.decimals
        if not (wanted or _any(values, "[0-9][.,][0-9]|^±")):
            return values
        figures = _without(values.str.replace(_NOTED, "${1}${2}"), _NO_FIGURE | self.missing_numbers)
        if _any(figures, _LEADING_ZERO) or not _only_figures(figures, self.options.decimal or ".,"):
            return values
        marks = listing(marked.str.replace_all("[0-9., ]", "").unique(maintain_order=True))
        warn(
            f"Column {values.name!r} of '{self.options.name}' has marks ({marks}) in {marked.len():,} of its "
            f"cells (first: {marked[0]!r} in data row {self._row_of(values, marked[0])}). Figures were read "
            "without their marks, and a mark in place of a figure as a missing value; "
            f"text=[{values.name!r}] keeps the cells as they are.",
            DataWarning,
        )
        return figures

    def _numbers(self, values: pl.Series, present: pl.Series) -> pl.Series | None:
        sample = present.head(_SAMPLE)
        # 12%, (12), 12E and 12 among symbols are not read as numbers, but earn a warning.
        figures = sample.filter(~sample.str.contains(_SYMBOL) | sample.str.contains("[0-9]"))
        bare = figures.str.replace(r"^\((.*)\)$", "${1}").str.replace_all(_MARKS, "")
        if (is_number(bare, ".") | is_number(bare, ",")).sum() < max(0.5 * figures.len(), 1):
            return None
        if _any(present, r"^0[0-9]+$|^[0-9]{19,}$") and not _fits_integers(present):
            return None
        allowed = self.options.decimal or ".,"
        marks = [mark for mark in allowed if is_number(sample, mark).all() and is_number(present, mark).all()]
        if not marks or _any(present, _LEADING_ZERO):
            self._report_stray_text(values, present)
            return None
        marked = _any(present, "[.,]")
        decimal = self._settle(values) if len(marks) == 2 and marked else marks[0]
        if marked:
            self._note_decimal(values.name, decimal)
        digits = plain_digits(values, decimal)
        if self.missing_text:
            numbers = without_missing_codes(digits.cast(pl.Float64), self.missing_text, decimal)
            digits = digits.scatter(numbers.is_null().arg_true(), None)
            values = values.clone().scatter(numbers.is_null().arg_true(), None)
            present = values.drop_nulls()
        integers = digits.cast(pl.Int64, strict=False)
        if integers.null_count() == values.null_count():
            return integers
        numbers = digits.cast(pl.Float64)
        if (numbers.abs() >= 2**53).any():
            # Long codes that a program wrote as 9007199254740993.0 would lose their last digit as floats.
            integers = digits.str.strip_suffix(".0").cast(pl.Int64, strict=False)
            if integers.null_count() == values.null_count():
                return integers
        self._report_merged_codes(present, numbers)
        self._report_shortened_codes(present, numbers)
        return numbers

    def _note_decimal(self, name: str, mark: str) -> None:
        if self.decimals.setdefault(name, mark) != mark:
            raise self.options.error(
                f"the numbers in column {name!r} seem to have the decimal mark {self.decimals[name]!r} "
                f"at first, and {mark!r} after data row {self.rows_before:,}. Set decimal."
            )

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The decimal marks of those needed columns that can be read in only one way."""
        found = set()
        for column in self.frame.get_columns():
            if not self.options.needs(column.name):
                continue
            if column.dtype.is_float():
                found.add(".")
            elif column.dtype == pl.String and column.name not in self.options.text:
                values = _without(column.head(50 * _SAMPLE).str.strip_chars(), self.missing_numbers)
                marks = [mark for mark in ".," if is_number(values, mark).all()]
                if len(marks) != 1 or _any(values, _LEADING_ZERO):
                    continue
                # A few cells, such as the footnote numbers "1,2", do not overturn the file's usual mark.
                common = 2 * values.str.contains("[.,]").sum() > values.len()
                if common or self.usual_decimal in (None, marks[0]):
                    found.add(marks[0])
        return found

    def _settle(self, values: pl.Series) -> str:
        """The decimal mark of a column such as 1.234, which is a number under both."""
        if values.name in self.decimals:
            return self.decimals[values.name]
        example = values.filter(values.str.contains("[.,]"))[0]
        mark = "." if "." in example else ","
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if not self._marks_in_file and mark == self.usual_decimal:
            return mark
        other = "," if mark == "." else "."
        raise self.options.error(
            f"{example!r} in column {values.name!r} (data row {self._row_of(values, example)}) may be "
            f"{example.replace(mark, '.')} or {example.replace(mark, '')}, and the other numbers do not "
            f'settle it. Pass decimal="{mark}" for the first or decimal="{other}" for the second, or '
            f"text=[{values.name!r}] if these are codes."
        )

    def _text(self, cells: pl.Series) -> pl.Series:
        if self.options.missing_values is None and self._na_may_be_a_label(cells):
            cells = cells.fill_null("NA")
            warn(
                f"NA in the text column {cells.name!r} of '{self.options.name}' was read as a label. Pass "
                'missing_values=["NA"] if it means missing, or missing_values=[] to confirm the label.',
                DataWarning,
            )
        values = tidy_text(cells)
        if self.quotes_text is None:
            values = values.str.replace(SURE_POINT, ".", literal=True)
        if self.quotes_text is not None and values.str.starts_with("'").any():
            values = values.str.replace(f"^'({FORMULA_START})", "${1}")
        return _without(values, {"", *self.missing_text})

    def _na_may_be_a_label(self, cells: pl.Series) -> bool:
        """Among two-letter codes, NA is more likely Naples or Namibia than a missing value."""
        if self.quotes_text is None:
            return bool((cells == "NA").any())
        if self.quotes_text or not cells.has_nulls():
            return False
        others = cells.drop_nulls()
        return others.n_unique() > 2 and bool(others.str.contains("^[A-Z]{2}$").all())

    def _row_of(self, values: pl.Series, value: str) -> int:
        return self.rows_before + int((values == value).arg_true()[0]) + 1

    def _report_errors(self, cells: pl.Series) -> None:
        errors = cells.filter(cells.is_in(sorted(SPREADSHEET_ERRORS.difference(self.missing_text))))
        if errors.len():
            warn(
                f"Column {cells.name!r} of '{self.options.name}' has {errors.len()} spreadsheet error(s) "
                f"(first: {errors[0]} in data row {self._row_of(cells, errors[0])}), read as missing values.",
                DataWarning,
            )

    def _report_stray_text(self, values: pl.Series, present: pl.Series) -> None:
        """A column of numbers that one cell turns into text would enter a model as a factor."""
        fits = max((is_number(present, mark) for mark in self.options.decimal or ".,"), key=pl.Series.sum)
        stray = present.filter(~fits | present.str.contains(_LEADING_ZERO))
        warn(
            f"Column {values.name!r} of '{self.options.name}' was read as text, because {stray.len()} of its "
            f"{present.len()} values are not plain numbers (first: {stray[0][:40]!r} in "
            f"data row {self._row_of(values, stray[0])}). Correct them, list them in missing_values, "
            f"set decimal, or pass text=[{values.name!r}] if the column holds codes.",
            DataWarning,
        )

    def _report_shortened_codes(self, present: pl.Series, numbers: pl.Series) -> None:
        """Excel saves a number of 12 digits or more to CSV as it shows it, with six: 1.10101E+11."""
        use = self.options.use
        if (use and present.name in use.numbers) or not (numbers >= 1e11).any():
            return
        shortened = present.filter(present.str.contains(r"^[1-9](?:[.,][0-9]{1,5})?E\+1[1-9]$"))
        if shortened.len():
            warn(
                f"Column {present.name!r} of '{self.options.name}' has numbers such as {shortened[0]}, which "
                "a spreadsheet has rounded. If they are codes, different areas have merged: export the "
                "column again as text.",
                DataWarning,
            )

    def _report_merged_codes(self, present: pl.Series, numbers: pl.Series) -> None:
        """Codes such as 1.1 and 1.10 are one number."""
        if not present.head(_SAMPLE).str.contains(r"^[0-9]{1,4}\.[0-9]{1,3}$").all():
            return
        pairs = pl.DataFrame({"text": present, "number": numbers.drop_nulls()}).unique()
        merged = pairs.filter(pl.col("number").is_duplicated()).sort("number", "text")["text"]
        if merged.len():
            warn(
                f"Column {present.name!r} of '{self.options.name}' has both {merged[0]} and {merged[1]}, "
                f"which were read as the same number. Pass text=[{present.name!r}] if they are codes.",
                DataWarning,
            )


def _only_figures(values: pl.Series, decimals: str) -> bool:
    return any(is_number(values, mark).all() for mark in decimals)


def _starts_with_numbers(cells: pl.Series) -> bool:
    return all(cell is None or re.fullmatch(r"-?[0-9]+", cell) for cell in cells.head(20)) and (
        cells.null_count() < cells.len()
    )


def _fits_integers(present: pl.Series) -> bool:
    return not _any(present, _LEADING_ZERO) and not present.cast(pl.Int64, strict=False).has_nulls()


def _truths_or_dates(values: pl.Series, present: pl.Series) -> pl.Series | None:
    if present[0] in _TRUTH and present.is_in(list(_TRUTH)).all():
        return values.replace_strict(_TRUTH, default=None, return_dtype=pl.Boolean)
    iso_date = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
    if re.match(iso_date, present[0]) and present.str.contains(iso_date).all():
        dates = values.str.to_date("%Y-%m-%d", strict=False)
        if dates.null_count() == values.null_count():
            return dates
    return None


def _any(values: pl.Series, pattern: str) -> bool:
    return bool(values.str.contains(pattern).any())


def _without(values: pl.Series, missing: Collection[str]) -> pl.Series:
    absent = values.is_in(sorted(missing))
    return values.set(absent.fill_null(False), None) if absent.any() else values
