"""The script's own R functions, such as a poverty indicator, at the speed that a bootstrap needs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pysae_validation.script._callbacks import CallbackError, RFunction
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

    def __call__(self, *args: Any, **kwargs: Any) -> float:
        self._calls += 1
        if self._translation is None:
            return self._function.in_r(args, kwargs)
        is_trusted = self._calls > _FIRST_CHECKS
        if is_trusted and self._calls % _THEN_EVERY:
            # R and NumPy differ most on empty and missing values, so such answers always come from R.
            with suppress(Exception):
                if np.isfinite(answer := float(self._translation(*args, **kwargs))):
                    return answer
            return self._function.in_r(args, kwargs)
        answer = self._function(*args, **kwargs)
        if not self._function.confirmations:
            if is_trusted:
                raise CallbackError(
                    f"The translation of the R function {self._function.path} missed an answer."
                )
            self._translation = None
        return answer
