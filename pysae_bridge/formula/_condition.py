"""A condition on rows, such as "age >= 15 & region != 'North'", in the language of formulas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import is_missing, require_columns
from pysae_bridge.formula._functions import check_calls, evaluate
from pysae_bridge.formula._syntax import FORMULA_ADVICE, FunctionCall, Node, Operation, parse
from pysae_bridge.formula._terms import columns_of

_EXAMPLE = "as in \"age >= 15 & sex == 'F'\""


@dataclass(frozen=True, eq=False)
class RowCondition:
    """As in R, a missing value leaves a comparison unknown, but `false & unknown` is false."""

    text: str
    tree: Node

    @classmethod
    def read(cls, text: object) -> RowCondition:
        if not isinstance(text, str):
            raise InputError(
                f"where must be a condition written as text, {_EXAMPLE}, but is a {type(text).__name__}."
            )
        try:
            return cls(text, parse(text.strip().removeprefix("~")))
        except InputError as error:
            reason = str(error).removesuffix(FORMULA_ADVICE).rstrip()
            raise InputError(
                f"Cannot read where={text!r}. {reason} Write a condition with R's ==, & and |, {_EXAMPLE}, "
                "and `backticks` round a column name that holds spaces or signs."
            ) from None

    @property
    def columns(self) -> list[str]:
        return columns_of([self.tree])

    def test(self, frame: pl.DataFrame, table: str = "data") -> tuple[np.ndarray, np.ndarray]:
        """The rows that meet the condition, and those for which it is unknown."""
        require_columns(frame, self.columns, "where", table)
        true, false = self._truth(self.tree, frame)
        return true, ~(true | false)

    def _truth(self, node: Node, frame: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Where an expression is known to be true, and where to be false."""
        if isinstance(node, Operation) and node.operator in ("(", "!", "&", "|"):
            sides = [self._truth(side, frame) for side in node.operands]
            (true, false), (other_true, other_false) = sides[0], sides[-1]
            if node.operator == "&":
                return true & other_true, false | other_false
            return (false, true) if node.operator == "!" else (true | other_true, false & other_false)
        names = columns_of([node])
        absent = np.logical_or.reduce([np.zeros(frame.height, bool), *(is_missing(frame[n]) for n in names)])
        if isinstance(node, FunctionCall) and node.function == "is.na" and len(node.operands) == 1:
            return absent, ~absent
        check_calls(node)
        value = evaluate(node, frame, {})
        values = value.to_numpy() if isinstance(value, pl.Series) else np.asarray(value)
        known = values[~absent] if names and values.shape == absent.shape else None
        if known is None or not ((known == 0) | (known == 1)).all():
            raise InputError(
                f"In where={self.text!r}, {node} is not true or false for each row. Write a comparison, "
                f"{_EXAMPLE}."
            )
        if isinstance(node, Operation) and node.operator == "%in%":
            return values & ~absent, ~values | absent
        return (values == 1) & ~absent, (values == 0) & ~absent
