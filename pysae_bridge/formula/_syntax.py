"""Reading R's expression syntax into a tree. Nothing here evaluates anything."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from pysae_bridge._errors import InputError

FORMULA_ADVICE = (
    "Write it as in R, such as 'y ~ x1 + log(x2)', "
    "with `backticks` round a column name that holds spaces or signs."
)
_LONGEST = 100_000
_DEEPEST = 300
_PLAIN_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
    |(?P<name>{_PLAIN_NAME})|`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%%|%/%|\*\*|<=|>=|==|!=|[-+*/^:~()<>&|!,=]))""",
    re.VERBOSE,
)
# How tightly each operator binds in R.
_INFIX = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_INFIX |= dict.fromkeys(COMPARISONS, 5) | dict.fromkeys(["%in%", "%%", "%/%"], 8)
_PREFIX = {"~": 1, "!": 4, "-": 10, "+": 10}
_CONSTANTS: dict[str, float | bool] = {"TRUE": True, "FALSE": False, "Inf": float("inf")}


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str

    def __str__(self) -> str:
        plain = re.fullmatch(_PLAIN_NAME, self.name) and self.name not in _CONSTANTS
        return self.name if plain else f"`{self.name}`"


@dataclass(frozen=True)
class Constant:
    """A number, a text or a truth value."""

    value: float | str | bool

    def __str__(self) -> str:
        if isinstance(self.value, bool):
            return str(self.value).upper()
        if isinstance(self.value, str):
            return f"'{self.value}'" if '"' in self.value else f'"{self.value}"'
        return repr(self.value).removesuffix(".0").replace("inf", "Inf")


@dataclass(frozen=True)
class Operation:
    """An operator with one or two operands. The operator "(" stands for parentheses."""

    operator: str
    operands: tuple[Node, ...]

    def __str__(self) -> str:
        if len(self.operands) == 1:
            return f"{self.operator}{self.operands[0]}{')' if self.operator == '(' else ''}"
        space = "" if self.operator in ("^", ":", "/", "%%", "%/%") else " "
        return f"{self.operands[0]}{space}{self.operator}{space}{self.operands[1]}"


@dataclass(frozen=True)
class FunctionCall:
    """A function call; `keywords` holds each argument's name, or "" if it has none."""

    function: str
    operands: tuple[Node, ...]
    keywords: tuple[str, ...]

    def __str__(self) -> str:
        pairs = zip(self.keywords, self.operands, strict=True)
        return f"{self.function}({', '.join(f'{key} = {node}' if key else str(node) for key, node in pairs)})"


Node: TypeAlias = Name | Constant | Operation | FunctionCall


def walk(node: Node) -> list[Node]:
    """A node and all below it, from left to right."""
    found, waiting = [], [node]
    while waiting:
        found.append(waiting.pop())
        waiting.extend(reversed(getattr(found[-1], "operands", ())))
    return found


def balanced_sum(nodes: Sequence[Node]) -> Node:
    """A sum, halved at each level, so that thousands of terms need no deep recursion."""
    half = len(nodes) // 2
    return Operation("+", (balanced_sum(nodes[:half]), balanced_sum(nodes[half:]))) if half else nodes[0]


@lru_cache(maxsize=256)
def parse(text: str) -> Node:
    """The tree of one R expression."""
    if len(text) > _LONGEST:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {_LONGEST:,}.")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    parser.expect("end", "an operator")
    return tree


class _Parser:
    """Precedence climbing over tokens of (kind, text, offset)."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str, int]] = []
        offset = 0
        while (match := _TOKEN.match(text, offset)) and match.lastgroup:
            kind, token = match.lastgroup, match[match.lastgroup]
            self.tokens.append((token.replace("**", "^") if kind == "symbol" else kind, token, offset))
            offset = match.end()
        self.tokens.append(("unreadable" if text[offset:].strip() else "end", "", offset))
        self.position = 0

    def kind(self, ahead: int = 0) -> str:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def error(self, wanted: str) -> InputError:
        rest = self.text[self.tokens[self.position][2] :].strip()
        return InputError(
            f"Cannot read the formula {self.text[:200]!r}: expected {wanted} at "
            f"{repr(rest[:30]) if rest else 'the end'}. {FORMULA_ADVICE}"
        )

    def expect(self, kind: str, wanted: str) -> None:
        if self.kind() != kind:
            raise self.error(wanted)
        self.take()

    def expression(self, binding: int, depth: int) -> Node:
        left = self.operand(depth)
        while _INFIX.get(operator := self.kind(), 0) > binding:
            # Read from the left, 15 <= age <= 64 would be true of everybody. R refuses it too.
            if operator in COMPARISONS and isinstance(left, Operation) and left.operator in COMPARISONS:
                raise InputError(
                    f"In {self.text[:200]!r}, '{operator}' follows the comparison {left}. Join two "
                    "comparisons with &, as in 'age >= 15 & age <= 64'."
                )
            self.take()
            depth += 1
            right = self.expression(_INFIX[operator] - (operator == "^"), depth)
            if operator == "+" and binding == _INFIX["~"]:
                terms = [right]
                while self.kind() == "+":
                    self.take()
                    terms.append(self.expression(_INFIX["+"], depth + len(terms).bit_length()))
                right = balanced_sum(terms)
            left = Operation(operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        if depth > _DEEPEST:
            raise InputError(
                f"The formula is nested too deeply, or has more than {_DEEPEST} operations in a row."
            )
        kind = self.kind()
        if kind not in (*_PREFIX, "(", "number", "text", "quoted", "name"):
            raise self.error("a column, a number or a function")
        token = self.take()
        if kind in _PREFIX:
            return Operation(kind, (self.expression(_PREFIX[kind], depth + 10),))
        if kind == "(":
            inner = self.expression(0, depth + 10)
            self.expect(")", "a closing parenthesis")
            return Operation("(", (inner,))
        if kind in ("number", "text"):
            return Constant(float(token) if kind == "number" else token[1:-1])
        if kind == "name" and self.kind() == "(":
            return self.call(token, depth + 10)
        return Constant(_CONSTANTS[token]) if kind == "name" and token in _CONSTANTS else Name(token)

    def call(self, function: str, depth: int) -> FunctionCall:
        self.take()
        keywords: list[str] = []
        operands: list[Node] = []
        while self.kind() != ")":
            if operands:
                self.expect(",", "a comma or a closing parenthesis")
            named = self.kind() == "name" and self.kind(1) == "="
            keywords.append(self.take() if named else "")
            if named:
                self.take()
            operand = self.expression(0, depth)
            if named and operand in (Name("T"), Name("F")):
                operand = Constant(operand == Name("T"))
            operands.append(operand)
        self.take()
        return FunctionCall(function, tuple(operands), tuple(keywords))
