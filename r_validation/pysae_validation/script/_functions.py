"""Translates a simple R function of numbers, such as a poverty indicator, into Python.

Only the operations listed here are translated, so the Python code can do nothing but arithmetic on its
arguments. It is used only if it also gives R's answers.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pysae_validation._comparison import r_entries
from pysae_validation.bridge._values import RValue
from pysae_validation.suite._case import python_name

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LOGIC = ("&", "|", "!", "&&", "||", "is.na")
# By name and number of arguments.
_TEMPLATES = {
    **{(name, 2): f"{{0}} {name} {{1}}" for name in ("+", "-", "*", "/", "&", "|", *_COMPARISONS)},
    **{
        (name, 1): f"np.{name}({{0}})"
        for name in ("mean", "sum", "median", "min", "max", "abs", "exp", "log", "log10", "log1p", "sqrt")
    },
    **{(name, 1): f"np.{name}({{0}})" for name in ("sort", "cumsum", "floor", "prod")},
    **dict.fromkeys([("(", 1), ("+", 1), ("unname", 1), ("as.vector", 1)], "{0}"),
    **dict.fromkeys([("as.numeric", 1), ("as.double", 1)], "1.0 * {0}"),
    ("-", 1): "-{0}",
    ("!", 1): "np.logical_not({0})",
    ("^", 2): "{0} ** {1}",
    ("&&", 2): "{0} and {1}",
    ("||", 2): "{0} or {1}",
    (":", 2): "np.arange({0}, {1} + 1)",
    ("if", 3): "{1} if {0} else {2}",
    ("ifelse", 3): "np.where({0}, {1}, {2})",
    ("is.na", 1): "np.isnan({0})",
    ("length", 1): "np.size({0})",
    ("pmax", 2): "np.maximum({0}, {1})",
    ("pmin", 2): "np.minimum({0}, {1})",
    ("quantile", 2): "np.quantile({0}, {1})",
    ("IQR", 1): "np.quantile({0}, 0.75) - np.quantile({0}, 0.25)",
    ("rev", 1): "{0}[::-1]",
    ("sd", 1): "np.std({0}, ddof=1)",
    ("var", 1): "np.var({0}, ddof=1)",
    ("seq_along", 1): "np.arange(1, np.size({0}) + 1)",
    ("seq_len", 1): "np.arange(1, {0} + 1)",
    ("weighted.mean", 2): "np.average({0}, weights={1})",
    ("order", 1): 'np.argsort({0}, kind="stable")',
}
_SKIP_MISSING = ("mean", "sum", "median", "min", "max", "quantile", "sd", "var")
_ARGUMENT_NAMES = {"quantile": ["x", "probs"], "weighted.mean": ["x", "w"], "ifelse": ["test", "yes", "no"]}
_CONSTANTS = {"pi": ("np.pi", math.pi), "T": ("True", True), "F": ("False", False)}
# Gives the Python name of a variable of the script, from its R name, its value and the code that computed it.
NameOfVariable = Callable[[str, Any, str], str]


class UntranslatableError(Exception):
    """The function uses something that has no translation here."""


def identifier(name: str) -> str:
    """An R name as a Python name."""
    plain = python_name(re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:40])
    return plain if plain.isidentifier() and plain != "np" else f"x_{plain}"


def python_source(function: RValue, name: str, name_of: NameOfVariable) -> str:
    """The definition of `name`. `name_of` is given each number and each other function that it needs."""
    try:
        return ast.unparse(ast.parse(_FunctionWriter(function, name_of).definition(name)))
    except (SyntaxError, LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise UntranslatableError from error


def python_function(function: RValue) -> Callable[..., Any]:
    scope: dict[str, Any] = {"np": np}

    def name_of(name: str, value: Any, origin: str) -> str:
        scope[identifier(name)] = python_function(value) if isinstance(value, RValue) else value
        return identifier(name)

    made: dict[str, Any] = {}
    try:
        exec(python_source(function, "translated", name_of), scope, made)
    except Exception as error:  # the defaults of the arguments are evaluated here
        raise UntranslatableError from error
    return made["translated"]


class _FunctionWriter:
    def __init__(self, function: RValue, name_of: NameOfVariable) -> None:
        self.parts = function.attributes["definition"]
        self.parameters = [name for name in function.attribute("parameters") if name != "..."]
        self.name_of = name_of
        self.local = set(self.parameters)
        # Local variables that hold true or false, or the positions from order(), which here count from 0.
        self.kinds: dict[str, str] = {}

    def definition(self, name: str) -> str:
        parameters: list[str] = []
        for parameter in self.parameters:
            default = self.parts.get("defaults").get(parameter)
            if default.kind != "null" and not (default.kind == "symbol" and not default.values):
                parameters.append(f"{identifier(parameter)}={self.value(default)}")
            else:
                parameters.append(identifier(parameter) + "=None" * any("=" in p for p in parameters))
        body = self.statements(self.parts.get("body"), is_last=True)
        return "\n".join([f"def {name}({', '.join(parameters)}):", *(f" {line}" for line in body)])

    def statements(self, node: RValue, *, is_last: bool) -> list[str]:
        operator, operands = _operator(node), node.values[1:] if node.kind == "list" else []
        if operator == "{":
            last = len(operands) - 1
            return [
                line
                for i, part in enumerate(operands)
                for line in self.statements(part, is_last=is_last and i == last)
            ]
        if operator == "if" and (len(operands) == 3 or not is_last):
            lines = []
            for opening, branch in zip(
                [f"if {self.value(operands[0])}:", "else:"], operands[1:], strict=False
            ):
                lines += [opening, *(f" {line}" for line in self.statements(branch, is_last=is_last))]
            return lines
        if operator == "return":
            return [f"return {self.value(operands[0])}"]
        if operator in ("<-", "=") and operands[0].kind == "symbol":
            name, kind = operands[0].values, self.kind(operands[1])
            line = f"{identifier(name)} = {self.value(operands[1], as_index=True)}"
            self.local.add(name)
            self.kinds[name] = kind
            return [line, f"return {self.value(operands[0])}"] if is_last else [line]
        if not is_last:
            raise UntranslatableError
        return [f"return {self.value(node)}"]

    def kind(self, node: RValue) -> str:
        operator = _operator(node)
        if operator == "(":
            return self.kind(node.values[1])
        if operator == "*" and all(self.kind(part) == "logical" for part in node.values[1:]):
            return "logical"
        if operator in (*_COMPARISONS, *_LOGIC) or node.kind == "logical":
            return "logical"
        return self.kinds.get(node.values, "") if node.kind == "symbol" else "order" * (operator == "order")

    def value(self, node: RValue, *, as_index: bool = False) -> str:
        if self.kind(node) == "order" and not as_index:
            raise UntranslatableError
        if node.kind == "symbol":
            return self.variable(node.values)
        if node.kind == "list":
            return f"({self.call(node)})"
        number = _numbers(node)
        if not isinstance(number, int | float):
            raise UntranslatableError
        return f"({number!r})" if math.isfinite(number) else "np.nan" if math.isnan(number) else "np.inf"

    def variable(self, name: str) -> str:
        if name in self.local:
            return identifier(name)
        value, origin = (self.parts.get(part).get(name) for part in ("variables", "origins"))
        if name in _CONSTANTS and _numbers(value) == _CONSTANTS[name][1]:
            return _CONSTANTS[name][0]
        return self.name_of(name, value if value.kind == "function" else _numbers(value), origin.values[0])

    def call(self, node: RValue) -> str:
        operator, arguments = _operator(node), list(node.items())[1:]
        if self.parts.get("variables").get(operator).kind == "function":
            texts = [f"{identifier(name)}=" * bool(name) + self.value(part) for name, part in arguments]
            return f"{self.variable(operator)}({', '.join(texts)})"
        if operator == "[" and len(arguments) == 2 and self.kind(arguments[1][1]):
            return f"{self.value(arguments[0][1])}[{self.value(arguments[1][1], as_index=True)}]"
        options = {name: part for name, part in arguments if name in ("na.rm", "names")}
        arguments = [(name, part) for name, part in arguments if name not in options]
        names = _ARGUMENT_NAMES.get(operator, ["x"])
        if any(name and name != names[i] for i, (name, _) in enumerate(arguments)):
            raise UntranslatableError
        texts = [self.value(part) for _, part in arguments]
        # In R true and false count as 1 and 0, where NumPy would add them as a logical "or".
        if operator in ("+", "-") and all(self.kind(part) == "logical" for _, part in arguments):
            texts[0] = f"(1 * {texts[0]})"
        template = _TEMPLATES[operator, len(texts)]
        if "na.rm" in options and self.value(options["na.rm"]).strip("()") != "False":
            if operator not in _SKIP_MISSING:
                raise UntranslatableError
            template = template.replace("np.", "np.nan")
        return template.format(*texts)


def _operator(node: RValue) -> str:
    head = node.values[0] if node.kind == "list" else node
    if head is not node and head.kind == "list" and _operator(head) == "::":
        head = head.values[2] if head.values[1].values in ("base", "stats") else head
    return head.values if head is not node and head.kind == "symbol" else ""


def _numbers(value: RValue) -> Any:
    if (
        value.kind not in ("double", "integer", "logical")
        or value.attribute("class")
        or len(value.values) != 1
    ):
        raise UntranslatableError
    number = float(r_entries(value)[0])
    if value.kind == "logical" and not math.isnan(number):
        return bool(number)
    return int(number) if number.is_integer() and abs(number) < 2**31 else number
