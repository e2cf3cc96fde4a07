"""Where the entries of a sparse matrix, and those that its elimination fills in, are stored.

A matrix is given as the vector of its values on the pattern, so tr(A B) is the dot product of two vectors.
For elimination it is spread over the dense blocks of its fronts. Fronts of one height and of similar size are
padded and stacked into a batch, so that one NumPy call serves many of them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pysae_native.area.dissection import Front
from pysae_native.matrices import diagonals

# Fronts are padded to one size and factorised in batches that fit in the processor's cache. Up to
# _PADDING_ENTRIES of padding cost less time than a further batch.
_BATCH_ENTRIES = 200_000
_PADDING_ENTRIES = 20_000


class FrontBatch:
    """Fronts padded to e own areas and a boundary of b. The padding of a boundary has the row and place 0.

    In a vector, their own areas fill the slice `rows`, and their boundaries lie at `boundary` (fronts, b).
    In a matrix, their blocks own-own, own-boundary and boundary-own lie from `start` to `stop` of the
    storage. The corner, boundary-boundary, belongs to later fronts, at the `places` (fronts, b, b).
    """

    def __init__(self, fronts: list[Front], first_row: int, start: int) -> None:
        count = len(fronts)
        own, boundary = max(each.own.size for each in fronts), max(each.boundary.size for each in fronts)
        self.rows = slice(first_row, first_row + count * own)
        self.padding = np.arange(own) >= np.array([[each.own.size] for each in fronts])
        self.boundary = np.zeros((count, boundary), dtype=np.intp)
        self.places = np.zeros((count, boundary, boundary), dtype=np.intp)
        self._shapes = [(count, own, own), (count, own, boundary), (count, boundary, own)]
        self._edges = [start + count * own * width for width in (0, own, own + boundary, own + 2 * boundary)]
        self.stop = self._edges[-1]

    def blocks(self, storage: np.ndarray) -> list[np.ndarray]:
        """Views of the three blocks."""
        edges = self._edges
        return [storage[edges[k] : edges[k + 1]].reshape(shape) for k, shape in enumerate(self._shapes)]

    def corner(self, storage: np.ndarray) -> np.ndarray:
        """A copy of the block boundary-boundary."""
        return storage.take(self.places, mode="clip")

    def subtract_from_corner(self, storage: np.ndarray, update: np.ndarray) -> None:
        np.subtract.at(storage, self.places.ravel(), update.ravel())


class FrontLayout:
    """The storage of the matrices whose entries lie in a symmetric `pattern`, given its `fronts`.

    `batches` are in the order of elimination. A padded vector has `length` rows, with each area at its
    `position`. A matrix has `storage` entries, with the padded ones of its diagonal at `padding`.
    """

    def __init__(self, pattern: sparse.csr_array, fronts: list[Front]) -> None:
        entries = pattern.tocoo()
        self.rows, self.columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.position = np.empty(self.diagonal.size, dtype=np.intp)
        self.batches: list[FrontBatch] = []
        self.length = self.storage = 1
        groups = list(_similar(fronts))
        for group in groups:
            batch = FrontBatch([fronts[k] for k in group], self.length, self.storage)
            areas = np.concatenate([fronts[k].own for k in group])
            self.position[areas] = self.length + np.flatnonzero(~batch.padding)
            self.length, self.storage = batch.rows.stop, batch.stop
            self.batches.append(batch)
        numbers = np.arange(self.storage)
        self.padding = np.concatenate([diagonals(b.blocks(numbers)[0])[b.padding] for b in self.batches])
        self._places = self._locate(fronts, groups, numbers)

    def _locate(self, fronts: list[Front], groups: list[list[int]], numbers: np.ndarray) -> np.ndarray:
        """Fill in the `boundary` and `places` of each batch, and return the places of the pattern."""
        owner, local = np.empty((2, self.position.size), dtype=np.intp)
        for k, front in enumerate(fronts):
            owner[front.own] = k
        holder = np.maximum(owner[self.rows], owner[self.columns])
        held = np.split(np.argsort(holder), np.cumsum(np.bincount(holder))[:-1])
        places = np.empty(holder.size, dtype=np.intp)
        whole: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for batch, group in zip(reversed(self.batches), reversed(groups), strict=True):
            members = zip(group, batch.boundary, *batch.blocks(numbers), batch.places, strict=True)
            for k, rows, inner, right, below, corner in members:
                front = fronts[k]
                own, boundary = front.own.size, front.boundary.size
                if boundary:
                    rows[:boundary] = self.position[front.boundary]
                    areas, above = whole[front.parent]
                    local[areas] = np.arange(areas.size)
                    corner[:boundary, :boundary] = above[local[front.boundary]][:, local[front.boundary]]
                areas = np.concatenate([front.own, front.boundary])
                matrix = np.empty((areas.size, areas.size), dtype=np.intp)
                matrix[:own, :own], matrix[:own, own:] = inner[:own, :own], right[:own, :boundary]
                matrix[own:, :own], matrix[own:, own:] = below[:boundary, :own], corner[:boundary, :boundary]
                whole[k], local[areas] = (areas, matrix), np.arange(areas.size)
                places[held[k]] = matrix[local[self.rows[held[k]]], local[self.columns[held[k]]]]
        return places

    def values(self, matrix: sparse.csr_array) -> np.ndarray:
        return np.asarray(matrix[self.rows, self.columns], dtype=float).ravel()

    def from_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        values = np.zeros(self.rows.size)
        values[self.diagonal] = diagonal
        return values

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The storage that holds these values on the pattern, and 0 elsewhere."""
        storage = np.zeros(self.storage)
        storage[self._places] = values
        return storage

    def on_pattern(self, storage: np.ndarray) -> np.ndarray:
        return storage[self._places]


def _similar(fronts: list[Front]) -> Iterator[list[int]]:
    """The positions of the fronts of each batch. A front's height exceeds that of each of its children."""
    heights = [0] * len(fronts)
    for k, front in reversed(list(enumerate(fronts))):
        if front.parent >= 0:
            heights[front.parent] = max(heights[front.parent], heights[k] + 1)
    shapes = sorted((heights[k], front.boundary.size, front.own.size, k) for k, front in enumerate(fronts))
    group: list[int] = []
    level = most_own = most_boundary = needed = 0
    for height, boundary, own, k in shapes:
        padded = (len(group) + 1) * (max(most_own, own) + max(most_boundary, boundary)) ** 2
        if group and (height != level or padded > min(_BATCH_ENTRIES, 1.5 * needed + _PADDING_ENTRIES)):
            yield group
            group, most_own, most_boundary, needed = [], 0, 0, 0
        group.append(k)
        level, needed = height, needed + (own + boundary) ** 2
        most_own, most_boundary = max(most_own, own), max(most_boundary, boundary)
    yield group
