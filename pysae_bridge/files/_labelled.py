"""Stata, SPSS and SAS files."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import PurePath
from typing import IO, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, warn
from pysae_bridge._labels import from_single_precision
from pysae_bridge.files._extras import require
from pysae_bridge.files._numbers import whole_numbers_as_integers, without_missing_codes
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._packing import Content
from pysae_bridge.files._text import recoded
from pysae_bridge.files._typed import finished


@dataclass(frozen=True)
class _Calendar:
    """How a program counts time, and the display formats that mark a number as a date, a moment or a time."""

    epoch: date
    microseconds: int  # in one step of a moment or a time
    steps_a_day: int  # of a date
    dates: str
    moments: str
    times: str


_STATA = _Calendar(date(1960, 1, 1), 1000, 1, r"%-?t?d.*", r"%-?t[cC].*", r"%tcHH:MM(:SS)?")
_SPSS = _Calendar(date(1582, 10, 14), 10**6, 86_400, r"[AEJS]?DATE", r"DATETIME|YMDHMS", r"[DM]?TIME")
_SAS = _Calendar(
    date(1960, 1, 1),
    10**6,
    1,
    r"(WEEK)?DATE|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA",
    r"DATETIME|(DATE|MDY)AMPM|(E|B|IS)8601D[TN]",
    r"TIME(AMPM)?|HHMM|TOD|(E|B|IS)8601TM",
)
READERS = {
    ".dta": ("read_dta", _STATA),
    ".sav": ("read_sav", _SPSS),
    ".zsav": ("read_sav", _SPSS),
    ".por": ("read_por", _SPSS),
    ".sas7bdat": ("read_sas7bdat", _SAS),
    ".xpt": ("read_xport", _SAS),
}
_DAY = 86_400 * 10**6
_UNIX = date(1970, 1, 1)


def read_labelled(
    content: Content, suffix: str, options: ReadOptions, cells: int | None
) -> Iterator[pl.DataFrame]:
    """The table, in batches of about so many `cells`. Every kind of declared missing value becomes null."""
    with content.random_access() as stream:
        try:
            file = _LabelledFile(content, stream, suffix, options, cells, raw=False)
        except InputError:
            if suffix != ".dta":
                raise
            # Stata 14 and later save the text of an older file as it is, though they declare it as UTF-8.
            file = _LabelledFile(content, stream, suffix, options, cells, raw=True)
        start = 0
        while True:
            count = len(next(iter(file.values.values()), ()))
            if count or not start:
                yield options.build(file.names, file.column)
            start += count
            if not file.rows or count < file.rows or start == file.meta.number_rows:
                return
            file.load(start)


class _LabelledFile:
    """An open file, with the `values` of one batch of at most `rows` rows, or of all if that is 0."""

    def __init__(
        self,
        content: Content,
        stream: IO[bytes],
        suffix: str,
        options: ReadOptions,
        cells: int | None,
        *,
        raw: bool,
    ) -> None:
        self.pyreadstat = require("pyreadstat", "formats")
        self.stream, self.suffix, self.options = stream, suffix, options
        self.reader, self.calendar = READERS[suffix]
        # Stata before version 14 and SAS transport files do not say how their text is encoded. Latin-1 hands
        # over the bytes unchanged, and each column is then decoded by itself.
        stream.seek(0)
        modern = re.match(rb"<stata_dta><header><release>1(1[89]|2)", stream.read(40))
        undeclared = suffix == ".xpt" or (suffix == ".dta" and not modern)
        self.raw = suffix != ".por" and (raw or undeclared or options.encoding is not None)
        self.meta = self.read(metadataonly=True)[1]
        self.require_room_for_rows()
        stored = self.meta.column_names
        self.names = dict(zip(self.decoded(pl.Series(stored, dtype=pl.String)), stored, strict=True))
        self.labels = self.meta.variable_value_labels
        if suffix == ".sas7bdat" and options.value_labels:
            self.labels = self.catalogue_labels(content)
        self.chosen = [self.names[name] for name in options.chosen(self.names)]
        self.rows = max(cells // max(len(self.chosen), 1), 1) if cells else 0
        self.load(0)

    def require_room_for_rows(self) -> None:
        """The reader sets aside memory for as many rows as the header declares, however short the file is."""
        self.stream.seek(0)
        # In these two formats every value takes a byte or more. The others may be compressed further.
        if self.suffix == ".dta" or self.stream.read(4) == b"$FL2":
            rows, size = self.meta.number_rows or 0, self.stream.seek(0, io.SEEK_END)
            if rows * max(self.meta.number_columns, 1) > size:
                raise self.options.error(
                    f"it declares {rows:,} rows, but has only {size:,} bytes. It is damaged or cut short: "
                    "copy or export it again."
                )

    def load(self, start: int) -> None:
        self.values = self.read(usecols=self.chosen, row_offset=start, row_limit=self.rows)[0]

    def call(self, function: str, stream: IO[bytes], **arguments: Any) -> tuple[Any, Any]:
        stream.seek(0)
        if self.raw:
            arguments["encoding"] = "ISO-8859-1"
        try:
            return getattr(self.pyreadstat, function)(stream, output_format="dict", **arguments)
        except (
            self.pyreadstat.ReadstatError,
            self.pyreadstat.PyreadstatError,
            ValueError,
            LookupError,
            OverflowError,
        ) as e:
            raise self.options.error(
                f"it cannot be opened as a {self.suffix} file ({e}). If its text is in an old code page, set "
                "encoding; otherwise export it again."
            ) from e

    def read(self, **arguments: Any) -> tuple[Any, Any]:
        return self.call(self.reader, self.stream, disable_datetime_conversion=True, **arguments)

    def decoded(self, text: pl.Series) -> pl.Series:
        if not self.raw or not text.str.contains(r"[^\x00-\x7f]").any():
            return text
        distinct = text.drop_nulls().unique()
        raw = pl.Series([value.encode("latin-1") for value in distinct], dtype=pl.Binary)
        for encoding in [self.options.encoding] if self.options.encoding else ["utf-8", "cp1252"]:
            with suppress(UnicodeError):
                return text.replace(distinct, recoded(raw, encoding))
        raise self.options.error(
            f"the text of {text.name or 'its column names'!r} is not valid {encoding}. Set encoding to its "
            'code page, such as "cp1250".'
        )

    def catalogue_labels(self, content: Content) -> dict[str, Mapping[Any, str]]:
        """SAS keeps value labels in a catalogue beside the data."""
        for name in (f"{PurePath(content.name).stem}.sas7bcat", "formats.sas7bcat"):
            if (catalogue := content.beside(name)) is not None:
                sets = self.call("read_sas7bcat", io.BytesIO(catalogue))[1].value_labels
                named = {_format_name(form): labels for form, labels in sets.items()}
                return {
                    n: named.get(_format_name(form), {}) for n, form in self.meta.variable_to_label.items()
                }
        return {}

    def column(self, name: str) -> pl.Series:
        stored = self.names[name]
        kind, labels = self.meta.readstat_variable_types[stored], self.labels.get(stored, {})
        words = self.decoded(pl.Series(name, list(labels.values()), dtype=pl.String))
        cells = self.values[stored]
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        if kind == "string":
            # These programs have no other missing text than the empty one.
            column = self.decoded(pl.Series(name, cells, dtype=pl.String, strict=False)).replace("", None)
            codes = self.decoded(pl.Series(name, list(map(str, labels)), dtype=pl.String))
            return finished(column, self.options, dict(zip(codes, words, strict=True)))
        column = pl.Series(name, cells, dtype=pl.Float64, strict=False).fill_nan(None)
        if kind == "float":
            # The missing code 99.9 is another number in 32 bits than in 64.
            column = without_missing_codes(column.cast(pl.Float32), self.options.missing_values or ())
            column = from_single_precision(column)
        form = self.meta.original_variable_types.get(stored) or ""
        if (
            moments := self.as_time(column, form if self.calendar is _STATA else _format_name(form))
        ) is not None:
            return finished(moments, self.options)
        if self.calendar is _SAS:
            self.report_short_storage(column, self.meta.variable_storage_width[stored])
        # Stata has integer types of its own. SPSS and SAS store every number as a float.
        if self.calendar is not _STATA or kind.startswith("int"):
            column = whole_numbers_as_integers(column)
        return finished(column, self.options, dict(zip(labels, words, strict=True)))

    def as_time(self, numbers: pl.Series, form: str) -> pl.Series | None:
        calendar = self.calendar
        if re.fullmatch(calendar.times, form):
            span = (numbers.cast(pl.Float64) * calendar.microseconds).round().cast(pl.Int64, strict=False)
            if calendar is _STATA:  # This format shows the time of day of a moment.
                span %= _DAY
            within_a_day = span.is_between(0, _DAY, closed="left").all()
            return (span * 1000).cast(pl.Time) if within_a_day else span.cast(pl.Duration("us"))
        is_date = bool(re.fullmatch(calendar.dates, form))
        if not (is_date or re.fullmatch(calendar.moments, form)):
            return None
        steps_a_day = calendar.steps_a_day if is_date else _DAY // calendar.microseconds
        numbers = without_missing_codes(numbers, self.options.missing_values or ()).cast(pl.Float64)
        steps = numbers + (calendar.epoch - _UNIX).days * steps_a_day
        impossible = ~(steps / steps_a_day).is_between(
            (date.min - _UNIX).days, (date.max - _UNIX).days + 0.99999
        )
        if impossible.any():
            warn(
                f"Column {numbers.name!r} of '{self.options.name}' has {impossible.sum():,} date(s) "
                f"outside the years 1 to 9999 (first: the number {numbers.filter(impossible)[0]:.0f}), read "
                "as missing.",
                DataWarning,
            )
            steps = steps.scatter(impossible.arg_true(), None)
        if is_date:
            return (steps // steps_a_day).cast(pl.Int32).cast(pl.Date)
        return (steps * calendar.microseconds).round().cast(pl.Int64).cast(pl.Datetime("us"))

    def report_short_storage(self, numbers: pl.Series, width: int) -> None:
        """SAS saves space by dropping the last bytes of a number, and with them a long code's last digits."""
        limit = 2.0 ** (8 * width - 11)
        if 2 < width < 8 and (numbers.abs() > limit).any() and (numbers == numbers.floor()).all():
            warn(
                f"Column {numbers.name!r} of '{self.options.name}' is stored in {width} bytes, which round "
                f"numbers above {limit:,.0f}. If it holds codes, different areas may have merged.",
                DataWarning,
            )


def _format_name(form: str) -> str:
    """A format without its width: `school8.` is `SCHOOL`."""
    return form.rstrip("0123456789.").upper()
