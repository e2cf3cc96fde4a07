"""Finding the covariates that separate a binary outcome: Albert and Anderson (1984), Konis (2007)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.unit.groups import Groups

_MARGIN = 1e-6


@dataclass(frozen=True, eq=False)
class Separation:
    columns: np.ndarray  # a smallest set of columns of the design that separates
    rows: np.ndarray  # (n,) whether they predict the row's outcome without error


def find_separation(design: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> Separation | None:
    """A direction b with x'b ≥ 0 at every success, x'b ≤ 0 at every failure and x'b ≠ 0 somewhere, if any."""
    from scipy.optimize import linprog

    constant = np.ptp(design, axis=0) == 0
    scaled = design - np.median(design, axis=0) * ~constant * constant.any()
    scaled = scaled / np.abs(scaled).max(axis=0)
    signed = np.unique(np.vstack([scaled[successes > 0], -scaled[successes < trials]]), axis=0)

    def direction(allowed: np.ndarray) -> np.ndarray | None:
        bounds = np.outer(allowed, [-1.0, 1.0])
        found = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=bounds)
        return found.x if found.success and (signed @ found.x).max() > _MARGIN else None

    best = direction(np.ones(design.shape[1]))
    if best is None:
        return None
    for j in np.flatnonzero(~constant)[::-1]:
        allowed = (np.abs(best) > 1e-12) | constant
        if allowed[j]:
            allowed[j] = False
            smaller = direction(allowed)
            best = best if smaller is None else smaller
    return Separation(np.flatnonzero((np.abs(best) > 1e-12) & ~constant), np.abs(scaled @ best) > _MARGIN)


def separates_within(domains: Groups, score: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> bool:
    """Whether in every domain each success has a higher `score` (n,) than each failure."""
    lowest, highest = np.full(domains.count, np.inf), np.full(domains.count, -np.inf)
    np.minimum.at(lowest, domains.codes[successes > 0], score[successes > 0])
    np.maximum.at(highest, domains.codes[successes < trials], score[successes < trials])
    return bool((lowest > highest).all())
