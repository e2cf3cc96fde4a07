"""What the user has said about a file, and how messages name it."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from pysae_bridge._columns import ColumnUse, require_columns
from pysae_bridge._errors import InputError, collect_warnings, switch
from pysae_bridge._unused import warn_unused

NAME_THE_ENCODING = (
    'Name its encoding, such as encoding="cp1252" (Western European), "cp1250" (Central European), '
    '"cp1251" (Cyrillic) or "cp850" (MS-DOS), or save it as UTF-8.'
)


@dataclass(frozen=True)
class ReadOptions:
    """A file and the arguments of `read_table`; ``None`` leaves a choice to detection.

    Estimators take it as a table, and set `use`. `unlabelled` columns keep their codes. With `shared`, the
    options were given for several files at once, and need not all suit this one.
    """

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
    unlabelled: tuple[str, ...] = ()
    shared: bool = False

    def __post_init__(self) -> None:
        switch("value_labels", self.value_labels)
        if self.encoding is not None:
            try:
                b"0000".decode(self.encoding, "ignore")
            except (LookupError, TypeError, ValueError):
                raise self.error(f"encoding={self.encoding!r} is not known. {NAME_THE_ENCODING}") from None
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

    def needs(self, name: str) -> bool:
        """Whether this column may raise an error or a warning, or have a say in how others are read."""
        return (self.columns is None or name in self.columns) and (self.use is None or self.use.needs(name))

    def chosen(self, available: Collection[str]) -> list[str]:
        """The columns to read, of those that the file has."""
        require_columns(available, self.columns or (), "columns", f"'{self.name}'")
        require_columns(available, self.text, "text", f"'{self.name}'")
        names = list(available if self.columns is None else self.columns)
        if self.use is None:
            return names
        needed = self.use.choose(names)
        return [name for name in names if name in needed or name in self.text]

    def build(self, available: Collection[str], read: Callable[[str], pl.Series]) -> pl.DataFrame:
        """The chosen columns. One that is not needed is read in silence, and left out if it cannot be."""
        columns = []
        for name in self.chosen(available):
            if self.needs(name):
                columns.append(read(name))
            else:
                with collect_warnings(quiet=True), suppress(InputError):
                    columns.append(read(name))
        return pl.DataFrame(columns)

    def check_unused(self, kind: str, *names: str) -> None:
        """These options mean nothing for this `kind` of file. Refuse them, or warn of harmless ones."""
        for name in names:
            value = getattr(self, name)
            if value is None or (name == "skip_rows" and not value) or (name, value) == ("decimal", "."):
                continue
            if name == "skip_rows":
                raise self.error(f"{name}= does not apply to {kind}. Leave it out.")
            if not self.shared and not (name == "encoding" and codecs.lookup(value).name == "utf-8"):
                warn_unused(f"It does not apply to '{self.name}', which is {kind}.", **{name: value})

    def error(self, problem: str) -> InputError:
        return InputError(f"Cannot read '{self.name}': {problem}")
