"""The `indicators` and `threshold` arguments, as users write them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pysae_native.errors import InputError
from pysae_native.indicators.definitions import NAMES, POVERTY, Indicator, PopulationsFunction

_Item = str | Callable[..., float] | Mapping[str, Callable[..., float]]
IndicatorsLike = _Item | Iterable[_Item]


@dataclass(frozen=True)
class MedianShare:
    """A poverty line at a share of the survey's weighted median.

    Parameters
    ----------
    share
        The fraction of the median; 0.6 is the European at-risk-of-poverty line.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.MedianShare(0.5)
    MedianShare(share=0.5)
    """

    share: float = 0.6

    def __post_init__(self) -> None:
        if not _is_positive_number(self.share) or self.share > 10:
            raise InputError(
                f"MedianShare takes a positive fraction, but got {self.share!r}. "
                "Write MedianShare(0.6) for 60% of the median."
            )


@dataclass(frozen=True)
class UserFunction(PopulationsFunction):
    """A user's indicator: it gets the values, and the weights and threshold if it names them.

    `keywords` holds the function's own names for those two, or None for one that it does not take.
    """

    name: str
    function: Callable[..., Any]
    keywords: tuple[str | None, str | None]

    def __call__(
        self, values: np.ndarray, weights: np.ndarray, threshold: float | np.ndarray | None
    ) -> float:
        return self._answer(values, self._extra(weights, threshold))

    def _answer(self, values: np.ndarray, extra: dict[str, Any]) -> float:
        result = self.function(values, **extra)
        if type(result) in (float, np.float64):
            return result
        if np.size(result) != 1 or np.asarray(result).dtype.kind not in "biuf":
            raise InputError(
                f"The indicator {self.name!r} must return one number for an area, but returned "
                f"{result!r:.80}."
            )
        return float(np.asarray(result).item())

    def of_populations(
        self, values: np.ndarray, weights: np.ndarray, threshold: float | np.ndarray | None
    ) -> np.ndarray:
        extra = self._extra(weights, threshold)
        # A function that stands for R code has this method, since each single call of it is slow.
        if at_once := getattr(self.function, "of_populations", None):
            return at_once(values, **extra)
        # Each call gets copies, which the function may change.
        return np.array([self._answer(row, {key: copy(v) for key, v in extra.items()}) for row in values])

    def _extra(self, weights: np.ndarray, threshold: float | np.ndarray | None) -> dict[str, Any]:
        return {key: value for key, value in zip(self.keywords, (weights, threshold), strict=True) if key}


def user_indicator(name: str, function: Any, *, weights_keyword: str = "weights") -> Indicator:
    """Wrap function(y[, weights][, threshold]) as an indicator."""
    if not callable(function):
        raise InputError(
            f"The indicator {name!r} must be a function of an area's values, but is {function!r}."
        )
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # Some built-in functions show no signature.
        parameters = []
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    offered = (weights_keyword, "threshold")
    unknown = [key for key, p in named.items() if p.default is p.empty and key not in offered]
    if unknown:
        raise InputError(
            f"The indicator {name!r} needs the argument {unknown[0]!r}. After the values, a function may "
            f"take only {weights_keyword!r} and 'threshold': rename the argument or give it a default."
        )
    weights, threshold = (key if key in named else None for key in offered)
    return Indicator(name, UserFunction(name, function, (weights, threshold)))


def indicator_items(indicators: Any) -> list[Any]:
    """The argument as a list. A name, a function or a mapping that stands alone is its one item."""
    single = isinstance(indicators, str | Mapping) or not isinstance(indicators, Iterable)
    return [indicators] if single else list(indicators)


def read_indicators(indicators: IndicatorsLike) -> tuple[Indicator, ...]:
    """Names, "all", functions and {name: function} mappings, alone or in a list; in the order given."""
    found: list[Indicator] = []
    for item in indicator_items(indicators):
        if isinstance(item, Mapping):
            found += [user_indicator(str(name), function) for name, function in item.items()]
        elif callable(item):
            found.append(user_indicator(getattr(item, "__name__", "custom").strip("<>"), item))
        elif isinstance(item, str) and item in (*NAMES, "all"):
            found += [Indicator(name) for name in (NAMES if item == "all" else [item])]
        else:
            raise InputError(
                f"indicators has {item!r}, which is not known. Choose from {', '.join(NAMES)}, "
                "or give a function of an area's values, as {'name': function}."
            )
    names = [indicator.name for indicator in found]
    if not names:
        raise InputError("indicators is empty. Name at least one, such as 'mean' or 'head_count'.")
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(
            f"indicators names {repeated[0]!r} more than once. Drop the repeat, or name each function: "
            "{'name': function}."
        )
    return tuple(found)


def is_total(indicator: str) -> bool:
    """Whether areas add up plainly: "total", "count", or a name such as "total:head_count"."""
    return indicator.partition(":")[0] in ("total", "count")


def needs_threshold(indicators: Iterable[Indicator]) -> bool:
    """Whether any of the indicators reads the poverty line."""
    return any(
        item.among(POVERTY)
        or (isinstance(item.function, UserFunction) and item.function.keywords[1] is not None)
        for item in indicators
    )


def ignoring_weights(indicators: Iterable[Indicator]) -> list[str]:
    """Names of the user's functions that take no weights."""
    return [
        item.name
        for item in indicators
        if isinstance(item.function, UserFunction) and item.function.keywords[0] is None
    ]


def read_threshold(threshold: object) -> float | str | MedianShare:
    """A positive number, a column's name or a share of the median; None is 60% of the median."""
    if threshold is None:
        return MedianShare()
    if isinstance(threshold, str | MedianShare):
        return threshold
    if not _is_positive_number(threshold):
        raise InputError(
            "threshold must be a positive number, a column's name or MedianShare(0.6), but is "
            f"{threshold!r:.80}."
        )
    return float(threshold)  # type: ignore[arg-type]


def _is_positive_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
