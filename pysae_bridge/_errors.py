"""Raising errors and warnings: option checks, lists of offenders, and each result's own warnings."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from pysae_bridge._forks import never_hangs
from pysae_native.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    ModelWarning,
    OptionWarning,
    RDefectWarning,
    SaeWarning,
)

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "EstimateWarning",
    "InputError",
    "ModelWarning",
    "OptionWarning",
    "RDefectWarning",
    "SaeWarning",
    "choice",
    "collect_warnings",
    "did_you_mean",
    "listing",
    "number",
    "one_or_several",
    "records_warnings",
    "resolve_seed",
    "switch",
    "warn",
    "warning_text",
    "whole_number",
]

P = ParamSpec("P")
R = TypeVar("R")

_logs: ContextVar[tuple[list[SaeWarning], ...]] = ContextVar("warning_logs", default=())
_quiet: ContextVar[bool] = ContextVar("quiet_warnings", default=False)


def warn(message: str, category: type[SaeWarning]) -> None:
    """Warn at the caller's own line, and note the warning for the result being built."""
    warning = category(message)
    for log in _logs.get():
        log.append(warning)
    if _quiet.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pysae_"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collect_warnings(*, quiet: bool = False) -> Iterator[list[SaeWarning]]:
    """Collect this thread's warnings. With `quiet`, they go no further than the list."""
    log: list[SaeWarning] = []
    logs = _logs.set((log,) if quiet else (*_logs.get(), log))
    silence = _quiet.set(quiet or _quiet.get())
    try:
        yield log
    finally:
        _quiet.reset(silence)
        _logs.reset(logs)


def warning_text(warning: Warning) -> str:
    """A warning as results, reports and the record of a job keep it."""
    return f"{type(warning).__name__}: {warning}"


def records_warnings(function: Callable[P, R]) -> Callable[P, R]:
    """Add the warnings raised during a call to the `warnings` of the dataclass that it returns."""

    @functools.wraps(function)
    def recording(*args: P.args, **kwargs: P.kwargs) -> R:
        _check_switches(function, kwargs)
        with collect_warnings() as log:
            result: Any = function(*args, **kwargs)
        if log:
            raised = map(warning_text, log)
            result = dataclasses.replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *raised])))
        return result

    return never_hangs(recording)


def _check_switches(function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    """Check the options that are annotated as True or False. None counts as not given."""
    for name, value in given.items():
        if value is not None and function.__annotations__.get(name) in ("bool", "bool | None"):
            switch(name, value)


def listing(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few distinct values.

    >>> listing(["a", "b", "a", 7], limit=2)
    "'a', 'b' and 1 more"
    """
    distinct = list(dict.fromkeys(map(str, values)))
    shown = ", ".join(f"'{value}'" for value in distinct[:limit])
    return f"{shown} and {len(distinct) - limit:,} more" if len(distinct) > limit else shown


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that suggests the nearest known name; or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""


def choice(argument: str, value: object, options: Collection[str]) -> str:
    """The option that `value` names, in any letter case."""
    for option in options:
        if isinstance(value, str) and value.casefold() == option.casefold():
            return option
    raise InputError(
        f"{argument}={value!r} is not one of {listing(options, len(options))}.{did_you_mean(value, options)}"
    )


def switch(argument: str, value: object) -> bool:
    """`value` as a bool. Text is refused, since "no" would count as True."""
    if value not in (True, False):
        raise InputError(f"{argument} must be True or False, but is {value!r}.")
    return bool(value)


def one_or_several(names: object) -> list[str]:
    """The names in an option that takes one name or a list of them."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def number(
    argument: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """`value` as a finite float within the given limits."""
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    found = float(value) if real else math.nan
    if not (
        math.isfinite(found)
        and (above is None or found > above)
        and (at_least is None or found >= at_least)
        and (below is None or found < below)
        and (at_most is None or found <= at_most)
    ):
        rule = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
        raise InputError(f"{argument} must be a number {rule}".rstrip() + f", but is {value!r}.")
    return found


def whole_number(argument: str, value: Any, *, at_least: int | None = 0) -> int:
    """`value` as an int; 200.0 is accepted, since R writes whole numbers so."""
    if not number(argument, value, at_least=at_least).is_integer():
        raise InputError(f"{argument} must be a whole number, but is {value!r}.")
    return int(value)


def resolve_seed(seed: int | None) -> int:
    """The caller's seed, or a fresh one that the result can report so that the run can be repeated."""
    if seed is None:
        import secrets

        return secrets.randbits(31)
    return whole_number("seed", seed)
