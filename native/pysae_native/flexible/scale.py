"""The scale on which the flexible model is additive, and the way back to incomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_POWERS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
#: Candidates for the knee, as multiples of the median size of the response.
_KNEES = (0.001, 0.1, 0.3, 0.6, 1.2)
#: The part of the criterion that asks for normal residuals. The rest asks only that they be additive.
_NORMAL_SHARE = 0.3
#: A value is a heap if this share of the sample has it, and at least this many units.
_HEAP_SHARE, _HEAP_UNITS = 0.005, 8
_TABLE_CELLS = 1 << 14
#: No simulated income exceeds this multiple of the survey's largest.
CEILING_MULTIPLE = 100


@dataclass(frozen=True)
class SinhArcsinh:
    """t = sinh(power · arsinh(y / knee)) / power, after Jones and Pewsey (2009).

    It is linear between -knee and knee, so it takes any real y. Beyond the knee it is Box and Cox's
    transformation with this power: the logarithm at 0, and a straight line at 1.
    """

    power: float
    knee: float
    bounds = (-np.inf, np.inf)

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        angle = np.arcsinh(np.asarray(y, dtype=float) / self.knee)
        return np.sinh(self.power * angle) / self.power if self.power else angle

    def inverse(self, t: np.ndarray | float) -> np.ndarray:
        t = np.asarray(t, dtype=float)
        return self.knee * np.sinh(np.arcsinh(self.power * t) / self.power if self.power else t)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.cosh(self.power * np.arcsinh(y / self.knee)) / np.hypot(y, self.knee))


@dataclass(frozen=True, eq=False)
class HeapedScale:
    """A transformation under which each heap, a value that many units report, stands for an interval.

    The map from the model's t to T(y) is linear between the points (latent, T(values)), and has slope 1
    beyond them. A heap is two points with the same value. Without heaps, t is T(y).
    """

    transformation: SinhArcsinh
    latent: np.ndarray  # increasing
    values: np.ndarray  # not decreasing; the first and last are the survey's extremes

    @classmethod
    def of(cls, y: np.ndarray, transformation: SinhArcsinh) -> HeapedScale:
        """Spread the heaps, so that the share of t in a heap's interval is that of y on the heap."""
        values, counts = np.unique(y, return_counts=True)
        heap = counts >= max(_HEAP_SHARE * y.size, _HEAP_UNITS)
        if not heap.any():
            return cls(transformation, transformation.forward(values[[0, -1]]), values[[0, -1]])
        above = np.cumsum(counts)
        below, middle = above - counts, above - counts / 2
        # Values beside a heap make room for it. The others, and the heap's own middle, stay where they are.
        fixed = np.ones(values.size, dtype=bool)
        for index in np.flatnonzero(heap):
            fixed &= np.abs(middle - middle[index]) > counts[index]
        fixed |= heap
        fixed[[0, -1]] = True
        ranks, points = middle[fixed], transformation.forward(values[fixed])
        ends = 2 * ranks[[0, -1]] - ranks[[1, -2]], 2 * points[[0, -1]] - points[[1, -2]]
        ranks, points = (np.r_[end[0], part, end[1]] for end, part in zip(ends, (ranks, points), strict=True))
        positions = np.column_stack([np.where(heap, below, middle), above])
        kept = np.column_stack([np.ones_like(heap), heap])
        return cls(transformation, np.interp(positions[kept], ranks, points), np.repeat(values, 1 + heap))

    @property
    def heaps(self) -> np.ndarray:
        return self.values[1:][np.diff(self.values) == 0]

    def forward(self, y: np.ndarray, share: np.ndarray | float = 0.5) -> np.ndarray:
        """The t of the survey's values. A unit on a heap lies this `share` of the way along its interval."""
        if not self.heaps.size:
            return self.transformation.forward(y)
        first, last = np.searchsorted(self.values, y), np.searchsorted(self.values, y, "right") - 1
        return self.latent[first] + share * (self.latent[last] - self.latent[first])

    def inverse(self, t: np.ndarray) -> np.ndarray:
        points, inside = self.transformation.forward(self.values), np.clip(t, *self.latent[[0, -1]])
        y = self.transformation.inverse(np.interp(inside, self.latent, points) + (t - inside))
        # A heap keeps its exact value, since a poverty line may lie on it. One at an end takes the tail too.
        cell = np.clip(np.searchsorted(self.latent, t), 1, self.latent.size - 1)
        return np.where(self.values[cell] == self.values[cell - 1], self.values[cell], y)

    @cached_property
    def table(self) -> tuple[float, float, np.ndarray]:
        """The lowest and highest t that a census may take, and the incomes at even steps between them."""
        lowest, highest = self.values[[0, -1]]
        floor = lowest / 2 if lowest > 0 else 10 * lowest
        ceiling = highest * CEILING_MULTIPLE if highest > 0 else highest / 2
        room = np.abs(
            self.transformation.forward(np.array([floor, ceiling]))
            - self.transformation.forward(self.values[[0, -1]])
        )
        room = np.minimum(room, 10 * np.ptp(self.latent))
        low, high = float(self.latent[0] - room[0]), float(self.latent[-1] + room[1])
        return low, high, self.inverse(np.linspace(low, high, _TABLE_CELLS + 1))


def choose_scale(
    y: np.ndarray, residuals_of: Callable[[np.ndarray], np.ndarray], share: np.ndarray
) -> HeapedScale:
    """The scale under which a regression's residuals are likeliest, whatever their distribution.

    The criterion is the residuals' entropy less the mean logarithm of the Jacobian. `share` places each
    unit within its heap, if it lies on one.
    """
    size = float(np.median(np.abs(y)))
    plain = HeapedScale.of(y, SinhArcsinh(0.5, size))
    spread = plain.transformation.inverse(plain.forward(y, share))
    if y.min() > 0:
        spread = np.maximum(spread, y.min() / 2)

    def criterion(transformation: SinhArcsinh) -> float:
        residuals = residuals_of(transformation.forward(spread))
        if residuals.std() == 0:
            return -np.inf
        entropy = _NORMAL_SHARE * np.log(residuals.std()) + (1 - _NORMAL_SHARE) * _entropy(residuals)
        return float(entropy - transformation.log_slope(spread).mean())

    candidates = [SinhArcsinh(power, knee * size) for power in _POWERS[:-1] for knee in _KNEES]
    return HeapedScale.of(y, min([*candidates, SinhArcsinh(1.0, size)], key=criterion))


def _entropy(values: np.ndarray) -> float:
    """Vasicek's (1976) estimate from spacings, up to a constant that depends on the sample's size alone."""
    reach = max(round(values.size**0.5 / 2), 1)
    ordered = np.pad(np.sort(values), reach, mode="edge")
    return float(np.log(ordered[2 * reach :] - ordered[: -2 * reach] + 1e-6 * values.std()).mean())
