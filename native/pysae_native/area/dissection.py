"""An order of elimination for sparse symmetric matrices on a map: nested dissection. George (1973).

A strip of areas cuts the map into parts that have no link between them, and each part is cut again. A front
is such a strip, or a part too small to cut, with its boundary: the areas of earlier strips that the part
touches. On a plane the fronts hold O(areas log areas) entries, and eliminating them takes O(areas^1.5).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_UNCUT_MAP = 100
_UNCUT_PART = 50
_BALANCE = 2 / 3


@dataclass(frozen=True, eq=False)
class Front:
    """The areas that are eliminated together, and their boundary, which lies within the `parent` front.

    `parent` is a position in the list of fronts, or -1.
    """

    own: np.ndarray
    boundary: np.ndarray
    parent: int


def dissect(pattern: sparse.csr_array) -> list[Front]:
    """The fronts of a symmetric pattern with a full diagonal, each after its parent."""
    size = pattern.shape[0]
    left, parents = np.arange(size), np.full(size, -1)
    if size <= _UNCUT_MAP:
        return [Front(left, left[:0], -1)]
    fronts: list[Front] = []
    pattern, removed = pattern.astype(float), np.zeros(size, dtype=bool)
    # The graph routines of SciPy 1.14 take 32-bit indices only.
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    distance = np.zeros(size, dtype=np.intp)
    while left.size:
        rows = pattern[left]
        inner, links = rows[:, left], rows.tocoo()
        count, part = csgraph.connected_components(inner, connection="strong")
        part = part.astype(np.intp)
        taken, distance = _strips(inner, part, distance)
        outward = removed[links.col]
        owns = _by_part(part[taken] * size + left[taken], count, size)
        boundaries = _by_part(part[links.row[outward]] * size + links.col[outward], count, size)
        first = len(fronts)
        fronts += [
            Front(own, boundary, int(parents[own[0]])) for own, boundary in zip(owns, boundaries, strict=True)
        ]
        parents[left], removed[left[taken]] = first + part, True
        left, distance = left[~taken], distance[~taken]
    return fronts


def _by_part(keys: np.ndarray, count: int, size: int) -> list[np.ndarray]:
    """The distinct areas of each part, from the keys part * size + area."""
    part, area = np.divmod(np.unique(keys), size)
    return np.split(area, np.searchsorted(part, np.arange(1, count)))


def _strips(links: sparse.csr_array, part: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark all of each small part, and in each other the best strip at one distance from an end of it.

    An end is the area at the greatest `distance` from the end before. The last distances are returned too.
    """
    sizes = np.bincount(part)
    taken, lowest = np.ones(part.size, dtype=bool), np.where(sizes > _UNCUT_PART, np.inf, -np.inf)
    if sizes.max() <= _UNCUT_PART:
        return taken, distance
    for _ in range(2):
        ends = np.lexsort((distance, part))[np.cumsum(sizes) - 1]
        distance = csgraph.dijkstra(links, indices=ends, min_only=True).astype(np.intp)
        reach = np.zeros(sizes.size, dtype=np.intp)
        np.maximum.at(reach, part, distance + 1)
        starts, owner = np.cumsum(reach) - reach, np.repeat(np.arange(sizes.size), reach)
        strip = starts[part] + distance
        width = np.bincount(strip)
        after = np.cumsum(sizes)[owner] - np.cumsum(width)
        before = sizes[owner] - after - width
        balanced = np.maximum(before, after) <= _BALANCE * sizes[owner]
        cost = np.where(balanced, width / ((before + 1.0) * (after + 1)), np.inf)
        best = np.lexsort((cost, owner))[starts]
        taken = np.where((cost[best] < lowest)[part], strip == best[part], taken)
        lowest = np.minimum(lowest, cost[best])
    return taken, distance
