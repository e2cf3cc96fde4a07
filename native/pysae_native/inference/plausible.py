"""Plausible true values of a result's rows, drawn jointly and within each indicator's range.

A posterior gives its own draws. Other sources give errors, which are standardised to z. A row with a
symmetric interval then takes estimate + z sqrt(mse). A row whose interval is skewed by the end of its range
takes a log-normal value or, between two ends, a probit-normal one, with the same mean and variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from pysae_native.inference.sources import as_posterior
from pysae_native.replicates.joint import JointErrors


@dataclass(frozen=True, eq=False)
class PlausibleValues:
    """All arrays are (n_rows,). `lowest` and `highest` are each row's range."""

    errors: JointErrors
    estimate: np.ndarray
    mse: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    skewed: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """`count` joint draws, in pieces of shape (some, n_rows)."""
        exact = as_posterior(self.errors) is not None
        for errors in self.errors.draw(count, rng):
            values = self.estimate - errors
            if not exact:
                rows, offset, slope = self._curve
                latent = offset - slope * errors[:, rows] / np.sqrt(self.mse[rows])
                low, width = self.lowest[rows], (self.highest - self.lowest)[rows]
                values[:, rows] = low + np.where(np.isfinite(width), width * ndtr(latent), np.exp(latent))
            yield np.clip(values, *self._range)

    def above(self, value: np.ndarray | float) -> np.ndarray:
        """The probability that each row's true value is greater than `value`."""
        if posterior := as_posterior(self.errors):
            counts = [np.sum(batch.truth > value, axis=0) for batch in posterior.batches]
            return np.sum(counts, axis=0) / posterior.count
        value = np.broadcast_to(value, self.estimate.shape)
        rows, offset, slope = self._curve
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(self.mse > 0, (self.estimate - value) / np.sqrt(self.mse), np.inf)
            z[(self.mse == 0) & (self.estimate <= value)] = -np.inf
            height, width = np.maximum(value - self.lowest, 0)[rows], (self.highest - self.lowest)[rows]
            latent = np.where(np.isfinite(width), ndtri(np.minimum(height / width, 1)), np.log(height))
        z[rows] = (offset - latent) / slope
        return np.where(value < self._range[0], 1.0, np.where(value >= self._range[1], 0.0, ndtr(z)))

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        """A row whose estimate is itself out of range is not held to it."""
        outside = (self.estimate < self.lowest) | (self.estimate > self.highest)
        return np.where(outside, -np.inf, self.lowest), np.where(outside, np.inf, self.highest)

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The skewed rows, and a and b for which exp(a + b z), or Phi(a + b z), has their moments."""
        with np.errstate(invalid="ignore"):
            height, room = self.estimate - self.lowest, self.highest - self.estimate
            possible = np.isfinite(height) & (height > 0) & (self.mse > 0) & (self.mse < 0.99 * height * room)
        rows = np.flatnonzero(self.skewed & possible)
        height, width, mse = height[rows], (height + room)[rows], self.mse[rows]
        slope = np.sqrt(np.log1p(mse / height**2))
        offset = np.log(height) - slope**2 / 2
        share = np.isfinite(width)
        offset[share], slope[share] = _probit_normal((height / width)[share], (mse / width**2)[share])
        return rows, offset, slope


def _probit_normal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With h = Phi^-1(mean), Phi(h sqrt(1 + b^2) + b z) has that mean. Its mean square is
    mean - 2 T(h, 1 / sqrt(1 + 2 b^2)), with Owen's T, and bisection in log b finds the variance."""
    centre = ndtri(mean)
    low, high = np.full(mean.size, -20.0), np.full(mean.size, 8.0)
    for _ in range(24):
        middle = (low + high) / 2
        wide = mean * (1 - mean) - 2 * owens_t(centre, (1 + 2 * np.exp(2 * middle)) ** -0.5) > variance
        low, high = np.where(wide, low, middle), np.where(wide, middle, high)
    slope = np.exp((low + high) / 2)
    return centre * np.sqrt(1 + slope**2), slope
