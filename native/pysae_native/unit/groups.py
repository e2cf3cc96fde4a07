"""A partition of items into groups: units into domains or clusters, clusters into domains."""

from __future__ import annotations

import numpy as np


class Groups:
    """Sums over groups along one axis. `codes` is (n_items,) and uses each of 0..count-1."""

    def __init__(self, codes: np.ndarray) -> None:
        self.codes = np.asarray(codes, dtype=np.intp)
        self.sizes = np.bincount(self.codes)
        self.count = self.sizes.size
        if not self.sizes.all():
            raise ValueError("group codes must run from 0 without gaps")
        self._starts = np.cumsum(self.sizes) - self.sizes
        in_order = bool(np.all(self.codes[1:] >= self.codes[:-1]))
        self._order = None if in_order else np.argsort(self.codes, kind="stable")
        self._is_identity = in_order and self.count == self.codes.size

    def total(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        if self._is_identity:
            return values
        if self._order is not None:
            values = np.take(values, self._order, axis=axis)
        return np.add.reduceat(values, self._starts, axis=axis)

    def mean(self, values: np.ndarray, weights: np.ndarray, axis: int = -1) -> np.ndarray:
        """Weighted means; `weights` broadcasts against `values`."""
        if self._is_identity:
            return values
        return self.total(weights * values, axis) / self.total(weights, axis)

    def spread(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Give each item the value of its group."""
        return values if self._is_identity else np.take(values, self.codes, axis=axis)
