"""A parsed formula: its outcome and its terms. formulaic does the algebra of `*`, `/`, `^` and `-`."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import is_missing, require_columns, to_numbers, where
from pysae_bridge.formula._functions import check_calls, evaluate, labels
from pysae_bridge.formula._syntax import Constant, FunctionCall, Name, Node, Operation, parse, walk

_MOST_PRODUCTS = 20_000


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

    def response_values(self, frame: pl.DataFrame, areas: pl.Series | None = None) -> np.ndarray:
        """The outcome as floats: NaN exactly where a column that it reads is missing."""
        if self.response is None:
            raise InputError(f"The formula '{self}' needs an outcome on the left of the '~'.")
        try:
            outcome = labels(evaluate(self.response, frame, {})).alias(self.response_name)
        except ValueError as error:
            raise InputError(f"Cannot use {self.response} as the outcome: {error}") from None
        if len(outcome) != frame.height or not self.response_columns:
            raise InputError(f"The outcome {self.response} must give one value for each row.")
        absent = np.logical_or.reduce([is_missing(frame.get_column(name)) for name in self.response_columns])
        values = np.where(absent, np.nan, to_numbers(outcome, areas))
        invalid = ~(absent | np.isfinite(values))
        if invalid.any():
            raise InputError(
                f"The outcome {self.response} is not a finite number in {where(invalid, areas)}. "
                "Correct these values, or use a transformation that can take them."
            )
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
    variables: dict[str, Node] = {}
    algebra, _ = _algebra(right, variables, others, top=True)
    nodes = list(variables.values())
    products = _products(algebra, text)
    terms = [tuple(nodes[i] for i in product) for product in products if product]
    if any(str(variable) == str(outcome) for term in terms for variable in term for outcome in left):
        raise InputError(f"The formula {text!r} has its outcome among the covariates. Remove it there.")
    if not products:
        raise InputError(f"The formula {text!r} has neither a covariate nor an intercept. Use '~ 1'.")
    outcome = left[0] if left else None
    written = re.sub(r"v([0-9]+)", lambda match: str(nodes[int(match[1])]), algebra)
    return Formula(f"{outcome or ''} ~ {written}".strip(), outcome, tuple(terms), () in products)


def _products(algebra: str, text: str) -> list[tuple[int, ...]]:
    """The variables of each term, by number, in R's order of terms; the intercept has none."""
    import formulaic

    try:
        terms = formulaic.Formula(algebra)
    except (formulaic.errors.FormulaicError, TypeError, ValueError, RecursionError):
        raise InputError(f"Cannot expand the terms of the formula {text!r}. Write them out.") from None
    return [tuple(sorted(int(f.expr[1:]) for f in term.factors if f.expr != "1")) for term in terms]


def _algebra(
    node: Node, variables: dict[str, Node], others: Sequence[str], *, top: bool = False
) -> tuple[str, int]:
    """The right side with variables renamed v0, v1, ..., and a bound on its number of terms."""
    if node == Name("."):
        if not others:
            raise InputError("The '.' in the formula stands for no column. Name the covariates.")
        return f"({' + '.join(_algebra(Name(name), variables, ())[0] for name in others)})", len(others)
    if isinstance(node, Name | FunctionCall):
        variables.setdefault(str(node), node)
        return f"v{list(variables).index(str(node))}", 1
    if isinstance(node, Constant):
        if not top or str(node) not in ("0", "1"):
            raise InputError(f"{node} is no term of a formula. Put arithmetic inside I(), as in I(2 * x).")
        return str(node), 1
    operator, operands = node.operator, node.operands
    if operator == "^":
        if str(operands[1]) not in map(str, range(1, 10)):
            raise InputError(f"In {node}, '^' crosses terms and takes 1 to 9. For a power, write I({node}).")
        base, count = _algebra(operands[0], variables, others)
        text, bound = f"{base} ^ {operands[1]}", count ** int(str(operands[1]))
    elif operator in ("(", "+", "-", "*", ":", "/"):
        sides = [_algebra(side, variables, others, top=top and operator in "+-") for side in operands]
        if len(sides) == 1:
            return (f"({sides[0][0]})" if operator == "(" else f"{operator}{sides[0][0]}"), sides[0][1]
        (first, m), (second, n) = sides
        text, bound = f"{first} {operator} {second}", m + n + (m * n if operator in "*:" else 0)
    else:
        hint = "Give area effects as domain=" if operator == "|" else f"Write I({node})"
        raise InputError(f"'{operator}' cannot join the terms of a formula. {hint} instead.")
    if bound > _MOST_PRODUCTS:
        raise InputError(f"The formula expands to more than {_MOST_PRODUCTS:,} terms. Cross fewer variables.")
    return text, bound
