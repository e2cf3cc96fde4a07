"""R's .rds and .rda files, read without R. Nothing in them is evaluated."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge.files._extras import require
from pysae_bridge.files._labelled import with_value_labels
from pysae_bridge.files._layout import ROW_NAMES
from pysae_bridge.files._options import ReadOptions

_MISSING_REAL = 1954  # The low word of the NaN that R uses for NA.


@dataclass(frozen=True)
class _Classed:
    """An R object and its attributes."""

    value: Any
    attributes: Mapping[str, Any]

    @property
    def classes(self) -> list[str]:
        return [str(name) for name in self.attributes["class"]]


def read_r_data(path: Path, options: ReadOptions) -> pl.DataFrame:
    """The data frame or matrix in the file; factors become Enums with R's level order."""
    rdata = require("rdata", "formats")
    classes = ["data.frame", "factor", "Date", "POSIXct", "haven_labelled", "integer64"]
    single = path.suffix.lower() == ".rds"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # One for each class, such as tbl_df, that we need not know.
            parsed = rdata.parser.parse_data(path.read_bytes(), extension=".rds" if single else ".rda")
            if not single:
                _drop_all_but_tables(parsed.object)
            content = rdata.conversion.convert(
                parsed, dict.fromkeys(classes, _Classed), default_encoding=options.encoding
            )
    except OSError as error:
        raise options.error(f"{error.strerror or error}.") from error
    except Exception as error:  # The parser has no exception of its own for a damaged file.
        raise options.error(
            f"it cannot be opened as an R data file ({type(error).__name__}: {error}). In R, save a plain "
            "data frame: saveRDS(as.data.frame(x), file)."
        ) from error
    if not single and isinstance(content, dict):
        content = _choose_object(content, options)
    if not _is_table(content):
        raise options.error("it holds neither a data frame nor a matrix. In R, save as.data.frame(x).")
    return _frame(content, options) if isinstance(content, _Classed) else _matrix(content, options)


def _cells(pairlist: Any) -> Iterator[Any]:
    while pairlist is not None and pairlist.info.type.name == "LIST":
        yield pairlist
        pairlist = pairlist.value[1]


def _drop_all_but_tables(objects: Any) -> None:
    """A saved workspace also holds functions and models, on which the conversion can fail."""
    cells = list(_cells(objects))
    for cell in cells:
        item = cell.value[0]
        tags = [(attribute.tag.referenced_object or attribute.tag) for attribute in _cells(item.attributes)]
        if item.info.type.name != "ALTREP" and not {b"row.names", b"dim"} & {tag.value.value for tag in tags}:
            cell.value = (cells[-1].value[1], cell.value[1])  # R's NULL, which ends the list.


def _is_table(content: Any) -> bool:
    if isinstance(content, _Classed):
        return "data.frame" in content.classes
    return getattr(content, "ndim", 0) == 2


def _choose_object(content: dict[str, Any], options: ReadOptions) -> Any:
    tables = [str(name) for name, value in content.items() if _is_table(value)]
    if options.sheet is None and len(tables) <= 1:
        return content[tables[0]] if tables else None
    if options.sheet not in tables:
        raise options.error(
            f"it holds the tables {tables}. Choose one, as in sheet={[*tables, 'name'][0]!r}."
        )
    return content[options.sheet]


def _frame(table: _Classed, options: ReadOptions) -> pl.DataFrame:
    names = [str(name) for name in table.attributes.get("names", [])]
    if len(set(names)) < len(names):
        raise options.error("two of its columns have the same name. In R, apply make.unique() to the names.")
    columns = []
    row_names = np.asarray(table.attributes.get("row.names", []))
    if row_names.dtype.kind in "UO" and ROW_NAMES not in names:
        columns.append(_vector(ROW_NAMES, row_names, options))
    for name in names:
        if options.columns is None or name in options.columns:
            columns.append(_column(name, table.value[name], options))
    return pl.DataFrame(columns)


def _matrix(matrix: Any, options: ReadOptions) -> pl.DataFrame:
    def names(axis: int) -> Any:
        named = hasattr(matrix, "dims") and matrix.dims[axis] in matrix.coords
        return matrix.coords[matrix.dims[axis]].values if named else None

    values = getattr(matrix, "values", matrix)
    header = names(1) if names(1) is not None else [f"V{j + 1}" for j in range(values.shape[1])]
    if len(set(header)) < len(header):
        raise options.error("two of its columns have the same name. In R, apply make.unique() to the names.")
    columns = [] if names(0) is None else [_vector(ROW_NAMES, names(0), options)]
    return pl.DataFrame(columns + [_vector(str(n), values[:, j], options) for j, n in enumerate(header)])


def _column(name: str, content: Any, options: ReadOptions) -> pl.Series:
    if not isinstance(content, _Classed):
        return _vector(name, content, options)
    classes, attributes = content.classes, content.attributes
    if "integer64" in classes:
        integers = pl.Series(name, np.ma.getdata(content.value).astype(np.float64).view(np.int64))
        return integers.replace(np.iinfo(np.int64).min, None)
    values = _vector(name, content.value, options)
    if "factor" in classes:
        levels = _vector(name, attributes["levels"], options).cast(pl.String)
        return levels.gather(values - 1).cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
    if "Date" in classes:
        return values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
    if "POSIXct" in classes:
        return (values * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Datetime("us", "UTC"))
    labels: Any = attributes.get("labels")
    if "na_values" in attributes:
        values = values.set(values.is_in(list(attributes["na_values"])).fill_null(False), None)
    if "na_range" in attributes:
        values = values.set(values.is_between(*attributes["na_range"]).fill_null(False), None)
    if not hasattr(labels, "dims"):
        return values
    names = [str(label) for label in labels.coords[labels.dims[0]].values]
    return with_value_labels(values, dict(zip(labels.values.tolist(), names, strict=True)), options)


def _vector(name: str, content: Any, options: ReadOptions) -> pl.Series:
    values = getattr(content, "values", content) if hasattr(content, "dims") else content
    if not isinstance(values, np.ndarray) or values.size != len(values) or values.dtype.kind == "c":
        raise options.error(
            f"column {name!r} is a list, a matrix or complex. Leave it out with columns=, or remove it in R."
        )
    values = values.reshape(-1)  # scale() leaves a matrix of one column.
    data, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "UOS":
        texts = values.tolist()
        if any(isinstance(text, bytes) for text in texts):
            raise options.error(f'column {name!r} is in an unknown code page. Set encoding, as in "cp1252".')
        return pl.Series(name, [text if isinstance(text, str) else None for text in texts], dtype=pl.String)
    if data.dtype.kind == "f":
        data = np.ascontiguousarray(data, dtype=np.float64)
        missing = missing | (np.isnan(data) & (data.view(np.uint64) & 0xFFFFFFFF == _MISSING_REAL))
    elif data.dtype.kind == "i":
        data = data.astype(np.int64)
    column = pl.Series(name, data)
    return column.set(pl.Series(missing), None) if missing.any() else column
