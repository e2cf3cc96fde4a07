"""Finding values that were probably not meant: missing-value codes, and values far beyond all the others.

Each function takes the finite values of one column, sorted, and returns the distinct values that it doubts.
Incomes and populations have long tails, so no rule counts standard deviations of the raw values: each looks
for a gap between a few values and the rest.
"""

from __future__ import annotations

import numpy as np

_NONE = np.empty(0)
#: Fewer values than this show no "rest" to compare with.
_FEWEST = 6

_NINES = [10**digits - 1 for digits in range(2, 13)]
_HIGH_CODES = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),  # 99, 98, 97, 999, 998, ...
    *(nines // 9 * digit for nines in _NINES[1:] for digit in (6, 7, 8)),  # 666, 777, 888, ...
    *(nines + cents for nines in _NINES for cents in (0.9, 0.99)),
    *(77, 88, 2**15 - 1, 2**31 - 1),
]
# The US Census Bureau uses -222222222 and the like, and R stores a missing integer as -2^31.
_LOW_CODES = [*(-code for code in _HIGH_CODES), *(-111111111 * digit for digit in (2, 3, 5)), -66, -(2**31)]
_CODES = frozenset(float(code) for code in [*_HIGH_CODES, *_LOW_CODES])
_DIGITS = frozenset(float(digit) for digit in [*range(-9, 0), 7, 8, 9])
#: Every value that may be a code.
CANDIDATES = sorted(_CODES | _DIGITS)


def may_be_code(value: float) -> bool:
    """Whether a column that has this smallest or largest value needs a closer look."""
    return value in _CODES or value in _DIGITS


def miniature(low: np.ndarray, mean: np.ndarray, high: np.ndarray, count: np.ndarray) -> np.ndarray:
    """About a thousand sorted values that stand for a long column, from a summary of each group of its rows.

    Each group keeps its smallest and largest value, and its share of the column at its mean.
    """
    copies = np.ceil(min(1000 / count.sum(), 1) * count).astype(int)
    varied = low < high
    return np.sort(np.concatenate([low[varied], np.repeat(mean.clip(low, high), copies), high[varied]]))


def codes_at_the_ends(ordered: np.ndarray) -> np.ndarray:
    """Conventional codes, such as -9 or 9999, that lie apart from the other values."""
    low, high = 0, ordered.size
    while low < high and ordered[low] < 0 and may_be_code(ordered[low]):
        low = int(np.searchsorted(ordered, ordered[low], side="right"))
    while low < high and ordered[high - 1] > 0 and may_be_code(ordered[high - 1]):
        high = int(np.searchsorted(ordered, ordered[high - 1]))
    rest = ordered[low:high]
    if rest.size < _FEWEST or rest.size == ordered.size:
        return _NONE
    below, above = np.unique(ordered[:low]), np.unique(ordered[high:])
    spread = rest[-1] - rest[0]
    found = []
    for code in (*below, *above):
        gap, digits = max(rest[0] - code, code - rest[-1]), len(str(int(abs(code))))
        if digits >= 5:
            apart = code in _NINES or gap > spread / 20
        elif code <= -10 and rest[0] >= 0:
            apart = True
        elif digits >= 2:
            apart = gap > spread / (4 if digits > 2 else 1)
        elif code > 0:
            apart = rest[0] >= 0 and rest[-1] <= 2 and spread > 0
        else:
            # A centred variable has -1, -2, ... in an unbroken run, and is not far from 0 on average.
            broken = code <= -7 and not ((below > -7) & (below < -3)).any()
            shares = rest[-1] <= 1 and low < ordered.size / 10
            distant = below.size <= 2 and rest[rest.size // 2] > -10 * below[0]
            apart = rest[0] >= 0 and (broken or shares or distant)
        if apart:
            found.append(code)
    return np.array(found)


def codes_within(ordered: np.ndarray) -> np.ndarray:
    """Codes such as 99999 or -999 among the real values, where they are far more frequent than those near."""
    found, smallest, largest = [], float(ordered[0]), float(ordered[-1])
    for code in (*_NINES[2:], *(-nines for nines in _NINES)):
        if not smallest <= code <= largest:
            continue
        count = np.searchsorted(ordered, code, side="right") - np.searchsorted(ordered, code)
        if count < 3 or count == ordered.size:
            continue
        start, end = np.searchsorted(ordered, [code - abs(code) / 5, code + abs(code) / 5])
        near = ordered[start:end]
        counts = np.unique(near[near != code], return_counts=True)[1]
        # Real values repeat too, if they are rounded or shared. A code must repeat far more than they do.
        if count >= 3 * (np.quantile(counts, 0.9) if counts.size else 1):
            found.append(code)
    return np.array(found, dtype=float)


def extremes(ordered: np.ndarray, centre: float | None = None) -> np.ndarray:
    """Values, at most a tenth of all, that are several times as far from the centre as every other.

    The centre is the median by default. The factor is 5 for a short tail, and grows with the root of the
    tail's length: the next value's distance over that of the upper quartile. It is larger below 40 values,
    where wide gaps are common. Values at the centre itself, such as the many zeros of a rent, are set aside.
    """
    median = ordered[ordered.size // 2] if centre is None and ordered.size else centre or 0.0
    ordered = ordered[ordered != median]
    if ordered.size < _FEWEST - 1:
        return _NONE
    most, quarter = max(ordered.size // 10, 1), ordered.size // 4
    # The distances from the centre of the furthest values on each side, from the outside in.
    above, below = ordered[: -most - 2 : -1] - median, median - ordered[: most + 1]
    if max(above[0], below[0]) <= 5 * max(above[-1], below[-1]):  # Not even the least factor can be reached.
        return _NONE
    body = max(ordered[-1 - quarter] - median, median - ordered[quarter])
    found = [_NONE]
    for far, other, values in ((above, below, ordered[::-1]), (below, above, ordered)):
        following = np.maximum(far[1:], other[-1])
        factor = np.clip(2.5 * np.sqrt(following.clip(0) / body), 5, 50) * max(40 / ordered.size, 1) ** 0.5
        gaps = np.flatnonzero((far[:-1] > factor * following) & (following > 0))
        if gaps.size:
            found.append(values[: gaps[-1] + 1])
    return np.unique(np.concatenate(found))


def extreme_logarithms(ordered: np.ndarray) -> np.ndarray:
    """Logarithms far from the median, if they raise the variance by a fifth or more.

    Far is a factor of 2,000 and five robust standard deviations, or a factor of 100 and ten.
    A lognormal model turns that variance into poverty everywhere, so these few values move every estimate.
    """
    if ordered.size < _FEWEST:
        return _NONE
    tenth = max(ordered.size // 10, 1)
    deviation = (ordered[-1 - tenth] - ordered[tenth]) / 2.563
    far = np.abs(ordered - ordered[ordered.size // 2]) > max(
        5 * deviation, np.clip(10 * deviation, *np.log([100, 2000]))
    )
    if deviation == 0 or not far.any() or ordered.var() < 1.2 * ordered[~far].var():
        return _NONE
    return np.unique(ordered[far])
