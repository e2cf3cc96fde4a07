"""Sums over groups of rows, in time and memory linear in the rows."""

from __future__ import annotations

import numpy as np


def group_sum(values: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Sum (n,) or (n, p) values by group, giving (n_groups,) or (n_groups, p). Group -1 is left out."""
    slot = group + 1
    if values.ndim == 1:
        return np.bincount(slot, values, n_groups + 1)[1:].astype(float, copy=False)
    sums = np.empty((n_groups, values.shape[1]))
    for j in range(values.shape[1]):
        sums[:, j] = np.bincount(slot, values[:, j], n_groups + 1)[1:]
    return sums


def group_count(group: np.ndarray, n_groups: int) -> np.ndarray:
    """Count the rows of each group. Group -1 is left out."""
    return np.bincount(group + 1, minlength=n_groups + 1)[1:]


def group_mean(values: np.ndarray, group: np.ndarray, n_groups: int, otherwise: float = np.nan) -> np.ndarray:
    """The plain mean of each group's (n,) values; `otherwise` for an empty group. Group -1 is left out."""
    return divide(group_sum(values, group, n_groups), group_count(group, n_groups), otherwise)


def group_rows(group: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """The row numbers of each group, in their own order. Group -1 is left out."""
    ends = np.cumsum(np.bincount(group + 1, minlength=n_groups + 1))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])[1:]


def group_cross(left: np.ndarray, right: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """left' right within each group: (n, p) and (n, q) give (n_groups, p, q). Group -1 is left out."""
    p, q = left.shape[1], right.shape[1]
    if p * q > 4 and n_groups * 1000 < len(group) * p * q:
        return np.stack([left[rows].T @ right[rows] for rows in group_rows(group, n_groups)])
    return np.stack([group_sum(left[:, [i]] * right, group, n_groups) for i in range(p)], axis=1)


def group_of(inner: np.ndarray, n_inner: int, outer: np.ndarray) -> np.ndarray:
    """The value of `outer` in one row of each inner group (0 where it has no row)."""
    found = np.zeros(n_inner + 1, dtype=outer.dtype)
    found[inner + 1] = outer
    return found[1:]


def cross_codes(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the (outer, inner) pairs that occur, in sorted order; return the codes and their count."""
    key = (outer.astype(np.int64) + 1) * (int(inner.max(initial=0)) + 1) + inner
    span = int(key.max(initial=0)) + 1
    if span > 4 * len(key):
        distinct, codes = np.unique(key, return_inverse=True)
        return codes, len(distinct)
    seen = np.zeros(span, dtype=bool)
    seen[key] = True
    return (np.cumsum(seen) - 1)[key], int(seen.sum())


def divide(
    numerator: np.ndarray | float, denominator: np.ndarray | float, otherwise: float = np.nan
) -> np.ndarray:
    """numerator / denominator, with `otherwise` where the denominator is zero."""
    result = np.full(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)), otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator != 0)


def spread(per_group: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Give each row its group's value, and rows of group -1 zero."""
    return np.concatenate([per_group, np.zeros((1, *per_group.shape[1:]), per_group.dtype)])[group]


def over_group_total(values: np.ndarray, totals: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each value over its group's total, such as a weight's share; 0 in group -1 or if that total is 0."""
    return values * spread(divide(1.0, totals, 0.0), group)
