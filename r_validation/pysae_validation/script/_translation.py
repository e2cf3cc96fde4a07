"""A call of R as calls of Python, in a form that can be both run and written out."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import pandas as pd

import pysae_bridge as sb
from pysae_bridge._errors import RDefectWarning, SaeWarning
from pysae_validation._comparison import Tolerance, label


@dataclass(frozen=True)
class Earlier:
    """Stands for our result of an earlier call."""

    number: int


@dataclass(frozen=True, eq=False)
class PythonCall:
    """`function`, which a script calls by `name`. Its arguments may hold other calls and earlier results."""

    name: str
    function: Callable[..., Any]
    positional: list[Any]
    named: dict[str, Any]

    @classmethod
    def method(cls, of: PythonCall, name: str, /, *positional: Any, **named: Any) -> PythonCall:
        """A method of what `of` gives. Its name begins with a dot, and `of` is its first argument."""

        def call(owner: Any, /, *args: Any, **options: Any) -> Any:
            return getattr(owner, name)(*args, **options)

        return cls(f".{name}", call, [of, *positional], named)


@dataclass(frozen=True, eq=False)
class Translation:
    """`expression` is a `PythonCall`, or a dict of them.

    `figures` turns its value into a mapping with the parts of R's figures. `tolerance` holds for all of them,
    except those that `exceptions` gives for that value. `unconfirmed` has the figures that R defines
    otherwise, each with the reason. A `note` goes into the report and the Python script. A `suspicion` is the
    likely cause, should the figures disagree.
    """

    expression: Any
    tolerance: Tolerance
    figures: Callable[[Any], Any] = field(default=lambda result: result)
    exceptions: Callable[[Any], Mapping[str, Tolerance]] = field(default=lambda result: {})
    unconfirmed: Mapping[str, str] = field(default_factory=dict)
    note: str = ""
    suspicion: str = ""


def main_api(name: str, /, *positional: Any, **named: Any) -> PythonCall:
    """A call of `pysae_bridge.NAME`. Options that are None are left out."""
    options = {key: value for key, value in named.items() if value is not None}
    return PythonCall(f"sb.{name}", getattr(sb, name), list(positional), options)


def evaluated(value: Any, earlier: Callable[[int], Any]) -> Any:
    match value:
        case PythonCall():
            return value.function(*evaluated(value.positional, earlier), **evaluated(value.named, earlier))
        case Earlier(number):
            return earlier(number)
        case dict():
            return {name: evaluated(item, earlier) for name, item in value.items()}
        case list():
            return [evaluated(item, earlier) for item in value]
    return value


@contextmanager
def silently() -> Iterator[list[str]]:
    """Hide what our calls print and warn of. On leaving, the list has each of our warnings once.

    Those of R's defects are left out, since they are reported by their keys.
    """
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as raised, redirect_stdout(StringIO()):
        warnings.simplefilter("always")
        yield texts
    ours = [w for w in raised if issubclass(w.category, SaeWarning) and w.category is not RDefectWarning]
    texts += dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in ours)


def parts_of(value: Any) -> Iterator[Any]:
    """The plain values in an expression, at any depth."""
    if isinstance(value, PythonCall):
        value = [*value.positional, *value.named.values()]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from parts_of(item)
    else:
        yield value


def in_order_of(keys: pd.DataFrame, labels: Any, values: Any) -> list[Any]:
    """`values`, whose rows have the `labels`, for each row of `keys`. A row that is absent gives None."""
    known = dict(zip((tuple(map(label, row)) for row in labels), values, strict=True))
    return [known.get(tuple(map(label, row))) for row in keys.itertuples(index=False)]


def coefficient_figures(fit: sb.Fit) -> dict[str, Any]:
    return {"coefficients": fit.coefficients["estimate"], "standard_errors": fit.coefficients["std_error"]}
