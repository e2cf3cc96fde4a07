"""Ranked indicators of a large group from a histogram that adds up over blocks.

Each bin keeps its weight and its total. A quantile is never off by more than its bin's width. With p the
bins' shares of the weight, the Gini coefficient is too low by at most sum(p²·width)/(4·mean).

The usual bins are finest where the survey's values lie. Those bounds show when they do not suit a simulated
census, as when most of the survey's values nearly tie. Logarithmic bins then take over, which suit any values
but cost more.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pysae_native.indicators.compiling import kernel
from pysae_native.indicators.definitions import QUANTILES

BINS = 4096

# A histogram is too coarse if its Gini coefficient may be off by more than this...
_GINI_ERROR = 1e-4
# ...or if the bin of a quantile holds more than this share of the weight, and spans more than this share of
# the quantile.
_CROWDED, _WIDE = 0.005, 0.002
# Logarithmic bins: 2^9 to an octave, over 64 octaves on each side of 0.
_OCTAVE_BITS, _OCTAVES = 9, 64


class Bins(ABC):
    """A way to cut the real line into `size` bins."""

    size: ClassVar[int]

    @abstractmethod
    def count(
        self, values: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
    ) -> None:
        """Add each cell's values to out[population, g] (size, 2) for each g >= 0 in groups[cell]."""

    @abstractmethod
    def edges(self) -> np.ndarray:
        """The bins' limits, (size + 1,), from -inf to inf."""

    def ranks(self, histograms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `RANKED` indicators (..., 7) of histograms (..., size, 2), and whether each is too coarse."""
        weight, amount, edges = histograms[..., 0], histograms[..., 1], self.edges()
        running, running_amount = weight.cumsum(-1), amount.cumsum(-1)
        total_weight, total = running[..., -1:], running_amount[..., -1:]
        wanted = total_weight * np.array([*QUANTILES.values(), 0.2, 0.8])
        bins = (running[..., None, :] >= wanted[..., None]).argmax(-1)

        def at_bins(table: np.ndarray) -> np.ndarray:
            return np.take_along_axis(table, bins, -1)

        beyond = (at_bins(running) - wanted) / at_bins(weight)
        bin_mean = at_bins(amount) / at_bins(weight)
        with np.errstate(all="ignore"):
            low, high = edges[bins], edges[bins + 1]
            # Values are taken as even over the widest range about their mean that fits in the bin.
            reach = np.maximum(np.minimum(bin_mean - low, high - bin_mean), 0)
            quantiles = bin_mean + reach * (1 - 2 * beyond)
            below = at_bins(running_amount) - beyond * at_bins(weight) * (quantiles + bin_mean + reach) / 2
            gini = (amount * (2 * running - weight)).sum(-1, keepdims=True) / (total_weight * total) - 1
            share = (total - below[..., 6:]) / below[..., 5:6]

            # An end bin has no width; there the values' mean distance from its one edge bounds their spread.
            ends = weight[..., [0, -1]] * np.abs(amount[..., [0, -1]] - weight[..., [0, -1]] * edges[[1, -2]])
            hidden = weight[..., 1:-1] ** 2 @ np.diff(edges[1:-1]) / 4 + ends.sum(-1)
            coarse = hidden > _GINI_ERROR * np.abs(total_weight * total)[..., 0]
            crowded = at_bins(weight) > _CROWDED * total_weight
            coarse |= (crowded & (high - low > _WIDE * np.abs(quantiles))).any(-1)
        share = np.where(np.isfinite(share), share, np.nan)
        return np.concatenate([gini, share, quantiles[..., :5]], -1), coarse


@dataclass(frozen=True)
class Binning(Bins):
    """A value y falls in one of BINS equal parts of (-1, 1) by x/(1 + |x|), with x = (y - centre)/spread.

    A bin is 2(1 + |x|)²/BINS spreads wide.
    """

    centre: float
    spread: float
    size = BINS

    @classmethod
    def around(cls, values: np.ndarray) -> Binning:
        """Bins that are finest where these values lie."""
        low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
        return cls(float(centre), float(high - low or values.std() or 1.0))

    def count(
        self, values: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
    ) -> None:
        _count(values, weights, starts, groups, self.centre, 1 / self.spread, out)

    def edges(self) -> np.ndarray:
        squashed = 2 * np.arange(BINS + 1) / BINS - 1
        with np.errstate(divide="ignore"):
            return self.centre + self.spread * squashed / (1 - np.abs(squashed))

    def logarithmic(self) -> LogarithmicBinning:
        return LogarithmicBinning(max(abs(self.centre), self.spread))


@dataclass(frozen=True)
class LogarithmicBinning(Bins):
    """Bins that are at most 0.2% of their values wide, for magnitudes within a factor of 2^32 of `scale`.

    The leading bits of a positive floating-point number grow as its logarithm does, and name its bin.
    """

    scale: float
    size = 2 * _OCTAVES << _OCTAVE_BITS

    @property
    def _first(self) -> int:
        return int(np.float64(self.scale / 2 ** (_OCTAVES // 2)).view(np.int64)) >> 52 - _OCTAVE_BITS

    def count(
        self, values: np.ndarray, weights: np.ndarray, starts: np.ndarray, groups: np.ndarray, out: np.ndarray
    ) -> None:
        half = self.size // 2
        for y, histograms in zip(values, out, strict=True):
            magnitude = np.clip((np.abs(y).view(np.int64) >> 52 - _OCTAVE_BITS) - self._first, 0, half - 1)
            bins = np.where(y < 0, half - 1 - magnitude, half + magnitude)
            for group in np.repeat(groups, np.diff(starts), axis=0).T:
                own = group >= 0
                np.add.at(histograms[..., 0], (group[own], bins[own]), weights[own])
                np.add.at(histograms[..., 1], (group[own], bins[own]), (weights * y)[own])

    def edges(self) -> np.ndarray:
        inner = (self._first + np.arange(1, self.size // 2) << 52 - _OCTAVE_BITS).view(np.float64)
        return np.concatenate([[-np.inf], -inner[::-1], [0.0], inner, [np.inf]])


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
