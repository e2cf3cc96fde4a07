"""Simple, stratified and two-stage samples, all with equal probabilities and without replacement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.design.groups import cross_codes, group_count, group_of, group_rows


@dataclass(frozen=True, eq=False)
class DrawnSample:
    rows: np.ndarray  # (n,) rows of the population, in increasing order
    weights: np.ndarray  # (n,) 1 / inclusion probability
    stratum_size: np.ndarray  # (n,) first-stage units in the row's stratum
    cluster_size: np.ndarray  # (n,) units in the row's cluster


class Frame:
    """A population arranged for sampling. `strata` and `clusters` are (N,) codes; without clusters each
    unit is its own. Cluster codes may repeat from one stratum to the next."""

    def __init__(self, strata: np.ndarray, n_strata: int, clusters: np.ndarray | None = None) -> None:
        self.strata = strata
        if clusters is None:
            self.cluster, n_clusters = np.arange(len(strata)), len(strata)
        else:
            self.cluster, n_clusters = cross_codes(strata, clusters)
        self._of_stratum = group_rows(group_of(self.cluster, n_clusters, strata), n_strata)
        self.stratum_size = np.array([len(members) for members in self._of_stratum])
        self.cluster_size = group_count(self.cluster, n_clusters)
        self._order = np.argsort(self.cluster, kind="stable")
        self._first = np.cumsum(self.cluster_size) - self.cluster_size

    def draw(self, allocation: np.ndarray, per_cluster: int | None, rng: np.random.Generator) -> DrawnSample:
        """Draw allocation[h] clusters in stratum h, then `per_cluster` units of each (or all it has)."""
        pairs = zip(self._of_stratum, allocation, strict=True)
        chosen = np.concatenate([rng.choice(members, count, replace=False) for members, count in pairs])
        size = self.cluster_size[chosen]
        slot = np.repeat(np.arange(len(chosen)), size)
        rank = np.arange(len(slot)) - (np.cumsum(size) - size)[slot]
        rows = self._order[self._first[chosen][slot] + rank]
        if per_cluster is not None:
            rows = rows[np.lexsort((rng.random(len(rows)), slot))][rank < per_cluster]
        rows = np.sort(rows)
        stratum, cluster_size = self.strata[rows], self.cluster_size[self.cluster[rows]]
        taken = cluster_size if per_cluster is None else np.minimum(cluster_size, per_cluster)
        weights = self.stratum_size[stratum] / allocation[stratum] * cluster_size / taken
        return DrawnSample(rows, weights, self.stratum_size[stratum], cluster_size)


def proportional_allocation(sizes: np.ndarray, n: int) -> np.ndarray:
    """Whole numbers in proportion to `sizes` that sum to n, by largest remainders."""
    allocation, remainder = np.divmod(sizes.astype(np.int64) * n, sizes.sum())
    allocation[np.argsort(-remainder, kind="stable")[: n - allocation.sum()]] += 1
    return allocation
