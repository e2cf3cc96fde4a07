"""R functions among a call's arguments, as Python callables."""

from __future__ import annotations

import inspect
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pysae_native.errors import InputError
from pysae_validation._comparison import leaves
from pysae_validation.bridge import _session
from pysae_validation.bridge._values import NULL, RValue, named_list
from pysae_validation.script import _storage
from pysae_validation.script._calls import CapturedCall
from pysae_validation.script._functions import UntranslatableError, python_function
from pysae_validation.script._running import r_side
from pysae_validation.suite._case import python_name

# Arguments count as those seen at capture if their sums are this close.
_SAME_ARGUMENTS = 1e-6
_SAME_ANSWER = 1e-8
_R_LOCK = threading.Lock()


class CallbackError(Exception):
    """An R function cannot be called back."""


class UnseenArgumentsError(InputError):
    """With no R, a function was asked about values that it was not asked about at capture."""


class RFunction:
    """Calls a function in R while R is there, and notes its answers. With no R, it gives the noted answers.

    A row of the notes is the number of values passed, two weighted sums of them, and the answer. So an answer
    is given again only for the same arguments, and the arguments themselves are not stored.

    If the function can be translated, the translation is given the same arguments. `confirmations` counts the
    answers that it has repeated, and is 0 once it has missed one.
    """

    def __init__(self, call: CapturedCall, path: str, function: RValue) -> None:
        self.path, self.source, self._handle = path, function.values, function.handle
        self.value, self.confirmations = function, 0
        self._translation: Callable[..., Any] | None = None
        with suppress(UntranslatableError):
            self._translation = python_function(function)
        self._store = call.callbacks
        self._fresh: list[list[float]] = []
        noted = call.callbacks.get(path, np.empty((0, 4)))
        self._noted = noted[np.argsort(noted[:, 1])]
        self._sums = np.ascontiguousarray(self._noted[:, 1])
        self._r_names = {
            python_name(name): name for name in function.attribute("parameters") if name != "..."
        }
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, kind, default=None) for name in self._r_names if name.isidentifier()]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> float:
        arguments = _as_vectors(args, kwargs)
        key = _key([values for _, values in arguments])
        with _R_LOCK:
            if self._handle is None:
                answer = self._recall(key)
            else:
                answer = float(self._ask(arguments, 1)[0])
                self._fresh.append([*key, answer])
            self._try_translation(args, kwargs, answer)
        return answer

    def in_r(self, populations: np.ndarray, kwargs: dict[str, Any]) -> np.ndarray:
        """R's answer for each row as the first argument, with no note kept."""
        with _R_LOCK:
            return self._ask(_as_vectors((populations,), kwargs), len(populations))

    def _try_translation(self, args: tuple[Any, ...], kwargs: dict[str, Any], answer: float) -> None:
        if self._translation is None:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                ours = float(self._translation(*args, **kwargs))
            same = bool(same_answers(ours, answer))
        except Exception:  # whatever NumPy makes of R's code, the stand-in remains
            same = False
        self.confirmations = self.confirmations + 1 if same else 0
        self._translation = self._translation if same else None

    def _ask(self, arguments: list[tuple[str, np.ndarray]], count: int) -> np.ndarray:
        r = _session.interface()
        listed = r.ListSexpVector([_session.vector(values) for _, values in arguments])
        listed.names = r.StrSexpVector([self._r_names.get(name, name) for name, _ in arguments])
        outcome = r_side("call_back")(self._handle, listed, count)
        if len(outcome) > 1:
            raise CallbackError(f"The R function {self.path} cannot be called back: {outcome[1][0]}.")
        return np.array(outcome[0].memoryview())

    def _recall(self, key: list[float]) -> float:
        if not len(self._noted):
            raise CallbackError(
                f"The R function {self.path} needs R: the recording holds none of its answers."
            )
        start = np.searchsorted(self._sums, key[1] * (1 - _SAME_ARGUMENTS), "left")
        near = self._noted[start : np.searchsorted(self._sums, key[1] * (1 + _SAME_ARGUMENTS), "right")]
        distance = (np.abs(near[:, :3] - key) / np.maximum(key, 1e-300)).max(axis=1)
        if not (distance <= _SAME_ARGUMENTS).any():
            raise UnseenArgumentsError(
                f"The R function {self.path} is now given other values than at capture, so its recorded "
                "answers do not apply. Translate it to Python, or capture the script again."
            )
        return float(near[np.nanargmin(distance), 3])

    def keep_answers(self) -> None:
        """Add the answers that R gave to the call's notes."""
        if self._fresh:
            self._store[self.path] = np.unique(np.vstack([self._noted, self._fresh]), axis=0)


def same_answers(ours: float | np.ndarray, theirs: float | np.ndarray) -> np.ndarray:
    """Whether a translation repeats R, apart from rounding."""
    return np.isclose(ours, theirs, rtol=_SAME_ANSWER, atol=1e-14, equal_nan=True)


def _as_vectors(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[tuple[str, np.ndarray]]:
    named = [("", value) for value in args] + sorted(kwargs.items())
    return [(name, np.asarray(value, dtype=np.float64).ravel()) for name, value in named]


def _key(arguments: list[np.ndarray]) -> list[float]:
    values = np.nan_to_num(np.concatenate([np.empty(0), *arguments]), posinf=0, neginf=0)
    size, position = np.abs(values), np.arange(len(values))
    return [len(values), float((1 + position % 7) @ size), float((1 + position % 11) @ (size + values / 2))]


def recorded_function(recording: str | os.PathLike[str], call: int, argument: str) -> Callable[..., float]:
    """Stand in for an R function of a captured script, until it is translated. Needs no R.

    It gives the answers that the function gave in R, and raises `InputError` for any other arguments.

    Parameters
    ----------
    recording
        The file that ``pysae-validate script`` wrote.
    call
        The number of the call in the report.
    argument
        The path of the function among the arguments, such as ``custom_indicator$poverty_severity``.

    Examples
    --------
    ``equivalent.py`` writes the call for you::

        indicator = recorded_function("recording.zip", 2, "indicator")
    """
    for captured in _storage.load(recording).calls:
        function = dict(leaves(named_list(dict(captured.arguments)))).get(argument, NULL)
        if captured.number == call and function.kind == "function":
            return RFunction(captured, argument, function)
    raise InputError(f"Call {call} of '{os.fspath(recording)}' has no function {argument!r}.")
