"""The parts of a formula that only a Bayesian model has: `(1 | group)`, `offset()` and `cbind()`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pysae_bridge._errors import InputError
from pysae_bridge.formula._syntax import Constant, FunctionCall, Name, Node, Operation, parse, walk


@dataclass(frozen=True)
class MixedFormula:
    """`fixed` is the rest of the right side, as in "~ x". Each of the `groups` crosses some columns."""

    outcomes: tuple[Node, ...]
    fixed: str
    groups: tuple[tuple[str, ...], ...]
    offsets: tuple[Node, ...]

    @property
    def outcome_names(self) -> list[str]:
        return [node.name if isinstance(node, Name) else str(node) for node in self.outcomes]

    @property
    def columns(self) -> list[str]:
        """The columns that the groups and the offsets read."""
        read = [leaf.name for node in self.offsets for leaf in walk(node) if isinstance(leaf, Name)]
        return list(dict.fromkeys([*(name for group in self.groups for name in group), *read]))


def split_formula(text: object) -> MixedFormula:
    if not isinstance(text, str):
        raise InputError(f"formula must be text such as 'y ~ x1 + x2', but is a {type(text).__name__}.")
    tree = parse(text)
    if not (isinstance(tree, Operation) and tree.operator == "~"):
        raise InputError(f"The formula {text!r} has no '~'. Write it as in R, such as 'y ~ x1 + x2'.")
    *left, right = tree.operands
    if left and isinstance(left[0], FunctionCall) and left[0].function == "cbind":
        left = list(left[0].operands)
    fixed, groups, offsets = [], [], []
    for sign, term in _added(right):
        inner = term.operands[0] if isinstance(term, Operation) and term.operator == "(" else None
        if sign == "+" and isinstance(inner, Operation) and inner.operator == "|":
            if inner.operands[0] != Constant(1.0):
                raise InputError(f"{term} has a random slope. Only intercepts can vary, as in (1 | region).")
            groups += _groupings(inner.operands[1])
        elif sign == "+" and isinstance(term, FunctionCall) and term.function == "offset":
            if len(term.operands) != 1:
                raise InputError(f"{term} must have one argument, as in offset(log(population)).")
            offsets.append(term.operands[0])
        else:
            fixed.append(f"{sign} {term}")
    written = " ".join(fixed).removeprefix("+ ") or "1"
    return MixedFormula(tuple(left), f"~ {written}", tuple(dict.fromkeys(groups)), tuple(offsets))


def _added(node: Node) -> Iterator[tuple[str, Node]]:
    """The terms that + and - join, each with its sign."""
    if isinstance(node, Operation) and node.operator in ("+", "-") and len(node.operands) == 2:
        yield from _added(node.operands[0])
        # The parser groups a long sum in halves, so the right side of a + may be a sum too.
        yield from _added(node.operands[1]) if node.operator == "+" else [("-", node.operands[1])]
    else:
        yield "+", node


def _groupings(node: Node) -> list[tuple[str, ...]]:
    """a:b is one grouping. a/b is two, a and a:b."""
    if isinstance(node, Name):
        return [(node.name,)]
    if isinstance(node, Operation) and node.operator in (":", "/"):
        outer, inner = (_groupings(side) for side in node.operands)
        return [*(outer if node.operator == "/" else []), outer[-1] + inner[-1]]
    raise InputError(f"(1 | {node}) must name columns, as in (1 | region) or (1 | region:sex).")
