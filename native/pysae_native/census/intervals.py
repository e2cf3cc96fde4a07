"""The scales on which the intervals of a map are symmetric.

An interval is symmetric on a scale on which the indicator's errors are nearly alike in poor and
in rich areas: the model's own transformation for the mean and the quantiles, the arcsine of the
root for shares, and the root for the other measures that cannot be negative. It therefore stays
in the indicator's range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pysae_native.census.runner import TILE_VALUES
from pysae_native.indicators.definitions import QUANTILES, Indicator
from pysae_native.replicates.loop import Batch
from pysae_native.replicates.tally import Tally

_INCOMES = ("mean", *QUANTILES)


class IncomeScale(Protocol):
    """A model's transformation of incomes, which takes them into the open range `bounds`."""

    @property
    def bounds(self) -> tuple[float, float]: ...

    def forward(self, y: Any) -> np.ndarray: ...

    def inverse(self, t: Any) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Scales:
    """The working scale of each indicator; arrays end in an axis over the indicators."""

    indicators: Sequence[Indicator]
    transformation: IncomeScale
    lowest: float  # 0 if the survey has no negative value, else -inf
    ceiling: float

    def limits(self, indicator: Indicator) -> tuple[float, float]:
        """The indicator's range."""
        if indicator.among(_INCOMES):
            return float(self.transformation.inverse(-np.inf)), float(self.transformation.inverse(np.inf))
        return indicator.bounds(self.lowest)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.stack([self.forward_one(j, values[..., j]) for j in range(len(self.indicators))], axis=-1)

    def forward_one(self, j: int, values: np.ndarray) -> np.ndarray:
        """Values of indicator j on its working scale."""
        low, high = self.indicators[j].bounds(self.lowest)
        if self.indicators[j].among(_INCOMES):
            return self.transformation.forward(values)
        if low != 0:
            return values
        root = np.sqrt(np.clip(values, 0, high))
        return np.arcsin(root) if high == 1 else root

    def backward(self, values: np.ndarray) -> np.ndarray:
        out = values.copy()
        for j, indicator in enumerate(self.indicators):
            low, high = indicator.bounds(self.lowest)
            if indicator.among(_INCOMES):
                limit = self.ceiling if self.transformation.bounds[1] < np.inf else np.inf
                out[..., j] = np.minimum(self.transformation.inverse(values[..., j]), limit)
            elif low == 0:
                root = np.sin(np.clip(values[..., j], 0, np.pi / 2)) if high == 1 else values[..., j]
                out[..., j] = np.maximum(root, 0) ** 2
        return out

    def tally(self, batch: Batch, mapper: Callable[..., Any] = map) -> Tally:
        """The tally of a batch's errors, (2, n_groups, n_indicators): on their own and on the working scale.

        `mapper` may work on several runs of groups at once.
        """

        def add(groups: slice) -> np.ndarray:
            own, other = (np.moveaxis(side[:, groups], 2, 0).copy() for side in (batch.estimate, batch.truth))
            sums = np.empty((3, 2, own.shape[2], len(own)))
            for j in range(len(own)):
                with np.errstate(invalid="ignore", over="ignore"):
                    working = self.forward_one(j, own[j]) - self.forward_one(j, other[j])
                    for scale, part in enumerate(map(Tally.of, (own[j] - other[j], working))):
                        sums[:, scale, :, j] = part.count, part.total, part.squares
            return sums

        step = max(TILE_VALUES // (2 * len(batch)), 1)
        runs = [slice(first, first + step) for first in range(0, batch.truth.shape[1], step)]
        return Tally(*np.concatenate(list((mapper if len(runs) > 1 else map)(add, runs)), axis=2))
