"""Running sums of errors, and the intervals that follow from them.

An interval is symmetric on a scale on which the indicator's errors are nearly alike in poor and
in rich areas: the model's own transformation for the mean and the quantiles, the arcsine of the
root for shares, and the root for the other measures that cannot be negative. It therefore stays
in the indicator's range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from pysae_native.census.runner import TILE_VALUES
from pysae_native.indicators.definitions import QUANTILES, Indicator
from pysae_native.unit.transformations import Transformation

_INCOMES = ("mean", *QUANTILES)


@dataclass(frozen=True, eq=False)
class Scales:
    """The working scale of each indicator; arrays end in an axis over the indicators."""

    indicators: Sequence[Indicator]
    transformation: Transformation
    lowest: float  # 0 if the survey has no negative value, else -inf
    ceiling: float

    def limits(self, indicator: Indicator) -> tuple[float, float]:
        """The indicator's range."""
        if indicator.among(_INCOMES):
            return float(self.transformation.inverse(-np.inf)), np.inf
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


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts, sums and sums of squares of differences, (2, n_groups, n_indicators) each.

    The first of the two tables is on the indicators' own scale, the second on the working scale.
    """

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, n_groups: int, n_indicators: int) -> Tally:
        return cls(*np.zeros((3, 2, n_groups, n_indicators)))

    def plus(
        self, values: np.ndarray, reference: np.ndarray, scales: Scales, mapper: Callable[..., Any] = map
    ) -> Tally:
        """This tally with values - reference added, both (n, n_groups, n_indicators); NaN is left out.

        `mapper` may work on several runs of groups at once.
        """

        def add(groups: slice) -> np.ndarray:
            own, other = (np.moveaxis(table[:, groups], 2, 0).copy() for table in (values, reference))
            sums = np.empty((3, 2, own.shape[2], len(own)))
            for j in range(len(own)):
                with np.errstate(invalid="ignore", over="ignore"):
                    working = scales.forward_one(j, own[j]) - scales.forward_one(j, other[j])
                    for scale, differences in enumerate((own[j] - other[j], working)):
                        known = np.isfinite(differences)
                        if not known.all():
                            differences[~known] = 0
                        squares = np.einsum("ij,ij->j", differences, differences)
                        sums[:, scale, :, j] = known.sum(0), differences.sum(0), squares
            return sums

        step = max(TILE_VALUES // (2 * max(len(values), 1)), 1)
        runs = [slice(first, first + step) for first in range(0, values.shape[1], step)]
        added = np.concatenate(list((mapper if len(runs) > 1 else map)(add, runs)), axis=2)
        return Tally(self.count + added[0], self.total + added[1], self.squares + added[2])

    @property
    def mean(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.total / self.count

    @property
    def mean_square(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.squares / self.count

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.maximum(self.squares - self.total * self.mean, 0) / (self.count - 1)


def interval(
    estimate: np.ndarray, mse: np.ndarray, count: np.ndarray, scales: Scales, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Limits around the estimates, from mean squared errors on both scales and their numbers of replicates.

    Student's t allows for the noise of a short bootstrap. An estimate that is off the working scale,
    as a Gini coefficient above 1 can be when incomes are negative, gets a symmetric interval.
    """
    distinct, index = np.unique(count, return_inverse=True)
    reach = stdtrit(distinct, (1 + confidence) / 2)[index].reshape(count.shape) * np.sqrt(mse)
    with np.errstate(invalid="ignore"):
        centre = scales.forward(estimate)
        usable = np.isfinite(centre + reach[1]) & np.isclose(
            scales.backward(centre), estimate, rtol=1e-6, atol=1e-300
        )
        lower = np.where(usable, scales.backward(centre - reach[1]), estimate - reach[0])
        upper = np.where(usable, scales.backward(centre + reach[1]), estimate + reach[0])
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
