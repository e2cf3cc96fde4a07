"""The functions and operators that a formula may use, and their evaluation on a table.

This list is closed: a formula reaches no Python but what stands here.
"""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing
from pysae_bridge._labels import find_labels, label_text, r_levels
from pysae_bridge._tables import to_numbers
from pysae_bridge.formula._syntax import Constant, FunctionCall, Name, Node, Operation, walk

_HIGHEST_DEGREE = 20


@dataclass(frozen=True, eq=False)
class Categories:
    """Values that are categories; `levels` is their order, where the formula sets one."""

    values: pl.Series
    levels: list[str] | None = None

    def used_levels(self) -> list[str]:
        used = r_levels(self.values)
        return used if self.levels is None else [level for level in self.levels if level in used]


def numbers(value: Any) -> np.ndarray:
    """Any value of an expression as floats."""
    if isinstance(value, Categories | str):
        raise ValueError("it does arithmetic on text or on a factor")
    return to_numbers(value) if isinstance(value, pl.Series) else np.asarray(value, dtype=float)


def labels(value: Any) -> pl.Series:
    """Any value of an expression as a column of labels."""
    if isinstance(value, Categories):
        return value.values
    if isinstance(value, pl.Series):
        return value
    if np.ndim(value) > 1:
        raise ValueError("it uses several columns where one is needed")
    return pl.Series(np.atleast_1d(value), nan_to_null=True)


def _is_text(value: Any) -> bool:
    return isinstance(value, Categories | str) or (
        isinstance(value, pl.Series) and not (value.dtype.is_numeric() or value.dtype == pl.Boolean)
    )


def _require_comparable(left: Any, right: Any) -> None:
    """Refuse to compare words with numbers: they are never equal, so the term would be 0 throughout."""
    for column, other in ((labels(left), right), (labels(right), left)):
        if isinstance(other, Categories) or not column.name or column.dtype == pl.Boolean:
            continue
        constant = labels(other)
        if constant.name or constant.dtype == pl.Boolean or _is_text(column) == _is_text(constant):
            continue
        words = constant if _is_text(constant) else column
        words = words.dtype.categories if isinstance(words.dtype, pl.Enum) else words.unique().drop_nulls()
        words = words.cast(pl.String)
        # Labels such as "1 room" are words. In plain text, codes such as 2A may stand beside numbers.
        numeric = words.cast(pl.Float64, strict=False).count() or (
            column.dtype == pl.String and words.str.contains("^[0-9]+[A-Z]$").any()
        )
        if len(words) and not numeric:
            kinds = ("words", "numbers") if _is_text(column) else ("numbers", "words")
            raise ValueError(
                f"'{column.name}' holds {kinds[0]} "
                f"({listing(label_text(column.head(100).drop_nulls()), 3)}), which never equal {kinds[1]}. "
                "Write its values alike in the formula and in every table; read_table(value_labels=False) "
                "gives the codes of a labelled column"
            )


def _among(values: Any, choices: Any) -> np.ndarray:
    _require_comparable(values, choices)
    if not (_is_text(values) or _is_text(choices)):  # As in R, TRUE is among c(0, 1).
        values, choices = (
            side.cast(pl.Int8) if side.dtype == pl.Boolean else side
            for side in map(labels, (values, choices))
        )
    return find_labels(labels(values), labels(choices)) >= 0


def _equal(left: Any, right: Any) -> np.ndarray:
    if _is_text(left) or _is_text(right):
        _require_comparable(left, right)
        return (label_text(labels(left)) == label_text(labels(right))).fill_null(False).to_numpy()
    return numbers(left) == numbers(right)


def _factor(x: Any, levels: Any = None) -> Categories:
    if levels is None:
        return x if isinstance(x, Categories) else Categories(labels(x))
    return Categories(labels(x), list(dict.fromkeys(label_text(labels(levels)))))


def _relevel(state: dict[str, Any], x: Any, ref: Any) -> Categories:
    factor = _factor(x)
    if isinstance(ref, pl.Series | Categories | np.ndarray):
        raise ValueError("ref must be one level, or its position")
    if not state:
        levels = factor.used_levels()
        # As in R, a number is the position of the level and a text is its name.
        known = ref in levels if isinstance(ref, str) else ref in range(1, len(levels) + 1)
        if not known:
            raise ValueError(f"{ref!r} is none of the levels {listing(levels)}")
        first = ref if isinstance(ref, str) else levels[int(ref) - 1]
        state["levels"] = list(dict.fromkeys([first, *levels]))
    return Categories(factor.values, state["levels"])


def _cut(x: Any, breaks: Any, *, right: bool = True, include_lowest: bool = False) -> Categories:
    values, edges = numbers(x), np.unique(numbers(breaks))
    if edges.size < 2:
        raise ValueError("give the breaks as limits, such as c(0, 15, 65, Inf)")
    classes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    ends = [[("(" if right else "["), ("]" if right else ")")] for _ in edges[1:]]
    if include_lowest:
        outer = 0 if right else -1
        classes[values == edges[outer]] = 0 if right else edges.size - 2
        ends[outer] = ["[", "]"]
    outside = (classes < 0) | (classes > edges.size - 2)
    if outside.any():
        raise ValueError(f"{outside.sum():,} values, such as {values[outside][0]:g}, lie outside the breaks")
    pairs = zip(ends, itertools.pairwise(edges), strict=True)
    names = [f"{a}{low:.15g},{high:.15g}{b}".replace("inf", "Inf") for (a, b), (low, high) in pairs]
    return Categories(pl.Series(names).gather(classes), names)


def _scale(state: dict[str, Any], x: Any, center: Any = True, scale: Any = True) -> np.ndarray:
    values = numbers(x)
    if not state:
        state["center"] = float(np.nanmean(values) if center is True else center)
        spread = np.sqrt(np.nansum((values - state["center"]) ** 2) / (np.isfinite(values).sum() - 1))
        state["scale"] = float(spread if scale is True else 1 if scale is False else scale)
    return (values - state["center"]) / state["scale"]


def _poly(state: dict[str, Any], x: Any, degree: Any = 1, *, raw: bool = False) -> np.ndarray:
    """Orthonormal polynomials by the three-term recurrence, whose constants the sample fixes."""
    values = numbers(x)
    if np.ndim(degree) or degree not in range(1, _HIGHEST_DEGREE + 1) or values.ndim != 1:
        raise ValueError(f"poly takes one column and a whole degree from 1 to {_HIGHEST_DEGREE}")
    if raw:
        return values[:, None] ** np.arange(1, int(degree) + 1)
    learning = not state
    if learning:
        if np.unique(values).size <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        state |= {"centres": [], "norms": [float(np.sqrt(values.size))]}
    centres, norms = state["centres"], state["norms"]
    basis = [np.zeros_like(values), np.full_like(values, 1 / norms[0])]
    for k in range(int(degree)):
        if learning:
            centres.append(float(values @ basis[-1] ** 2))
        following = (values - centres[k]) * basis[-1] - norms[k] * basis[-2]
        if learning:
            norms.append(float(np.linalg.norm(following)))
        basis.append(following / norms[k + 1])
    return np.column_stack(basis[2:])


def _log(x: Any, base: Any = None) -> np.ndarray:
    return np.log(numbers(x)) if base is None else np.log(numbers(x)) / np.log(numbers(base))


def _as_numeric(x: Any) -> np.ndarray:
    if isinstance(x, pl.Series) and x.dtype in (pl.Enum, pl.Categorical):
        raise ValueError("R would give the level numbers of this factor, which depend on the table")
    return numbers(x)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if _is_text(yes) or _is_text(no):
        branches = [label_text(labels(branch)).to_numpy() for branch in (yes, no)]
        return Categories(pl.Series(np.where(numbers(test) != 0, *branches).tolist(), dtype=pl.String))
    return np.where(numbers(test) != 0, numbers(yes), numbers(no))


def _combine(*values: Any) -> pl.Series:
    parts = [labels(value) for value in values]
    return pl.concat(map(label_text, parts) if any(map(_is_text, values)) else parts)


def _sequence(first: Any, last: Any) -> np.ndarray:
    if np.ndim(first) or np.ndim(last) or not 0 <= last - first < 10_000:
        raise ValueError("a range such as 1:5 needs two increasing numbers, less than 10,000 apart")
    return np.arange(first, last + 1e-10)


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(numbers(x))


def _binary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y: function(numbers(x), numbers(y))


_ELEMENTWISE = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "floor", "sin", "cos")
_LEARNING: dict[str, Callable[..., Any]] = {"poly": _poly, "scale": _scale, "relevel": _relevel}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "factor": _factor,
    "as.factor": lambda x: _factor(x),
    "as.numeric": _as_numeric,
    "cut": _cut,
    "ifelse": _ifelse,
    "c": _combine,
    "log": _log,
    **{name: _unary(getattr(np, name)) for name in _ELEMENTWISE},
    "ceiling": _unary(np.ceil),
    "asin": _unary(np.arcsin),
    "pmin": _binary(np.minimum),
    "pmax": _binary(np.maximum),
    **_LEARNING,
}
_PREFIX = {"(": lambda x: x, "+": numbers, "-": _unary(np.negative), "!": _unary(np.logical_not)}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "&": np.logical_and,
    "|": np.logical_or,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_INFIX: dict[str, Callable[..., Any]] = {
    **{operator: _binary(function) for operator, function in _ARITHMETIC.items()},
    "==": _equal,
    "!=": lambda x, y: ~_equal(x, y),
    "%in%": _among,
    ":": _sequence,
}


def check_calls(tree: Node, also: Collection[str] = ()) -> None:
    """Refuse any function that is not on the list or in `also`, or arguments that it does not take."""
    for node in walk(tree):
        if isinstance(node, Operation) and node.operator == "~":
            raise InputError("A formula has one '~', between the outcome and the covariates.")
        if not isinstance(node, FunctionCall) or node.function in also:
            continue
        if node.function not in FUNCTIONS:
            raise InputError(
                f"A formula cannot call '{node.function}'.{did_you_mean(node.function, FUNCTIONS)} "
                f"It may use {', '.join(sorted(FUNCTIONS, key=str.lower))}. "
                "Compute anything else as a column first."
            )
        try:
            positional, named = _arguments(node, list(node.operands), {})
            inspect.signature(FUNCTIONS[node.function]).bind(*positional, **named)
        except TypeError as error:
            raise InputError(
                f"Cannot use {node} in a formula: {error}. Compute it as a column first."
            ) from None


def _arguments(
    node: FunctionCall, values: list[Any], state: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    pairs = list(zip(node.keywords, values, strict=True))
    memory = [state.setdefault(str(node), {})] if node.function in _LEARNING else []
    return memory + [v for key, v in pairs if not key], {key.replace(".", "_"): v for key, v in pairs if key}


def evaluate(node: Node, frame: pl.DataFrame, state: dict[str, Any]) -> Any:
    """The value of a checked expression. What `poly` and its like learn is kept in `state`, and reused."""
    if isinstance(node, Name):
        return frame.get_column(node.name)
    if isinstance(node, Constant):
        return node.value
    return applied(node, [evaluate(operand, frame, state) for operand in node.operands], state)


def applied(node: FunctionCall | Operation, values: list[Any], state: dict[str, Any]) -> Any:
    """The node's function or operator, on the values of its operands."""
    try:
        with np.errstate(all="ignore"):
            if isinstance(node, Operation):
                return (_PREFIX if len(values) == 1 else _INFIX)[node.operator](*values)
            positional, named = _arguments(node, values, state)
            return FUNCTIONS[node.function](*positional, **named)
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"Cannot compute {node} in the formula: {error}.") from None
