"""Running one function on every block, on threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

#: Values in one array of a tile. A few such arrays fit in a processor's cache.
TILE_VALUES = 1 << 16

_worker = threading.local()


class Runner(Protocol):
    """Something that holds the blocks of a census."""

    def __call__(self, function: Callable[[Any, Any], T], job: Any) -> Iterable[T]:
        """function(block, job) for each block, in block order."""


class Threads:
    """A pool whose results come in order, with few waiting at a time. Leaving it stops its work."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(count, "pysae", setattr, (_worker, "stop", self._stop))

    def __enter__(self) -> Threads:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._pool.submit(function, *arguments)

    def map(self, function: Callable[[Any], T], items: Iterable[Any], ahead: int = 3) -> Iterator[T]:
        """function(item) for each item, with at most `ahead` items a thread under way."""
        return in_order((self.submit(function, item) for item in items), ahead * self.count)


def in_order(futures: Iterable[Any], window: int) -> Iterator[Any]:
    """The results of futures that are submitted as they are iterated, at most `window` at a time."""
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) > window:
            yield result_of(waiting.popleft())
    while waiting:
        yield result_of(waiting.popleft())


def result_of(future: Any) -> Any:
    """A future's result. Short waits let Ctrl-C through, which one long wait on a lock may not."""
    while isinstance(future, Future) and not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.05)
    return future.result()


def tiles(count: int, n_rows: int) -> Iterator[slice]:
    """Slices of `count` models or populations that are handled together. Ends early if the pool was left."""
    step = max(TILE_VALUES // max(n_rows, 1), 1)
    for first in range(0, count, step):
        if hasattr(_worker, "stop") and _worker.stop.is_set():
            raise CancelledError
        yield slice(first, min(first + step, count))
