"""Numbers as people write them: either decimal mark, and any separator between thousands."""

from __future__ import annotations

import re
from collections.abc import Iterable

import polars as pl

SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"})
# A dash is not here: statistical tables use it for zero as often as for "missing".
MISSING_NUMBERS = SPREADSHEET_ERRORS | {
    "", "NA", "N/A", "n/a", "n.a.", "#N/A", "#NV", "<NA>", ".", "..", "...", ":", "NULL", "null", "None",
}  # fmt: skip

#: The decimal point of a workbook's numeric cell, which cannot be a mark between thousands.
SURE_POINT = "\u066b"

_SPACES = " \u00a0\u202f\u2009'’"
_WORDS = r"(?i:inf|infinity|nan)"


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    # The third form is the Indian grouping, 12,34,567.
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+"
        rf"|[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    )
    digits = rf"(?:{whole})(?:[{decimal}{SURE_POINT}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|{_WORDS})"


NUMBER = re.compile(f"{_pattern('.')}|{_pattern(',')}")


def is_number(values: pl.Series, decimal: str) -> pl.Series:
    """Which values are numbers under this decimal mark; null where the value is."""
    return values.str.contains(f"^(?:{_pattern(decimal)})$")


def plain_digits(values: pl.Series, decimal: str) -> pl.Series:
    """Numbers rewritten with a decimal point and no grouping."""
    grouping = [*_SPACES, "," if decimal == "." else "."]
    return values.str.replace_many(
        [*grouping, decimal, SURE_POINT, "−"], [*[""] * len(grouping), ".", ".", "-"]
    )


def parse_numbers(values: pl.Series, decimal: str) -> pl.Series:
    """Floats under this decimal mark; null for whatever is no number."""
    numbers = plain_digits(values, decimal).cast(pl.Float64, strict=False)
    return pl.select(pl.when(is_number(values, decimal)).then(numbers)).to_series().alias(values.name)


def without_missing_codes(numbers: pl.Series, missing: Iterable[str], decimal: str = ".") -> pl.Series:
    """Null for the numbers among `missing`, however they are written: -99 also matches -99.0."""
    # A code with a leading zero, such as 00, is text and stands for itself alone.
    codes = pl.Series([code for code in missing if not re.match("0[0-9]", code)], dtype=pl.String)
    if codes.is_empty():
        return numbers
    codes = parse_numbers(codes, decimal).fill_null(parse_numbers(codes, ".")).drop_nulls()
    if numbers.dtype.is_integer():
        absent = numbers.is_in(
            codes.filter(codes == codes.floor()).cast(numbers.dtype, strict=False).implode()
        )
    else:
        floats = numbers if numbers.dtype.is_float() else numbers.cast(pl.Float64)
        absent = floats.is_in(codes.cast(floats.dtype).implode())
    return numbers.clone().scatter(absent.arg_true(), None) if absent.any() else numbers


def whole_numbers_as_integers(column: pl.Series) -> pl.Series:
    """Excel, SPSS and SAS store every number as a float; codes and counts should not print as 7.0."""
    if not column.dtype.is_float() or column.null_count() == column.len():
        return column
    whole = ((column == column.floor()) & (column.abs() <= 2**53)).all()
    return column.cast(pl.Int64) if whole else column
