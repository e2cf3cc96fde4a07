"""What the user has said about a file, and how messages name it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pysae_bridge._columns import ColumnUse
from pysae_bridge._errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`; ``None`` leaves a choice to detection."""

    name: str
    columns: tuple[str, ...] | None = None
    text: tuple[str, ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip_rows: int | tuple[int, ...] | None = None
    missing_values: tuple[str, ...] | None = None
    value_labels: bool = True
    keep_row_numbers: bool = False
    use: ColumnUse | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", but is {self.decimal!r}.')
        separator = self.separator
        if separator is not None and not (
            isinstance(separator, str)
            and len(separator) == 1
            and separator.isascii()
            and separator not in '"\r\n\0'
        ):
            raise InputError(f'separator must be one character, such as ";" or "\\t", but is {separator!r}.')
        skip = self.skip_rows
        rows = skip if isinstance(skip, tuple) else () if skip is None else (skip,)
        lowest = 1 if isinstance(skip, tuple) else 0
        if any(type(row) is not int or row < lowest for row in rows):
            raise InputError(
                "skip_rows must be the number of rows above the header, or a list of row numbers that "
                f"count from 1, but is {skip!r}."
            )

    @property
    def skipped(self) -> Sequence[int]:
        """The numbers, from 1 and ascending, of the rows to leave out."""
        if isinstance(self.skip_rows, int):
            return range(1, self.skip_rows + 1)
        return sorted(self.skip_rows or ())

    def error(self, problem: str) -> InputError:
        return InputError(f"Cannot read '{self.name}': {problem}")
