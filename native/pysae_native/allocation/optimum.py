"""The constrained optimum of an allocation, in real and in whole numbers.

The objective is a sum of convex terms, one per domain. So at the optimum every domain that is not on a
bound has the same gain per unit of cost, and one search for that price solves the whole problem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.allocation.objective import Objective

_HALVINGS = 64
_SLACK = 1e-9  # relative; keeps a bound such as 400.00000000001 from costing a whole unit


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower <= n <= upper and sum(charge * n) = total; arrays are (n_domains,).

    `charge` is 1 for a total sample size, and the unit `cost` for a budget. Whole sizes are multiples
    of `quota`.
    """

    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray
    charge: np.ndarray
    total: float
    quota: int


@dataclass(frozen=True, eq=False)
class OptimalSizes:
    exact: np.ndarray
    whole: np.ndarray
    price: float = 0.0  # what one more unit of cost would gain


def whole_bounds(lower: np.ndarray, upper: np.ndarray, quota: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds moved inwards to multiples of the quota."""
    return np.ceil(lower / quota * (1 - _SLACK)) * quota, np.floor(upper / quota) * quota


def optimise(objective: Objective, constraints: Constraints) -> OptimalSizes:
    """Minimise the objective within feasible constraints."""
    exact, price = _exact_optimum(objective, constraints)
    return OptimalSizes(exact, _whole_optimum(objective, constraints, price).astype(np.int64), price)


def sizes_at(price: float | np.ndarray, objective: Objective, constraints: Constraints) -> np.ndarray:
    """The sizes at which one more unit gains `price` per unit of cost, within the bounds."""
    threshold = price * constraints.cost
    low, high = constraints.lower, constraints.upper
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        worthwhile = objective.gain(middle) > threshold
        low, high = np.where(worthwhile, middle, low), np.where(worthwhile, high, middle)
    return np.where(objective.gain(constraints.upper) > threshold, constraints.upper, low)


def _exact_optimum(objective: Objective, constraints: Constraints) -> tuple[np.ndarray, float]:
    too_many, too_few = constraints.upper, constraints.lower
    cheap, dear = -600.0, 600.0  # logarithms of the price: any unit of variance or cost lies between
    for _ in range(_HALVINGS):
        middle = (cheap + dear) / 2
        sizes = sizes_at(np.exp(middle), objective, constraints)
        if sizes @ constraints.charge > constraints.total:
            cheap, too_many = middle, sizes
        else:
            dear, too_few = middle, sizes
    # The two sides differ only by rounding, or in domains that gain nothing from more units.
    gap = (too_many - too_few) @ constraints.charge
    share = min(1.0, (constraints.total - too_few @ constraints.charge) / gap) if gap > 0 else 0.0
    return too_few + share * (too_many - too_few), float(np.exp(dear))


def _whole_optimum(objective: Objective, constraints: Constraints, price: float) -> np.ndarray:
    """Take every quota that is worth the price, then drop the worst or add the best until the total fits.

    For a total sample size with equal costs this is the best allocation in whole numbers. A budget is
    never exceeded, and what is left of it buys no further quota.
    """
    quota, cost = constraints.quota, constraints.cost
    lower, upper = whole_bounds(constraints.lower, constraints.upper, quota)
    sizes = np.floor(sizes_at(price, objective, constraints) / quota) * quota
    sizes = np.clip(sizes + quota * (objective.gain(sizes, quota) > price * cost), lower, upper)
    limit = constraints.total * (1 + 1e-14)
    order = np.argsort(-objective.size, kind="stable")  # on a tie, the larger domain has the larger sample
    while sizes @ constraints.charge > limit and (sizes > lower).any():
        loss = objective.gain(np.maximum(sizes - quota, 0), quota) / cost
        candidates = order[(sizes > lower)[order]][::-1]
        sizes[candidates[np.argmin(loss[candidates])]] -= quota
    while (
        fits := (sizes < upper) & (sizes @ constraints.charge + quota * constraints.charge <= limit)
    ).any():
        candidates = order[fits[order]]
        sizes[candidates[np.argmax((objective.gain(sizes, quota) / cost)[candidates])]] += quota
    return sizes
