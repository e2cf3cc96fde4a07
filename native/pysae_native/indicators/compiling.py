"""How loops are compiled: on first use, without the GIL, and kept on disk for later runs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit

from pysae_native.indicators.kernel_cache import KernelCache


def _compiler(*flags: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def compile_lazily(function: Callable[..., Any]) -> Callable[..., Any]:
        options = {"nogil": True, "error_model": "numpy", "fastmath": set(flags), "no_cfunc_wrapper": True}
        compiled = njit(**options)(function)
        with suppress(RuntimeError, OSError):  # No folder is writable, so each process compiles for itself.
            compiled._cache = KernelCache(function)
        return compiled

    return compile_lazily


#: Rounds every operation as written.
strict_kernel = _compiler()
#: May fuse a product and a sum.
kernel = _compiler("contract")
#: May also reorder additions, so that sums run in vector registers.
summing_kernel = _compiler("contract", "reassoc")
#: A scalar function for use inside kernels only, where it is inlined.
scalar = njit(
    error_model="numpy",
    fastmath={"contract"},
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)
