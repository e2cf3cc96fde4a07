"""Tidying up when a scheduler or a closed terminal ends the process."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let SIGTERM and SIGHUP leave the block as an exception does, and only then end the process.

    By default they end it on the spot, which leaves temporary files behind. A signal that the program
    handles or ignores itself is left alone. Python lets only the main thread set a handler.
    """
    in_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _ENDING if in_main and signal.getsignal(number) is signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # A second signal must not cut the tidying short.
            raise SystemExit(128 + number)

    try:
        for number in ours:
            signal.signal(number, unwind)
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
