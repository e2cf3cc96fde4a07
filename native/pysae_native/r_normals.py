"""R's normal draws in one compiled pass, for the long runs that a census needs.

The generator is that of Matsumoto and Nishimura (1998), and the inverse normal function is algorithm AS 241
of Wichura (1988).
"""

from __future__ import annotations

import math

import numpy as np

from pysae_native.indicators.compiling import kernel, scalar

_WORDS, _SHIFT = 624, 397
_BLOCK = 1024
# Numerators and denominators, highest power first: for the centre, for the tails and for the far tails.
_CENTRE = np.array([
    [2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665],
    [5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0],
])  # fmt: skip
_TAIL = np.array([
    [0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835],
    [1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0],
])  # fmt: skip
_FAR_TAIL = np.array([
    [2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103],
    [2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0],
])  # fmt: skip


@scalar
def _ratio(coefficients: np.ndarray, x: float) -> float:
    above = below = 0.0
    for k in range(8):
        above = above * x + coefficients[0, k]
        below = below * x + coefficients[1, k]
    return above / below


@scalar
def _twisted(word: np.uint32, following: np.uint32, distant: np.uint32) -> np.uint32:
    joined = np.uint32((word & 0x80000000) | (following & 0x7FFFFFFF))
    return np.uint32(distant ^ (joined >> 1) ^ ((joined & 1) * 0x9908B0DF))


@scalar
def _tempered(word: np.uint32) -> np.uint32:
    word = np.uint32(word ^ (word >> 11))
    word = np.uint32(word ^ ((word << 7) & 0x9D2C5680))
    word = np.uint32(word ^ ((word << 15) & 0xEFC60000))
    return np.uint32(word ^ (word >> 18))


@kernel
def fill_normals(key: np.ndarray, position: int, smallest: float, out: np.ndarray) -> int:
    """Fill `out` from the generator's state, and return its new position. `key` is advanced in place.

    `smallest` stands in for a uniform number of 0.
    """
    words, probability = np.empty(2 * _BLOCK, np.uint32), np.empty(_BLOCK)
    tails = np.empty(_BLOCK, np.uint32)
    for start in range(0, out.size, _BLOCK):
        block = out[start : start + _BLOCK]
        filled = 0
        while filled < 2 * block.size:
            if position == _WORDS:
                for i in range(_WORDS - _SHIFT):
                    key[i] = _twisted(key[i], key[i + 1], key[i + _SHIFT])
                for i in range(_SHIFT - 1):
                    j = i + _WORDS - _SHIFT
                    key[j] = _twisted(key[j], key[j + 1], key[i])
                key[_WORDS - 1] = _twisted(key[_WORDS - 1], key[0], key[_SHIFT - 1])
                position = 0
            count = min(_WORDS - position, 2 * block.size - filled)
            source, target = key[position : position + count], words[filled : filled + count]
            for i in range(count):
                target[i] = _tempered(source[i])
            position, filled = position + count, filled + count
        # The central formula runs in vector registers for every draw. The 15% in the tails are then redone.
        for i in range(block.size):
            low = max(words[2 * i + 1] * 2.0**-32, smallest)
            probability[i] = (np.int32(words[2 * i] >> 5) + low) * 2.0**-27
        for i in range(block.size):
            q = probability[i] - 0.5
            block[i] = q * _ratio(_CENTRE, 0.180625 - q * q)
        count = 0
        for i in range(block.size):
            tails[count] = i
            count += abs(probability[i] - 0.5) > 0.425
        for k in range(count):
            p = probability[tails[k]]
            root = math.sqrt(-math.log(min(p, 1.0 - p)))
            size = _ratio(_TAIL, root - 1.6) if root <= 5.0 else _ratio(_FAR_TAIL, root - 5.0)
            block[tails[k]] = math.copysign(size, p - 0.5)
    return position
