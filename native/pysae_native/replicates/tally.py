"""Running sums of errors, from which every bootstrap MSE and variance follows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pysae_native.replicates.loop import Batch


@dataclass(frozen=True, eq=False)
class Tally:
    """For each figure: the number of its finite errors, their sum and their sum of squares."""

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, *shape: int) -> Tally:
        return cls(*np.zeros((3, *shape)))

    @classmethod
    def of(cls, errors: np.ndarray) -> Tally:
        """The sums over the first axis."""
        known = np.isfinite(errors)
        if not known.all():
            errors = np.where(known, errors, 0.0)
        return cls(known.sum(axis=0), errors.sum(axis=0), np.einsum("b...,b...->...", errors, errors))

    def __add__(self, other: Tally) -> Tally:
        return Tally(self.count + other.count, self.total + other.total, self.squares + other.squares)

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
        """The sample variance; NaN where fewer than two replicates gave a value."""
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = np.maximum(self.squares - self.total * self.mean, 0) / (self.count - 1)
        return np.where(self.count > 1, spread, np.nan)


def tally(batches: Iterable[Batch], *shape: int) -> Tally:
    """The tally of estimate - truth, for figures of this shape."""
    return sum((Tally.of(batch.errors) for batch in batches), Tally.empty(*shape))
