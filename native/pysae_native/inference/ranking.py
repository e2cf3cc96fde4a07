"""Ranks of areas with their uncertainty, from joint draws of their values: Shen and Louis (1998)."""

from __future__ import annotations

import numpy as np


class RankTally:
    """The ranks of `size` areas, from 1 for the lowest value, over `count` draws that come in pieces.

    `share` is the part of the areas that counts as lowest or highest. Of each area's ranks only the two
    tails are kept, which is all that an interval needs.
    """

    def __init__(self, size: int, count: int, share: float, confidence: float) -> None:
        self._count, self._extreme = count, max(int(share * size + 0.5), 1)
        self._tail = max(int((1 - confidence) / 2 * (count + 1) + 1e-9), 1)
        self._total, self._lowest, self._highest = np.zeros((3, size))
        self._kept: list[np.ndarray] = [np.empty((0, size), dtype=np.int32)]

    def add(self, values: np.ndarray, rng: np.random.Generator) -> None:
        """Take in draws of shape (some, size). Ties, such as rates of exactly 0, are broken at random."""
        order = np.argsort(values, axis=1)
        in_order = np.take_along_axis(values, order, axis=1)
        tied = (in_order[:, 1:] == in_order[:, :-1]).any(axis=1)
        order[tied] = np.lexsort((rng.random(values[tied].shape), values[tied]), axis=1)
        ranks = np.empty(values.shape, dtype=np.int32)
        np.put_along_axis(ranks, order, np.arange(1, values.shape[1] + 1, dtype=np.int32), axis=1)
        self._total += ranks.sum(axis=0)
        self._lowest += (ranks <= self._extreme).sum(axis=0)
        self._highest += (ranks > values.shape[1] - self._extreme).sum(axis=0)
        self._kept.append(ranks)
        if sum(map(len, self._kept)) > 3 * self._tail:
            kept = self._sorted()
            self._kept = [np.concatenate([kept[: self._tail], kept[-self._tail :]])]

    def _sorted(self) -> np.ndarray:
        kept, self._kept = np.concatenate(self._kept), []
        kept.sort(axis=0)
        return kept

    def summary(self) -> dict[str, np.ndarray]:
        """`rank` orders the areas by their expected rank, which minimises the squared error of the ranks."""
        rank = np.argsort(np.argsort(self._total, kind="stable")) + 1
        kept = self._sorted()
        self._kept = [kept]
        return {
            "rank": rank,
            "lower": np.minimum(kept[self._tail - 1], rank),
            "upper": np.maximum(kept[-self._tail], rank),
            "probability_lowest": self._lowest / self._count,
            "probability_highest": self._highest / self._count,
        }
