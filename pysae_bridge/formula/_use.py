"""Which columns a call reads from its table, and which of them it takes as numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from pysae_bridge._columns import ColumnUse
from pysae_bridge._errors import InputError
from pysae_bridge.formula._syntax import (
    COMPARISONS,
    Constant,
    FunctionCall,
    Name,
    Node,
    Operation,
    parse,
    walk,
)


def used_columns(
    *labels: object,
    numbers: object = (),
    formulas: object = (),
    optional: object = (),
    codes: object = (),
    keep_others: bool = False,
) -> ColumnUse | None:
    """What to pass to `as_frame` as `use`; None if a formula needs every column.

    `labels` name areas, strata or categories, and `numbers` outcomes, weights or sizes. `formulas` may
    also be conditions such as "age >= 15". `optional` columns are read if the table has them. Those in
    `codes` give their codes if they are read and have value labels. Each argument is a name or any nesting
    of names. Other values, None among them, are passed over: the caller's own checks report them.
    """
    roles: dict[str, set[str]] = {name: {"label"} for name in _names(labels)}
    for text in _names(formulas):
        try:
            tree = parse(text)
        except InputError:
            return None
        for name, role in _roles(tree, "number"):
            roles.setdefault(name, set()).add(role)
    if "." in roles:
        return None
    coded = {name: found for name, found in roles.items() if "label" not in found}
    return ColumnUse(
        required=frozenset([*roles, *_names(numbers)]),
        optional=frozenset(_names(optional)),
        numbers=frozenset([*_names(numbers), *(name for name, found in coded.items() if "number" in found)]),
        codes=frozenset([*_names(codes), *(name for name, found in coded.items() if "code" in found)]),
        keep_others=keep_others,
    )


def _names(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _names([*value.values()])
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _names(item)


def _roles(node: Node, role: str) -> Iterator[tuple[str, str]]:
    """Each column with its role: "label", "code", "number", or "either" where codes do as well as labels."""
    if isinstance(node, Name):
        yield node.name, "label" if role in ("term", "value") else role
    elif not isinstance(node, Constant):
        for operand, inner in zip(node.operands, _operand_roles(node, role), strict=True):
            yield from _roles(operand, inner)


def _operand_roles(node: FunctionCall | Operation, role: str) -> list[str]:
    """A "term" is a part of the model's right side, where + joins terms; within a call it is a "value"."""
    count = len(node.operands)
    constants = [leaf.value for leaf in walk(node) if isinstance(leaf, Constant)]
    compared = "label" if any(isinstance(value, str) for value in constants) else "code"
    if isinstance(node, FunctionCall):
        role = "value" if role == "term" else role
        if node.function in ("factor", "as.factor"):
            return [compared if constants else "either"] * count
        if node.function == "ifelse":
            return ["number", *[role] * (count - 1)][:count]
        return [{"I": role, "relevel": role, "as.numeric": "code"}.get(node.function, "number")] * count
    if node.operator == "~":
        return ["number"] * (count - 1) + ["term"]
    if node.operator in (*COMPARISONS, "%in%"):
        return [compared if constants or node.operator in ("<", ">", "<=", ">=") else "either"] * count
    return [role if role == "term" or node.operator == "(" else "number"] * count
