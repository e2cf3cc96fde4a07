"""Formulas that reach outside their table, as R's may: `y ~ x` on plain vectors, and `milk$yi ~ 1`."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import as_frame, as_series, column
from pysae_bridge.formula import used_columns

_NAME = r"[^\W\d][\w.]*"
# Quoted text is matched only to be passed over. A name before "(" is a function, and before "=" an option.
_VARIABLE = re.compile(
    rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])(?P<name>{_NAME})(?:\$(?P<part>{_NAME}))?(?![\w.]|\s*(?:\(|=[^=]))"""
)


def with_loose_vectors(
    formula: Any, data: Any, *, label: Any = None, number: Any = None
) -> tuple[Any, pl.DataFrame]:
    """The formula, and a table of all its variables. What `data` lacks is taken from the caller's variables.

    A matrix `X` stands for its columns `X1`, `X2`, ..., and a single number for itself. `label` and
    `number` are the call's other arguments that may name a column of `data`.
    """
    named = [value if isinstance(value, str) else None for value in (label, number)]
    use = used_columns(named[0], numbers=named[1], formulas=formula, keep_others=True)
    frame = pl.DataFrame() if data is None else as_frame(data, use=use)
    scope, added = _variables_of_caller(), dict[str, pl.Series]()

    def add(name: str, values: Any) -> str:
        added[name] = as_series(values, name)
        return f"`{name}`" if "$" in name else name

    def replaced(match: re.Match[str]) -> str:
        name, part = match["name"], match["part"]
        if name is None or name not in scope or (part is None and name in frame.columns):
            return match[0]
        value = scope[name]
        if part is not None:
            return add(
                match[0], column(as_frame(value, name, use=used_columns(part)), part, "The formula", name)
            )
        if isinstance(value, int | float | np.number) and not isinstance(value, bool):
            return f"({float(value)!r})" if value < 0 else repr(float(value))
        if np.ndim(value) == 2:
            columns = np.asarray(value).T
            if len(columns) == 1:
                return add(name, columns[0])
            labels = getattr(value, "columns", range(1, len(columns) + 1))
            terms = (add(f"{name}{label}", values) for label, values in zip(labels, columns, strict=True))
            return f"({' + '.join(f'`{term}`' for term in terms)})"
        return add(name, value) if np.ndim(value) == 1 else match[0]

    if isinstance(formula, str):
        formula = _VARIABLE.sub(replaced, formula)
    if data is None and not added:
        raise InputError("data is required: give the table, or a dict, that holds the formula's variables.")
    lengths = ({} if data is None else {"data": frame.height}) | {k: len(v) for k, v in added.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The variables of the formula must have one length, but {found} rows.")
    if clash := [name for name in added if name in frame.columns]:
        raise InputError(
            f"The formula's matrix gives a column '{clash[0]}', as data does. Rename one of them."
        )
    return formula, pl.DataFrame([*frame.get_columns(), *added.values()])


def _variables_of_caller() -> Mapping[str, Any]:
    """The user's variables. A call that this project makes itself, such as a replay, sees none."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pysae_bridge.compat"):
        frame = frame.f_back
    if frame.f_globals.get("__name__", "").startswith("pysae_"):
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)
