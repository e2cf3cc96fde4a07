"""numba's cache of compiled loops, made safe across upgrades and on a full or read-only disk."""

from __future__ import annotations

import functools
import hashlib
import os
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """numba keeps a kernel while the kernel's own file is unchanged, though it holds code from other files.

    Here the key also covers every function and constant that the kernel uses, and the compiler's options.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.function = function

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        parts = {_file_digest(str(Path(__file__).with_name("compiling.py"))), *_used_by(self.function, set())}
        digest = hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()
        return (*super()._index_key(signature, codegen), digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything. The kernel is then compiled again.
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # The index is written first, and may now point at the code of an earlier release.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)


def _used_by(function: Any, seen: set[int]) -> Iterator[str]:
    """Digests of a function's file and of the constants that it reads; then the same for what it calls."""
    if id(function) in seen:
        return
    seen.add(id(function))
    yield _file_digest(function.__code__.co_filename)
    names = set(_names(function.__code__))
    scopes = [function.__globals__]
    # The names after a dot are listed with the others, so `module.name` is found by looking in the module.
    for name in names:
        module = function.__globals__.get(name)
        if isinstance(module, types.ModuleType) and module.__name__.startswith("pysae_"):
            scopes.append(vars(module))
    for name, value in ((name, scope[name]) for scope in scopes for name in names & scope.keys()):
        # numba's wrappers of compiled functions and of intrinsics both have `__wrapped__`.
        plain = getattr(value, "__wrapped__", value)
        if isinstance(plain, types.FunctionType):
            yield from _used_by(plain, seen)
        elif isinstance(value, np.ndarray):
            yield f"{name} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, int | float | str | tuple | np.generic):
            yield f"{name} {value!r}"


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return path
