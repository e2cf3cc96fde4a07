"""Random numbers that are functions of what they are for.

Every household, cluster and domain has a 64-bit key, and so has every simulated population (its
stream). A draw is a hash of the two. It therefore does not depend on which thread or machine asks
for it, nor on what was drawn before. The hash is the output function of SplitMix64 (Steele, Lea
and Flood, 2014), and normals come from the ziggurat of Marsaglia and Tsang (2000), which is exact.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import numpy as np

from pysae_native.indicators.compiling import kernel, scalar

SIGNS = np.array([-1.0, 1.0])

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LAYERS = 1024
# The one starting point from which 1024 layers of equal area end exactly at the mode.
_TAIL_START = 4.038849846109505


class Purpose(IntEnum):
    """What a stream is drawn for."""

    PREDICTION = 1
    TRUTH = 2
    SURVEY = 3
    COEFFICIENTS = 4


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """Width of each layer, from the bottom up, and the density exp(-x²/2) there."""
    area = _TAIL_START * math.exp(-(_TAIL_START**2) / 2)
    area += math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    widths = [area / math.exp(-(_TAIL_START**2) / 2), _TAIL_START]
    while len(widths) < _LAYERS:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    widths.append(0.0)
    return np.array(widths), np.array([math.exp(-(width**2) / 2) for width in widths])


_WIDTH, _HEIGHT = _ziggurat()


def mix(bits: Any) -> Any:
    """Scramble 64-bit words; distinct words stay distinct."""
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


_mix = scalar(mix)


def combine(*parts: Any) -> np.ndarray:
    """One key from several whole numbers or keys, which broadcast against each other."""
    key = np.zeros(1, dtype=np.uint64)
    for part in parts:
        key = mix((key ^ np.asarray(part).astype(np.uint64)) + _STEP)
    return key


def root_key(seed: int) -> np.ndarray:
    """The key from which all streams of a run derive."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)


def row_keys(cell_key: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The keys of households, from those of their cells and their positions there."""
    return mix(cell_key + position.astype(np.uint64))


def normals(streams: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Independent standard normals, (n_streams, n_keys)."""
    out = np.empty((streams.size, keys.size))
    _fill_normals(streams, keys, out)
    return out


def choices(streams: np.ndarray, keys: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Independent draws from a pool of values, (n_streams, n_keys)."""
    return pool[mix(streams[:, None] ^ keys) % np.uint64(pool.size)]


@scalar
def _uniform(bits: np.uint64) -> float:
    return (np.int64(bits >> np.uint64(11)) + 0.5) * 2.0**-53


@kernel
def _fill_normals(streams: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    for s in range(streams.size):
        stream, row = streams[s], out[s]
        for i in range(keys.size):
            bits = _mix(stream ^ keys[i])
            while True:
                layer = bits & np.uint64(_LAYERS - 1)
                x = (np.int64(bits) >> 11) * 2.0**-52 * _WIDTH[layer]
                above = layer + np.uint64(1)
                if abs(x) < _WIDTH[above]:
                    break
                bits = _mix(bits + _STEP)
                if layer == 0:
                    while True:
                        excess = -math.log(_uniform(bits)) / _TAIL_START
                        bits = _mix(bits + _STEP)
                        if -2.0 * math.log(_uniform(bits)) > excess * excess:
                            break
                        bits = _mix(bits + _STEP)
                    x = math.copysign(_TAIL_START + excess, x)
                    break
                if _HEIGHT[layer] + _uniform(bits) * (_HEIGHT[above] - _HEIGHT[layer]) < math.exp(
                    -0.5 * x * x
                ):
                    break
                bits = _mix(bits + _STEP)
            row[i] = x


@kernel
def hash_column(words: np.ndarray, out: np.ndarray) -> None:
    """Fold each row's word into its key."""
    for i in range(out.size):
        # The words are floats, and -0.0 must hash as 0.0 does.
        word = words[i] if words[i] << np.uint64(1) else np.uint64(0)
        out[i] = _mix((out[i] ^ word) + _STEP)
