"""R's default random stream (Mersenne-Twister, Inversion, Rejection), vectorised."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pysae_native.errors import InputError

_STATE_WORDS = 624
_KIND_CODE = 10403  # the first entry of `.Random.seed` for the three default kinds
_SMALLEST_UNIFORM = 0.5 * 2.328306437080797e-10
_BLOCK = 1 << 15  # normals per pass, so that the temporaries stay in cache
# Compiled code is several times faster, but only after this many normals is it worth loading. The two
# ways differ in the last digit, so the count starts anew with each seed.
_COMPILED_AFTER = 1 << 21
_COMPILED_SIZE = 1 << 11


def scrambled(seed: int, skipped: int) -> Iterator[int]:
    """The congruential sequence from which `set.seed` fills a generator's state, after its first words."""
    word = int(seed) % 2**32
    for step in itertools.count():
        word = (69069 * word + 1) % 2**32
        if step >= skipped:
            yield word


class RDraws(ABC):
    """How R makes normal draws and indices from the uniform numbers of any generator."""

    @abstractmethod
    def uniform(self, size: int) -> np.ndarray:
        """`runif(size)`."""

    def standard_normal(self, size: int | tuple[int, ...]) -> np.ndarray:
        """`rnorm(n)`, filled row by row: two uniforms make one 59-bit probability to invert."""
        draws = np.empty(size)
        flat = draws.reshape(-1)
        for start in range(0, flat.size, _BLOCK):
            block = flat[start : start + _BLOCK]
            pairs = self.uniform(2 * block.size)
            scipy.special.ndtri((np.floor(pairs[::2] * 2.0**27) + pairs[1::2]) * 2.0**-27, out=block)
        return draws

    def normal(self, sd: ArrayLike, size: int | tuple[int, ...] | None = None) -> np.ndarray:
        """`rnorm(n, 0, sd)`. An entry whose sd is 0 is 0, or NaN if it is not finite; neither draws."""
        spread = np.asarray(sd, dtype=float)
        shape = spread.shape if size is None else size
        usable = np.isfinite(spread) & (spread > 0)
        if usable.all():
            return spread * self.standard_normal(shape)
        spread, usable = np.broadcast_to(spread, shape), np.broadcast_to(usable, shape)
        draws = np.where(spread == 0, 0.0, np.nan)
        draws[usable] = spread[usable] * self.standard_normal(int(usable.sum()))
        return draws

    def indices(self, n: int, size: int) -> np.ndarray:
        """`sample.int(n, size, replace = TRUE) - 1`: random bits, rejected while they reach n."""
        if n < 1:
            raise InputError("Cannot draw from an empty set.")
        bits = (int(n) - 1).bit_length()
        digits = bits // 16 + 1
        drawn, filled = np.empty(size, dtype=np.int64), 0
        # Each pass makes only as many tries as values are still wanted, so none is wasted.
        while filled < size:
            words = (self.uniform((size - filled) * digits) * 65536).astype(np.int64)
            tries = words[::digits]
            for digit in range(1, digits):
                tries = (tries << 16) | words[digit::digits]
            tries = tries & ((1 << bits) - 1)
            kept = tries[tries < n]
            drawn[filled : filled + kept.size] = kept
            filled += kept.size
        return drawn

    def next_seed(self) -> int:
        """The seed that `RNGkind` draws from this generator for the one that it changes to."""
        return int(self.uniform(1)[0] * (2**32 - 1))

    def sample(self, values: ArrayLike, size: int) -> np.ndarray:
        """`sample(values, size, replace = TRUE)`, the one form that `sae` and `emdi` use."""
        pool = np.asarray(values)
        return pool[self.indices(len(pool), size)]


class RStream(RDraws):
    """The numbers that R draws after `set.seed(seed)`; with no seed, from fresh entropy.

    >>> RStream(123).uniform(2).round(7).tolist()
    [0.2875775, 0.7883051]
    """

    def __init__(self, seed: int | None = None) -> None:
        self._generator = np.random.MT19937()
        # Copying the state in and out of NumPy costs as much as 10,000 draws. So the compiled code keeps
        # its words and position here, until NumPy's generator is next needed.
        self._lent: dict[str, Any] | None = None
        self._normals_drawn = 0
        if seed is not None:
            self.seed(seed)

    @property
    def bits(self) -> np.random.MT19937:
        if self._lent is not None:
            self._generator.state = {"bit_generator": "MT19937", "state": self._lent}  # type: ignore[typeddict-item]
            self._lent = None
        return self._generator

    def seed(self, seed: int) -> None:
        """Do as `set.seed`: fill the state from a congruential sequence, after 51 warm-up steps."""
        self._set(np.fromiter(scrambled(seed, 51), np.uint32, _STATE_WORDS), _STATE_WORDS)

    @property
    def state(self) -> list[int]:
        """R's `.Random.seed`: the kind code, the position, then 624 signed words."""
        state = self.bits.state["state"]
        return [_KIND_CODE, int(state["pos"]), *state["key"].view(np.int32).tolist()]

    @state.setter
    def state(self, random_seed: Sequence[int]) -> None:
        if len(random_seed) != _STATE_WORDS + 2 or random_seed[0] != _KIND_CODE:
            raise InputError(
                "This random state is not from R's default generator. Only "
                'RNGkind("Mersenne-Twister", "Inversion", "Rejection") can be reproduced.'
            )
        if not 0 <= random_seed[1] <= _STATE_WORDS:
            raise InputError(f"This random state is damaged: its position is {random_seed[1]}.")
        self._set(np.array(random_seed[2:], dtype=np.int64).astype(np.uint32), int(random_seed[1]))

    def _set(self, key: np.ndarray, position: int) -> None:
        self._normals_drawn = 0
        self.bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": position}}

    def uniform(self, size: int) -> np.ndarray:
        """`runif(size)`: one 32-bit output each."""
        return np.maximum(self.bits.random_raw(size) * 2.0**-32, _SMALLEST_UNIFORM)

    def standard_normal(self, size: int | tuple[int, ...]) -> np.ndarray:
        count = math.prod(size) if isinstance(size, tuple) else size
        self._normals_drawn += count
        if self._normals_drawn <= _COMPILED_AFTER or (count < _COMPILED_SIZE and self._lent is None):
            return super().standard_normal(size)
        from pysae_native.r_normals import fill_normals

        draws, state = np.empty(size), self._lent or dict(self.bits.state["state"])
        state["pos"] = fill_normals(state["key"], state["pos"], _SMALLEST_UNIFORM, draws.reshape(-1))
        self._lent = state
        return draws
