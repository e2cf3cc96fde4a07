"""Screening the columns that a formula computes with, for codes and extreme values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from pysae_bridge._columns import where
from pysae_bridge._screening import screen, screen_logarithms
from pysae_bridge.formula._syntax import COMPARISONS, FunctionCall, Name, Node, Operation

# These turn numbers into categories or bound them, so a code or an outlier does no harm inside them.
_TAMING = frozenset({"factor", "as.factor", "relevel", "cut", "ifelse", "pmin", "pmax", "%in%", *COMPARISONS})
_SHORTENING = frozenset({"log", "log2", "log10", "log1p", "sqrt"})


def screen_variables(variables: Iterable[Node], frame: pl.DataFrame, areas: pl.Series | None) -> None:
    """Screen each numeric column once. A long tail is no fault in a column whose logarithm is used."""
    plain: dict[str, bool] = {}
    for variable in variables:
        for name, shortened in _uses(variable, False):
            plain[name] = plain.get(name, False) or not shortened
    for name, as_it_is in plain.items():
        if frame[name].dtype.is_numeric():
            values = frame[name].cast(pl.Float64).to_numpy()
            screen(values, name, lambda rows: where(rows, areas), "measurement" if as_it_is else "other")


def columns_in_arithmetic(variables: Iterable[Node]) -> list[str]:
    """The columns whose numbers reach the model, so that a code among them does harm."""
    return list(dict.fromkeys(name for variable in variables for name, _ in _uses(variable, False)))


def screen_outcome(outcome: Node, values: np.ndarray, frame: pl.DataFrame, areas: pl.Series | None) -> None:
    """`values` are the outcome as the formula computes it."""
    screen_variables([outcome], frame, areas)
    if isinstance(outcome, FunctionCall) and outcome.function == "log" and len(outcome.operands) == 1:
        screen_logarithms(np.exp(values), str(outcome.operands[0]), lambda rows: where(rows, areas))


def _uses(node: Node, shortened: bool) -> Iterator[tuple[str, bool]]:
    """Each column whose numbers reach the model, and whether through a logarithm or a root."""
    if isinstance(node, Name):
        yield node.name, shortened
    elif isinstance(node, FunctionCall | Operation):
        action = node.function if isinstance(node, FunctionCall) else node.operator
        if action not in _TAMING:
            for operand in node.operands:
                yield from _uses(operand, shortened or action in _SHORTENING)
