"""What a command sets for its whole process."""

from __future__ import annotations

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def forgiving_console() -> Iterator[None]:
    """Escape what the log's encoding lacks, and keep a full or closed error log out of the exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        try:
            if sys.stderr is not None:
                sys.stderr.flush()
        except OSError:  # Python would try again on its way out, and then exit with code 120.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Imports make many lasting objects, and searching them for garbage takes a tenth of a short command."""
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.freeze()
