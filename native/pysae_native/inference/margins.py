"""Benchmarking to several margins at once, and in whole numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pysae_native.inference.benchmarking import Benchmarked, benchmark
from pysae_native.inference.combinations import sums_by_group

_SWEEPS = 1000


@dataclass(frozen=True, eq=False)
class Margin:
    """Groups of areas, each with a target for its weighted sum. `variance` is the target's own, or 0."""

    group: np.ndarray  # (n_areas,)
    target: np.ndarray  # (n_groups,)
    variance: np.ndarray  # (n_groups,)


@dataclass(frozen=True, eq=False)
class MarginAdjustment:
    """How the `rows` of one indicator are benchmarked, in the terms of `benchmark`.

    If it is `proportional`, the spread is always the current value, which for several margins is raking.
    """

    rows: np.ndarray
    weight: np.ndarray
    spread: np.ndarray
    margins: tuple[Margin, ...]
    limits: tuple[float, float]
    proportional: bool

    def sums(self, margin: Margin) -> sparse.csr_array:
        return sums_by_group(margin.group, self.weight, margin.target.size)

    def apply(
        self, values: np.ndarray, targets: Sequence[np.ndarray], tolerance: float = 1e-12
    ) -> Benchmarked:
        """Benchmark k sets of `values` (k, n_areas) to their `targets`, (k, n_groups) for each margin.

        The margins are met in turn until all hold. The arrays returned are flat; `reached` is the last
        margin's.
        """
        count, current = len(values), values.ravel()
        weight, spread = np.tile(self.weight, count), np.tile(self.spread, count)
        groups = [
            (each.group + each.target.size * np.arange(count)[:, None]).ravel() for each in self.margins
        ]
        held = np.zeros(current.size, dtype=bool)
        for _ in range(_SWEEPS):
            start = current
            for group, target in zip(groups, targets, strict=True):
                own = np.abs(current) if self.proportional else spread
                found = benchmark(current, weight, own, group, target.ravel(), self.limits)
                current, held = found.estimate, held | found.held
            if len(groups) == 1 or np.abs(current - start).max() <= tolerance * np.abs(current).max():
                break
        return replace(found, held=held)

    def linked(self, margin: Margin) -> tuple[np.ndarray, np.ndarray]:
        """Number the sets of areas that the first margin and this one tie together, such as the periods.

        Returns the set of each group of the first margin, and of this one.
        """
        from scipy.sparse.csgraph import connected_components

        first = self.margins[0]
        size, total = first.target.size, first.target.size + margin.target.size
        links = sparse.coo_array(
            (np.ones(self.rows.size), (first.group, size + margin.group)), (total, total)
        )
        part = connected_components(links, directed=False)[1]
        return part[:size], part[size:]

    def reconciled(self, targets: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The targets, (k, n_groups) each, with later margins scaled to the sums of the first."""
        agreed = [targets[0]]
        for margin, target in zip(self.margins[1:], targets[1:], strict=True):
            parts = self.linked(margin)
            ours, theirs = (sums_by_group(part, np.ones(part.size), part.max() + 1) for part in parts)
            share = np.abs(margin.target) + np.finfo(float).tiny
            gap = (ours @ targets[0].T - theirs @ target.T).T
            agreed.append(target + gap[:, parts[1]] * (share / (theirs @ share)[parts[1]]))
        return agreed


def round_to_margins(values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray | None:
    """Round each value down or up so that each group's sum, a whole number, is kept; None if that cannot be.

    One margin takes the largest remainders. For more it is a transport problem (Cox and Ernst, 1982).
    """
    floor = np.floor(values + 1e-9)
    remainder = np.maximum(values - floor, 0.0)
    owed = [np.rint(np.bincount(group, values - floor)) for group in groups]
    if len(groups) == 1:
        order = np.lexsort((-remainder, groups[0]))
        in_order = groups[0][order]
        floor[order] += np.arange(order.size) - np.searchsorted(in_order, in_order) < owed[0][in_order]
        return floor
    from scipy.optimize import Bounds, LinearConstraint, milp

    sums = sparse.vstack([sums_by_group(group, np.ones(group.size), group.max() + 1) for group in groups])
    # The solver of SciPy 1.14 takes 32-bit indices only.
    sums = sums.tocsc()
    sums.indices, sums.indptr = sums.indices.astype(np.int32), sums.indptr.astype(np.int32)
    due = np.concatenate(owed)
    found = milp(
        -remainder,
        constraints=LinearConstraint(sums, due, due),
        integrality=1,
        bounds=Bounds(0, remainder > 0),
    )
    return floor + np.rint(found.x) if found.success else None
