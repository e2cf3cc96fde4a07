"""A parsed formula: its outcome and its terms."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing
from pysae_bridge._tables import is_missing, require_columns, to_numbers, where
from pysae_bridge.formula._algebra import expand_terms, spell_out
from pysae_bridge.formula._functions import check_calls, labels
from pysae_bridge.formula._screening import screen_outcome
from pysae_bridge.formula._syntax import Name, Node, Operation, parse, walk
from pysae_bridge.formula._unknown import with_hidden_nan


def columns_of(nodes: Iterable[Node]) -> list[str]:
    """The columns that these expressions read, each once."""
    return list(dict.fromkeys(leaf.name for node in nodes for leaf in walk(node) if isinstance(leaf, Name)))


@dataclass(frozen=True, eq=False)
class Formula:
    """`response ~ terms`; each term is the tuple of the variables that it multiplies.

    `text` is the formula as written, with any `.` spelt out: parsing it gives this formula again.
    """

    text: str
    response: Node | None
    terms: tuple[tuple[Node, ...], ...]
    intercept: bool

    @property
    def term_labels(self) -> list[str]:
        """R's labels of the terms, such as `a:log(b)`."""
        return [":".join(map(str, term)) for term in self.terms]

    @property
    def response_name(self) -> str:
        """The outcome's column name, or its expression."""
        return self.response.name if isinstance(self.response, Name) else str(self.response or "")

    @property
    def response_columns(self) -> list[str]:
        return columns_of([self.response] if self.response else [])

    @property
    def covariate_columns(self) -> list[str]:
        return columns_of(variable for term in self.terms for variable in term)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.response_columns + self.covariate_columns))

    def __str__(self) -> str:
        right = " + ".join(self.term_labels) or "1"
        return f"{self.response or ''} ~ {right}{'' if self.intercept else ' - 1'}".strip()

    def with_terms(self, term_labels: Iterable[str]) -> Formula:
        """The same outcome and intercept with other terms."""
        right = " + ".join(["1" if self.intercept else "0", *term_labels])
        return parse_formula(f"{self.response or ''} ~ {right}", response=False)

    def find_terms(self, keep: Iterable[str]) -> list[str]:
        """The labels of the terms that the option `keep` names, where a:b and b:a are one term."""
        known = {
            frozenset(map(str, term)): label for term, label in zip(self.terms, self.term_labels, strict=True)
        }
        named = parse_formula(f"~ {' + '.join(['1', *map(str, keep)])}", response=False)
        for term, label in zip(named.terms, named.term_labels, strict=True):
            if frozenset(map(str, term)) not in known:
                raise InputError(
                    f"keep names '{label}', which is no term of the "
                    f"formula.{did_you_mean(label, self.term_labels)} Its terms are "
                    f"{listing(self.term_labels, 12)}."
                )
        return [known[frozenset(map(str, term))] for term in named.terms]

    def response_values(self, frame: pl.DataFrame, areas: pl.Series | None = None) -> np.ndarray:
        """The outcome as floats: NaN exactly where a column that it reads is missing."""
        if self.response is None:
            raise InputError(f"The formula '{self}' needs an outcome on the left of the '~'.")
        try:
            value, undefined = with_hidden_nan(self.response, frame, {})
            outcome = labels(value).alias(self.response_name)
        except ValueError as error:
            raise InputError(f"Cannot use {self.response} as the outcome: {error}") from None
        if len(outcome) != frame.height or not self.response_columns:
            raise InputError(f"The outcome {self.response} must give one value for each row.")
        absent = np.logical_or.reduce([is_missing(frame.get_column(name)) for name in self.response_columns])
        values = np.where(absent | undefined, np.nan, to_numbers(outcome, areas))
        invalid = ~(absent | np.isfinite(values))
        if invalid.any():
            raise InputError(
                f"The outcome {self.response} is not a finite number in {where(invalid, areas)}. "
                "Correct these values, or use a transformation that can take them."
            )
        screen_outcome(self.response, values, frame, areas)
        return values


def parse_formula(
    text: object,
    frame: pl.DataFrame | None = None,
    *,
    response: bool = True,
    table: str = "data",
    reserved: Iterable[str | None] = (),
) -> Formula:
    """Read an R formula and, given a frame, check that it has the columns.

    `response=False` lets the outcome be left out. A `.` stands for every column but the outcome and
    the `reserved` ones, such as the domain and the weights.
    """
    if not isinstance(text, str):
        raise InputError(f"formula must be text such as 'y ~ x1 + x2', but is a {type(text).__name__}.")
    tree = _tree(text)
    others: tuple[str, ...] = ()
    if "." in columns_of([tree]):
        if frame is None:
            raise InputError("A '.' cannot be used in this formula. Name the covariates.")
        taken = {*reserved, *columns_of(tree.operands[:-1])}
        others = tuple(name for name in frame.columns if name not in taken)
    formula = _expand(text, others)
    if response and formula.response is None:
        raise InputError(f"The formula {text!r} needs an outcome on the left of the '~', as in 'y ~ x'.")
    if frame is not None:
        require_columns(frame, formula.columns, "The formula", table)
    return formula


@functools.lru_cache(maxsize=256)
def _tree(text: str) -> Operation:
    tree = parse(text)
    if not (isinstance(tree, Operation) and tree.operator == "~"):
        raise InputError(f"The formula {text!r} has no '~'. Write it as in R, such as 'y ~ x1 + x2'.")
    for side in tree.operands:
        check_calls(side)
    return tree


@functools.lru_cache(maxsize=256)
def _expand(text: str, others: tuple[str, ...]) -> Formula:
    *left, right = _tree(text).operands
    right = spell_out(right, others)
    products = expand_terms(right)
    terms = [product for product in products if product]
    if any(str(variable) == str(outcome) for term in terms for variable in term for outcome in left):
        raise InputError(f"The formula {text!r} has its outcome among the covariates. Remove it there.")
    if not products:
        raise InputError(f"The formula {text!r} has neither a covariate nor an intercept. Use '~ 1'.")
    outcome = left[0] if left else None
    return Formula(f"{outcome or ''} ~ {_written(right)}".strip(), outcome, tuple(terms), () in products)


def _written(node: Node) -> str:
    """The right side with a space round each operator, as saved models hold it."""
    if isinstance(node, Operation) and len(node.operands) == 2:
        return f" {node.operator} ".join(map(_written, node.operands))
    if isinstance(node, Operation):
        return f"{node.operator}{_written(node.operands[0])}{')' * (node.operator == '(')}"
    return str(node)
