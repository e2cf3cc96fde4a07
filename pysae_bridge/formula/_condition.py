"""A condition on rows, such as "age >= 15 & region != 'North'", in the language of formulas."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, OptionWarning, warn
from pysae_bridge._tables import require_columns
from pysae_bridge.formula._functions import check_calls
from pysae_bridge.formula._syntax import FORMULA_ADVICE, Name, Node, Operation, parse
from pysae_bridge.formula._terms import columns_of
from pysae_bridge.formula._unknown import combined, with_unknown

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

    def part_on(self, columns: Collection[str]) -> RowCondition | None:
        """The requirements, of those joined by &, that these columns can decide; None if there is none."""
        parts = [part for part in _requirements(self.tree) if set(columns_of([part])) <= set(columns)]
        return replace(self, tree=reduce(lambda *sides: Operation("&", sides), parts)) if parts else None

    def test(self, frame: pl.DataFrame, table: str = "data") -> tuple[np.ndarray, np.ndarray]:
        """The rows that meet the condition, and those for which it is unknown."""
        require_columns(frame, self.columns, "where", table)
        check_calls(self.tree, also=["is.na"])
        true, unknown = self._truth(self.tree, frame)
        return true & ~unknown, unknown

    def _truth(self, node: Node, frame: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """As `with_unknown`, for a part of the condition that must be true or false in each row."""
        if isinstance(node, Operation) and node.operator in ("(", "!", "&", "|"):
            return combined(node, [self._truth(side, frame) for side in node.operands], frame.height, {})
        value, unknown = with_unknown(node, frame, {})
        values = value.to_numpy() if isinstance(value, pl.Series) else np.asarray(value)
        known = values[~unknown] if values.shape == unknown.shape and columns_of([node]) else None
        if known is None or not ((known == 0) | (known == 1)).all():
            raise InputError(
                f"In where={self.text!r}, {node} is not true or false for each row. Write a comparison, "
                f"{_EXAMPLE}."
            )
        return values == 1, unknown


def _requirements(node: Node) -> list[Node]:
    if isinstance(node, Operation) and node.operator in ("&", "("):
        return [part for side in node.operands for part in _requirements(side)]
    return [node]


def _begins_as_negation(node: Node) -> bool:
    """Whether a '~' before the condition would negate its first part in pandas, as in ~(age < 15)."""
    while isinstance(node, Operation) and node.operator in ("&", "|"):
        node = node.operands[0]
    return isinstance(node, Name) or (isinstance(node, Operation) and node.operator == "(")
