"""The rows in which an expression is unknown, by R's rules for NA. NumPy would take NaN > 0 as false."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import is_missing
from pysae_bridge.formula._functions import applied, evaluate, numbers
from pysae_bridge.formula._syntax import COMPARISONS, Constant, FunctionCall, Name, Node, Operation, walk

_MAKE_NAN = frozenset({"/", "^", "%%", "%/%", "log", "log2", "log10", "log1p", "sqrt", "asin", "scale"})
_HIDE_NAN = frozenset({*COMPARISONS, "!", "&", "|", "ifelse"})


def with_hidden_nan(node: Node, frame: pl.DataFrame, state: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """The value of a term, and the rows in which a test in it, such as a / b > 1, has no answer."""
    calls = (each for each in walk(node) if isinstance(each, FunctionCall | Operation))
    used = {each.operator if isinstance(each, Operation) else each.function for each in calls}
    if used & _MAKE_NAN and used & _HIDE_NAN:
        return with_unknown(node, frame, state)
    return evaluate(node, frame, state), np.zeros(frame.height, dtype=bool)


def with_unknown(node: Node, frame: pl.DataFrame, state: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """The value of an expression, and the rows in which it is unknown, whatever the value says there."""
    if isinstance(node, Name):
        return frame[node.name], is_missing(frame[node.name])
    if isinstance(node, Constant):
        return node.value, np.zeros(frame.height, dtype=bool)
    operands = [with_unknown(operand, frame, state) for operand in node.operands]
    return combined(node, operands, frame.height, state)


def combined(
    node: FunctionCall | Operation, operands: list[tuple[Any, np.ndarray]], height: int, state: dict[str, Any]
) -> tuple[Any, np.ndarray]:
    """One operator or function on its operands' values and unknown rows, by R's rules for NA."""
    values, unknowns = [value for value, _ in operands], [unknown for _, unknown in operands]
    name, none = node.operator if isinstance(node, Operation) else node.function, np.zeros(height, dtype=bool)
    if name == "is.na":
        if len(operands) != 1:
            raise InputError(f"Cannot use {node} in a condition: is.na takes one column or expression.")
        return unknowns[0], none
    value, unknown = applied(node, values, state), np.logical_or.reduce([none, *unknowns])
    if np.shape(value) not in ((), (height,)):  # A list of values, such as c(1, 2), has no rows.
        return value, unknown
    if name == "%in%":
        return value & ~unknowns[0], none
    if name in ("&", "|"):
        for side, open_rows in operands:
            # One side decides if it is known to be false for &, or true for |.
            unknown &= open_rows | ((numbers(side) != 0) == (name == "&"))
    elif isinstance(node, FunctionCall) and name == "ifelse":
        named = {key: operand for key, operand in zip(node.keywords, operands, strict=True) if key}
        others = (operand for key, operand in zip(node.keywords, operands, strict=True) if not key)
        test, yes, no = (named.get(key) or next(others) for key in ("test", "yes", "no"))
        unknown = test[1] | np.where(numbers(test[0]) != 0, yes[1], no[1])
    if isinstance(value, np.ndarray | np.floating):
        unknown = unknown | np.isnan(value)
    return value, unknown
