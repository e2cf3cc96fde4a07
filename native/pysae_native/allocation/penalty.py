"""Allocation with a penalty for each domain whose sample is too small to publish (Longford, 2006, §2).

The objective then jumps at each domain's threshold. Once it is settled which domains are to reach theirs,
the problem is convex again, and its value is the largest, over all prices of a unit, of

    sum_d min_n [loss_d(n) + price * charge_d * n] - price * total.

So a table of these terms by price and domain gives the value of any choice of domains at little cost.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysae_native.allocation.objective import Objective
from pysae_native.allocation.optimum import Constraints, OptimalSizes, optimise, sizes_at, whole_bounds

_CONTESTED = 14  # Every choice among this many domains is valued.
_FINALISTS = 4


def optimise_with_penalty(
    objective: Objective, constraints: Constraints, threshold: np.ndarray, penalty: np.ndarray
) -> OptimalSizes:
    """`penalty` is added to the MSE of each domain with fewer units than its `threshold`.

    Domains are ranked by what reaching the threshold gains for each unit that it takes. The best number of
    them is found, and then every other choice among those that rank nearest to the cut.
    """
    lower, upper = whole_bounds(constraints.lower, constraints.upper, constraints.quota)
    needed = whole_bounds(threshold, constraints.upper, constraints.quota)[0]
    fine = objective.shares * penalty
    contested = (needed > lower) & (needed <= upper) & (fine > 0)
    free = optimise(objective, constraints)
    if (free.whole >= needed)[contested].all():
        return free
    raised = np.where(contested, needed, constraints.lower)

    def tables(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By price: the value if all pay their fine, what each saves at its threshold, and the cost."""
        sizes = sizes_at(prices[:, None], objective, constraints)
        left, met = (
            objective.losses(n) + prices[:, None] * constraints.charge * n
            for n in (sizes, np.maximum(sizes, raised))
        )
        value = (left + fine * contested).sum(axis=1) - prices * constraints.total
        return value, (left + fine - met) * contested, np.maximum(raised - sizes, 0) * constraints.charge

    def best(value: np.ndarray, saving: np.ndarray) -> int:
        return int(np.argmax(value - np.maximum(saving, 0).sum(axis=1)))

    prices = free.price * np.geomspace(1, 1e10, 41)
    centre = prices[best(*tables(prices)[:2])]
    prices = np.geomspace(max(free.price, centre / 50), centre * 50, 201)
    value, saving, units = tables(prices)
    row = best(value, saving)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.flatnonzero(contested)[np.argsort(-(saving[row] / units[row])[contested], kind="stable")]
    saving, extra = saving[:, order], ((needed - lower) * constraints.charge)[order]
    room = constraints.total * (1 + 1e-14) - lower @ constraints.charge

    by_count = np.append(value.max(), (value[:, None] - saving.cumsum(axis=1)).max(axis=0))
    cut = int(np.argmin(np.where(np.append(0, extra.cumsum()) <= room, by_count, np.inf)))
    start = max(min(cut - _CONTESTED // 2, order.size - _CONTESTED), 0)
    core = np.arange(start, min(start + _CONTESTED, order.size))
    choices = (np.arange(2**core.size)[:, None] >> np.arange(core.size)) & 1
    values = (value - saving[:, :start].sum(axis=1) - choices @ saving[:, core].T).max(axis=1)
    feasible = np.flatnonzero(extra[:start].sum() + choices @ extra[core] <= room)

    finalists = [free]
    for choice in choices[feasible[np.argsort(values[feasible], kind="stable")[:_FINALISTS]]]:
        chosen = np.isin(np.arange(lower.size), order[np.append(np.arange(start), core[choice == 1])])
        finalists.append(
            optimise(objective, replace(constraints, lower=np.where(chosen, raised, constraints.lower)))
        )
    return min(
        finalists, key=lambda each: (objective.losses(each.whole) + fine * (each.whole < needed)).sum()
    )
