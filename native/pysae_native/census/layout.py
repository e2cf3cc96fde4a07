"""Cutting a census into blocks.

A *cell* is a set of households that share their domain, their cluster and every reporting area.
A *block* is a run of cells that is handled at once. A *group* is one reporting area of one level.
The cut depends on the numbers of households alone, never on row order, threads or machines.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysae_native.census import streams
from pysae_native.census.protocol import Places

#: A block's size is a share of the census's, but stays within these limits.
BLOCK_ROWS = (1 << 14, 1 << 17)
#: A domain with more households is spread over several blocks.
LARGEST_WHOLE = 1 << 19
#: A group that has more households and spans blocks is summarised in histograms.
LARGEST_GATHERED = 1 << 15


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells in block order, and what each group needs.

    The census tabulates into *classes*. A class is one cell, unless it is so large that the hashes
    of its rows deal them out over several.
    """

    class_start: np.ndarray  # (n_classes,) first cell of each class
    class_parts: np.ndarray  # (n_classes,) number of its cells
    places: Places  # of the cells
    cell_key: np.ndarray  # (n_cells,)
    cell_rows: np.ndarray  # (n_cells,) households, approximate where a class is dealt out
    cell_groups: np.ndarray  # (n_cells, n_levels)
    block_starts: np.ndarray  # (n_blocks + 1,) first cell of each block
    block_rows: np.ndarray  # (n_blocks,) households, approximate where a class is dealt out
    group_rows: np.ndarray  # (n_groups,) households
    spanning: np.ndarray  # (n_groups,) whether the group has cells in several blocks
    large: np.ndarray  # (n_groups,) whether it has more than LARGEST_GATHERED households

    @property
    def n_blocks(self) -> int:
        return self.block_rows.size

    @property
    def n_groups(self) -> int:
        return self.group_rows.size

    @cached_property
    def cell_block(self) -> np.ndarray:
        return np.repeat(np.arange(self.n_blocks), np.diff(self.block_starts))

    @cached_property
    def cell_starts(self) -> np.ndarray:
        """The households before each cell."""
        return np.cumsum(self.cell_rows) - self.cell_rows

    def cells_of(self, classes: np.ndarray, hashes: np.ndarray) -> np.ndarray:
        """The cell of each row, from its class and its hash."""
        cells = self.class_start[classes]
        if self.class_parts.size < self.cell_key.size:
            cells += ((hashes >> np.uint64(1)).view(np.int64) % self.class_parts[classes]).astype(cells.dtype)
        return cells

    def outline(self, block: int) -> Outline:
        """What a block needs to know of the layout."""
        cells = slice(self.block_starts[block], self.block_starts[block + 1])
        groups, local = np.unique(self.cell_groups[cells], return_inverse=True)
        return Outline(
            first_cell=int(cells.start),
            first_row=int(self.cell_starts[cells.start]),
            places=self.places[cells],
            cell_key=self.cell_key[cells],
            cell_groups=local.reshape(-1, self.cell_groups.shape[1]),
            groups=groups,
            spanning=self.spanning[groups],
            large=self.large[groups],
        )


@dataclass(frozen=True, eq=False)
class Outline:
    """One block's cells, with their groups numbered within the block."""

    first_cell: int
    first_row: int
    places: Places
    cell_key: np.ndarray
    cell_groups: np.ndarray  # (n_cells, n_levels) positions in `groups`
    groups: np.ndarray  # numbers in the whole layout
    spanning: np.ndarray
    large: np.ndarray

    @property
    def width(self) -> int:
        """About how many numbers the cells and groups need for one model or population."""
        return max(self.cell_key.size, 4 * self.groups.size)


def plan_layout(counts: np.ndarray, places: Places, groups: np.ndarray, simulated: bool = True) -> Layout:
    """Lay out the classes of a census.

    counts (n_classes,) are households; groups (n_classes, n_levels) number the reporting areas through
    all levels. Classes are sorted by domain, then by cluster.
    """
    total, domain = int(counts.sum()), places.domain
    # With no simulation a block is so little work that fewer, larger ones cost less.
    target = int(np.clip(total // (64 if simulated else 16), *BLOCK_ROWS))
    place_key = places.domain_key if places.cluster_key is None else places.cluster_key
    class_key = streams.combine(place_key, position_in_run(place_key))

    # Domains of the same province stay together, so that few provinces span blocks.
    first_of_domain = np.searchsorted(domain, domain)
    coarsest_last = np.argsort([-np.unique(level).size for level in groups.T], kind="stable")
    order = np.lexsort((domain, *groups[first_of_domain].T[coarsest_last]))

    parts = np.where(counts > LARGEST_WHOLE, -(-counts // target), 1)
    cell_class = np.repeat(order, parts[order])
    cell_rows = counts[cell_class] / parts[cell_class]
    class_start = np.empty_like(order)
    class_start[order] = np.cumsum(parts[order]) - parts[order]

    cell_domain = domain[cell_class]
    divisible = np.bincount(domain, counts)[cell_domain] > LARGEST_WHOLE
    may_start = np.flatnonzero(divisible | (position_in_run(cell_domain) == 0))
    before = (np.cumsum(cell_rows) - cell_rows)[may_start]
    # A multiple of four blocks keeps two or four threads busy to the end.
    even_share = total / (4 * round(total / target / 4) or max(round(total / target), 1))
    starts = may_start[np.unique(before // even_share, return_index=True)[1]]
    block_starts = np.append(starts, cell_class.size)

    cell_groups = groups[cell_class]
    n_groups = int(groups.max()) + 1
    block = np.repeat(np.arange(starts.size), np.diff(block_starts))[:, None]
    some_block = np.empty(n_groups, dtype=np.intp)
    some_block[cell_groups] = block
    spanning = np.zeros(n_groups, dtype=bool)
    spanning[cell_groups[some_block[cell_groups] != block]] = True
    group_rows = np.bincount(groups.ravel(), np.repeat(counts, groups.shape[1])).astype(np.int64)
    return Layout(
        class_start=class_start,
        class_parts=parts,
        places=places[cell_class],
        cell_key=streams.combine(class_key[cell_class], position_in_run(cell_class)),
        cell_rows=cell_rows.astype(np.int64),
        cell_groups=cell_groups,
        block_starts=block_starts,
        block_rows=np.add.reduceat(cell_rows, starts).round().astype(np.int64),
        group_rows=group_rows,
        spanning=spanning,
        large=group_rows > LARGEST_GATHERED,
    )


def rows_by_group(
    starts: np.ndarray, cell_groups: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wanted groups that have rows; their sizes; and their rows, group by group.

    Cell c holds rows starts[c]:starts[c + 1]; `wanted` is a mask over the groups.
    """
    cell, level = np.nonzero(wanted[cell_groups])
    group, lengths = cell_groups[cell, level], np.diff(starts)[cell]
    sizes = np.bincount(group, lengths, wanted.size).astype(np.int64)
    present = np.flatnonzero(sizes)
    order = np.argsort(group, kind="stable")
    lengths = lengths[order]
    # Arithmetic modulo 2^32 keeps the array of rows small.
    rows = np.repeat((starts[cell[order]] - (np.cumsum(lengths) - lengths)).astype(np.uint32), lengths)
    rows += np.arange(rows.size, dtype=np.uint32)
    return present, sizes[present], rows


def position_in_run(values: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... along each run of equal values."""
    index = np.arange(values.size)
    new = np.concatenate([[True], values[1:] != values[:-1]])[: values.size]
    return index - np.maximum.accumulate(np.where(new, index, 0))
