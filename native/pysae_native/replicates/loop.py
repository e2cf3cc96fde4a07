"""The one loop over replicates, and the one rule for a replicate whose refit fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

ATTEMPTS_PER_REPLICATE = 20


@dataclass(frozen=True, eq=False)
class Batch:
    """Some replicates: what was estimated in each, and what was true in it.

    The first axis runs over the replicates. Where a side is the same in all of them, it may have length 1:
    the estimate under a posterior, or the truth under replicate weights. `failed` marks the replicates whose
    refit did not converge, and `refits` holds one fit for each, for statistics that need more than errors.
    """

    estimate: np.ndarray
    truth: np.ndarray
    failed: np.ndarray | None = None
    refits: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return max(len(self.estimate), len(self.truth))

    @property
    def errors(self) -> np.ndarray:
        return self.estimate - self.truth

    def only(self, kept: np.ndarray) -> Batch:
        """The replicates that the mask `kept` marks."""
        estimate, truth = (
            side[kept] if len(side) == len(kept) else side for side in (self.estimate, self.truth)
        )
        return Batch(
            estimate, truth, None, tuple(fit for fit, keep in zip(self.refits, kept, strict=False) if keep)
        )


@dataclass(eq=False)
class Replicates:
    """`count` replicates to iterate over, in batches of at most `batch_size`.

    `make(numbers)` draws and refits the replicates with these numbers, which count from 0. It returns None,
    or raises `LinAlgError`, if none of them can be fitted.

    A failed replicate is counted and left out. Two other rules exist to reproduce published figures: "keep"
    uses the last iterate of its fit, and "redraw" draws another, at most 20 times for each one asked for.

    A run that resumes from a checkpoint gives `used` and `failed` as they stood. `progress(done, count)` is
    called after each batch.
    """

    make: Callable[[range], Batch | None]
    count: int
    batch_size: int = 1
    on_failure: Literal["drop", "keep", "redraw"] = "drop"
    progress: Callable[[int, int], object] | None = None
    used: int = 0
    failed: int = 0

    @property
    def attempted(self) -> int:
        return self.used if self.on_failure == "keep" else self.used + self.failed

    @property
    def done(self) -> int:
        return self.used if self.on_failure == "redraw" else self.attempted

    def __iter__(self) -> Iterator[Batch]:
        while self.done < self.count and self.attempted < ATTEMPTS_PER_REPLICATE * self.count:
            numbers = range(self.attempted, self.attempted + min(self.batch_size, self.count - self.done))
            batch = self._usable(numbers)
            if batch is not None:
                yield batch
            if self.progress:
                self.progress(self.done, self.count)

    def _usable(self, numbers: range) -> Batch | None:
        try:
            batch = self.make(numbers)
        except np.linalg.LinAlgError:
            if self.on_failure == "keep":
                raise
            batch = None
        if batch is None:
            assert self.on_failure != "keep"
            self.failed += len(numbers)
            return None
        failures = 0 if batch.failed is None else int(np.count_nonzero(batch.failed))
        self.failed += failures
        if batch.failed is None or not failures or self.on_failure == "keep":
            self.used += len(numbers)
            return batch
        self.used += len(numbers) - failures
        return batch.only(~batch.failed) if failures < len(numbers) else None
