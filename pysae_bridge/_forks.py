"""Turning the hang of a forked process into an error.

A fork copies polars without its threads, so an operation that hands them work waits for ever. Small
area-level fits hand them none, and do work in a forked process. So a call is watched rather than refused.
"""

from __future__ import annotations

import contextvars
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from pysae_native.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

#: A process that spends this long inside polars, and uses no processor time, will wait for ever.
_IDLE_SECONDS = 1.5

_forked_after_polars = False
_watched = contextvars.ContextVar("watched", default=False)


def _note_fork() -> None:
    global _forked_after_polars
    _forked_after_polars = "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def never_hangs(function: Callable[P, T]) -> Callable[P, T]:
    """In a forked process, run the function on a thread, which is given up if polars hangs."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _forked_after_polars or _watched.get():
            return function(*args, **kwargs)
        return _watch(lambda: function(*args, **kwargs))

    return guarded


def _watch(call: Callable[[], T]) -> T:
    outcome: dict[str, Any] = {}

    def run() -> None:
        _watched.set(True)
        try:
            outcome["result"] = call()
        except BaseException as error:
            outcome["error"] = error

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    thread.start()
    while not outcome:
        used = time.process_time()
        thread.join(_IDLE_SECONDS)
        if not outcome and time.process_time() - used < 0.005 and _inside_polars():
            raise InputError(
                "This process was forked from one that had used polars, whose threads do not survive a fork. "
                "Start the workers afresh, with multiprocessing.get_context('spawn').Pool() or "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
    if "error" in outcome:
        raise outcome["error"]
    return outcome["result"]


def _inside_polars() -> bool:
    frames = sys._current_frames().values()
    return any(frame.f_globals.get("__name__", "").startswith("polars.") for frame in frames)
