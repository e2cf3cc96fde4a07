"""The generator that R uses for parallel work: MRG32k3a of L'Ecuyer (1999), with the streams of L'Ecuyer,
Simard, Chen and Kelton (2002)."""

from __future__ import annotations

import numpy as np

from pysae_native.indicators.compiling import strict_kernel
from pysae_native.r_random import RDraws, scrambled

_FIRST_MODULUS, _SECOND_MODULUS = 4294967087, 4294944443
# Each of the two components moves its three words on by this matrix.
_STEPS = (
    ([[0, 1, 0], [0, 0, 1], [-810728, 1403580, 0]], _FIRST_MODULUS),
    ([[0, 1, 0], [0, 0, 1], [-1370589, 0, 527612]], _SECOND_MODULUS),
)


class LecuyerStream(RDraws):
    """R's draws under `RNGkind("L'Ecuyer-CMRG")`, from six words of state.

    >>> LecuyerStream.seeded(123).uniform(2).round(7).tolist()
    [0.1663742, 0.3898457]
    """

    def __init__(self, words: list[int]) -> None:
        self.words = np.array(words, dtype=np.int64)

    @classmethod
    def seeded(cls, seed: int) -> LecuyerStream:
        """As `set.seed`, which passes over words that are too large for the second component."""
        usable = (word for word in scrambled(seed, 50) if word < _SECOND_MODULUS)
        return cls([next(usable) for _ in range(6)])

    def following(self) -> LecuyerStream:
        """The stream 2^127 steps on, as `parallel::nextRNGStream`."""
        words = []
        for part, (step, modulus) in zip(self.words.reshape(2, 3).tolist(), _STEPS, strict=True):
            jump = np.array(step, dtype=object)
            for _ in range(127):
                jump = jump @ jump % modulus
            words += list(jump @ np.array(part, dtype=object) % modulus)
        return LecuyerStream(words)

    def uniform(self, size: int) -> np.ndarray:
        draws = np.empty(size)
        _fill_uniforms(self.words, draws)
        return draws


@strict_kernel
def _fill_uniforms(words: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d, e, f = words[0], words[1], words[2], words[3], words[4], words[5]
    for i in range(out.size):
        a, b, c = b, c, (1403580 * b - 810728 * a) % _FIRST_MODULUS
        d, e, f = e, f, (527612 * f - 1370589 * d) % _SECOND_MODULUS
        out[i] = (c - f if c > f else c - f + _FIRST_MODULUS) * (1 / (_FIRST_MODULUS + 1))
    words[0], words[1], words[2], words[3], words[4], words[5] = a, b, c, d, e, f
