"""Python objects as R values, and R values as Python objects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import polars as pl

from pysae_native.errors import InputError
from pysae_validation.bridge import _columns, _session
from pysae_validation.bridge._values import (
    ATOMIC,
    NA_INTEGER,
    NULL,
    RValue,
    classed,
    integers,
    named_list,
    strings,
)

Frames = Literal["polars", "pandas"]
# polars has no index, so R's row names travel in this column.
ROW_NAMES = ".row_names"
# Attributes of a data frame: the column types that it had in Python, and the name of its pandas index.
_TYPES = "pysae.types"
_INDEX = "pysae.index"


def to_r(value: Any) -> Any:
    """Copy a Python value into R.

    - A null, or NaN in a NumPy-backed pandas column, becomes `NA`. NaN in polars stays `NaN`.
    - Integers become doubles beyond ±2,147,483,647, and text beyond ±2^53, so that no digit is lost.
    - An `Enum` or a pandas categorical becomes a factor with the same order of levels; a polars
      `Categorical` gets sorted ones.
    - `Date`, `Datetime` and `Duration` become `Date`, `POSIXct` and `difftime`.
    - A pandas index, or the polars column `.row_names`, gives the row names.
    - A value that R cannot hold exactly raises `InputError`: a decimal, a nested list, or a time finer
      than a microsecond.

    A table that returns from R gets its former column types back, if they can hold its values. R's
    `integer64` arrives as `Int64`, an ordered factor in polars as a plain `Enum`, and a `POSIXct` with no
    time zone in UTC. Other attributes, such as variable labels, are lost.

    Parameters
    ----------
    value
        A polars or pandas frame or series, a NumPy array, a scalar, None, or a list or dict of these.

    Returns
    -------
    rpy2.rinterface.Sexp
        The live R object.

    Examples
    --------
    >>> import polars as pl
    >>> from_r(to_r(pl.DataFrame({"code": ["007", None]})))["code"].to_list()  # doctest: +SKIP
    ['007', None]
    """
    return _session.push(encode(value))


def from_r(r_object: Any, *, frames: Frames = "polars") -> Any:
    """Copy an R object into Python.

    Parameters
    ----------
    r_object
        A live R object, from `to_r` or from rpy2.
    frames
        The library that receives data frames and vectors.

    Returns
    -------
    object
        A frame, a series, a NumPy array for a matrix, a dict for a named list, a list, or None.

    Examples
    --------
    >>> from_r(to_r([1, None]), frames="pandas").tolist()  # doctest: +SKIP
    [1, <NA>]
    """
    return decode(_session.pull(r_object), frames)


def evaluate(code: str, /, *, frames: Frames = "polars", **variables: Any) -> Any:
    """Run R code on Python values, and return its value as `from_r` does.

    Examples
    --------
    >>> evaluate("cumsum(x)", x=[1.5, 2.0]).to_list()  # doctest: +SKIP
    [1.5, 3.5]
    """
    return decode(_session.run(code, {name: encode(value) for name, value in variables.items()}), frames)


def encode(value: Any) -> RValue:
    match value:
        case RValue():
            return value
        case None:
            return NULL
        case pl.LazyFrame():
            return encode(value.collect())
        case pl.DataFrame():
            return _from_polars(value)
        case pd.DataFrame():
            return _from_pandas(value)
        case pl.Series():
            return _columns.to_vector(value)
        case pd.Series() | pd.Index() | pd.Categorical():
            return _pandas_vector(pd.Series(value))
        case np.ndarray():
            vector = _pandas_vector(pd.Series(value.ravel(order="F")))
            return vector.having(dim=integers(value.shape)) if value.ndim > 1 else vector
        case Mapping():
            return named_list({str(name): encode(item) for name, item in value.items()})
        case list() | tuple() | range():
            if all(item is None or pd.api.types.is_scalar(item) for item in value):
                return _columns.to_vector(_series(list(value)))
            return RValue("list", [encode(item) for item in value])
    if pd.api.types.is_scalar(value):
        return encode([value])
    raise InputError(
        f"A {type(value).__name__} has no form in R. Pass a table, an array, a list or a scalar."
    )


def _series(items: list[Any], name: str = "") -> pl.Series:
    items = [item.item() if isinstance(item, np.number | np.bool_ | np.str_) else item for item in items]
    kinds = {type(item) for item in items if item is not None}
    if len(kinds) > 1 and kinds != {int, float}:
        listed = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise InputError(f"Column {name!r} mixes {listed}, and an R vector has one type. Cast it first.")
    return pl.Series(name, items, dtype=pl.Float64 if float in kinds else None)


def _data_frame(columns: list[RValue], names: list[str], rows: RValue, types: list[str]) -> RValue:
    attributes = {"names": strings(names), "row.names": rows}
    if names:
        attributes[_TYPES] = strings(types).having(names=strings(names))
    return classed(RValue("list", columns, attributes), "data.frame")


def _numbered(height: int) -> RValue:
    return integers([NA_INTEGER, -height] if height else [])


def _from_polars(frame: pl.DataFrame) -> RValue:
    rows = _numbered(frame.height)
    if ROW_NAMES in frame.columns:
        rows = _columns.to_vector(frame[ROW_NAMES])
        frame = frame.drop(ROW_NAMES)
    vectors = [_columns.to_vector(column) for column in frame.get_columns()]
    return _data_frame(vectors, frame.columns, rows, [str(dtype) for dtype in frame.dtypes])


def _from_pandas(frame: pd.DataFrame) -> RValue:
    index = frame.index
    rows = _numbered(len(frame))
    if not index.equals(pd.RangeIndex(len(frame))):
        rows = NULL if isinstance(index, pd.MultiIndex) else _pandas_vector(index.to_series())
        if (
            rows.kind not in ("integer", "character")
            or rows.attributes
            or index.hasnans
            or not index.is_unique
        ):
            raise InputError(
                "R's row names are distinct texts or integers, and this index is not. "
                "Make it a column with reset_index()."
            )
    columns = [column for _, column in frame.items()]
    types = [f"pandas:{_pandas_type(column)}" for column in columns]
    value = _data_frame([_pandas_vector(c) for c in columns], [str(c.name) for c in columns], rows, types)
    return value if index.name is None else value.having(**{_INDEX: strings([str(index.name)])})


def _pandas_type(column: pd.Series) -> str:
    dtype = column.dtype
    return f"category:{dtype.categories.dtype}" if isinstance(dtype, pd.CategoricalDtype) else str(dtype)


def _pandas_vector(column: pd.Series) -> RValue:
    name, missing = str(column.name), column.isna().to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories]
        return _columns.factor(column.cat.codes.to_numpy(), missing, levels, ordered=bool(column.cat.ordered))
    if column.dtype == object:
        return _columns.to_vector(
            _series([None if m else v for v, m in zip(column, missing, strict=True)], name)
        )
    # In a NumPy column NaN means missing. A nullable column keeps the two apart.
    return _columns.to_vector(
        pl.from_pandas(column, nan_to_null=isinstance(column.dtype, np.dtype)).alias(name)
    )


def decode(value: RValue, frames: Frames = "polars") -> Any:
    if frames not in ("polars", "pandas"):
        raise InputError(f"frames must be 'polars' or 'pandas', not {frames!r}.")
    if value.kind == "null":
        return None
    if value.kind == "list":
        if value.inherits("data.frame"):
            return _to_polars(value) if frames == "polars" else to_pandas(value)
        items = [decode(item, frames) for item in value.values]
        named = len(set(value.names) - {""}) == len(items) and "names" in value.attributes
        return dict(zip(value.names, items, strict=True)) if named else items
    if value.kind not in ATOMIC:
        return value.values
    if len(shape := value.attribute("dim")) > 1:
        return _columns.to_series(value).to_numpy().reshape(shape, order="F")
    if frames == "polars":
        return _columns.to_series(value)
    column = pandas_column(value)
    return column.set_axis(value.names) if value.names else column


def flat_columns(frame: RValue) -> list[tuple[str, RValue]]:
    """The columns of a data frame. A matrix column gives one each, named as R prints them."""
    columns = []
    for name, column in frame.items():
        shape = column.attribute("dim")
        if len(shape) != 2 or column.kind not in ATOMIC or shape[1] == 1:
            columns.append((name, column))
            continue
        labels = dimension_names(column, 1) or range(1, shape[1] + 1)
        parts = column.values.reshape(shape[::-1])
        columns += [(f"{name}.{j}", RValue(column.kind, part)) for j, part in zip(labels, parts, strict=True)]
    return columns


def dimension_names(array: RValue, axis: int) -> list[str]:
    names = array.attributes.get("dimnames", NULL)
    return (
        list(names.values[axis].values) if names.kind == "list" and names.values[axis].kind != "null" else []
    )


def row_names(frame: RValue) -> RValue | None:
    """A data frame's row names; None if its rows are only numbered."""
    rows = frame.attributes.get("row.names")
    if rows is None or not len(rows.values) or rows.missing()[0]:
        return None
    return rows


def height(frame: RValue) -> int:
    rows = frame.attribute("row.names")
    return abs(rows[1]) if rows and rows[0] == NA_INTEGER else len(rows)


def _former_types(frame: RValue) -> dict[str, str]:
    types = frame.attributes.get(_TYPES)
    return {} if types is None else dict(zip(types.names, types.values, strict=False))


def _to_polars(frame: RValue) -> pl.DataFrame:
    types = _former_types(frame)
    columns = [
        _columns.restore(_columns.to_series(v, name), types.get(name, "")) for name, v in flat_columns(frame)
    ]
    if (rows := row_names(frame)) is not None:
        columns.insert(0, _columns.to_series(rows, ROW_NAMES))
    names = [column.name for column in columns]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Several columns are named {repeated[0]!r}. Rename them in R, or ask for pandas.")
    return pl.DataFrame({column.name: column for column in columns})


def to_pandas(frame: RValue) -> pd.DataFrame:
    types, named = _former_types(frame), flat_columns(frame)
    columns = [_restore_pandas(pandas_column(value, name), types.get(name, "")) for name, value in named]
    table = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(height(frame)))
    table.columns = pd.Index([name for name, _ in named])
    if (rows := row_names(frame)) is not None:
        table.index = pd.Index(rows.values.tolist())
    table.index.name = next(iter(frame.attribute(_INDEX)), None)
    return table


def pandas_column(value: RValue, name: str = "") -> pd.Series:
    """A vector in NumPy's types where they hold it, else in pandas' nullable ones."""
    column = _columns.to_series(value, name)
    missing = column.is_null().to_numpy()
    if isinstance(column.dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        levels = pd.Index(column.dtype.categories.to_list())
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=value.inherits("ordered")))
    if column.dtype == pl.Date:
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype == pl.Float64 and column.is_nan().any():
        return pd.Series(pd.arrays.FloatingArray(column.to_numpy(writable=True), missing))
    if missing.any() and (column.dtype.is_integer() or column.dtype == pl.Boolean):
        nullable = "boolean" if column.dtype == pl.Boolean else str(column.dtype)
        return pd.Series(column.to_list(), dtype=nullable)
    return column.to_pandas().rename(None)


def _restore_pandas(column: pd.Series, type_name: str) -> pd.Series:
    """As `_columns.restore`, for the types of pandas."""
    library, _, dtype = type_name.partition(":")
    if library != "pandas" or dtype == _pandas_type(column):
        return column
    try:
        if dtype.startswith("category:"):
            return column.cat.rename_categories(_same_values(column.cat.categories, dtype.partition(":")[2]))
        if dtype.startswith("datetime64") and "," not in dtype:
            column = column.dt.tz_localize(None)
        return _same_values(column, dtype)
    except (ValueError, TypeError, OverflowError, AttributeError):
        return column


def _same_values(values: Any, dtype: str) -> Any:
    is_text = pd.api.types.infer_dtype(values) == "string"
    if is_text and "int" in dtype.lower():
        # Through Python's integers, as a cast from text would pass through floats.
        whole = [None if pd.isna(text) else int(text) for text in values]
        cast = type(values)(whole, dtype=dtype)
    else:
        cast = values.astype(dtype)
    # Before pandas 3 text has the type object, and a cast back to that makes no text.
    back, original = (cast.astype("string"), values.astype("string")) if is_text else (cast, values)
    if dtype != "object" and not back.astype(original.dtype).equals(original):
        raise ValueError("the cast alters values")
    return cast
