"""Ranked indicators of a large group from a histogram that adds up over blocks.

A value y falls in one of BINS equal parts of (-1, 1) by x/(1 + |x|), with x = (y - centre)/spread,
so no value is out of range. Each bin keeps its weight and its total. A bin is 2(1 + |x|)²/BINS
spreads wide, and a quantile is never off by more than that. With p the bins' shares of the weight,
the Gini coefficient is too low by at most sum(p²·width)/(4·mean).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.indicators.compiling import kernel
from pysae_native.indicators.definitions import QUANTILES

BINS = 4096


@dataclass(frozen=True)
class Binning:
    centre: float
    spread: float

    @classmethod
    def around(cls, values: np.ndarray) -> Binning:
        """Bins that are finest where these values lie."""
        low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
        return cls(float(centre), float(high - low or values.std() or 1.0))

    def count(
        self, values: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
    ) -> None:
        """Add each cell's values to out[population, g] (BINS, 2) for each g >= 0 in groups[cell]."""
        _count(values, weights, starts, groups, self.centre, 1 / self.spread, out)

    def ranks(self, histograms: np.ndarray) -> np.ndarray:
        """The `RANKED` indicators (..., 7) of histograms (..., BINS, 2)."""
        weight, amount = histograms[..., 0], histograms[..., 1]
        running, running_amount = weight.cumsum(-1), amount.cumsum(-1)
        total_weight, total = running[..., -1:], running_amount[..., -1:]
        wanted = total_weight * np.array([*QUANTILES.values(), 0.2, 0.8])
        bins = (running[..., None, :] >= wanted[..., None]).argmax(-1)

        def at_bins(table: np.ndarray) -> np.ndarray:
            return np.take_along_axis(table, bins, -1)

        beyond = (at_bins(running) - wanted) / at_bins(weight)
        bin_mean = at_bins(amount) / at_bins(weight)
        with np.errstate(all="ignore"):
            low, high = self._edge(bins), self._edge(bins + 1)
            # Values are taken as even over the widest range about their mean that fits in the bin.
            reach = np.maximum(np.minimum(bin_mean - low, high - bin_mean), 0)
            quantiles = bin_mean + reach * (1 - 2 * beyond)
            below = at_bins(running_amount) - beyond * at_bins(weight) * (quantiles + bin_mean + reach) / 2
            gini = (amount * (2 * running - weight)).sum(-1, keepdims=True) / (total_weight * total) - 1
            share = (total - below[..., 6:]) / below[..., 5:6]
        return np.concatenate([gini, np.where(np.isfinite(share), share, np.nan), quantiles[..., :5]], -1)

    def _edge(self, index: np.ndarray) -> np.ndarray:
        squashed = 2 * index / BINS - 1
        return self.centre + self.spread * squashed / (1 - np.abs(squashed))


@kernel
def _count(
    values: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    centre: float,
    per_spread: float,
    out: np.ndarray,
) -> None:
    for p in range(values.shape[0]):
        for cell in range(starts.size - 1):
            y, w = values[p, starts[cell] : starts[cell + 1]], weights[starts[cell] : starts[cell + 1]]
            for level in range(groups.shape[1]):
                if groups[cell, level] >= 0:
                    histogram = out[p, groups[cell, level]]
                    for i in range(y.size):
                        x = (y[i] - centre) * per_spread
                        k = min(
                            np.uint64(np.int64((x / (1.0 + abs(x)) + 1.0) * (BINS / 2))), np.uint64(BINS - 1)
                        )
                        histogram[k, 0] += w[i]
                        histogram[k, 1] += w[i] * y[i]
