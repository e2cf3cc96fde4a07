"""Numbers as people write them: either decimal mark, and any separator between thousands."""

from __future__ import annotations

import re

import polars as pl

SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"})
# A dash is not here: statistical tables use it for zero as often as for "missing".
MISSING_NUMBERS = SPREADSHEET_ERRORS | {
    "", "NA", "N/A", "n/a", "n.a.", "#N/A", "#NV", "<NA>", ".", "..", "...", ":", "NULL", "null", "None",
}  # fmt: skip

_SPACES = " \u00a0\u202f\u2009'’"
_WORDS = r"(?i:inf|infinity|nan)"


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    # The third form is the Indian grouping, 12,34,567.
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+"
        rf"|[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    )
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|{_WORDS})"


NUMBER = re.compile(f"{_pattern('.')}|{_pattern(',')}")


def is_number(values: pl.Series, decimal: str) -> pl.Series:
    """Which values are numbers under this decimal mark; null where the value is."""
    return values.str.contains(f"^(?:{_pattern(decimal)})$")


def plain_digits(values: pl.Series, decimal: str) -> pl.Series:
    """Numbers rewritten with a decimal point and no grouping."""
    grouping = [*_SPACES, "," if decimal == "." else "."]
    return values.str.replace_many([*grouping, decimal, "−"], [*[""] * len(grouping), ".", "-"])


def parse_numbers(values: pl.Series, decimal: str) -> pl.Series:
    """Floats under this decimal mark; null for whatever is no number."""
    numbers = plain_digits(values, decimal).cast(pl.Float64, strict=False)
    return pl.select(pl.when(is_number(values, decimal)).then(numbers)).to_series().alias(values.name)


def whole_numbers_as_integers(column: pl.Series) -> pl.Series:
    """Excel, SPSS and SAS store every number as a float; codes and counts should not print as 7.0."""
    if not column.dtype.is_float() or column.null_count() == column.len():
        return column
    whole = ((column == column.floor()) & (column.abs() <= 2**53)).all()
    return column.cast(pl.Int64) if whole else column
