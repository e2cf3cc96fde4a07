"""The script's own R functions, such as a poverty indicator, at the speed that a bootstrap needs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pysae_validation.accelerate._stacked import at_once
from pysae_validation.script._callbacks import CallbackError, RFunction, same_answers
from pysae_validation.script._functions import UntranslatableError, python_function

_FIRST_CHECKS = 30
# A prime, so that the checks do not keep falling on the same domain.
_THEN_EVERY = 211


class QuickFunction:
    """Uses the function's translation into NumPy once that has repeated R's answers, and goes on checking it.

    A function with no translation, or whose translation fails the first checks, is called in R each time.
    """

    def __init__(self, function: RFunction) -> None:
        self._function, self._calls = function, 0
        self.__signature__ = function.__signature__
        self._translation: Callable[..., Any] | None = None
        with suppress(UntranslatableError):
            self._translation = python_function(function.value)

    def __call__(self, values: np.ndarray, /, **arguments: Any) -> float:
        return float(self.of_populations(values[None], **arguments)[0])

    def of_populations(self, populations: np.ndarray, /, **arguments: Any) -> np.ndarray:
        """The answer for each row."""
        if self._translation is None:
            return self._function.in_r(populations, arguments)
        ours = _translated(self._translation, populations, arguments)
        usable = np.isfinite(ours)
        self._calls += int(usable.any())
        is_trusted = self._calls > _FIRST_CHECKS
        if is_trusted and self._calls % _THEN_EVERY:
            if not usable.all():
                ours[~usable] = self._function.in_r(populations[~usable], arguments)
            return ours
        theirs = self._function.in_r(populations, arguments)
        if not same_answers(ours, theirs)[usable].all():
            if is_trusted:
                raise CallbackError(
                    f"The translation of the R function {self._function.path} missed an answer."
                )
            self._translation = None
        return theirs


def _translated(
    function: Callable[..., Any], populations: np.ndarray, arguments: dict[str, Any]
) -> np.ndarray:
    """The translation's answer for each row, or NaN where R must be asked.

    A comparison with a missing value is missing in R and false in NumPy, so no NaN may enter or arise.
    """
    answers = np.full(len(populations), np.nan)
    if any(np.isnan(each).any() for each in (populations, *arguments.values())):
        return answers
    with np.errstate(all="ignore", invalid="raise"):
        if len(populations) > 1:
            with suppress(Exception):
                return at_once(function, populations, arguments)
        for row, population in enumerate(populations):
            with suppress(Exception):
                answers[row] = float(function(population, **arguments))
    return answers
