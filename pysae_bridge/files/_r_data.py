"""The tables in R's .rds and .rda files, read without R."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge.files._layout import ROW_NAMES, distinct_names
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._r_format import RObject, parse_r
from pysae_bridge.files._typed import finished

_VECTORS = ("logical", "integer", "double", "text")


def read_r_data(data: bytes, options: ReadOptions) -> pl.DataFrame:
    """The data frame or matrix in the file; factors become Enums with R's level order."""
    options.check_unused("an R file", "skip_rows", "separator", "decimal")
    try:
        content = parse_r(data)
        if data.startswith(b"RD"):
            content = _choose_object(dict(content.value), options)
        else:
            options.check_unused("an .rds file", "sheet")
        if not _is_table(content):
            raise options.error("it holds neither a data frame nor a matrix. In R, save as.data.frame(x).")
        return _frame(content, options) if content.kind == "list" else _matrix(content, options)
    except UnicodeError as error:
        raise options.error('its names are in an unknown code page. Set encoding, as in "cp1252".') from error
    except (ValueError, TypeError, LookupError, OverflowError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise options.error(
            f"it cannot be opened as an R data file ({error}). In R, save a plain data frame: "
            "saveRDS(as.data.frame(x), file)."
        ) from error


def _is_table(content: RObject) -> bool:
    if content.kind == "list":
        return "data.frame" in content.items("class")
    return content.kind in _VECTORS and len(content.items("dim")) == 2


def _choose_object(content: dict[str, RObject], options: ReadOptions) -> RObject:
    tables = [name for name, value in content.items() if _is_table(value)]
    if options.sheet is None and len(tables) <= 1:
        return content[tables[0]] if tables else RObject("other")
    if options.sheet not in tables:
        raise options.error(
            f"it holds the tables {tables}. Choose one, as in sheet={[*tables, 'name'][0]!r}."
        )
    return content[options.sheet]


def _frame(table: RObject, options: ReadOptions) -> pl.DataFrame:
    names = distinct_names([str(name) for name in table.items("names", options.encoding)], options)
    columns = dict(zip(names, table.value, strict=True))
    row_names = table.attributes.get("row.names")
    if row_names is not None and row_names.kind == "text" and ROW_NAMES not in columns:
        columns = {ROW_NAMES: row_names} | columns
    return options.build(columns, lambda name: _column(name, columns[name], options))


def _matrix(matrix: RObject, options: ReadOptions) -> pl.DataFrame:
    height, width = matrix.items("dim")
    values = matrix.series("", options.encoding)
    if height * width != len(values) or not 0 <= width <= max(len(values), 1 << 16):
        raise ValueError("a matrix has fewer or more values than cells")
    sides = matrix.attributes.get("dimnames")
    rows, header = (
        side.series("", options.encoding) if side.kind == "text" else None
        for side in (sides.value if sides else [RObject("other")] * 2)
    )
    names = [f"V{j + 1}" for j in range(width)] if header is None else distinct_names(list(header), options)
    columns = {} if rows is None else {ROW_NAMES: rows}
    columns |= {str(name): values.slice(j * height, height) for j, name in enumerate(names)}
    return options.build(columns, lambda name: finished(columns[name].alias(name), options))


def _column(name: str, content: RObject, options: ReadOptions) -> pl.Series:
    # scale() leaves a matrix of one column.
    if content.kind not in _VECTORS or any(size != 1 for size in content.items("dim")[1:]):
        raise options.error(
            f"column {name!r} is a list, a matrix or complex. Leave it out with columns=, or remove it in R."
        )
    try:
        if "integer64" in content.items("class"):
            integers = pl.Series(name, np.asarray(content.value, dtype=np.float64).view(np.int64))
            return finished(integers.replace(np.iinfo(np.int64).min, None), options)
        return with_attributes(content.series(name, options.encoding), content, options)
    except UnicodeError:
        raise options.error(
            f'column {name!r} is in an unknown code page. Set encoding, as in "cp1252".'
        ) from None


def with_attributes(values: pl.Series, content: RObject, options: ReadOptions) -> pl.Series:
    """A plain column as the factor, date or labelled vector that the attributes of `content` make it."""
    classes, attributes = content.items("class"), content.attributes
    if "factor" in classes:
        levels = attributes["levels"].series(values.name, options.encoding).cast(pl.String)
        values = levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True))).gather(values - 1)
    elif "Date" in classes:
        values = values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
    elif "POSIXct" in classes:
        values = (values * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Datetime("us", "UTC"))
    if "na_values" in attributes:
        values = values.set(values.is_in(content.items("na_values")).fill_null(False), None)
    if "na_range" in attributes:
        values = values.set(values.is_between(*content.items("na_range")).fill_null(False), None)
    if "labels" not in attributes or attributes["labels"].kind not in _VECTORS:
        return finished(values, options)
    codes, words = (
        content.items("labels", options.encoding),
        attributes["labels"].items("names", options.encoding),
    )
    return finished(values, options, dict(zip(codes, map(str, words), strict=False)))
