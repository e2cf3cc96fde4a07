"""A captured call's arguments as the compat layer takes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysae_native.errors import InputError
from pysae_validation.bridge._convert import dimension_names, flat_columns, pandas_column
from pysae_validation.bridge._values import ATOMIC, RValue
from pysae_validation.script._callbacks import RFunction
from pysae_validation.script._calls import CapturedCall
from pysae_validation.script._translation import Earlier
from pysae_validation.suite._case import python_name

# The column names of any other matrix may carry meaning, so it becomes a table.
_PLAIN_MATRICES = ("proxmat", "corMatrix", "X_calib", "A", "x")
SHORT = 12


@dataclass(frozen=True)
class Arguments:
    positional: list[Any]
    named: dict[str, Any]
    functions: list[RFunction]


class Translator:
    """Translates the arguments of calls. A table that several calls share is converted once."""

    def __init__(self) -> None:
        self._tables: dict[int, tuple[RValue, pd.DataFrame]] = {}

    def arguments(self, call: CapturedCall) -> Arguments:
        found = Arguments([], {}, [])
        for position, (name, value) in enumerate(call.arguments):
            translated = self._value(call, name or str(position + 1), value, found.functions)
            # R's methods call their first argument by many names.
            if not name or (call.is_method and position == 0):
                found.positional.append(translated)
            else:
                found.named[python_name(name)] = translated
        return found

    def _value(self, call: CapturedCall, path: str, value: RValue, functions: list[RFunction]) -> Any:
        if value.kind in ("null", "formula"):
            return value.values
        if value.kind == "result":
            return Earlier(value.values)
        if value.kind == "function":
            functions.append(RFunction(call, path, value))
            return functions[-1]
        if call.package == "povmap" and path == "benchmark" and value.kind in ATOMIC and value.names:
            return dict(zip(value.names, _plain(value, path).tolist(), strict=True))
        if value.kind in ATOMIC:
            return _array(path, value)
        if value.inherits("data.frame"):
            if id(value) not in self._tables:
                self._tables[id(value)] = value, plain_table(value)
            return self._tables[id(value)][1]
        if value.inherits("emdi") or value.inherits("povmap"):
            raise InputError(
                f"Its argument {path} is a fit that the script changed, or did not itself compute."
            )
        if value.kind != "list":
            raise InputError(f"Its argument {path} is an R object that has no Python form.")
        names = [name or str(position) for position, (name, _) in enumerate(value.items(), 1)]
        items = [
            self._value(call, f"{path}${n}", v, functions) for n, v in zip(names, value.values, strict=True)
        ]
        return dict(zip(names, items, strict=True)) if value.names else items


def plain_table(frame: RValue) -> pd.DataFrame:
    """Row names are left out, and so are columns that are no vectors, such as geometries."""
    columns: dict[str, pd.Series] = {}
    for name, column in flat_columns(frame):
        if column.kind in ATOMIC:
            # A table that is read by position may repeat a name.
            columns[f"{name}.{len(columns)}" if name in columns else name] = _plain(column, name)
    return pd.DataFrame(columns)


def _plain(vector: RValue, name: str) -> pd.Series:
    column = pandas_column(vector, name)
    return column.astype("float64") if column.dtype == "Float64" else column


def _array(path: str, value: RValue) -> Any:
    column, shape = _plain(value, path), value.attribute("dim")
    if len(shape) > 1:
        numeric = pd.api.types.is_numeric_dtype(column)
        flat = column.to_numpy(float, na_value=np.nan) if numeric and column.hasnans else column.to_numpy()
        array = flat.reshape(shape, order="F")
        names = dimension_names(value, 1) if len(shape) == 2 and path not in _PLAIN_MATRICES else []
        return pd.DataFrame(array, columns=names) if len(set(names)) == shape[1] > 1 else array
    is_plain = not value.attribute("class") or len(column) == 1
    if len(column) > SHORT or not is_plain or (column.hasnans and len(column) > 1):
        return column
    items = [np.nan if pd.isna(item) else item for item in column.tolist()]
    # R users type 100, which is a double, for a count.
    if all(isinstance(item, float) and item.is_integer() and abs(item) < 2**53 for item in items):
        items = [int(item) for item in items]
    return items[0] if len(items) == 1 else items
