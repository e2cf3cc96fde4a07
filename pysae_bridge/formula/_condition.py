"""A condition on rows, such as "age >= 15 & region != 'North'", in the language of formulas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, OptionWarning, warn
from pysae_bridge._tables import is_missing, require_columns
from pysae_bridge.formula._functions import applied, check_calls, numbers
from pysae_bridge.formula._syntax import FORMULA_ADVICE, Constant, FunctionCall, Name, Node, Operation, parse
from pysae_bridge.formula._terms import columns_of

_EXAMPLE = "as in \"age >= 15 & sex == 'F'\""


@dataclass(frozen=True, eq=False)
class RowCondition:
    """As in R, a missing value or 0/0 leaves a comparison unknown, but `false & unknown` is false."""

    text: str
    tree: Node

    @classmethod
    def read(cls, text: object) -> RowCondition:
        if not isinstance(text, str):
            raise InputError(
                f"where must be a condition written as text, {_EXAMPLE}, but is a {type(text).__name__}."
            )
        try:
            tree = parse(text.strip().removeprefix("~"))
        except InputError as error:
            reason = str(error).removesuffix(FORMULA_ADVICE).rstrip()
            raise InputError(
                f"Cannot read where={text!r}. {reason} Write a condition with R's ==, & and |, {_EXAMPLE}, "
                "and `backticks` round a column name that holds spaces or signs."
            ) from None
        if text.strip().startswith("~") and _begins_as_negation(tree):
            warn(
                f"The '~' of where={text!r} has no effect: it begins a formula, as in R. To select the other "
                "rows, write '!' in its place; otherwise leave it out.",
                OptionWarning,
            )
        return cls(text, tree)

    @property
    def columns(self) -> list[str]:
        return columns_of([self.tree])

    def test(self, frame: pl.DataFrame, table: str = "data") -> tuple[np.ndarray, np.ndarray]:
        """The rows that meet the condition, and those for which it is unknown."""
        require_columns(frame, self.columns, "where", table)
        check_calls(self.tree, also=["is.na"])
        true, unknown = self._truth(self.tree, frame)
        return true & ~unknown, unknown

    def _truth(self, node: Node, frame: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """As `_value`, for a part of the condition that must be true or false in each row."""
        if isinstance(node, Operation) and node.operator in ("(", "!", "&", "|"):
            return _combined(node, [self._truth(side, frame) for side in node.operands], frame.height)
        value, unknown = _value(node, frame)
        values = value.to_numpy() if isinstance(value, pl.Series) else np.asarray(value)
        known = values[~unknown] if values.shape == unknown.shape and columns_of([node]) else None
        if known is None or not ((known == 0) | (known == 1)).all():
            raise InputError(
                f"In where={self.text!r}, {node} is not true or false for each row. Write a comparison, "
                f"{_EXAMPLE}."
            )
        return values == 1, unknown


def _value(node: Node, frame: pl.DataFrame) -> tuple[Any, np.ndarray]:
    """The value of an expression, and the rows in which it is unknown, whatever the value says there."""
    if isinstance(node, Name):
        return frame[node.name], is_missing(frame[node.name])
    if isinstance(node, Constant):
        return node.value, np.zeros(frame.height, dtype=bool)
    return _combined(node, [_value(operand, frame) for operand in node.operands], frame.height)


def _combined(
    node: FunctionCall | Operation, operands: list[tuple[Any, np.ndarray]], height: int
) -> tuple[Any, np.ndarray]:
    """One operator or function on its operands' values and unknown rows, by R's rules for NA."""
    values, unknowns = [value for value, _ in operands], [unknown for _, unknown in operands]
    name, none = node.operator if isinstance(node, Operation) else node.function, np.zeros(height, dtype=bool)
    if name == "is.na":
        if len(operands) != 1:
            raise InputError(f"Cannot use {node} in a condition: is.na takes one column or expression.")
        return unknowns[0], none
    value, unknown = applied(node, values, {}), np.logical_or.reduce([none, *unknowns])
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


def _begins_as_negation(node: Node) -> bool:
    """Whether a '~' before the condition would negate its first part in pandas, as in ~(age < 15)."""
    while isinstance(node, Operation) and node.operator in ("&", "|"):
        node = node.operands[0]
    return isinstance(node, Name) or (isinstance(node, Operation) and node.operator == "(")
