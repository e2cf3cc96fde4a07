"""Replicate weights: an estimate is computed again under each set, and its variance is

    Σ_r scale_r (estimate_r - centre)²

with the full sample's estimate, or the mean of the replicates, as the centre (Wolter 2007, chapters 2 to 5).
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pysae_native.design.groups import divide, group_of
from pysae_native.replicates.loop import Batch, Replicates

# Columns are read in blocks of this many rows, which fit in the processor's cache.
_BLOCK = 1 << 15
# The checks of the weights, and their rank, rest on at most this many rows.
_MOST_PATTERNS = 4_000
_MOST_THREADS = 4
_VALUES_PER_THREAD = 10_000_000


@dataclass(frozen=True, eq=False)
class Deviations:
    """(n_domains, R) `values` whose squares add up to the variance; a `lost` replicate gave no estimate."""

    values: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, scales: np.ndarray, *, on_mean: bool) -> Deviations:
        """From (R, n_domains) replicate estimates less the full sample's.

        The replicates that gave an estimate stand in for those that did not, so the variance does not shrink.
        """
        known = np.isfinite(errors.T)
        values = np.where(known, errors.T, 0.0)
        if on_mean:
            counted = known & (scales > 0)
            values = (
                values - divide((values * counted).sum(axis=1), counted.sum(axis=1), 0.0)[:, None]
            ) * known
        return cls(values * np.sqrt(scales * divide(scales.sum(), known @ scales)[:, None]), ~known)

    def times(self, factor: np.ndarray) -> Deviations:
        return Deviations(self.values * factor[:, None], self.lost)

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("dr,dr->d", self.values, self.values)


@dataclass(frozen=True, eq=False)
class ReplicateDesign:
    """R sets of weights. The columns are kept as they were given, since together they may fill the memory."""

    columns: Sequence[np.ndarray]  # each (n,)
    scales: np.ndarray  # (R,)
    base: np.ndarray | None = None  # (n,) the weights, if the columns are factors
    on_mean: bool = False
    freedom: float = np.inf

    def weights(self, replicate: int) -> np.ndarray:
        column = self.columns[replicate].astype(float, copy=False)
        return column if self.base is None else column * self.base

    def sums(self, values: Sequence[np.ndarray], group: np.ndarray, n_groups: int) -> np.ndarray:
        """(p, R, n_groups) weighted sums of p arrays (n,) under each set of weights. Group -1 is left out."""
        from scipy.sparse import csc_array

        width, step = len(values), max(_BLOCK, 4 * n_groups)
        found = np.zeros((len(self.columns), (n_groups + 1) * width))

        def add(replicates: range) -> None:
            for first in range(0, len(group), step):
                rows = slice(first, first + step)
                block = np.column_stack([column[rows] for column in values])
                if self.base is not None:
                    block = block * self.base[rows, None]
                slots = ((group[rows, None] + 1) * width + np.arange(width)).astype(np.int32)
                starts = np.arange(0, block.size + 1, width, dtype=np.int32)
                matrix = csc_array((block.ravel(), slots.ravel(), starts), shape=(found.shape[1], len(block)))
                for replicate in replicates:
                    found[replicate] += matrix @ self.columns[replicate][rows]

        _share_out(add, len(found), len(group) * len(found))
        return found.reshape(len(found), n_groups + 1, width)[:, 1:].transpose(2, 0, 1)

    def deviations(self, errors: np.ndarray) -> Deviations:
        return Deviations.of(errors, self.scales, on_mean=self.on_mean)

    def errors_of(self, statistic: Callable[[np.ndarray], np.ndarray], estimate: np.ndarray) -> np.ndarray:
        """(R, ...) the `statistic` of each set of weights, less the full sample's `estimate`."""

        def make(numbers: range) -> Batch:
            return Batch(statistic(self.weights(numbers[0]))[None], estimate[None])

        return np.concatenate([batch.errors for batch in Replicates(make, len(self.columns))])

    def factors(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(len(rows), R) replicate weights over full weights, for rows whose full weight is not 0."""
        picked = np.column_stack([column[rows] for column in self.columns]).astype(float)
        return picked if self.base is not None else picked / weights[rows, None]


def _share_out(work: Callable[[range], None], count: int, values: int) -> None:
    """Run `work` on parts of range(count): on a few threads, if it reads enough `values` to gain by it."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS, values // _VALUES_PER_THREAD)
    if threads < 2:
        work(range(count))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, (range(first, count, threads) for first in range(threads))))


def column_sums(columns: Sequence[np.ndarray]) -> np.ndarray:
    """(R,) sums of columns (n,)."""
    sums = np.empty(len(columns))

    def add(some: range) -> None:
        for index in some:
            sums[index] = columns[index].sum(dtype=float)

    _share_out(add, len(columns), len(columns) * len(columns[0]))
    return sums


def spaced(rows: np.ndarray) -> np.ndarray:
    """At most `_MOST_PATTERNS` of the rows, evenly spaced."""
    return rows[:: max(-(-len(rows) // _MOST_PATTERNS), 1)]


def hidden_clusters(replicates: ReplicateDesign, weights: np.ndarray) -> np.ndarray:
    """(n,) codes of the clusters that the replicates were made from.

    The units of a cluster lose weight in the same replicates; those that never lose any gain it in the same
    ones. Rounding and recalibration are too small to hide that. A unit that does neither is on its own.
    """
    factors = replicates.factors(weights, spaced(np.flatnonzero(weights)))
    depth = np.quantile(np.clip(1 - factors.min(axis=1), 0, 1), 0.75) / 2
    unit = weights if replicates.base is None else np.ones(len(weights))
    keys = _patterns(replicates.columns, np.less, unit * (1 - depth))
    if (rest := np.flatnonzero((keys == 0) & (weights != 0))).size:
        gains = _patterns(replicates.columns, np.greater, unit * (1 + depth), rest)
        keys[rest] = np.where(gains == 0, rest.astype(np.uint64) + np.uint64(1), gains) * np.uint64(
            0xD6E8FEB86659FD93
        )
    order = np.argsort(keys)
    ordered, codes = keys[order], np.zeros(len(keys), np.intp)
    codes[order[1:]] = np.cumsum(ordered[1:] != ordered[:-1])
    return codes


def _patterns(
    columns: Sequence[np.ndarray], compare: np.ufunc, limit: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """A hash of the replicates in which each row passes its limit; 0 if there is none."""
    keys = np.zeros(len(limit) if rows is None else len(rows), np.uint64)
    step = 4 * _BLOCK  # Threads wait for each other less often with longer blocks.

    def fill(blocks: range) -> None:
        for first in (block * step for block in blocks):
            key = keys[first : first + step]
            some = slice(first, first + step) if rows is None else rows[first : first + step]
            bound = limit[some]
            for start in range(0, len(columns), 8):
                bits = np.zeros(len(key), np.uint8)
                for column in columns[start : start + 8]:
                    bits += bits
                    bits += compare(column[some], bound).view(np.uint8)
                key += bits
                key *= np.uint64(0x9E3779B97F4A7C15)
                key ^= key >> np.uint64(32)

    _share_out(fill, -(-len(keys) // step), len(keys) * len(columns))
    return keys


def replicate_freedom(replicates: ReplicateDesign, weights: np.ndarray, cluster: np.ndarray) -> int:
    """The rank of the replicate weights, less one. One row of each cluster is enough to find it."""
    member = np.where(weights != 0, cluster, -1)
    rows = group_of(member, int(cluster.max()) + 1, np.arange(1, len(cluster) + 1))
    factors = replicates.factors(weights, spaced(rows[rows > 0] - 1))
    values = np.linalg.eigvalsh(
        factors.T @ factors if len(factors) > factors.shape[1] else factors @ factors.T
    )
    rank = np.count_nonzero(values > 1e-12 * values[-1])
    # Only some of the rows were examined, and the others may hold further clusters. If those examined are
    # mostly independent, every replicate is taken to count.
    unseen = np.count_nonzero(rows) > _MOST_PATTERNS and rank > _MOST_PATTERNS / 2
    return max((len(replicates.columns) if unseen else int(rank)) - 1, 1)
