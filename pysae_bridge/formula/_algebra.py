"""The algebra of a formula's right side: what `+`, `-`, `:`, `*`, `/` and `^` make of its terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pysae_bridge._errors import InputError
from pysae_bridge.formula._syntax import Constant, Name, Node, Operation, balanced_sum

_MOST_PRODUCTS = 20_000

#: Each term is the set of the variables that it multiplies, by name. The intercept has none.
_Terms = list[frozenset[str]]


def expand_terms(right: Node) -> list[tuple[Node, ...]]:
    """The terms in R's order: the intercept, as an empty tuple, then by their number of variables."""
    variables: dict[str, Node] = {}
    terms = _sum(right, variables, [frozenset()], top=True)
    position = {name: index for index, name in enumerate(variables)}
    return [
        tuple(variables[name] for name in sorted(term, key=position.__getitem__))
        for term in sorted(terms, key=len)
    ]


def spell_out(node: Node, others: Sequence[str]) -> Node:
    """The right side with the sum of the `others` columns in place of each `.`."""
    if node == Name("."):
        if not others:
            raise InputError("The '.' in the formula stands for no column. Name the covariates.")
        return Operation("(", (balanced_sum([Name(name) for name in others]),))
    if isinstance(node, Operation):
        return Operation(node.operator, tuple(spell_out(side, others) for side in node.operands))
    return node


def _sum(node: Node, variables: dict[str, Node], start: _Terms, *, top: bool = False) -> _Terms:
    """Add terms to `start` and take them away, from left to right."""
    terms = dict.fromkeys(start)
    for added, part in _signed(node, True):
        if top and str(part) in ("0", "1"):
            added, found = added == (str(part) == "1"), [frozenset[str]()]
        else:
            found = _product(part, variables)
        for term in found:
            if added:
                terms.setdefault(term)
            else:
                terms.pop(term, None)
        _require_few(len(terms))
    return list(terms)


def _signed(node: Node, added: bool) -> Iterator[tuple[bool, Node]]:
    """The parts of a sum, each with whether it is added."""
    if isinstance(node, Operation) and node.operator in ("+", "-"):
        *left, right = node.operands
        for side in left:
            yield from _signed(side, added)
        yield from _signed(right, added == (node.operator == "+"))
    elif isinstance(node, Operation) and node.operator in ("*", ":", "/"):
        # The parser gives the sign of -a:b to a, but it belongs to the whole product.
        for sign, first in _signed(node.operands[0], added):
            yield sign, Operation(node.operator, (first, node.operands[1]))
    else:
        yield added, node


def _product(node: Node, variables: dict[str, Node]) -> _Terms:
    if isinstance(node, Constant):
        raise InputError(f"{node} is no term of a formula. Put arithmetic inside I(), as in I(2 * x).")
    if not isinstance(node, Operation):
        variables.setdefault(str(node), node)
        return [frozenset([str(node)])]
    operator, operands = node.operator, node.operands
    if operator == "(":
        return _sum(operands[0], variables, [])
    if operator == "^":
        if str(operands[1]) not in map(str, range(1, 10)):
            raise InputError(f"In {node}, '^' crosses terms and takes 1 to 9. For a power, write I({node}).")
        terms = base = _product(operands[0], variables)
        _require_few(len(base) ** int(str(operands[1])))
        for _ in range(1, int(str(operands[1]))):
            terms = _crossed(terms, base)
        return terms
    if operator in ("+", "-"):
        raise InputError(f"The sign of {node} cannot stand inside a product. Write the terms out.")
    if operator not in ("*", ":", "/"):
        hint = "Give area effects as domain=" if operator == "|" else f"Write I({node})"
        raise InputError(f"'{operator}' cannot join the terms of a formula. {hint} instead.")
    first, second = (_product(side, variables) for side in operands)
    if operator == ":":
        return _crossed(first, second)
    if operator == "*":
        return list(dict.fromkeys([*first, *second, *_crossed(first, second)]))
    return list(dict.fromkeys([*first, *_crossed([frozenset().union(*first)], second)]))


def _crossed(first: _Terms, second: _Terms) -> _Terms:
    _require_few(len(first) * len(second))
    return list(dict.fromkeys(one | other for one in first for other in second))


def _require_few(count: int) -> None:
    if count > _MOST_PRODUCTS:
        raise InputError(f"The formula expands to more than {_MOST_PRODUCTS:,} terms. Cross fewer variables.")
